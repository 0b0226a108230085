"""Midway between two modes (Prewitt and Mendelsohn 1966).

t = (p₀ + p₁) / 2, for the two peaks that repeated means of three bins leave.
"""

import numpy as np

from ..common.method import FAILED
from ..common.table import LevelTable
from .shared import MOST_PASSES, on_256_bins, row_by_row, smooth_counts


@on_256_bins
@row_by_row
def decide(table: LevelTable) -> int:
    """Smooth until there are exactly two peaks, and return their midpoint."""
    counts = np.array(table.counts, np.float64)
    for _ in range(MOST_PASSES + 1):
        inner = counts[1:-1]
        (peaks,) = ((inner > counts[:-2]) & (inner > counts[2:])).nonzero()
        if len(peaks) == 2:
            return int(peaks.sum()) // 2 + 1
        if len(counts) < 5:  # there is no room for two
            break
        counts = smooth_counts(counts, (0, 0))
    return FAILED
