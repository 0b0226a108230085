"""Sauvola's rule on the image's own range and contrast (Wolf and Jolion 2003)."""

from __future__ import annotations

from typing import Any

import numpy as np

from ..._base._per_frame import PerFrame
from ..._base._windows import Formula
from ..._dispatch._frames import Frames
from .._shared._local import Windowed
from ._windows import Windows


def fit(frames: Frames, window_size: Any, k: float, objects: str, **_: Any) -> Windowed:
    """T = m - k (1 - s / S) (m - a), where a is the least value and S the greatest s.

    One hot pixel would set S, so far outliers are clipped before the windows see them.
    """
    windows = Windows(frames, window_size, objects, "mirror")
    greatest, (low, high) = windows.greatest_deviations(), windows.inner_bounds
    least = 2 * windows.grey.middle - high if windows.is_bright else low
    gain: PerFrame = k / np.where(greatest > 0, greatest, np.inf)
    formula = Formula(constant=k * least, mean=1 - k, deviation=-gain * least, product=gain)
    return windows.by_formula(formula, clipped=True)
