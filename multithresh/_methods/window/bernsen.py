"""Midway between the window's extremes, if it has contrast (Bernsen 1986) or in any case."""

import math

import numpy as np

from ..._base.arrays import Array
from ..._base.per_frame import Math, PerFrame, operand
from ..._dispatch.frames import Frames, Patch
from ..common.local import Windowed, finished
from .statistics import Window, Windows

_MIN_CONTRAST = 15  # grey levels of 8 bits


def fit(
    frames: Frames, window_size: object, min_contrast: float | None, objects: str, **_: object
) -> Windowed:
    """T = (Z_low + Z_high) / 2 if Z_high - Z_low > min_contrast, else the middle of the scale."""
    windows = Windows(frames, window_size, objects, "nearest")
    limit = min_contrast
    if min_contrast is None:
        limit = _MIN_CONTRAST * windows.grey.unit
    if frames.is_small_integer:  # all is then exact in float32
        return windows.by(_threshold, np.float32, np.floor(limit), windows.grey.middle)
    return windows.by(_threshold, np.float64, limit, windows.grey.middle)


def midrange(
    frames: Frames, window_size: object, offset: float, objects: str, **_: object
) -> Windowed:
    """T = (Z_low + Z_high) / 2 - offset, whatever the contrast. This is Fiji's MidGrey."""
    windows = Windows(frames, window_size, objects, "nearest")
    working = np.float32 if frames.is_small_integer else np.float64
    return windows.by(_shifted, working, windows.shift(offset))


def _shifted(window: Window, working: type, shift: float, patch: Patch, compare: bool) -> Array:
    midway = _threshold(window, working, limit=-1.0, middle=0.0, patch=patch, compare=False)
    return finished(patch, patch.real(midway) + shift, compare, window.dtype)


def _threshold(
    window: Window, working: type, limit: PerFrame, middle: PerFrame, patch: Patch, compare: bool
) -> Array:
    xp = patch.xp
    counted = patch.counted()
    extreme = patch.kernels.window_extreme
    if counted is None and working is np.float32:  # narrow lanes are quicker
        lows = highs = patch.comparable(working)
    else:
        lows = highs = patch.real(patch.values, working)
    if counted is not None:
        lows = xp.where(counted, lows, math.inf)
        highs = xp.where(counted, highs, -math.inf)
    low = extreme(lows, window.size, False, patch.core)
    high = extreme(highs, window.size, True, patch.core)
    numbers = patch.own(limit), patch.own(middle), window.no_object
    if working is np.float32 and compare:
        return patch.each(_is_above, patch.values[patch.core], low, high, *numbers, dtype=bool)
    if working is np.float32:
        threshold = patch.each(_midway, low, high, *numbers)
    else:
        threshold = _midway(xp, low, high, *(operand(number, low) for number in numbers))
    return finished(patch, threshold, compare, window.dtype)


def _is_above(
    xp: Math, value: Array, low: Array, high: Array, limit: Array, middle: Array, none: Array
) -> Array:
    is_above = xp.where(high - low > limit, value + value > low + high, value > middle)
    return xp.where(low <= high, is_above, value > none)


def _midway(xp: Math, low: Array, high: Array, limit: Array, middle: Array, none: Array) -> Array:
    return xp.where(low <= high, xp.where(high - low > limit, low / 2 + high / 2, middle), none)
