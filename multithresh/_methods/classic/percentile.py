"""A fixed share of the pixels (Doyle 1962).

Minimise |A - share·N|.
"""

from ..._base.arrays import Array
from ..common.table import Table
from .shared import best


def decide(table: Table, share: float) -> Array:
    """Return the level up to which the pixels come nearest to that share."""
    rows = table.rows
    return best(table, -rows.xp.abs(rows.real(table.below) - share * rows.real(table.total)))
