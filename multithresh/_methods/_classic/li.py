"""Least cross entropy, by iteration (Li and Lee 1993; Li and Tam 1998)."""

from __future__ import annotations

import math

from ..._base._table import Table
from ._shared import means, row_by_row


@row_by_row
def decide(table: Table) -> int:
    """Move to the logarithmic mean of the class means, until that is within half a level."""
    low, high = means(table)
    x = int(table.counts @ table.index) / int(table.total)
    for _ in range(2 * len(low) + 1):  # x moves one way, by over half a level
        t = min(int(x), table.last - 1)
        if low[t] == 0:
            break
        x, before = (high[t] - low[t]) / (math.log(high[t]) - math.log(low[t])), x
        if abs(x - before) <= 0.5:
            break
    return int(x)
