"""The thresholds with the least squared error about the class means (Otsu 1979).

For two classes, of sizes A and B and means μ₀ and μ₁, that is the greatest A·B·(μ₁ - μ₀)².
"""

import numpy as np

from .._base.messages import Argument, compose
from .common.partition import best_partition, best_split
from .common.table import LevelTable

MAX_SEARCH_CELLS = 2**26  # classes times levels: the search keeps a float for each

decide = best_split


def several(table: LevelTable, classes: int) -> np.ndarray:
    """Return the levels between the classes with the least squared error."""
    if classes * table.levels.size > MAX_SEARCH_CELLS:
        raise ValueError(
            compose(
                Argument(f"classes={classes}"),
                f" times {table.levels.size} levels is over the limit of {MAX_SEARCH_CELLS}: ",
                "lower ",
                Argument("classes"),
                " or ",
                Argument("max_levels"),
            )
        )
    level = np.flatnonzero(table.counts)
    counts = table.counts[level]
    return level[best_partition(counts, counts * level, classes)]
