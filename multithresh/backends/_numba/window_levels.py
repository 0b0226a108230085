"""The kernel that slides a histogram along each row, on one thread."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from numba import float64, int64
from numpy.lib.stride_tricks import sliding_window_view

from ..._base import blocks
from ..._base.blocks import Box
from . import jit
from .intrinsics import Pointer, no_overlap, pointer, widest_vectors
from .jit import helper, loop
from .planes import Axis, Walk, list_covered, make_walk

_FEW = 256  # levels, for which each column has a histogram
_STRIP = 1024  # columns, whose histograms stay in the cache


class _Tables(NamedTuple):
    """Room for a value at each level."""

    window: np.ndarray  # its pixels up to the level
    masses: np.ndarray
    scores: np.ndarray
    ranks: np.ndarray  # the scores' bits


def window_level(
    levels: np.ndarray, count: int, size: Sequence[int], border: str, core: Box, splits: bool
) -> np.ndarray:
    """Return each window's median level, or if it `splits`, Otsu's. An empty one gives `count`."""
    first, *axes = map(Axis, levels.shape, size, core)
    padding = [Axis.untouched()] * (2 - len(axes))  # so that there are always rows and columns
    *earlier, down, across = [first, *padding, *axes]
    windows = [sliding_window_view(axis.sources(border), axis.width) for axis in earlier]
    covered = list_covered(windows, [axis.length for axis in earlier])  # planes, for each plane
    planes = np.ascontiguousarray(levels).reshape(-1, down.length, across.length)
    walk = make_walk(down, across, border)
    out = np.empty(blocks.box_shape(core), np.int32)
    results = out.reshape(len(covered), down.wanted, across.wanted)

    # With few levels each column keeps a table. With many, pixels are counted in and out.
    if count <= _FEW:
        walk = walk._replace(step=max(_STRIP, 2 * across.width))
        of_window = np.min_scalar_type(math.prod(size))
        of_column = np.min_scalar_type(math.prod(size[:-1]))
        window = jit.make_rows(1, _FEW, np.promote_types(of_window, np.uint16))
        columns = jit.make_rows(min(walk.step, across.wanted) + across.width, _FEW, of_column)
        step = (np.arange(2 * _FEW) >= _FEW).astype(of_column)
        masses, scores = np.empty((2, _FEW))
        rows = _Tables(window[0], masses, scores, scores.view(np.int64))
        _slide_by_columns(planes, count, covered, walk, splits, step, columns, rows, results)
    else:
        bits = count.bit_length() // 2
        fine = np.zeros(count + 1, np.int32)
        coarse = np.zeros((count >> bits) + 1, np.int32)
        _slide_by_pixels(planes, count, covered, walk, bits, fine, coarse, results)
    return out


@loop
def _slide_by_columns(
    planes: np.ndarray,
    count: int,
    covered: np.ndarray,
    walk: Walk,
    splits: bool,
    step: np.ndarray,
    columns: np.ndarray,
    rows: _Tables,
    out: np.ndarray,
) -> None:
    """Move each column's table down by a pixel, as Perreault and Hébert do.

    Here a table counts the pixels up to each level, so that of one pixel is a part of `step`.
    The first of the `columns` stays empty.
    """
    widest_vectors()
    for plane in range(len(out)):
        for left in range(0, out.shape[2], walk.step):
            breadth = min(walk.step, out.shape[2] - left) + walk.width - 1
            places = pointer(walk.columns, (left,))
            for j in range(columns.size):
                pointer(columns, (0,))[j] = 0
            for k in range(len(walk.rows)):
                y = k - walk.height + 1
                for source in covered[plane]:
                    entering = pointer(planes, (source, walk.rows[k]))
                    leaving = pointer(planes, (source, walk.rows[max(y - 1, 0)]))
                    for x in range(breadth):
                        new = entering[places[x]]
                        old = leaving[places[x]]
                        rises = pointer(step, (_FEW - new if new < count else 0,))
                        falls = pointer(step, (_FEW - old if old < count and y > 0 else 0,))
                        _exchange(pointer(columns, (x + 1,)), rises, falls)
                if y >= 0:
                    results = pointer(out, (plane, y, left))
                    _slide_along_row(columns, breadth, walk.width, count, splits, rows, results)


@helper
def _slide_along_row(
    columns: np.ndarray,
    breadth: int,
    width: int,
    count: int,
    splits: bool,
    rows: _Tables,
    out: Pointer,
) -> None:
    """Move the window's table on by a column at a time, and write the level that it gives."""
    widest_vectors()
    window = pointer(rows.window, (0,))
    # Each search starts from the result of the window before.
    first = int64(0)
    last = int64(0)
    median = int64(0)
    for level in range(_FEW):
        window[level] = 0
    for x in range(1, breadth + 1):
        _exchange(window, pointer(columns, (x,)), pointer(columns, (max(x - width, 0),)))
        total = int64(window[_FEW - 1])
        if x < width:
            continue
        if total == 0:
            out[x - width] = count
        elif splits:
            first = _find_reaching(window, int64(1), first)
            last = _find_reaching(window, total, last)
            out[x - width] = _best_split(window, first, last, rows)
        else:
            median = _find_reaching(window, (total + 1) // 2, median)
            out[x - width] = median


@helper
def _exchange(table: Pointer, entering: Pointer, leaving: Pointer) -> None:
    """Add one table to another, and take a third off."""
    widest_vectors()
    no_overlap()
    for level in range(_FEW):
        table[level] += entering[level] - leaving[level]


@helper
def _find_reaching(below: Pointer, pixels: int, level: int) -> int:
    """Return the first level up to which there are so many pixels, given one that is near it."""
    while below[level] < pixels:
        level += 1
    while level > 0 and below[level - 1] >= pixels:
        level -= 1
    return level


@helper
def _best_split(below: Pointer, first: int, last: int, rows: _Tables) -> int:
    """Return Otsu's split of a window. The maximum of the scores' bits vectorises."""
    widest_vectors()
    masses = pointer(rows.masses, (0,))
    scores = pointer(rows.scores, (0,))
    ranks = pointer(rows.ranks, (0,))
    mass = int64(0)
    before = int64(0)
    for level in range(first, last + 1):
        mass = mass + level * (int64(below[level]) - before)
        before = int64(below[level])
        masses[level] = mass
    total = float64(before)
    whole = float64(mass)
    most = int64(0)
    best = last
    for level in range(first, last):
        n = float64(below[level])
        gap = whole * n - masses[level] * total
        scores[level] = gap * gap / (n * (total - n))
    for level in range(first, last):
        most = max(most, ranks[level])
    for level in range(first, last):
        best = min(best, level if ranks[level] == most else last)
    return best


@loop
def _slide_by_pixels(
    planes: np.ndarray,
    count: int,
    covered: np.ndarray,
    walk: Walk,
    bits: int,
    fine: np.ndarray,
    coarse: np.ndarray,
    out: np.ndarray,
) -> None:
    """Count a column of pixels in and one out, in Huang's way. A coarse table leads the search."""
    width = walk.width
    area = covered.shape[1] * walk.height * walk.width
    for plane in range(len(out)):
        for y in range(out.shape[1]):
            for x in range(len(walk.columns) + width):  # until the tables are clear again
                for place, change in ((x - width, -1), (x, 1)):
                    if 0 <= place < len(walk.columns):
                        for source in covered[plane]:
                            for row in walk.rows[y : y + walk.height]:
                                level = planes[source, row, walk.columns[place]]
                                fine[level] += change
                                coarse[level >> bits] += change

                # The median is sought in the coarse table, and then in one part of the fine one.
                if width - 1 <= x < len(walk.columns):
                    rank = max(area - fine[count] - 1, 0) // 2
                    level = 0
                    while rank >= coarse[level]:
                        rank -= coarse[level]
                        level += 1
                    level <<= bits
                    while rank >= fine[level]:
                        rank -= fine[level]
                        level += 1
                    out[plane, y, x - width + 1] = level
