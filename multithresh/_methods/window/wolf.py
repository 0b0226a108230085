"""Sauvola's rule on the image's own range and contrast (Wolf and Jolion 2003)."""

import numpy as np

from ..._base.per_frame import PerFrame
from ..._dispatch.frames import Frames
from ...backends._records import Formula
from ..common.local import Windowed
from .statistics import Windows


def fit(frames: Frames, window_size: object, k: float, objects: str, **_: object) -> Windowed:
    """T = (1 - k) m + k M + k (s / R) (m - M), where M is the least value and R the greatest s.

    One hot pixel would set R, so far outliers are clipped before the windows see them.
    """
    windows = Windows(frames, window_size, objects, "mirror")
    R = windows.greatest_deviations()
    low, high = windows.inner_bounds
    M = 2 * windows.grey.middle - high if windows.is_bright else low
    k_by_R: PerFrame = k / np.where(R > 0, R, np.inf)
    # k M + (1 - k) m - (k / R) M s + (k / R) m s
    formula = Formula(constant=k * M, mean=1 - k, deviation=-k_by_R * M, product=k_by_R)
    return windows.fit_formula(formula, clipped=True)
