"""The splits of a histogram with the least squared error about the class means.

The error is least where the sum of S²/N over the classes is greatest, N being a class's
count and S its sum. Floats find the few candidates, and exact fractions decide among them.
"""

from fractions import Fraction

import numpy as np

from ..._base.array_types import Array
from ..._base.per_frame import Math
from .table import LevelTable

_EPSILON = float(np.finfo(np.float64).eps)
_ROUNDING = 16 * _EPSILON  # of a score, for each level that has been added into it
_APART = 3.5  # pooled standard deviations: the halves of an even shading lie 3.46 apart


def is_split(table: LevelTable) -> Array:
    """Return which levels have pixels on both sides."""
    return (table.index >= table.first) & (table.index < table.last)


def best_split(table: LevelTable) -> Array:
    """Return the level with the most variance between its classes, exactly."""
    rows = table.rows
    below = table.below
    total = table.total
    sums = rows.running(table.counts, table.index)
    whole = rows.end(sums)
    # Measured from a whole level near the mean, sums lose nothing to cancellation.
    centre = (whole + total // 2) // total
    remainder = whole - total * centre
    score = rows.each(_variance_between, (below, sums), total, centre, remainder)

    # Floats find the few candidates, and exact fractions decide.
    near = 1 - _ROUNDING * table.levels.size
    cell, rival = rows.summit(score, near)
    is_contested = rows.count_at(below, cell) < rows.count_at(below, rival)
    if rows.may_hold(is_contested):
        cell, _ = rows.summit(score, 1 - _ROUNDING)  # which stands if the rows cannot be looked at
        is_near = score >= rows.max(score) * near
        settled = {row: _settle_tie(table, sums, is_near, row) for row in rows.which(is_contested)}
        if settled:
            cell = rows.replace_rows(cell, settled)
    return cell if table.index.ndim == 1 else rows.at(table.index, cell)


def are_plainly_apart(table: LevelTable, level: Array) -> Array:
    """Test whether a split's class means lie further apart than the halves of any shading do."""
    rows = table.rows
    xp = rows.xp
    counts = rows.real(table.counts)
    distance = rows.real(table.index - level)
    is_low = rows.real(distance <= 0)

    total = rows.real(table.total)
    low_count = rows.sum(counts * is_low)
    high_count = total - low_count
    low_mean = rows.sum(counts * is_low * distance) / xp.maximum(low_count, 1.0)
    high_mean = rows.sum(counts * (1 - is_low) * distance) / xp.maximum(high_count, 1.0)

    squares = rows.sum(counts * distance * distance)
    errors = squares - low_count * low_mean * low_mean - high_count * high_mean * high_mean
    return (high_mean - low_mean) ** 2 * total > _APART**2 * errors


def _variance_between(
    xp: Math, below: Array, sums: Array, total: Array, centre: Array, remainder: Array
) -> Array:
    """Return the variance between the classes. The mean is ``centre + remainder / total``."""
    gap = sums - below * centre - below * (remainder / total)
    return gap * gap / xp.maximum(below * (total - below), 1.0)


def _settle_tie(table: LevelTable, sums: Array, near: Array, row: int) -> int:
    """Return the best of a row's near ties, in Python's integers, which do not round."""
    xp = table.rows.xp
    below = table.below
    near = near & (table.counts > 0)
    if below.ndim > 1:
        below = below[row, :]
        sums = sums[row, :]
        near = near[row, :]
    total = int(below[-1])
    whole = int(sums[-1])
    (cells,) = xp.nonzero(near)

    def exact(cell: int) -> Fraction:
        n = int(below[cell])
        return Fraction((whole * n - total * int(sums[cell])) ** 2, max(n * (total - n), 1))

    return max((int(cells[k]) for k in range(cells.shape[0])), key=exact)


def best_partition(counts: np.ndarray, sums: np.ndarray, classes: int) -> np.ndarray:
    """Group a row of items into classes; return the last item of each class but the last.

    An item is a level, or a run of levels, with its positive count and its sum of levels.
    Of equally good partitions this gives the lowest. It takes O(classes · M log M).
    """
    items = len(counts)
    if items <= classes:
        return np.arange(items - 1)
    # The running sums are taken about the mean, for precision.
    count = np.cumulative_sum(counts, dtype=np.int64, include_initial=True)
    centred = sums - counts * (sums.sum() // count[-1])
    total = np.cumulative_sum(centred, dtype=np.int64, include_initial=True)
    n = count.astype(np.float64)
    s = total.astype(np.float64)

    # gains[k][j] is the best for the first j items in k + 1 classes.
    gains = [np.concatenate([[-np.inf], s[1:] ** 2 / n[1:]])]
    starts = np.zeros(items + 1, np.intp)
    for k in range(1, classes - 1):
        # Every class before this one, and every class after it, needs an item.
        first_end = k + 1
        last_end = items - classes + k + 1
        gain, starts = _add_class(gains[-1], starts, n, s, first_end, last_end)
        gains.append(gain)
    return _trace_best_cuts(gains, count, total) - 1


def _add_class(
    before: np.ndarray, old_starts: np.ndarray, n: np.ndarray, s: np.ndarray, first: int, last: int
) -> tuple[np.ndarray, np.ndarray]:
    """Return the best gain, and its last class's start, for each end from `first` to `last`.

    That start never falls as the end rises or a class is added. So the ends are solved at
    halving strides, each between the starts of its two solved neighbours.
    """
    gain = np.full(len(n), -np.inf)
    starts = np.full(len(n) + 1, last - 1)
    starts[:first] = first - 1
    stride = 2 ** ((last - first + 1).bit_length() - 1)
    while stride:
        ends = np.arange(first - 1 + stride, last + 1, 2 * stride)
        high = np.minimum(starts[np.minimum(ends + stride, last + 1)], ends - 1)
        low = np.minimum(np.maximum(starts[ends - stride], old_starts[ends]), high)

        # The candidate starts of all these ends are laid out in one flat array, each after its
        # head.
        lengths = high - low + 1
        heads = np.cumsum(lengths) - lengths
        start = np.arange(heads[-1] + lengths[-1]) + np.repeat(low - heads, lengths)

        # The gain is that of the classes before, plus S²/N of the new one. It is computed in place.
        value = np.repeat(s[ends], lengths) - s[start]
        value *= value
        value /= np.repeat(n[ends], lengths) - n[start]
        value += before[start]

        best = np.maximum.reduceat(value, heads)
        gain[ends] = best
        winners = np.flatnonzero(value == np.repeat(best, lengths))
        starts[ends] = start[winners[np.searchsorted(winners, heads)]]
        stride //= 2
    starts[last + 1 :] = starts[last]
    return gain, starts


def _trace_best_cuts(gains: list[np.ndarray], count: np.ndarray, total: np.ndarray) -> np.ndarray:
    """Follow every path that is best to within rounding, and return the exactly best cuts."""
    slack = 1 - 16 * (len(gains) + 16) * _EPSILON
    # Walk back from the last class, and keep each start that floats cannot tell from the best.
    choices: list[dict[int, list[int]]] = []
    ends = {len(count) - 1}
    for gain in reversed(gains):
        near = {}
        for end in ends:
            rise = (total[end] - total[:end]).astype(np.float64)
            value = gain[:end] + rise * rise / (count[end] - count[:end])
            near[end] = np.flatnonzero(value >= value.max() * slack).tolist()
        choices.append(near)
        ends = set().union(*near.values())

    def exact(start: int, end: int) -> Fraction:
        return Fraction(int(total[end] - total[start]) ** 2, int(count[end] - count[start]))

    # Walk forward again through those few choices, in exact fractions.
    paths: dict[int, tuple[Fraction, list[int]]] = {end: (exact(0, end), []) for end in ends}
    for near in reversed(choices):
        before = paths
        paths = {}
        for end, starts in near.items():
            longer = []
            for start in starts:
                gain_before, cuts = before[start]
                longer.append((gain_before + exact(start, end), [*cuts, start]))
            paths[end] = max(longer, key=lambda path: path[0])
    _, best_cuts = paths[len(count) - 1]
    return np.array(best_cuts)
