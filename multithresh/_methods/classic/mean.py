"""The mean grey level (Glasbey 1993).

t = Σ h·i / N.
"""

from ..._base.array_types import Array
from ..common.table import LevelTable


def decide(table: LevelTable) -> Array:
    """Return the mean level, rounded down."""
    return table.rows.sum(table.counts * table.index) // table.total
