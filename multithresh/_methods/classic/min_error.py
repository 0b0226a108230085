"""The crossing of two fitted Gaussians (Kittler and Illingworth 1986).

From the mean, repeat t ← (q + √(q² - pr)) / p, the root of pt² - 2qt + r = 0 where they cross.
"""

import numpy as np

from ..common.table import LevelTable
from .shared import class_means, class_sizes, class_variances, row_by_row


@row_by_row
def decide(table: LevelTable) -> int:
    """Move from the mean to where the classes' Gaussians cross, until a level comes again."""
    n0, n1 = class_sizes(table)
    m0, m1 = class_means(table)
    v0, v1 = class_variances(table)
    t = int(table.counts @ table.index // table.total)
    seen = set()
    while t not in seen:
        seen.add(t)
        p = 1 / v0[t] - 1 / v1[t]
        q = m0[t] / v0[t] - m1[t] / v1[t]
        r = m0[t] ** 2 / v0[t] - m1[t] ** 2 / v1[t]
        r += np.log(v0[t] * n1[t] ** 2 / (v1[t] * n0[t] ** 2))
        crossing = (q + np.sqrt(q * q - p * r)) / p
        if 0 <= crossing < table.last:  # not so if it is NaN
            t = int(crossing)
    return t
