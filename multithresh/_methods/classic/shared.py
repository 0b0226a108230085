"""What the classic global methods are made of."""

import functools
import math
import operator
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from ..._base.array_types import Array, Column
from ..common.method import FAILED
from ..common.table import LevelTable

MOST_PASSES = 10_000  # of smoothing
# How a sum over a row rounds depends on the other rows of its batch, so sums this close are ties.
ROUNDING = 1e-14
COARSE = 256  # bins, as the methods were published for 8-bit images
_TERMS_AT_ONCE = 2**16  # of a sum over every level for every split, so that they stay in the cache


class Sides(NamedTuple):
    """Something of the class up to each level, and of the class above it."""

    low: Array
    high: Array


def class_sizes(table: LevelTable) -> Sides:
    """Return the pixels in each class, as floats."""
    return Sides(table.rows.real(table.below), table.rows.real(table.total - table.below))


def class_sums(table: LevelTable, terms: Array) -> Sides:
    """Return the sum of a term of each level over each class."""
    return Sides(table.rows.running(terms), table.rows.remaining(terms))


def class_means(table: LevelTable) -> Sides:
    """Return each class's mean, measured from the lowest occupied level."""
    rows = table.rows
    n = class_sizes(table)
    low, high = class_sums(table, table.counts * (table.index - table.first))
    return Sides(rows.real(low) / n.low, rows.real(high) / n.high)


def class_variances(table: LevelTable) -> Sides:
    """Return each class's variance. Measured from its own end, that of one level is exactly 0."""
    rows = table.rows
    counts = rows.real(table.counts)

    def about(end: Array, add_up: Callable[[Array], Array], n: Array) -> Array:
        distance = rows.real(table.index - end)
        mean = add_up(counts * distance) / n
        return add_up(counts * distance**2) / n - mean**2

    n = class_sizes(table)
    low = about(table.first, rows.running, n.low)
    high = about(table.last, rows.remaining, n.high)
    return Sides(low, high)


def best_level(table: LevelTable, score: Array) -> Array:
    """Return the lowest level with the highest score, which no empty level changes."""
    is_candidate = (table.counts > 0) & (table.index < table.last)
    return table.rows.argmax(table.rows.xp.where(is_candidate, score, -math.inf))


def least_cost_level(table: LevelTable, cost: Array, slack: Array | float) -> Array:
    """Return the lowest level whose cost is within some slack of the least."""
    lowest = table.rows.at(cost, best_level(table, -cost))
    return best_level(table, table.rows.real(cost <= lowest + slack))


def for_each_split(table: LevelTable, total: Callable[[Callable[[Array], Array]], Array]) -> Array:
    """Return a sum over the levels whose terms depend on the split, a few splits at a time.

    `total` is handed a function that makes a table's array a column for each of those splits.
    """
    size = table.counts.shape[-1]
    step = max(_TERMS_AT_ONCE // math.prod(table.counts.shape), 1)
    parts = []
    for start in range(0, size, step):
        some_splits = slice(start, min(start + step, size))
        parts.append(total(operator.itemgetter((..., some_splits, None))))
    return table.rows.xp.concat(parts, axis=-1)


def _coarse_scale(table: LevelTable) -> tuple[Column, Column, Column]:
    """Return the ends of each row without its far outliers, and the width of its coarse bins."""
    low, high = table.scale_ends()
    most_doublings = max(table.counts.shape[-1].bit_length() - 8, 1)
    doublings = sum(table.rows.integer(high - low >= COARSE * 2**k) for k in range(most_doublings))
    return low, high, 2**doublings


def _bin_edges(table: LevelTable, low: Array, high: Array, width: Array, bins: int) -> Array:
    """Return the highest level in each of so many bins of one width, from `low` to `high`."""
    return table.rows.clip(low + (table.rows.arange(bins) + 1) * width - 1, 0, high)


def coarse_edges(table: LevelTable) -> Array:
    """Return the highest level in each of the 256 bins that `coarsen` makes."""
    return _bin_edges(table, *_coarse_scale(table), COARSE)


def coarsen(table: LevelTable, keep: Column = None) -> tuple[LevelTable, Callable[[Array], Array]]:
    """Merge levels by the least power of two that leaves 256, in the rows that are not to `keep`.

    Far outliers are left out. Also returns the way back, from a coarse level to its upper edge.
    """
    rows = table.rows
    xp = rows.xp
    size = table.counts.shape[-1]
    if size <= COARSE or (keep is not None and not rows.may_hold(~keep)):
        return table, lambda level: level

    # In a batch, a row that is kept has bins of one level, and all rows then need as many bins.
    low, high, width = _coarse_scale(table)
    bins = COARSE
    if keep is not None and rows.may_hold(keep):
        low = xp.where(keep, table.first, low)
        high = xp.where(keep, table.last, high)
        width = xp.where(keep, 1, width)
        bins = size

    edges = _bin_edges(table, low, high, width, bins)
    left_out = rows.at(table.below, low) - rows.at(table.counts, low)
    coarse = table.like(rows.differences(rows.at(table.below, edges) - left_out))

    def back(level: Array) -> Array:
        edge = low + (rows.clip(level, 0, coarse.last - 1) + 1) * width - 1
        return xp.where(level < 0, level, edge)

    return coarse, back


def on_256_bins(decide: Callable[..., Array]) -> Callable[..., Array]:
    """Run a method on at most 256 bins."""

    @functools.wraps(decide)
    def run(table: LevelTable, **options: object) -> Array:
        coarse, back = coarsen(table)
        return back(decide(coarse, **options))

    return run


def on_steps_or_256_bins(decide: Callable[..., Array]) -> Callable[..., Array]:
    """Run a method that depends on the bins' width: on a picture's own steps, if it has them."""

    @functools.wraps(decide)
    def run(table: LevelTable, **options: object) -> Array:
        coarse, back = coarsen(table, keep=table.stepped)
        return back(decide(coarse, **options))

    return run


def row_by_row(search: Callable[..., int]) -> Callable[..., Array]:
    """Run a sequential method on each row of a table on the host, cropped to what is occupied.

    An option may be a column, of which each row gets its own value.
    """

    @functools.wraps(search)
    def run(table: LevelTable, **options: Array) -> Array:
        found = []
        for k, row in enumerate(table.each_row()):
            own = {
                name: value[k, 0] if np.ndim(value) else value for name, value in options.items()
            }
            cropped = row.like(row.counts[row.first : row.last + 1])
            level = search(cropped, **own) if row.last > row.first else 0
            found.append(level if level == FAILED else row.first + level)
        return table.rows.column(np.array(found, np.int64))

    return run


def smooth_counts(counts: np.ndarray, outside: tuple[float, float]) -> np.ndarray:
    """Return the mean of three bins, given the counts beyond each end."""
    padded = np.concatenate([outside[:1], counts, outside[1:]])
    return (padded[:-2] + padded[1:-1] + padded[2:]) / 3
