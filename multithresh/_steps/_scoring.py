"""How well a mask overlaps the true one."""

import operator
from typing import NamedTuple

import numpy as np

from .._base._arrays import Array
from .._base._per_frame import PerFrame
from .._dispatch._frames import Frames, Patch, Work


class Score(NamedTuple):
    """What `score` returns. Each is a float from 0 to 1, or in a batch an array of them.

    Attributes
    ----------
    dice, iou : float
        The overlap, over the mean of the two areas and over their union.
    precision, recall : float
        The overlap, over the area that was found and over the true one.
    """

    dice: PerFrame
    iou: PerFrame
    precision: PerFrame
    recall: PerFrame


def scored(found: Frames, true: Frames, truth: Array) -> Score:
    """Return each frame's scores, given a truth as frames and as the caller's own array."""
    overlap, areas = _area(found.masked(truth, "truth")), (_area(found), _area(true))
    wholes = sum(areas) / 2, sum(areas) - overlap, *areas
    return Score(*(np.where(sum(areas) > 0, overlap / np.maximum(n, 0.5), 1.0) for n in wholes))


def _area(masks: Frames) -> np.ndarray:
    return np.array(masks.reduce(Work(_areas), operator.add))


def _areas(patch: Patch) -> list[int]:
    flags = patch.flags()
    return [int(patch.xp.count_nonzero(flags[k, ...])) for k in range(patch.shape[0])]
