"""The window's mean, less a part of its deviation (Niblack 1986)."""

from __future__ import annotations

from typing import Any

from ..._base._windows import Formula
from ..._dispatch._frames import Frames
from .._shared._local import Windowed
from ._windows import Windows


def fit(frames: Frames, window_size: Any, k: float, objects: str, **_: Any) -> Windowed:
    """T = m - k s."""
    windows = Windows(frames, window_size, objects, "mirror")
    return windows.by_formula(Formula(mean=1.0, deviation=-k))
