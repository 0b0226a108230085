"""The valley between two modes (Prewitt and Mendelsohn 1966).

Take the lowest h between the two peaks that repeated means of three bins leave.
"""

import numpy as np

from ..common.method import FAILED
from ..common.table import LevelTable
from .shared import on_256_bins, row_by_row, smooth_counts


@on_256_bins
@row_by_row
def decide(table: LevelTable, max_num_iter: int) -> int:
    """Smooth until there are fewer than three peaks, and return the lowest point between two."""
    counts = np.array(table.counts, np.float64)
    for _ in range(max_num_iter):
        counts = smooth_counts(counts, (counts[0], counts[-1]))
        steps = counts[1:] - counts[:-1]
        (changes,) = steps.nonzero()
        falls = steps[changes] < 0
        falls[1:] &= ~falls[:-1]  # a peak is the first fall after a rise, or at the start
        peaks = changes[falls]
        if len(peaks) == 2:
            return int(peaks[0] + counts[peaks[0] : peaks[1] + 1].argmin())
        if len(peaks) < 2:
            break
    return FAILED
