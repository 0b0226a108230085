"""Midway between the window's extremes, if the window has contrast (Bernsen 1986)."""

import numpy as np

from ..._base.array_types import Array
from ..._base.per_frame import Math, PerFrame, as_operand
from ..._dispatch.frames import Frames, Patch
from ..common.local import Windowed, finish_patch
from .statistics import Windows, WindowSpec, find_extreme

_MIN_CONTRAST = 15  # grey levels of 8 bits


def fit(
    frames: Frames, window_size: object, min_contrast: float | None, objects: str, **_: object
) -> Windowed:
    """T = (Z_low + Z_high) / 2 if Z_high - Z_low > min_contrast, else the middle of the scale."""
    windows = Windows(frames, window_size, objects, "nearest")
    limit: PerFrame = min_contrast
    if min_contrast is None:
        limit = _MIN_CONTRAST * windows.grey.unit
    if frames.is_small_integer:  # all is then exact in float32
        return windows.fit_function(_threshold, np.float32, np.floor(limit), windows.grey.middle)
    return windows.fit_function(_threshold, np.float64, limit, windows.grey.middle)


def _threshold(
    window: WindowSpec,
    working: type,
    limit: PerFrame,
    middle: PerFrame,
    patch: Patch,
    compare: bool,
) -> Array:
    """Threshold a patch by Bernsen's rule, in floats of the `working` type."""
    xp = patch.xp
    valid = patch.find_valid()
    if valid is None and working is np.float32:  # narrow lanes are quicker
        values = patch.comparable(working)
    else:
        values = patch.real(patch.values, working)

    low = find_extreme(window, patch, values, valid, is_highest=False)
    high = find_extreme(window, patch, values, valid, is_highest=True)

    numbers = patch.own(limit), patch.own(middle), window.no_object
    if working is np.float32 and compare:
        return patch.each(_is_above, patch.values[patch.core], low, high, *numbers, dtype=bool)
    if working is np.float32:
        threshold = patch.each(_midway, low, high, *numbers)
    else:
        threshold = _midway(xp, low, high, *(as_operand(number, low) for number in numbers))
    return finish_patch(patch, threshold, compare, window.dtype)


def _is_above(
    xp: Math, value: Array, low: Array, high: Array, limit: Array, middle: Array, none: Array
) -> Array:
    """Compare a pixel with `_midway`, without a halving that could round."""
    is_above = xp.where(high - low > limit, value + value > low + high, value > middle)
    return xp.where(low <= high, is_above, value > none)


def _midway(xp: Math, low: Array, high: Array, limit: Array, middle: Array, none: Array) -> Array:
    """Return Bernsen's threshold. A window in which nothing counts has crossed extremes."""
    threshold = xp.where(high - low > limit, low / 2 + high / 2, middle)
    return xp.where(low <= high, threshold, none)
