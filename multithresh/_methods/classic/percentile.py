"""A fixed share of the pixels (Doyle 1962).

Minimise |A - share·N|. It is written as a user's method is, with only what `Table` offers.
"""

from ..._base.array_types import Array
from ..common.table_function import Table


def percentile(table: Table, *, share: float = 0.5) -> Array:
    """A fixed share of the pixels.

    Parameters
    ----------
    share : float
        The share that is background.
    """
    xp = table.xp
    below = xp.cumulative_sum(table.counts, axis=-1)
    total = below[:, -1:]
    return -xp.abs(below - share * total)
