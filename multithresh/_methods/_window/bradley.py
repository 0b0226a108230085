"""A fixed part of the mean of a wide window (Bradley and Roth 2007)."""

from __future__ import annotations

from typing import Any

from ..._base._windows import Formula
from ..._dispatch._frames import Frames
from .._local import Windowed
from ._shared import Windows


def fit(frames: Frames, window_size: Any, k: float, objects: str, **_: Any) -> Windowed:
    """T = m (1 - k)."""
    size = frames.shape[-1] // 8 | 1 if window_size is None else window_size
    windows = Windows(frames, size, objects, "mirror")
    windows.need_black("bradley")
    return windows.by_formula(lambda _: Formula(mean=1 - k))
