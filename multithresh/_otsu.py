"""Otsu's method: the thresholds with the least squared error about the class means."""

from __future__ import annotations

import numpy as np

from . import _checks, _global
from ._partition import best_partition, best_splits
from .backends._arrays import Array
from .backends._frames import Frames

MAX_SEARCH_CELLS = 2**26


def threshold_otsu(
    image: Array,
    *,
    mask: Array | None = None,
    max_levels: int = 65536,
    batch_axis: int | None = None,
    backend: str | None = None,
) -> Array:
    """Find the threshold with the least squared error about the two class means.

    Parameters
    ----------
    image, mask, max_levels, batch_axis, backend
        As in `threshold_kohler`.

    Returns
    -------
    scalar or array
        The threshold, in the image's dtype; one for each frame of a batch. The foreground is
        ``image > threshold``. Ties go to the lowest, and a constant image gives its value.

    References
    ----------
    .. [1] N. Otsu, "A threshold selection method from gray-level histograms", IEEE
       Transactions on Systems, Man, and Cybernetics 9, 1979.

    Examples
    --------
    >>> from skimage import data
    >>> mt.threshold_otsu(data.camera())
    np.uint8(102)
    """
    frames = Frames(image, mask, batch_axis, backend)
    return frames.export_thresholds(otsu_thresholds(frames, max_levels))


def threshold_multiotsu(
    image: Array,
    classes: int = 3,
    *,
    mask: Array | None = None,
    max_levels: int = 65536,
    batch_axis: int | None = None,
    backend: str | None = None,
) -> Array:
    """Find the thresholds with the least squared error about the class means.

    This is the true optimum, found by dynamic programming over the M occupied levels in
    O(classes · M log M).

    Parameters
    ----------
    image, mask, max_levels, batch_axis, backend
        As in `threshold_kohler`.
    classes : int
        The most classes wanted, from 2 to 1024. Classes times levels is at most ``2**26``,
        which only a raised `max_levels` can pass.

    Returns
    -------
    array
        ``classes - 1`` ascending thresholds in the image's dtype; a row for each frame.

    Warns
    -----
    UserWarning
        If there are fewer occupied levels than classes. Fewer thresholds are returned, or,
        in a batch, the row is padded with the frame's maximum.

    Examples
    --------
    >>> from skimage import data
    >>> mt.threshold_multiotsu(data.camera(), classes=3)
    array([ 87, 176], dtype=uint8)
    """
    frames = Frames(image, mask, batch_axis, backend)
    classes = _checks.integer("classes", classes, 2, _checks.MAX_CLASSES)
    levels = frames.levels(max_levels)
    if classes * levels.size > MAX_SEARCH_CELLS:
        raise ValueError(
            f"classes={classes} times {levels.size} levels is over the limit of "
            f"{MAX_SEARCH_CELLS}: lower classes or max_levels"
        )

    def decide(histogram: np.ndarray) -> np.ndarray:
        level = np.flatnonzero(histogram)
        return level[best_partition(histogram[level], histogram[level] * level, classes)]

    return frames.export_thresholds(_global.several_thresholds(frames, levels, classes, decide))


def otsu_thresholds(frames: Frames, max_levels: int = 65536) -> np.ndarray:
    """Return each frame's threshold, on the host."""
    return _global.one_threshold(frames, frames.levels(max_levels), best_splits)
