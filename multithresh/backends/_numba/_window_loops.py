"""The compiled loops that sum, take extremes and filter over the windows of a plane."""

from __future__ import annotations

import numpy as np
from numba import uint64

from ._intrinsics import widest_vectors
from ._jit import helper, loop

SUM, LOWEST, HIGHEST, FILTER = range(4)
STRIP = 2048  # columns taken at a time, so that a window of them stays in the cache


@helper
def _copy(values: np.ndarray, out: np.ndarray) -> None:
    widest_vectors()
    for j in range(uint64(out.size)):
        out[j] = values[j]


@helper
def _join(how: int, a: np.ndarray, b: np.ndarray, out: np.ndarray) -> None:
    widest_vectors()
    n = uint64(out.size)
    if how == SUM:
        for j in range(n):
            out[j] = a[j] + b[j]
    elif how == LOWEST:
        for j in range(n):
            out[j] = a[j] if a[j] < b[j] else b[j]
    else:
        for j in range(n):
            out[j] = a[j] if a[j] > b[j] else b[j]


@helper
def _absorb(how: int, a: np.ndarray, out: np.ndarray) -> None:
    """Do `_join` in place. Given one array twice, that would not run in vectors."""
    widest_vectors()
    n = uint64(out.size)
    if how == SUM:
        for j in range(n):
            out[j] += a[j]
    elif how == LOWEST:
        for j in range(n):
            out[j] = a[j] if a[j] < out[j] else out[j]
    else:
        for j in range(n):
            out[j] = a[j] if a[j] > out[j] else out[j]


@helper
def _add_tap(
    weight: float,
    low: np.ndarray,
    centre: np.ndarray,
    high: np.ndarray,
    fresh: bool,
    out: np.ndarray,
) -> None:
    """Weigh the differences from the centre, so that what is flat stays exactly so."""
    widest_vectors()
    if fresh:
        for j in range(uint64(out.size)):
            out[j] = centre[j] + weight * ((low[j] - centre[j]) + (high[j] - centre[j]))
    else:
        for j in range(uint64(out.size)):
            out[j] += weight * ((low[j] - centre[j]) + (high[j] - centre[j]))


@helper
def _down(
    how: int, plane: np.ndarray, rows: np.ndarray, left: int, width: int, out: np.ndarray, n: int
) -> None:
    """Write the ends of the windows that begin in a stretch of one window, from the last up."""
    widest_vectors()
    last = min(width, rows.size - width + 1) - 1
    end = out[last][:n]
    _copy(plane[rows[last]][left:], end)
    for k in range(last + 1, width):
        _absorb(how, plane[rows[k]][left:], end)
    for k in range(last - 1, -1, -1):
        _join(how, plane[rows[k]][left:], out[k + 1], out[k][:n])


@helper
def _along(
    how: int, line: np.ndarray, taps: np.ndarray, spare: np.ndarray, out: np.ndarray
) -> None:
    """Combine windows of an odd width along a line, where a running result cannot use vectors.

    Each pass over the line, which stays in the nearest cache, doubles the reach.
    """
    widest_vectors()
    size, width = line.size, line.size - out.size + 1
    if width == 1 or how == SUM:
        _copy(line, out)
    if how == FILTER:
        for k in range(width // 2):
            _add_tap(taps[k], line[k:], line[width // 2 :], line[width - 1 - k :], k == 0, out)
        return
    reach, done = 1, 1
    while 2 * reach <= width:
        _join(how, line, line[reach:], spare[: size - 2 * reach + 1])
        line, spare, reach = spare, line, 2 * reach
        if how == SUM and width & reach:
            _absorb(how, line[done:], out)
            done += reach
    if how != SUM and width > 1:  # extremes may overlap
        _join(how, line, line[width - reach :], out)


@loop
def over_planes(
    how: int,
    planes: np.ndarray,
    down: np.ndarray,
    down_taps: np.ndarray,
    across: np.ndarray,
    across_taps: np.ndarray,
    start: int,
    strip_width: int,
    stripe: np.ndarray,
    lines: np.ndarray,
    out: np.ndarray,
) -> None:
    """Combine each window of each plane, down and then across while the row is in the cache.

    `down` and `across` say which rows and columns the windows cover, the latter from position
    `start` on. Down, it takes three steps a pixel whatever the height, in van Herk's way: the rows
    are cut into stretches of one window, so a window is the end of one and a start of the next.
    No sum subtracts, so errors of rounding stay in their own window.
    """
    widest_vectors()
    height, width = down.size - out.shape[1] + 1, across.size - out.shape[2] + 1
    for strip in range(0, out.shape[2], strip_width):
        count = min(strip_width, out.shape[2] - strip)
        columns, line = across[strip : strip + count + width - 1], lines[0][: count + width - 1]
        left, right = columns[0], columns[0] + 1
        for column in columns:
            left, right = min(left, column), max(right, column + 1)
        # Between these, the line is a plain copy of the row.
        inside = min(max(-start - strip, 0), line.size)
        outside = max(min(planes.shape[2] - start - strip, line.size), inside)
        n, run = right - left, stripe[len(stripe) - 1][: right - left]
        for slab in range(len(planes)):
            plane = planes[slab]
            for row in range(out.shape[1]):
                k = row % height
                result = stripe[0 if how == FILTER else k][:n]
                if height == 1:
                    result = plane[down[row]][left:right]
                elif how == FILTER:
                    centre = plane[down[row + height // 2]][left:]
                    for t in range(height // 2):
                        low, high = plane[down[row + t]], plane[down[row + height - 1 - t]]
                        _add_tap(down_taps[t], low[left:], centre, high[left:], t == 0, result)
                elif k == 0:
                    _down(how, plane, down[row:], left, height, stripe, n)
                else:
                    if k == 1:
                        _copy(plane[down[row + height - 1]][left:], run)
                    else:
                        _absorb(how, plane[down[row + height - 1]][left:], run)
                    _absorb(how, run, result)
                for j in range(inside):
                    line[j] = result[columns[j] - left]
                _copy(result[start + strip + inside - left :], line[inside:outside])
                for j in range(outside, line.size):
                    line[j] = result[columns[j] - left]
                _along(how, line, across_taps, lines[1], out[slab][row][strip : strip + count])
