"""The mean of the pixels in each bin, without overflow and with little rounding."""

from __future__ import annotations

import numpy as np

from .backends._frames import Frames
from .backends._levels import Levels, extremes


def class_means(frames: Frames, cuts: np.ndarray) -> np.ndarray:
    """Return the (frames, classes) means in the image's dtype, given (frames, n) thresholds."""
    if frames.dtype.kind != "f" and frames.dtype.itemsize <= 2:
        return _from_histograms(frames, frames.levels(), cuts)
    low, high = bin_bounds(cuts, frames.bounds())
    anchors, scales = anchor_points(low, high)
    counts, sums, _ = frames.moments(cuts, anchors, scales).swapaxes(0, 1)
    distance = sums / np.maximum(counts, 1) / scales
    if frames.dtype.kind == "f":
        return np.clip(anchors + distance, low, high).astype(frames.dtype)
    # Rounding must not carry a mean past its class, or past the end of the dtype.
    odd = (anchors & 1).astype(np.float64)
    steps = np.rint(distance + odd) - odd
    exact = anchors.astype(object) + np.frompyfunc(int, 1, 1)(steps)
    return np.clip(exact, low.astype(object), high.astype(object)).astype(frames.dtype)


def bin_bounds(cuts: np.ndarray, bounds: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the least and greatest value that each bin can hold, within a frame's bounds."""
    least, greatest = bounds[:, :1], bounds[:, 1:]
    if cuts.dtype.kind == "f":
        with np.errstate(over="ignore", under="ignore"):
            above = np.nextafter(cuts, cuts.dtype.type(np.inf))
        # The successor of 0 is subnormal, which some devices cannot tell from 0.
        above[cuts == 0] = 0
    else:
        above = cuts + (cuts < extremes(cuts.dtype)[1])
    low, high = np.hstack([least, above]), np.hstack([cuts, greatest])
    return np.clip(low, least, greatest), np.clip(high, least, greatest)


def anchor_points(low: np.ndarray, high: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the point from which to measure each bin's pixels, and a power of two to scale by.

    The point nearest to zero has the sign of every pixel in the bin, so no distance overflows.
    """
    anchors = np.clip(np.zeros_like(low), low, high)
    if low.dtype.kind != "f":
        return anchors, np.ones(low.shape)
    reach = np.maximum(high - anchors, anchors - low).clip(np.finfo(low.dtype).smallest_subnormal)
    limit = max(np.finfo(low.dtype).maxexp, 128) - 8
    one = np.ones((), np.promote_types(low.dtype, np.float64))
    return anchors, np.ldexp(one, -np.clip(np.frexp(reach)[1], -limit, limit))


def _from_histograms(frames: Frames, levels: Levels, cuts: np.ndarray) -> np.ndarray:
    means = np.empty((len(frames), cuts.shape[1] + 1), frames.dtype)
    for group, histograms in frames.tables(levels):
        values = levels.origin[group, None] + np.arange(levels.size)
        ends = np.clip(cuts[group] - values[:, :1] + 1, 0, levels.size)
        ends = np.pad(ends, ((0, 0), (1, 1)), constant_values=(0, levels.size))
        counts, sums = (
            np.diff(np.take_along_axis(np.pad(terms.cumsum(axis=1), ((0, 0), (1, 0))), ends, 1))
            for terms in (histograms, histograms * values)
        )
        means[group] = np.rint(sums / np.maximum(counts, 1))
    return means
