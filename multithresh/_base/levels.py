"""The grey scale of an image: which values share a level, and the threshold above each."""

from __future__ import annotations

import functools
import math
from dataclasses import dataclass
from typing import Any, TypeAlias

import numpy as np


@dataclass(frozen=True)
class Levels:
    """How the values of each frame map to the levels ``0 .. size - 1``.

    An integer ``x`` has level ``(x - origin) >> exponent`` and a float has level
    ``ceil(x / 2**exponent) - origin``. Neither rounds, so every device agrees.

    Attributes
    ----------
    size : int
        Number of levels. Values outside a frame's own belong to the nearest.
    origin, exponent : numpy.ndarray
        One for each frame.
    bottom, top : numpy.ndarray
        Every valid value of the frame lies between these, but for any far outliers. They have
        the pixels' dtype.

    Examples
    --------
    >>> levels = Levels.spanning(np.array([[10, 17]], np.int32), max_levels=4)
    >>> levels.cuts()
    array([[11, 13, 15]], dtype=int32)
    """

    size: int
    origin: np.ndarray
    exponent: np.ndarray
    bottom: np.ndarray
    top: np.ndarray

    @classmethod
    @functools.lru_cache(maxsize=8)
    def of_dtype(cls, dtype: np.dtype, frames: int) -> Levels:
        """Give a level to every value of an 8- or 16-bit integer type."""
        low, high = extremes(dtype)
        bottom = np.full(frames, low, dtype)
        top = np.full(frames, high, dtype)
        return cls(high - low + 1, bottom, np.zeros(frames, np.int32), bottom, top)

    @classmethod
    def spanning(cls, bounds: np.ndarray, max_levels: int) -> Levels:
        """Cover each frame's (minimum, maximum) with the narrowest levels that fit."""
        pairs = bounds.tolist()
        if any(low > high for low, high in pairs):  # a frame with no pixel gets the range of 0
            has_pixels = bounds[:, :1] <= bounds[:, 1:]
            return cls.spanning(bounds * has_pixels, max_levels)

        low = bounds[:, 0]
        high = bounds[:, 1]
        if bounds.dtype.kind == "f":
            size, origin, exponent = _fit_float_bins(low, high, max_levels)
            return cls(size, origin, exponent, low, high)

        # Python's integers hold the span of any dtype.
        spans = [greatest - least for least, greatest in pairs]
        if max(spans) < max_levels:
            return cls(max(spans) + 1, low, np.zeros(len(low), np.int32), low, high)
        shifts = [(span // max_levels).bit_length() for span in spans]
        size = max(span >> shift for span, shift in zip(spans, shifts, strict=True)) + 1
        return cls(size, low, np.array(shifts, np.int32), low, high)

    def __getitem__(self, frames: slice) -> Levels:
        """Return the levels of some of the frames."""
        if len(self.top) == 1:
            return self
        return Levels(
            self.size,
            self.origin[frames],
            self.exponent[frames],
            self.bottom[frames],
            self.top[frames],
        )

    @functools.cached_property
    def exact(self) -> bool:
        """Whether each level holds a single integer."""
        return self.top.dtype.kind != "f" and not np.count_nonzero(self.exponent)

    @property
    def exact_frames(self) -> np.ndarray:
        """Whether each level holds a single integer, for each frame on its own."""
        return (self.exponent == 0) & (self.top.dtype.kind != "f")

    @functools.cached_property
    def last(self) -> np.ndarray:
        """For floats, the level of each frame's `top`, as a float. Values above it belong there."""
        with np.errstate(over="ignore", under="ignore"):
            top = np.ceil(np.ldexp(self.top.astype(self.origin.dtype), -self.exponent))
        np.maximum(top, 1, out=top, where=self.top > 0)  # a tiny value may underflow
        return np.minimum(top - self.origin, self.size - 1)

    def upper(self, level: np.ndarray) -> np.ndarray:
        """Return the threshold just above each level of a (frames, n) or (1, n) array."""
        origin = self.origin[:, None]
        exponent = self.exponent[:, None]
        top = self.top[:, None]
        if top.dtype.kind == "f":
            with np.errstate(over="ignore"):
                edge = np.minimum(np.ldexp(origin + level, exponent), top)
            return round_down(edge, top.dtype)
        # Unsigned arithmetic wraps, and so spans the whole of any integer type.
        origin = origin.astype(np.uint64)
        exponent = exponent.astype(np.uint64)
        span = top.astype(np.uint64) - origin
        next_level = np.minimum(level.astype(np.uint64), span >> exponent) + 1
        distance = np.minimum((next_level << exponent) - 1, span)
        return (origin + distance).astype(top.dtype)

    def cuts(self) -> np.ndarray:
        """Return the (frames, size - 1) thresholds between the levels."""
        return self.upper(np.arange(self.size - 1)[None])

    def factors(self) -> tuple[np.ndarray, np.ndarray]:
        """Return two floats whose product is ``2**-exponent``, which may overflow on its own."""
        half = self.exponent // 2
        return np.ldexp(1.0, -half), np.ldexp(1.0, half - self.exponent)


# What sorts pixels into bins: a grey scale, or (frames, n) ascending thresholds.
Bins: TypeAlias = Levels | np.ndarray


def bin_count(bins: Bins) -> int:
    """Return the number of bins."""
    return bins.size if isinstance(bins, Levels) else bins.shape[1] + 1


@functools.lru_cache(maxsize=32)
def extremes(dtype: np.dtype) -> tuple[Any, Any]:
    """Return the lowest and highest finite values of a dtype."""
    info = np.finfo(dtype) if dtype.kind == "f" else np.iinfo(dtype)
    return info.min, info.max


def empty_bounds(dtype: np.dtype, frames: int) -> np.ndarray:
    """Return the (minimum, maximum) of frames with no pixel, which any value widens."""
    lowest, highest = extremes(dtype)
    return np.array([[highest, lowest]], dtype).repeat(frames, axis=0)


def widen_bounds(bounds: np.ndarray, other: np.ndarray) -> None:
    """Widen (..., 2) `bounds` in place to take in `other`."""
    bounds[..., 0] = np.minimum(bounds[..., 0], other[..., 0])
    bounds[..., 1] = np.maximum(bounds[..., 1], other[..., 1])


def round_down(values: np.ndarray, dtype: np.dtype) -> np.ndarray:
    """Return the largest floats of `dtype` that do not exceed `values`: the same split."""
    with np.errstate(over="ignore", under="ignore"):
        nearest = values.astype(dtype)
        next_below = np.nextafter(nearest, dtype.type(-np.inf))
        return np.where(nearest > values, next_below, nearest)


def cuts_at(rows: np.ndarray, dtype: np.dtype, frames: int) -> tuple[np.ndarray, np.ndarray]:
    """Return (frames, n) thresholds of a dtype that split it as one row, or each frame's, does.

    Those below an integer type's range have no such form. They are left out, the row is
    padded with the type's maximum, and their number in each frame is returned too.
    """
    passed = np.zeros(len(rows), np.intp)
    if dtype.kind == "f":
        cuts = round_down(rows.astype(np.longdouble), dtype)
    else:
        lowest, highest = extremes(dtype)
        cuts = np.full(rows.shape, highest, dtype)
        for k, row in enumerate(rows.tolist()):  # Python's numbers compare exactly
            kept = [_floor(t) if t < highest else highest for t in row if t >= lowest]
            cuts[k, : len(kept)] = kept
            passed[k] = len(row) - len(kept)
    repeats = frames // len(rows)
    return cuts.repeat(repeats, axis=0), passed.repeat(repeats)


def _floor(value: float) -> int:
    """Round a Python or NumPy number down to a Python integer, exactly."""
    if isinstance(value, np.floating):
        return int(np.floor(value))
    return math.floor(value)


def _fit_float_bins(
    low: np.ndarray, high: np.ndarray, max_levels: int
) -> tuple[int, np.ndarray, np.ndarray]:
    """Return the size, origins and exponents of the finest levels that span some floats."""
    wide = np.promote_types(low.dtype, np.float64)
    fits = [_fit_one_frame(*ends, wide, max_levels) for ends in zip(low, high, strict=True)]
    sizes, origins, exponents = zip(*fits, strict=True)
    return max(sizes), np.array(origins, wide), np.array(exponents, np.int32)


def _fit_one_frame(
    low: np.floating, high: np.floating, wide: np.dtype, max_levels: int
) -> tuple[int, int, int]:
    """Return one frame's size, origin and exponent. Python's integers never round or overflow."""
    # Both ends become whole numbers of one unit, which is 2**unit.
    low_numerator, low_denominator = low.as_integer_ratio()
    high_numerator, high_denominator = high.as_integer_ratio()
    denominator = max(low_denominator, high_denominator)
    unit = 1 - denominator.bit_length()
    least = low_numerator * (denominator // low_denominator)
    greatest = high_numerator * (denominator // high_denominator)

    # Bins finer than the data are wasted, and their edges must be exact in `wide`.
    nearest_to_zero = abs(min(max(least, 0), greatest))
    furthest = max(abs(least), abs(greatest))
    exponent = max(_gap_below(nearest_to_zero, unit, low.dtype), _gap_below(furthest, unit, wide))

    # Start from bins that are too fine, and double them until they fit.
    if greatest > least:
        too_fine = unit + (greatest - least).bit_length() - (max_levels - 1).bit_length() - 1
        exponent = max(exponent, too_fine)
    while True:
        origin = _ceil_shifted(least, exponent - unit)
        size = _ceil_shifted(greatest, exponent - unit) - origin + 1
        if size <= max_levels:
            return size, origin, exponent
        exponent += 1


def _gap_below(count: int, unit: int, dtype: np.dtype) -> int:
    """Return the power of two by which the next float of a dtype lies below ``count * 2**unit``."""
    info = np.finfo(dtype)
    octave = info.minexp  # the subnormal floats share the gap of this octave
    if count:
        octave = max(unit + (count - 1).bit_length() - 1, octave)
    return int(octave - info.nmant)


def _ceil_shifted(number: int, bits: int) -> int:
    """Return ``ceil(number / 2**bits)``."""
    return number << -bits if bits < 0 else -(-number >> bits)
