"""The window's mean, less an offset, as in scikit-image."""

from __future__ import annotations

from typing import Any

from ..._base._windows import Formula
from ..._dispatch._frames import Frames
from .._shared._local import Windowed
from ._windows import Windows


def fit(
    frames: Frames, window_size: Any, offset: float, objects: str, border: str = "reflect", **_: Any
) -> Windowed:
    """T = m - offset."""
    windows = Windows(frames, window_size, objects, border)
    return windows.by_formula(Formula(mean=1.0, constant=-offset))
