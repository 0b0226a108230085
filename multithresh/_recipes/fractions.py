"""A recipe's smoothing, which keeps its fractions where rounding would leave few levels."""

import itertools
import math
import operator
from functools import partial
from typing import NamedTuple

import numpy as np

from .._base import arrays
from .._base.array_types import Array
from .._base.per_frame import as_operand
from .._dispatch.frames import Frames, Patch, Work
from .._methods.common.inner_range import inner_bounds
from .._steps import smoothing

# Over fewer levels, one step is as large as the edges that the local methods look for.
_FEW_LEVELS = 32
# An 8-bit frame with nothing darker is blank paper, whose grain the methods know by its steps.
_PAPER = 128

# Smoothed noise stays within these, in the variance and the deviation that theory gives it.
_MOST_VARIANCE_OF_NOISE = 1.5
_MOST_RANGE_OF_NOISE = 14


def smooth_frames(frames: Frames, sigma: object, rounds_noise: bool = False) -> list[Frames]:
    """Return the smoothed frames, as one batch for each run of frames that need the same dtype.

    A local method takes the blobs of smoothed noise for objects, and rounding flattens those. With
    `rounds_noise`, a frame that holds nothing else is therefore always rounded.
    """
    rounded = smooth_and_round(frames, sigma)
    needs_floats = _has_few_levels(frames, rounded, sigma, rounds_noise)
    if not needs_floats.any():
        return [rounded]

    changes = np.flatnonzero(needs_floats[1:] != needs_floats[:-1]) + 1
    parts = []
    for start, stop in itertools.pairwise([0, *changes.tolist(), len(frames)]):
        run = slice(start, stop)
        if needs_floats[start]:
            part = _smooth_in_floats(frames[run], sigma)
        else:
            part = rounded[run]
        part.name = partial(_name_in_batch, frames, start)
        parts.append(part)
    return parts


class PoolSmoother:
    """Smooths the frames of a pool, which has one dtype, and sees whether all have few levels."""

    def __init__(self, sigma: object, may_keep_fractions: bool) -> None:
        self._sigma = sigma
        self.all_have_few_levels = bool(sigma) and may_keep_fractions
        self.keeps_fractions = False

    def __call__(self, frame: Frames) -> Frames:
        """Return one frame smoothed."""
        if not self._sigma:
            return frame
        if self.keeps_fractions:
            return _smooth_in_floats(frame, self._sigma)
        rounded = smooth_and_round(frame, self._sigma)
        if self.all_have_few_levels and not _has_few_levels(frame, rounded, self._sigma)[0]:
            least, greatest = frame.bounds()[0]
            if least < greatest:  # a blank frame has no say
                self.all_have_few_levels = False
        return rounded


def smooth_and_round(frames: Frames, sigma: object) -> Frames:
    """Return the frames smoothed in their own dtype."""
    return frames.holding(smoothing.smooth_pixels(frames, sigma, "smooth"))


def _smooth_in_floats(frames: Frames, sigma: object) -> Frames:
    """Return the frames smoothed as floats, which keeps the fractions."""
    dtype = np.float32 if frames.is_small_integer else np.float64
    floats = frames.holding(frames.map(Work(partial(_to_floats, dtype)), dtype))
    return floats.holding(smoothing.smooth_pixels(floats, sigma, "smooth"))


def _has_few_levels(
    frames: Frames, rounded: Frames, sigma: object, rounds_noise: bool = False
) -> np.ndarray:
    """Test which frames are left with few levels once they are smoothed and `rounded`."""
    if frames.dtype.kind == "f" or frames.dtype_name == "bool" or frames.is_traced:
        return np.zeros(len(frames), bool)
    bounds = frames.bounds()
    inner = inner_bounds(frames, bounds)
    if (inner != bounds).any():  # smoothing spreads a hot pixel over many levels
        frames = frames.holding(frames.map(Work(partial(_clip, inner)), frames.dtype))
        rounded = smooth_and_round(frames, sigma)
    least, greatest = rounded.bounds().astype(float).T
    has_few = (greatest - least < _FEW_LEVELS) & (bounds[:, 0] < bounds[:, 1])
    if frames.dtype_name == "uint8":
        has_few &= least < _PAPER
    if not has_few.any():
        return has_few
    if rounds_noise:
        has_few &= ~_is_noise(frames, sigma, least)
    # A frame in which nothing counts goes with a neighbour, since alone it would be refused.
    filled = np.flatnonzero(bounds[:, 0] <= bounds[:, 1])
    next_filled = filled.searchsorted(np.arange(len(frames))).clip(max=filled.size - 1)
    return has_few[filled[next_filled]]


def _is_noise(frames: Frames, sigma: object, origin: np.ndarray) -> np.ndarray:
    """Test for frames that vary no more, once they are smoothed, than white noise would."""
    smooth = _smooth_in_floats(frames, sigma)
    before = measure_moments(frames, origin).variance
    after = measure_moments(smooth, origin).variance

    # White noise keeps this part of its variance, so what has gone tells how much noise is left.
    kept = math.prod(float(taps @ taps) for taps in smoothing.make_taps(frames, sigma, "smooth"))
    with np.errstate(invalid="ignore", divide="ignore"):  # a tiny sigma keeps everything
        of_noise = kept * (before - after) / (1 - kept)
        least, greatest = smooth.bounds().astype(float).T
        is_narrow = greatest - least < _MOST_RANGE_OF_NOISE * np.sqrt(of_noise)
        return is_narrow & (after < _MOST_VARIANCE_OF_NOISE * of_noise)


def _to_floats(dtype: type, patch: Patch) -> Array:
    """Return a patch as floats."""
    return patch.real(patch.values, dtype)


def _clip(bounds: np.ndarray, patch: Patch) -> Array:
    """Clip each frame of a patch to its bounds."""
    values = patch.real(patch.values)
    least, greatest = (as_operand(end, values) for end in patch.own(bounds).T)
    clipped = patch.xp.minimum(patch.xp.maximum(values, least), greatest)
    return arrays.round_to_dtype(clipped, patch.values)


def _name_in_batch(batch: Frames, start: int, frames: set[int]) -> str:
    """Name some frames of a run by their places in the whole batch."""
    return batch.name({start + frame for frame in frames})


class Moments(NamedTuple):
    """The number, mean and variance of the pixels that count, as an item for each frame."""

    pixels: np.ndarray
    mean: np.ndarray  # NaN where nothing counts, like the variance
    variance: np.ndarray


def measure_moments(frames: Frames, origin: np.ndarray) -> Moments:
    """Measure frames, given a value near each one's own, from which the sums keep their digits."""
    pixels, total, squares = np.transpose(
        frames.reduce(Work(partial(_sum_patch, origin)), operator.add)
    )
    with np.errstate(invalid="ignore", divide="ignore"):
        mean = total / pixels
        return Moments(pixels, origin + mean, squares / pixels - mean**2)


def _sum_patch(origin: np.ndarray, patch: Patch) -> list[np.ndarray]:
    """Return the count, the sum and the sum of squares of each frame of a patch."""
    xp = patch.xp
    values = patch.real(patch.values)
    valid = patch.find_valid()
    if valid is None:
        valid = xp.isfinite(values)
    values = xp.where(valid, values - as_operand(patch.own(origin), values), 0.0)
    sums = []
    for k in range(patch.shape[0]):
        own = values[k, ...]
        pixels = int(xp.count_nonzero(valid[k, ...]))
        sums.append(np.array([pixels, float(xp.sum(own)), float(xp.sum(own * own))]))
    return sums
