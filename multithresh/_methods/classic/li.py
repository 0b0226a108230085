"""Least cross entropy, by iteration (Li and Lee 1993; Li and Tam 1998).

From the mean, repeat t ← (μ₁ - μ₀) / (ln μ₁ - ln μ₀).
"""

import math

from ..._base.array_types import Array
from ..common.table import LevelTable
from .shared import class_means, row_by_row


def decide(table: LevelTable, tolerance: float | None) -> Array:
    """Move to the logarithmic mean of the class means, until that moves by at most `tolerance`.

    The tolerance is in the image's units, and by default half a level.
    """
    return _search(table, least_move=tolerance / table.step if tolerance else 0.5)


@row_by_row
def _search(table: LevelTable, least_move: float) -> int:
    """Iterate on one row, whose levels start at its lowest value."""
    low, high = class_means(table)
    x = int(table.counts @ table.index) / int(table.total)
    for _ in range(2 * len(low) + 1):  # x moves one way, and stands still once t repeats
        t = min(int(x), table.last - 1)
        if low[t] == 0:
            break
        before = x
        x = (high[t] - low[t]) / (math.log(high[t]) - math.log(low[t]))
        if abs(x - before) <= least_move:
            break
    return int(x)
