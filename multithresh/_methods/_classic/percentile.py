"""A fixed share of the pixels (Doyle 1962).

Minimise |A - share·N|.
"""

from ..._base._arrays import Array
from .._tables._table import Table
from ._parts import best


def decide(table: Table, share: float) -> Array:
    """Return the level up to which the pixels come nearest to that share."""
    rows = table.rows
    return best(table, -rows.xp.abs(rows.real(table.below) - share * rows.real(table.total)))
