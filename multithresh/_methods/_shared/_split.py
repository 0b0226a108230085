"""The one split of each histogram with the least squared error about the class means."""

from __future__ import annotations

from fractions import Fraction
from typing import Any

import numpy as np

from ..._base._arrays import Array
from ..._base._table import Table

_ROUNDING = 16 * float(np.finfo(np.float64).eps)


def best_split(table: Table) -> Array:
    """Return the level with the most variance between its classes, exactly."""
    rows, below, total = table.rows, table.below, table.total
    sums = rows.running(table.counts, table.index)
    whole = rows.end(sums)
    # Measured from a whole level near the mean, sums lose nothing to cancellation.
    centre = (whole + total // 2) // total
    score = rows.each(_variance_between, (below, sums), total, centre, whole - total * centre)

    # Floats find the few candidates, and exact fractions decide.
    near = 1 - _ROUNDING * table.levels.size
    cell, rival = rows.summit(score, near)
    if rows.may_hold(is_contested := rows.count_at(below, cell) < rows.count_at(below, rival)):
        cell, _ = rows.summit(score, 1 - _ROUNDING)  # which stands if the rows cannot be looked at
        is_near = score >= rows.max(score) * near
        if settled := {
            row: _settled(table, sums, is_near, row) for row in rows.which(is_contested)
        }:
            cell = rows.replaced(cell, settled)
    return cell if table.index.ndim == 1 else rows.at(table.index, cell)


def _variance_between(
    xp: Any, below: Array, sums: Array, total: Array, centre: Array, remainder: Array
) -> Array:
    """Return the variance between the classes. The mean is ``centre + remainder / total``."""
    gap = sums - below * centre - below * (remainder / total)
    return gap * gap / xp.maximum(below * (total - below), 1.0)


def _settled(table: Table, sums: Array, near: Array, row: int) -> int:
    """Return the best of a row's near ties, in Python's integers, which do not round."""
    xp = table.rows.xp
    below, sums, near = (
        a if a.ndim == 1 else a[row, :] for a in (table.below, sums, near & (table.counts > 0))
    )
    total, whole, (cells,) = int(below[-1]), int(sums[-1]), xp.nonzero(near)

    def exact(cell: int) -> Fraction:
        n = int(below[cell])
        return Fraction((whole * n - total * int(sums[cell])) ** 2, max(n * (total - n), 1))

    return max((int(cells[k]) for k in range(cells.shape[0])), key=exact)
