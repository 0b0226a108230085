"""Niblack's rule, lowered for pale pages (Khurshid, Siddiqi, Faure and Vincent 2009)."""

from __future__ import annotations

from typing import Any

from ..._base._windows import Formula
from ..._dispatch._frames import Frames
from .._shared._local import Windowed
from ._windows import Windows


def fit(frames: Frames, window_size: Any, k: float, objects: str, **_: Any) -> Windowed:
    """T = m - k sqrt(m² + s²)."""
    windows = Windows(frames, window_size, objects, "mirror")
    if objects == "dark":
        windows.need_black("nick")
    return windows.by_formula(Formula(mean=1.0, root=-k))
