"""Generalised histogram thresholding (Barron 2020): least error, with priors."""

from __future__ import annotations

from ..._base._arrays import Array
from ..._base._table import Table
from ._shared import best, sizes, variances


def decide(table: Table, nu: float, tau: float, kappa: float, omega: float) -> Array:
    """Return the most probable split, given priors on the classes' spread and on their sizes."""
    rows, xp, total = table.rows, table.rows.xp, table.rows.real(table.total)
    prior, score = nu * (tau * table.unit) ** 2, 0.0
    for n, variance, share in zip(sizes(table), variances(table), (omega, 1 - omega), strict=True):
        spread = xp.maximum((prior + total * variance) / (nu + total), rows.constant(1e-30))
        score = score + (
            2 * (n + kappa * share) * xp.log(n) - n * (variance / spread + xp.log(spread))
        )
    return best(table, score)
