"""Niblack's rule, lowered for pale pages (Khurshid, Siddiqi, Faure and Vincent 2009)."""

from ..._dispatch.frames import Frames
from ...backends._records import Formula
from ..common.local import Windowed
from .statistics import Windows


def fit(frames: Frames, window_size: object, k: float, objects: str, **_: object) -> Windowed:
    """T = m - k √(Σp² / NP), over the NP pixels p of a window. The paper's k has the other sign."""
    windows = Windows(frames, window_size, objects, "mirror")
    if objects == "dark":
        windows.require_black("nick")
    return windows.fit_formula(Formula(mean=1.0, root=-k))  # 1 m - k √(m² + s²)
