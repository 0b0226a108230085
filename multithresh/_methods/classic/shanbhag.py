"""Equal fuzzy information in the two classes (Shanbhag 1994).

Minimise |Σ₀ h ln(1 - A(i - 1) / 2A) / A - Σ₁ h ln(1 - B(i) / 2B) / B|.
"""

from collections.abc import Callable

from ..._base.array_types import Array
from ..common.table import LevelTable
from .shared import ROUNDING, class_sizes, for_each_split, least_cost_level, on_256_bins


@on_256_bins
def decide(table: LevelTable) -> Array:
    """Return the level at which the classes' information differs least."""
    xp = table.rows.xp
    n = class_sizes(table)
    counts = table.rows.real(table.counts)
    under = (n.low - counts)[..., None, :]
    over = n.high[..., None, :]

    def difference(split: Callable[[Array], Array]) -> Array:
        is_low = table.index <= split(table.index)
        size = xp.where(is_low, split(n.low), -split(n.high))
        terms = xp.log1p(xp.where(is_low, -under, over) / (2 * size)) / size
        return xp.sum(counts[..., None, :] * terms, axis=-1)

    return least_cost_level(table, xp.abs(for_each_split(table, difference)), ROUNDING)
