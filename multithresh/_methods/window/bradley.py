"""A fixed part of the mean of a wide window (Bradley and Roth 2007)."""

from ..._dispatch.frames import Frames
from ...backends._records import Formula
from ..common.local import Windowed
from .statistics import Windows


def fit(frames: Frames, window_size: object, k: float, objects: str, **_: object) -> Windowed:
    """T = m (100 - t) / 100, where the paper's percentage t is 100 k."""
    if window_size is None:
        width = next((length for length in reversed(frames.shape) if length > 1), 1)
        window_size = width // 16 * 2 + 1  # an eighth of it, made odd
    windows = Windows(frames, window_size, objects, "mirror")
    if objects == "dark":
        windows.require_black("bradley")
    return windows.fit_formula(Formula(mean=1 - k))  # (1 - k) m
