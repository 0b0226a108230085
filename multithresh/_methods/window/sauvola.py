"""A part of the window's mean that grows with its contrast (Sauvola and Pietikäinen 2000)."""

from ..._dispatch.frames import Frames
from ...backends._records import Formula
from ..common.local import Windowed
from .statistics import Windows


def fit(
    frames: Frames, window_size: object, k: float, r: float | None, objects: str, **_: object
) -> Windowed:
    """T = m (1 + k (s / R - 1))."""
    windows = Windows(frames, window_size, objects, "mirror")
    if objects == "dark":
        windows.require_black("sauvola")
    R = r or windows.grey.half
    return windows.fit_formula(Formula(mean=1 - k, product=k / R))  # (1 - k) m + (k / R) m s
