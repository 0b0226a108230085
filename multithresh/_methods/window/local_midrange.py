"""Midway between the window's extremes, whatever its contrast. This is Fiji's MidGrey.

T = (Z_low + Z_high) / 2 - offset. It is written as a user's method is, with only what `Window`
offers.
"""

from ..._base.array_types import Array
from .window_function import Window


def local_midrange(window: Window, *, offset: float = 0.0, objects: str = "dark") -> Array:
    """The midpoint of the extremes.

    Parameters
    ----------
    offset : float
        How far the threshold lies from the midpoint.
    """
    midway = window.min / 2 + window.max / 2  # whose sum could overflow
    if objects == "bright":
        return midway + offset
    return midway - offset
