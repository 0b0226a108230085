"""What the kernels that work on heights are told.

Heights are int16 from 0 to `TOP`, and `GAP` where a pixel does not count. Every library has that
type, a vector holds 32 of them, and their sums are exact in any order.
"""

import math
from typing import NamedTuple

TOP = 2**15 - 1
GAP = -1
BAND = 5  # pixels: the box whose mean `band_sums` takes off


class EdgeRule(NamedTuple):
    """How the heights of the edges around a pixel give its level, in two steps.

    Each step is ``(gain * mean(edge * height) + prior * level) / (mean(edge) + prior)``. The first
    takes its means over the `wide` window, and the second over the `near` one, applied twice.

    Attributes
    ----------
    wide, near : tuple of int
        An odd width for each axis. Edges are looked for along the axes where `near` exceeds 1.
    wide_gain, near_gain, prior : float
        As in the formula.
    first_guess : float
        The level that the first step starts from, in least contrasts.
    """

    wide: tuple[int, ...]
    near: tuple[int, ...]
    wide_gain: float
    near_gain: float
    prior: float
    first_guess: float

    @property
    def axes(self) -> tuple[bool, ...]:
        """Along which axes pixels are neighbours."""
        return tuple(width > 1 for width in self.near)

    @property
    def reach(self) -> tuple[int, ...]:
        """How far from a pixel an edge may lie, and still count."""
        widths = zip(self.wide, self.near, strict=True)
        return tuple(max(wide // 2, near - 1) for wide, near in widths)

    @property
    def priors(self) -> tuple[float, float]:
        """The prior of each step, for sums in the place of means."""
        return self.prior * math.prod(self.wide), self.prior * math.prod(self.near) ** 2
