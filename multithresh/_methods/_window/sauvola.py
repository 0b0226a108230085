"""A part of the window's mean that grows with its contrast (Sauvola and Pietikäinen 2000)."""

from __future__ import annotations

from typing import Any

from ..._base._windows import Formula
from ..._dispatch._frames import Frames
from .._shared._local import Windowed
from ._windows import Windows


def fit(
    frames: Frames, window_size: Any, k: float, r: float | None, objects: str, **_: Any
) -> Windowed:
    """T = m (1 + k (s / r - 1))."""
    windows = Windows(frames, window_size, objects, "mirror")
    if objects == "dark":
        windows.need_black("sauvola")
    return windows.by_formula(Formula(mean=1 - k, product=k / (r or windows.grey.half)))
