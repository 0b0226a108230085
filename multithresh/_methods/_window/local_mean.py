"""The window's mean, less an offset, as in scikit-image."""

from ..._dispatch._frames import Frames
from ...backends._kernels._formula import Formula
from .._shared._local import Windowed
from ._windows import Windows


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
    return windows.by_formula(Formula(mean=1.0, constant=-offset))  # 1 m - offset
