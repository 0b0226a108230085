"""Generalised histogram thresholding (Barron 2020): least error, with priors.

Maximise the sum over both classes of 2(n + κλ) ln n - n(v/s + ln s), where n is the class's size,
s = (ντ² + Nv) / (ν + N), and λ is ω below and 1 - ω above.
"""

from ..._base.array_types import AnyArray, Array
from ..common.table import LevelTable
from .shared import best_level, class_sizes, class_variances

_LEAST_SPREAD = 1e-30  # keeps the logarithm finite for a class of one value


def decide(table: LevelTable, nu: float, tau: float, kappa: float, omega: float) -> Array:
    """Return the most probable split, given priors on the classes' spread and on their sizes."""
    xp = table.rows.xp
    total = table.rows.real(table.total)
    prior = nu * (tau * table.unit) ** 2
    shares = (omega, 1 - omega)
    score: AnyArray = 0.0
    for n, variance, share in zip(class_sizes(table), class_variances(table), shares, strict=True):
        spread = xp.maximum((prior + total * variance) / (nu + total), _LEAST_SPREAD)
        misfit = n * (variance / spread + xp.log(spread))
        score = score + (2 * (n + kappa * share) * xp.log(n) - misfit)
    return best_level(table, score)
