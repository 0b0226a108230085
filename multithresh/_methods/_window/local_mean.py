"""The window's mean, less an offset."""

from __future__ import annotations

from typing import Any

from ..._base._windows import Formula
from ..._dispatch._frames import Frames
from .._local import Windowed
from ._shared import Windows


def fit(
    frames: Frames, window_size: Any, offset: float, objects: str, border: str = "reflect", **_: Any
) -> Windowed:
    """T = m - offset."""
    windows = Windows(frames, window_size, objects, border)
    return windows.by_formula(lambda _: Formula(mean=1.0, constant=-offset))
