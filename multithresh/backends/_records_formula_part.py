"""What window kernels are told: how a block goes on past its border, and a window's formula."""

import functools
from dataclasses import dataclass

import numpy as np

# The names are SciPy's. For a row a b c they give a a|a b c, b a|a b c and c b|a b c.
BORDERS = ("nearest", "reflect", "mirror")


@dataclass(frozen=True)
class Formula:
    """A threshold made of the mean m and the standard deviation s of a window's counted pixels.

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
        """Whether s appears."""
        return any(map(np.count_nonzero, (self.deviation, self.product, self.root)))


@functools.lru_cache(maxsize=64)
def sources(length: int, start: int, stop: int, border: str) -> np.ndarray:
    """Return which pixel of an axis stands at each position from `start` up to `stop`."""
    position = np.arange(start, stop)
    if border == "nearest" or length == 1:
        return position.clip(0, length - 1)
    repeated = border == "reflect"
    period = 2 * (length - 1 + repeated)
    position %= period
    return np.where(position < length, position, period - repeated - position)


def gaussian_taps(sigma: float) -> np.ndarray:
    """Return a Gaussian as SciPy has it: cut off at four deviations, and adding up to 1."""
    radius = int(4 * sigma + 0.5)
    weights = np.exp(-0.5 * (np.arange(-radius, radius + 1) / (sigma if radius else 1)) ** 2)
    return weights / weights.sum()
