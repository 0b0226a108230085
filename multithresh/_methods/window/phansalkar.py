"""Sauvola's rule, raised where it is dark (Phansalkar, More, Sabale and Joshi 2011)."""

from dataclasses import replace

from ..._dispatch.frames import Frames
from ...backends._records import Formula
from ..common.local import Windowed
from .statistics import Windows


def fit(
    frames: Frames, window_size: object, k: float, r: float | None, objects: str, **_: object
) -> Windowed:
    """T = m (1 + p exp(-q m) + k (s / R - 1)).

    It was made for bright nuclei and raises the threshold over a dark background, so the image is
    never turned. `objects` only says which class a window with no valid pixel has.
    """
    windows = Windows(frames, window_size, objects, "mirror")
    windows.require_black("phansalkar")
    R = r or windows.grey.half
    p = 2.0
    q = 10 / (2 * R)  # the paper's q is 10, on a grey scale from 0 to 1
    # (1 - k) m + (k / R) m s + p m exp(-q m)
    formula = Formula(mean=1 - k, product=k / R, decay=p, rate=-q)
    if objects == "bright":
        # Flipped about 0, with the sign of its rate changed, this formula is itself.
        formula = replace(formula, flip=0.0, rate=-formula.rate)
    return windows.fit_formula(formula)
