"""A fixed share of the pixels (Doyle 1962).

Minimise |A - share·N|.
"""

from ..._base.array_types import Array
from ..common.table import LevelTable
from .shared import best_level


def decide(table: LevelTable, share: float) -> Array:
    """Return the level up to which the pixels come nearest to a share of all."""
    rows = table.rows
    return best_level(table, -rows.xp.abs(rows.real(table.below) - share * rows.real(table.total)))
