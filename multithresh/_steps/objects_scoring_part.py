"""How well a mask overlaps the true one."""

import operator
from typing import NamedTuple

import numpy as np

from .._base.arrays_arrays_part import Array
from .._base.messages import NothingToCountError, warn
from .._base.per_frame import PerFrame
from .._dispatch.frames import Frames, Patch, Work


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
    has_objects = np.add(*areas) > 0
    if_empty = np.ones(len(found))  # two empty masks agree
    if found.is_masked and not has_objects.all():
        if_empty[_check_for_pixels(found)] = np.nan
    wholes = sum(areas) / 2, sum(areas) - overlap, *areas
    return Score(*(np.where(has_objects, overlap / np.maximum(n, 0.5), if_empty) for n in wholes))


def _check_for_pixels(frames: Frames) -> np.ndarray:
    """Return the frames that a mask hides wholly, and name them. If all are hidden, refuse them."""
    is_hidden = np.array(frames.reduce(Work(_shown), operator.add)) == 0
    cause = "no pixel to score: all are hidden by the mask (which counts where it is True)"
    if is_hidden.all():
        raise NothingToCountError(f"image has {cause}")
    if is_hidden.any():
        warn(f"{frames.name(set(np.flatnonzero(is_hidden).tolist()))} has {cause}. It scores NaN.")
    return is_hidden


def _shown(patch: Patch) -> list[int]:
    return _count_each(patch, patch.mask)


def _area(masks: Frames) -> np.ndarray:
    return np.array(masks.reduce(Work(_areas), operator.add))


def _areas(patch: Patch) -> list[int]:
    return _count_each(patch, patch.flags())


def _count_each(patch: Patch, flags: Array) -> list[int]:
    return [int(patch.xp.count_nonzero(flags[k, ...])) for k in range(patch.shape[0])]
