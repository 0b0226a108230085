"""The least fuzziness (Huang and Wang 1995).

Minimise Σ h(ln(1 + d) - d ln d / (1 + d)), where d = |i - μ| / range, from the mean of its class.
"""

from collections.abc import Callable

from ..._base.arrays import Array
from ..common.table import Table
from .shared import ROUNDING, for_each_split, least, means, on_256_bins


@on_256_bins
def decide(table: Table) -> Array:
    """Return the level with the least entropy of the pixels' membership of their classes."""
    rows = table.rows
    xp = table.rows.xp
    (low, high) = means(table)
    level = rows.real(table.index - table.first)
    span = rows.real(table.last - table.first)
    own = (level / span)[..., None, :]
    counts = rows.real(table.counts)[..., None, :]

    def entropy(split: Callable[[Array], Array]) -> Array:
        mean = xp.where(own <= split(level / span), split(low / span), split(high / span))
        d = xp.abs(own - mean)
        terms = xp.log1p(d) - d * xp.log(xp.maximum(d, 1e-300)) / (1 + d)
        return xp.sum(counts * terms, axis=-1)

    return least(table, for_each_split(table, entropy), ROUNDING * rows.real(table.total))
