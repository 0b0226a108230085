"""The level midway between the means of its classes (Ridler and Calvard 1978).

Take the lowest t with (μ₀ + μ₁) / 2 < t + 1.
"""

from ..._base.array_types import Array
from ..common.partition import is_split
from ..common.table import LevelTable
from .shared import class_sums


def decide(table: LevelTable) -> Array:
    """Return the lowest t for which the midpoint of the means is under t + 1."""
    rows = table.rows
    level = table.index - table.first
    low, high = class_sums(table, table.counts * level)
    n0 = rows.xp.maximum(table.below, 1)
    n1 = rows.xp.maximum(table.total - table.below, 1)
    # The means' whole parts and fractions are added apart, so that a tie stays one.
    has_carry = rows.real(low % n0) * rows.real(n1) >= rows.real(n1 - high % n1) * rows.real(n0)
    twice = low // n0 + high // n1 + rows.integer(has_carry)
    return rows.first(is_split(table) & (twice < 2 * level + 2))
