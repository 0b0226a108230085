"""How well the masks of some frames, or their numbered objects, match the true ones."""

import operator
from collections.abc import Callable
from typing import Generic, NamedTuple, TypeVar

import numpy as np

from .._base import arrays
from .._base.array_types import AnyArray, Array
from .._base.messages import NothingToCountError, warn
from .._dispatch.frames import Frames, Patch, Work
from ..backends._portable import Portable

_LEAST_WIDTH = 2  # pixels, of the usual object of a label image
_MOST_CLUMPS = 2  # for each number of a label image, some of whose objects may lie in pieces

_Share = TypeVar("_Share", float, np.ndarray)


class Score(NamedTuple, Generic[_Share]):
    """What `score` returns. Each is a float from 0 to 1, or in a batch an array of them.

    Attributes
    ----------
    dice, iou : float
        The overlap, over the mean of the two areas and over their union.
    precision, recall : float
        The overlap, over the area that was found and over the true one.

    Examples
    --------
    >>> mt.score([1, 1, 0, 0], [0, 1, 0, 0]).iou
    0.5
    """

    dice: _Share
    iou: _Share
    precision: _Share
    recall: _Share


def score_masks(found: Frames, true: Frames, truth: Array) -> Score:
    """Return each frame's scores, given a truth as frames and as the caller's own array."""
    if true.caller.hidden is not None:
        found = found.masked(~true.caller.hidden)
    found_area = _count_in_frames(found, _count_set)
    overlap, true_area = _count_in_frames(found.masked(truth, "truth"), _count_set_and_unmasked).T
    both_areas = found_area + true_area

    # Two empty masks agree, unless there was no pixel to look at.
    has_objects = both_areas > 0
    if_empty = np.ones(len(found))
    if found.is_masked and not has_objects.all():
        if_empty[_check_for_pixels(found)] = np.nan

    def overlap_over(area: np.ndarray) -> np.ndarray:
        return np.where(has_objects, overlap / np.where(area > 0, area, 1), if_empty)

    return Score(
        dice=overlap_over(both_areas / 2),
        iou=overlap_over(both_areas - overlap),
        precision=overlap_over(found_area),
        recall=overlap_over(true_area),
    )


def _check_for_pixels(frames: Frames) -> np.ndarray:
    """Return the frames that a mask hides wholly, and name them. If all are hidden, refuse them."""
    is_hidden = _count_in_frames(frames, _count_unmasked) == 0
    cause = "no pixel to score: all are hidden by the mask (which counts where it is True)"
    if is_hidden.all():
        raise NothingToCountError(f"image has {cause}")
    if is_hidden.any():
        hidden = set(np.flatnonzero(is_hidden).tolist())
        warn(f"{frames.name(hidden)} has {cause}. It scores NaN.")
    return is_hidden


def _count_in_frames(frames: Frames, count: Callable[[Patch], np.ndarray]) -> np.ndarray:
    """Add up, for each frame, what a function counts in its patches."""
    return np.array(frames.reduce(Work(count), operator.add))


def _count_unmasked(patch: Patch) -> np.ndarray:
    """Count the pixels that no mask hides, in each frame of a patch."""
    return _count_flags(patch, patch.mask)[:, 0]


def _count_set(patch: Patch) -> np.ndarray:
    """Count the pixels that are set, in each frame of a patch."""
    return _count_flags(patch, patch.flags())[:, 0]


def _count_set_and_unmasked(patch: Patch) -> np.ndarray:
    """Count the pixels that are set, and those that no mask hides, in each frame of a patch."""
    return _count_flags(patch, patch.flags(), patch.mask)


def _count_flags(patch: Patch, *masks: AnyArray) -> np.ndarray:
    """Return the (frames, masks) counts of what is True. A device hands all over at once."""
    xp = patch.xp
    if xp is np:  # which counts many times as quickly without an axis
        return np.array([[np.count_nonzero(frame) for frame in flags] for flags in masks]).T
    axes = tuple(range(1, len(patch.shape)))
    counts = xp.stack([xp.count_nonzero(flags, axis=axes) for flags in masks], axis=1)
    return arrays.to_host(counts).astype(np.int64)


def looks_numbered(values: np.ndarray) -> bool:
    """Test for a label image, as against a mask, a map of classes or a mask with soft edges."""
    if values.dtype.kind not in "iuf" or not values.ndim:
        return False
    is_lit = np.isfinite(values) & (values != 0)
    lit = values[is_lit]
    if not lit.size or lit.min() == lit.max() or (lit % 1).any():
        return False

    # A class has many objects, and each shade of a soft edge lies in single pixels.
    kernels = Portable()
    runs, numbers = kernels.number_runs(np.where(is_lit, values, 0)[None])
    pixels = np.bincount(runs.pieces, runs.stops - runs.starts)
    if np.median(pixels / np.bincount(runs.pieces)) < _LEAST_WIDTH:
        return False
    clumps = kernels.label_runs(is_lit[None], True, values.ndim).piece_count
    return clumps <= _MOST_CLUMPS * len(numbers)


def score_objects(found: np.ndarray, true: np.ndarray) -> float:
    """Return the F1 of two arrays of numbers from 0, whose objects match at an IoU over a half."""
    found_sizes = np.bincount(found.ravel())
    true_sizes = np.bincount(true.ravel())
    in_both = (found > 0) & (true > 0)
    keys = found[in_both].astype(np.int64) * len(true_sizes) + true[in_both]
    pairs, shared = np.unique(keys, return_counts=True)
    of_found, of_true = np.divmod(pairs, len(true_sizes))
    union = found_sizes[of_found] + true_sizes[of_true] - shared
    objects = np.count_nonzero(found_sizes[1:]) + np.count_nonzero(true_sizes[1:])
    return 2 * np.count_nonzero(2 * shared > union) / objects
