"""The records and constants that kernels are handed: for windows, surfaces, heights and colours."""

from __future__ import annotations

import functools
import math
from collections.abc import Callable
from dataclasses import dataclass
from types import ModuleType
from typing import NamedTuple

import numpy as np

from .._base.array_types import Array
from .._base.blocks import Box
from .._base.per_frame import PixelFormula

# The names are SciPy's. For a row a b c they give a a|a b c, b a|a b c and c b|a b c.
BORDERS = ("nearest", "reflect", "mirror")


@dataclass(frozen=True)
class Formula:
    """A threshold made of the mean m and the standard deviation s of a window's valid pixels.

    It is ``constant + mean*m + deviation*s + product*m*s + root*sqrt(m² + s²)``
    ``+ decay*m*exp(rate*m)``.

    Attributes
    ----------
    constant, mean, deviation, product, root, decay, rate : float
        The coefficients.
    flip : float or None
        If given, the formula sees ``flip - m``, and its result is taken from `flip`.
    anchor, scale : float
        Floats are summed as ``(x - anchor) * scale``, which neither cancels nor overflows.

    Examples
    --------
    >>> Formula(mean=1.0, deviation=-0.2).needs_deviation
    True
    """

    constant: float = 0.0
    mean: float = 0.0
    deviation: float = 0.0
    product: float = 0.0
    root: float = 0.0
    decay: float = 0.0
    rate: float = 0.0
    flip: float | None = None
    anchor: float = 0.0
    scale: float = 1.0

    @property
    def needs_deviation(self) -> bool:
        """Whether the formula uses the standard deviation."""
        return any(map(np.count_nonzero, (self.deviation, self.product, self.root)))


@functools.lru_cache(maxsize=64)
def border_sources(length: int, start: int, stop: int, border: str) -> np.ndarray:
    """Return which pixel of an axis stands at each position from `start` up to `stop`."""
    position = np.arange(start, stop)
    if border == "nearest" or length == 1:
        return position.clip(0, length - 1)
    repeated = 1 if border == "reflect" else 0  # the end pixel, which "mirror" has only once
    period = 2 * (length - 1 + repeated)
    position %= period
    return np.where(position < length, position, period - repeated - position)


def gaussian_taps(sigma: float) -> np.ndarray:
    """Return a Gaussian as SciPy has it: cut off at four deviations, and adding up to 1."""
    radius = int(4 * sigma + 0.5)
    if radius == 0:
        return np.ones(1)
    weights = np.exp(-0.5 * (np.arange(-radius, radius + 1) / sigma) ** 2)
    return weights / weights.sum()


# A coarse grid of thresholds that kernels interpolate to every pixel.


@dataclass(frozen=True)
class Surface:
    """Values at tile centres: multilinear between them, and constant beyond the outer ones.

    Kernels compute ``a + weight * (b - a)`` in the dtype of `values`, one axis after the
    other from the first, so that they agree to the last bit.

    Attributes
    ----------
    values : numpy.ndarray
        Floats of shape (frames, *grid).
    centres : tuple of numpy.ndarray
        For each axis, the ascending pixel positions of the values: multiples of a half.

    Examples
    --------
    >>> surface = Surface(np.array([[10.0, 30.0]]), (np.array([0.5, 2.5]),))
    >>> surface.expand(surface.values[0], axis=0, length=4)
    array([10., 15., 25., 30.])
    """

    values: np.ndarray
    centres: tuple[np.ndarray, ...]

    def __getitem__(self, box: Box) -> Surface:
        """Return the surface as a box of the batch sees it."""
        shifted = (at - side.start for at, side in zip(self.centres, box[1:], strict=True))
        return Surface(self.values[box[0]], tuple(shifted))

    def weights(self, axis: int, length: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Return the centres below and above each position, and the weight of the one above."""
        centres = self.centres[axis]
        dtype = self.values.dtype
        position = np.arange(length, dtype=np.float64)
        after = np.searchsorted(centres, position, side="right")
        below = np.maximum(after - 1, 0)
        above = np.minimum(after, len(centres) - 1)
        gap = (centres[above] - centres[below]).astype(dtype)
        past = (position - centres[below]).astype(dtype)
        return below, above, np.divide(past, gap, out=np.zeros(length, dtype), where=gap > 0)

    def expand(
        self,
        values: Array,
        axis: int,
        length: int,
        xp: ModuleType = np,
        put: Callable[..., Array] = np.asarray,
    ) -> Array:
        """Interpolate one frame's `values` along an axis. `put` moves a table to their device."""
        below, above, weight = self.weights(axis, length)
        a = xp.take(values, put(below), axis=axis)
        b = xp.take(values, put(above), axis=axis)
        later_axes = values.ndim - axis - 1
        return a + put(weight.reshape(-1, *[1] * later_axes)) * (b - a)


# What the kernels that work on heights are told.
#
# Heights are int16 from 0 to `TOP`, and `GAP` where a pixel does not count. Every library has that
# type, a vector holds 32 of them, and their sums are exact in any order.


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


# The weights of red and blue in BT.601's luma. Green has the rest, so that grey stays itself.


RED = 0.299
BLUE = 0.114
# The same for whole numbers of up to 16 bits. Differences from green then fit 32 bits.
BITS = 16
WHOLE_RED = round(RED * 2**BITS)
WHOLE_BLUE = round(BLUE * 2**BITS)
HALF = 2 ** (BITS - 1)
WHOLE_GREEN = 2**BITS - WHOLE_RED - WHOLE_BLUE


class Mixing(NamedTuple):
    """How red, green and blue give a grey value.

    Each colour goes through ``curve(xp, colour, *curve_numbers)``, if there is a curve. The result
    is then ``formula(xp, red, green, blue, *numbers)``. A backend may keep a table of the curve.
    A formula that `is_cheap` takes less time than the three look-ups in such a table.
    """

    formula: PixelFormula
    numbers: tuple[float, ...] = ()
    curve: PixelFormula | None = None
    curve_numbers: tuple[float, ...] = ()
    is_cheap: bool = False
