"""The most entropic correlation (Yen, Chang and Chang 1995).

Maximise 2 ln(AB) - ln(Σ₀ h² · Σ₁ h²).
"""

from ..._base.array_types import Array
from ..common.table import LevelTable
from .shared import best_level, class_sizes, class_sums, on_steps_or_256_bins


@on_steps_or_256_bins
def decide(table: LevelTable) -> Array:
    """Return the level at which the classes' Rényi entropies of order 2 add up to the most."""
    n = class_sizes(table)
    low, high = class_sums(table, table.rows.real(table.counts) ** 2)
    return best_level(
        table, (n.low * n.high) ** 2 / (low * high)
    )  # the logarithm would move nothing
