"""Sauvola's rule, raised where it is dark (Phansalkar, More, Sabale and Joshi 2011)."""

from __future__ import annotations

from typing import Any

from ..._base._windows import Formula
from ..._dispatch._frames import Frames
from .._local import Windowed
from ._shared import Grey, Windows


def fit(
    frames: Frames, window_size: Any, k: float, r: float | None, objects: str, **_: Any
) -> Windowed:
    """T = m (1 + 2 exp(-5 m / r) + k (s / r - 1))."""
    windows = Windows(frames, window_size, objects, "mirror")
    windows.need_black("phansalkar")

    def terms(grey: Grey) -> Formula:
        half = r or grey.half
        return Formula(mean=1 - k, product=k / half, decay=2.0, rate=-5 / half)

    return windows.by_formula(terms)
