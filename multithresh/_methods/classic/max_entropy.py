"""The most entropy in the two classes (Kapur, Sahoo and Wong 1985).

Maximise ln(AB) - (Σ₀ h ln h) / A - (Σ₁ h ln h) / B.
"""

from ..._base.array_types import Array
from ..common.table import LevelTable
from .shared import best_level, class_sizes, class_sums, on_steps_or_256_bins


@on_steps_or_256_bins
def decide(table: LevelTable) -> Array:
    """Return the level at which the classes' Shannon entropies add up to the most."""
    rows = table.rows
    xp = rows.xp
    n = class_sizes(table)
    counts = rows.real(table.counts)
    low, high = class_sums(table, counts * xp.log(xp.maximum(counts, 1.0)))
    return best_level(table, xp.log(n.low * n.high) - (low / n.low + high / n.high))
