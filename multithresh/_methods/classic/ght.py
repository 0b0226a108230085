"""Generalised histogram thresholding (Barron 2020): least error, with priors.

Maximise the sum over both classes of 2(n + κλ) ln n - n(v/s + ln s), where n is the class's size,
s = (ντ² + Nv) / (ν + N), and λ is ω below and 1 - ω above.
"""

from ..._base.arrays import Array
from ..common.table import Table
from .shared import best, sizes, variances


def decide(table: Table, nu: float, tau: float, kappa: float, omega: float) -> Array:
    """Return the most probable split, given priors on the classes' spread and on their sizes."""
    xp = table.rows.xp
    total = table.rows.real(table.total)
    prior = nu * (tau * table.unit) ** 2
    score = 0.0
    for n, variance, share in zip(sizes(table), variances(table), (omega, 1 - omega), strict=True):
        spread = xp.maximum((prior + total * variance) / (nu + total), 1e-30)
        misfit = n * (variance / spread + xp.log(spread))
        score = score + (2 * (n + kappa * share) * xp.log(n) - misfit)
    return best(table, score)
