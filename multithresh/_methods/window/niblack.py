"""The window's mean, less a part of its deviation (Niblack 1986).

T = m - k s. The paper adds k s, so its k has the other sign. It is written as a user's method is,
with only what `Window` offers.
"""

from ..._base.array_types import Array
from .window_function import Window


def niblack(window: Window, *, k: float = 0.2, objects: str = "dark") -> Array:
    """The mean, less some deviation.

    Parameters
    ----------
    k : float
        How far the threshold lies from the mean.
    """
    if objects == "bright":
        return window.mean + k * window.std
    return window.mean - k * window.std
