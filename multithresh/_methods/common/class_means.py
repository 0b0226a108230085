"""The mean of the pixels in each bin, without overflow and with little rounding."""

import math
import operator
from functools import partial

import numpy as np

from ..._base import arrays
from ..._base.levels import Levels, extremes
from ..._dispatch.frames import Frames, Patch, Work
from .frame_warnings import FrameWarnings

_EXPONENT_MARGIN = 8  # keeps a scale this far from the ends of the floats' exponents


def class_means(frames: Frames, cuts: np.ndarray, warnings: FrameWarnings) -> np.ndarray:
    """Return the (frames, classes) means in the image's dtype, given (frames, n) thresholds."""
    if frames.is_small_integer:
        return _means_from_histograms(frames, frames.levels(), cuts, warnings)
    bounds = frames.bounds()
    bounds[warnings.check_bounds(bounds)] = 0
    if frames.dtype.kind != "f":
        widest = max(high - low for low, high in bounds.tolist())
        if widest * math.prod(frames.shape) >= 2**53:  # float sums would round
            return _means_from_bytes(frames, cuts)

    # Each class is measured from a point of its own, so that no sum overflows or cancels.
    low, high = bin_bounds(cuts, bounds)
    anchors, scales = anchor_points(low, high)
    counts, sums, _ = frames.moments(cuts, anchors, scales).swapaxes(0, 1)
    distance = sums / np.maximum(counts, 1) / scales
    if frames.dtype.kind == "f":
        return np.clip(anchors + distance, low, high).astype(frames.dtype)
    # Halves go to the even value, which depends on whether the anchor is odd.
    odd = (anchors & 1).astype(np.float64)
    steps = np.rint(distance + odd) - odd

    # Rounding must not carry a mean past its class, or past the end of the dtype.
    exact = anchors.astype(object) + np.frompyfunc(int, 1, 1)(steps)
    return np.clip(exact, low.astype(object), high.astype(object)).astype(frames.dtype)


def bin_bounds(cuts: np.ndarray, bounds: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the least and greatest value that each bin can hold, within a frame's bounds."""
    least = bounds[:, :1]
    greatest = bounds[:, 1:]
    if cuts.dtype.kind == "f":
        with np.errstate(over="ignore", under="ignore"):
            above = np.nextafter(cuts, cuts.dtype.type(np.inf))
        # The successor of 0 is subnormal, which some devices cannot tell from 0.
        above[cuts == 0] = 0
    else:
        above = cuts + (cuts < extremes(cuts.dtype)[1])
    low = np.hstack([least, above])
    high = np.hstack([cuts, greatest])
    return np.clip(low, least, greatest), np.clip(high, least, greatest)


def anchor_points(low: np.ndarray, high: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the point from which to measure each bin's pixels, and a power of two to scale by.

    The point nearest to zero has the sign of every pixel in the bin, so no distance overflows.
    """
    anchors = np.clip(np.zeros_like(low), low, high)
    if low.dtype.kind != "f":
        return anchors, np.ones(low.shape)
    floats = np.finfo(low.dtype)
    reach = np.maximum(high - anchors, anchors - low).clip(floats.smallest_subnormal)

    # The scale itself must be a normal float, also on a device that has only float32.
    limit = max(floats.maxexp, np.finfo(np.float32).maxexp) - _EXPONENT_MARGIN
    _, exponent = np.frexp(reach)
    one = np.ones((), np.promote_types(low.dtype, np.float64))
    return anchors, np.ldexp(one, -np.clip(exponent, -limit, limit))


def _means_from_histograms(
    frames: Frames, levels: Levels, cuts: np.ndarray, warnings: FrameWarnings
) -> np.ndarray:
    """Return the exact class means of small integers, from their histograms."""

    def means(group: slice, histograms: np.ndarray) -> np.ndarray:
        values = levels.origin[group, None] + np.arange(levels.size)
        # A class's count and sum are differences of running sums, taken at the classes' ends.
        ends = np.clip(cuts[group] - values[:, :1] + 1, 0, levels.size)
        ends = np.pad(ends, ((0, 0), (1, 1)), constant_values=(0, levels.size))
        terms = np.stack([histograms, histograms * values])
        below = np.cumulative_sum(terms, axis=2, include_initial=True)
        counts, sums = np.diff(np.take_along_axis(below, ends[None], axis=2))
        warnings.note("empty", np.flatnonzero(~counts.any(axis=1)).tolist(), group.start)
        return np.rint(sums / np.maximum(counts, 1)).astype(frames.dtype)

    return np.concatenate(frames.each_table(levels, None, means))


def _means_from_bytes(frames: Frames, cuts: np.ndarray) -> np.ndarray:
    """Return exact means of wide integers, from a histogram of each byte in each class."""
    tables = np.array(frames.reduce(Work(partial(_count_bytes, cuts)), operator.add))
    digits = np.tile(np.arange(256), (frames.dtype.itemsize, 1))
    if frames.dtype.kind == "i":
        digits[-1] = digits[-1].astype(np.int8)  # the top byte has the sign
    # The subscripts are frame, place, class and digit. Python's integers add up the places.
    weights = np.array([256**place for place in range(len(digits))], object)
    sums = np.einsum("fpcd,pd->fcp", tables, digits).astype(object) @ weights
    counts = np.maximum(tables[:, 0].sum(axis=-1), 1).astype(object)
    whole = sums // counts
    is_up = 2 * (sums % counts) + whole % 2 > counts  # halves go to even
    return (whole + is_up.astype(int).astype(object)).astype(frames.dtype)


def _count_bytes(cuts: np.ndarray, patch: Patch) -> np.ndarray:
    """Return the (frames, places, classes, 256) counts of the bytes of a patch's pixels."""
    xp = patch.xp
    own = patch.own(cuts)
    classes = cuts.shape[1] + 1
    # A byte's key is its value, after the 256 keys of each class below its pixel's.
    starts = np.tile(256 * np.arange(classes, dtype=np.int32), (len(own), 1))
    start = patch.kernels.lookup(patch.values, own, starts, False)
    signed = arrays.cast(patch.values, getattr(xp, f"int{8 * cuts.itemsize}"))
    bounds = np.array([[0, 256 * classes - 1]] * len(own), np.int32)
    levels = Levels.spanning(bounds, 256 * classes)
    digits = (xp.astype((signed >> 8 * k) & 255, xp.int32) for k in range(cuts.itemsize))
    counts = [patch.histogram(start + digit, patch.mask, levels) for digit in digits]
    return np.stack(counts, axis=1).reshape(len(own), -1, classes, 256)
