"""A fixed part of the mean of a wide window (Bradley and Roth 2007)."""

from __future__ import annotations

from typing import Any

from ..._base._windows import Formula
from ..._dispatch._frames import Frames
from .._shared._local import Windowed
from ._windows import Windows


def fit(frames: Frames, window_size: Any, k: float, objects: str, **_: Any) -> Windowed:
    """T = m (1 - k)."""
    if window_size is None:
        width = next((length for length in reversed(frames.shape) if length > 1), 1)
        window_size = width // 16 * 2 + 1  # an eighth of it, made odd
    windows = Windows(frames, window_size, objects, "mirror")
    if objects == "dark":
        windows.need_black("bradley")
    return windows.by_formula(Formula(mean=1 - k))
