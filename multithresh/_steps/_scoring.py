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
    """Return the scores of each frame, given the frames of a truth and the caller's own array."""
    return of_areas(area(found.masked(truth, "truth")), area(found), area(true))


def of_areas(overlap: np.ndarray, found: np.ndarray, true: np.ndarray) -> Score:
    """Return the scores. Two empty masks agree in full."""
    wholes = (found + true) / 2, found + true - overlap, found, true
    return Score(*(np.where(found + true > 0, overlap / np.maximum(n, 0.5), 1.0) for n in wholes))


def area(masks: Frames) -> np.ndarray:
    """Return how many pixels of each frame are set, and not masked."""
    return np.array(masks.reduce(Work(_areas), operator.add))


def _areas(patch: Patch) -> list[int]:
    flags = patch.flags()
    return [int(patch.xp.count_nonzero(flags[k, ...])) for k in range(patch.shape[0])]
