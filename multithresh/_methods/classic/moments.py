"""The two-level image with the same first three moments (Tsai 1985).

Take the lowest t with A > N(1 + γ / √(γ² + 4)) / 2, where γ is the skewness.
"""

from ..._base.array_types import Array
from ..common.table import LevelTable
from .shared import ROUNDING


def decide(table: LevelTable) -> Array:
    """Return the lowest level that has as many pixels below it as the two-level image has dark."""
    rows = table.rows
    total = rows.real(table.total)
    share = rows.real(table.counts) / total
    level = rows.real(table.index - table.first)
    distance = level - rows.sum(share * level)
    squares = share * distance * distance
    skewness = rows.sum(squares * distance) / rows.sum(squares) ** 1.5

    dark = (1 + skewness / rows.xp.sqrt(skewness**2 + 4)) / 2
    has_enough = rows.real(table.below) > (dark + ROUNDING) * total
    return rows.first(has_enough | (table.index >= table.last))
