"""The window's mean, less a part of its deviation (Niblack 1986)."""

from ..._dispatch.frames import Frames
from ...backends._records import Formula
from ..common.local import Windowed
from .statistics import Windows


def fit(frames: Frames, window_size: object, k: float, objects: str, **_: object) -> Windowed:
    """T = m - k s. The paper adds k s, so its k has the other sign."""
    windows = Windows(frames, window_size, objects, "mirror")
    return windows.fit_formula(Formula(mean=1.0, deviation=-k))  # 1 m - k s
