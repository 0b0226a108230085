"""The knee between the peak and the longer tail (Zack, Rogers and Latt 1977).

Maximise h(p)·|t - e| - |p - e|·h(t), between the peak p and the tail's end e.
"""

import math

from ..._base.array_types import Array
from ..common.table import LevelTable
from .shared import on_steps_or_256_bins


@on_steps_or_256_bins
def decide(table: LevelTable) -> Array:
    """Return the level that lies furthest under the line from the peak to the tail's end."""
    rows = table.rows
    xp = rows.xp
    peak = rows.argmax(table.counts)
    is_right = peak - table.first < table.last - peak
    end = xp.where(is_right, table.last, table.first)
    towards_peak = xp.sign(peak - end)

    # The depth under the line is scaled by the tail's length, which keeps it a whole number.
    run = (table.index - end) * towards_peak
    length = (peak - end) * towards_peak
    depth = rows.real(rows.max(table.counts) * run - length * table.counts)
    depth = xp.where((run >= 0) & (run < length), depth, -math.inf)
    is_deepest = depth == rows.max(depth)  # ties go to the tail's end
    return xp.where(is_right, rows.last(is_deepest), rows.first(is_deepest))
