"""The window's mean, less an offset, as in scikit-image."""

from ..._dispatch.frames import Frames
from ...backends._records import Formula
from ..common.local import Windowed
from .statistics import Windows


def fit(
    frames: Frames,
    window_size: object,
    offset: float,
    objects: str,
    border: str = "reflect",
    **_: object,
) -> Windowed:
    """T = m - offset."""
    windows = Windows(frames, window_size, objects, border)
    return windows.fit_formula(Formula(mean=1.0, constant=-offset))  # 1 m - offset
