"""The least fuzziness (Huang and Wang 1995).

Minimise Σ h(ln(1 + d) - d ln d / (1 + d)), where d = |i - μ| / range, from the mean of its class.
"""

from collections.abc import Callable

from ..._base.array_types import Array
from ..common.table import LevelTable
from .shared import ROUNDING, class_means, for_each_split, least_cost_level, on_256_bins

_TINY = 1e-300  # makes 0 ln 0 come out as 0


@on_256_bins
def decide(table: LevelTable) -> Array:
    """Return the level with the least entropy of the pixels' membership of their classes."""
    rows = table.rows
    xp = rows.xp
    low, high = class_means(table)
    level = rows.real(table.index - table.first)
    span = rows.real(table.last - table.first)
    own = (level / span)[..., None, :]
    counts = rows.real(table.counts)[..., None, :]

    def entropy(split: Callable[[Array], Array]) -> Array:
        mean = xp.where(own <= split(level / span), split(low / span), split(high / span))
        d = xp.abs(own - mean)
        terms = xp.log1p(d) - d * xp.log(xp.maximum(d, _TINY)) / (1 + d)
        return xp.sum(counts * terms, axis=-1)

    return least_cost_level(
        table, for_each_split(table, entropy), ROUNDING * rows.real(table.total)
    )
