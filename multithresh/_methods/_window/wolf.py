"""Sauvola's rule on the image's own range and contrast (Wolf and Jolion 2003)."""

from __future__ import annotations

from typing import Any

from ..._base._windows import Formula
from ..._dispatch._frames import Frames
from .._local import Windowed
from ._shared import Windows


def fit(frames: Frames, window_size: Any, k: float, objects: str, **_: Any) -> Windowed:
    """T = m - k (1 - s / S) (m - a), where a is the least value and S the greatest s.

    One hot pixel would set S, so far outliers are clipped before the windows see them.
    """
    windows = Windows(frames, window_size, objects, "mirror")
    greatest = windows.greatest_deviations()

    def terms(frame: int) -> Formula:
        low, high = windows.inner_bounds[frame]
        least = 2 * windows.grey(frame).middle - high if windows.is_bright else low
        gain = k / greatest[frame] if greatest[frame] else 0.0
        return Formula(constant=k * least, mean=1 - k, deviation=-gain * least, product=gain)

    return windows.by_formula(terms, clipped=True)
