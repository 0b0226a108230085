"""Sauvola's rule, raised where it is dark (Phansalkar, More, Sabale and Joshi 2011)."""

from __future__ import annotations

from dataclasses import replace
from typing import Any

from ..._base._windows import Formula
from ..._dispatch._frames import Frames
from .._shared._local import Windowed
from ._windows import Windows


def fit(
    frames: Frames, window_size: Any, k: float, r: float | None, objects: str, **_: Any
) -> Windowed:
    """T = m (1 + 2 exp(-5 m / r) + k (s / r - 1)).

    It was made for bright nuclei and raises the threshold over a dark ground, so the image is never
    turned. `objects` only says which class a window with no counted pixel has.
    """
    windows = Windows(frames, window_size, objects, "mirror")
    windows.need_black("phansalkar")
    half = r or windows.grey.half
    formula = Formula(mean=1 - k, product=k / half, decay=2.0, rate=-5 / half)
    if objects == "bright":
        # Flipped about 0, with the sign of its rate changed, this formula is itself.
        formula = replace(formula, flip=0.0, rate=-formula.rate)
    return windows.by_formula(formula)
