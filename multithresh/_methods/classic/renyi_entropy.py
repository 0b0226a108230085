"""A blend of three entropies' thresholds (Sahoo, Wilkins and Yeager 1997).

The best splits t₁ ≤ t₂ ≤ t₃ for Rényi's orders 1/2, 1 and 2 give t = (A·t₁ + W·m + B·t₃) / N, where
A lies below t₁, B above t₃ and W between them, and m is a weighted mean of the three.
"""

from ..._base.array_types import Array
from ..common.table import LevelTable
from . import max_entropy, yen
from .shared import best_level, class_sizes, class_sums, on_steps_or_256_bins

_AGREEMENT = 5  # grey levels of 8 bits, within which the paper takes two thresholds to agree


@on_steps_or_256_bins
def decide(table: LevelTable) -> Array:
    """Return a weighted mean of the best levels for Rényi's orders 1/2, 1 and 2."""
    rows = table.rows
    xp = rows.xp
    n = class_sizes(table)
    low, high = class_sums(table, xp.sqrt(rows.real(table.counts)))
    of_half = best_level(table, (low * high) ** 2 / (n.low * n.high))
    of_one = max_entropy.decide(table)
    of_two = yen.decide(table)
    t1 = xp.minimum(xp.minimum(of_half, of_one), of_two)
    t3 = xp.maximum(xp.maximum(of_half, of_one), of_two)
    t2 = of_half + of_one + of_two - t1 - t3

    # Two that agree give weight to the third. The blend is four times their weighted mean.
    tolerance = _AGREEMENT * table.unit
    lower_agree = rows.real(t2 - t1) <= tolerance
    upper_agree = rows.real(t3 - t2) <= tolerance
    blend = xp.where(lower_agree, t2 + 3 * t3, 3 * t1 + t2)
    blend = xp.where(lower_agree == upper_agree, t1 + 2 * t2 + t3, blend)

    under = rows.at(table.below, t1)
    over = table.total - rows.at(table.below, t3)
    between = table.total - under - over
    return (4 * under * t1 + between * blend + 4 * over * t3) // (4 * table.total)
