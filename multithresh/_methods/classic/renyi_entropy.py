"""A blend of three entropies' thresholds (Sahoo, Wilkins and Yeager 1997).

The best splits t₁ ≤ t₂ ≤ t₃ for Rényi's orders 1/2, 1 and 2 give t = (A·t₁ + W·m + B·t₃) / N, where
A lies below t₁, B above t₃ and W between them, and m is a weighted mean of the three.
"""

from ..._base.arrays import Array
from ..common.table import Table
from . import max_entropy, yen
from .shared import best, on_steps_or_256_bins, sizes, sums


@on_steps_or_256_bins
def decide(table: Table) -> Array:
    """Return a weighted mean of the best levels for Rényi's orders 1/2, 1 and 2."""
    rows = table.rows
    xp = table.rows.xp
    n = sizes(table)
    low, high = sums(table, xp.sqrt(rows.real(table.counts)))
    a = best(table, (low * high) ** 2 / (n.low * n.high))
    b = max_entropy.decide(table)
    c = yen.decide(table)
    t1 = xp.minimum(xp.minimum(a, b), c)
    t3 = xp.maximum(xp.maximum(a, b), c)
    t2 = a + b + c - t1 - t3

    # Two that agree give weight to the third.
    lower_agree, upper_agree = (rows.real(gap) <= 5 * table.unit for gap in (t2 - t1, t3 - t2))
    blend = xp.where(lower_agree, t2 + 3 * t3, 3 * t1 + t2)
    blend = xp.where(lower_agree == upper_agree, t1 + 2 * t2 + t3, blend)
    under = rows.at(table.below, t1)
    over = table.total - rows.at(table.below, t3)
    between = table.total - under - over
    return (4 * under * t1 + between * blend + 4 * over * t3) // (4 * table.total)
