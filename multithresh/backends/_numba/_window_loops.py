"""The compiled loops that sum, take extremes and filter along one axis of a block.

The axis is the middle one of three, or for the ``_lines`` loops the last of two. `source` says
which of its pixels stands at each position that the windows cover.
"""

from __future__ import annotations

import numpy as np
from numba import uint64

from ._jit import helper, loop

SUM, LOWEST, HIGHEST = range(3)
STRIP = 2048  # columns taken at a time, so that a window of them stays in the cache


@helper
def _copy(values: np.ndarray, out: np.ndarray) -> None:
    for j in range(uint64(out.size)):
        out[j] = values[j]


@helper
def _join(how: int, a: np.ndarray, b: np.ndarray, out: np.ndarray) -> None:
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
def gather(row: np.ndarray, source: np.ndarray, start: int, out: np.ndarray) -> None:
    """Lay out a row from position `start` on. Only what lies beyond it needs `source`."""
    left = min(max(-start, 0), out.size)
    right = max(min(row.size - start, out.size), left)
    for j in range(uint64(left)):
        out[j] = row[uint64(source[j])]
    _copy(row[max(start, 0) :], out[left:right])
    for j in range(uint64(right), uint64(out.size)):
        out[j] = row[uint64(source[j])]


@loop
def combine_rows(
    how: int, block: np.ndarray, source: np.ndarray, width: int, line: np.ndarray, out: np.ndarray
) -> None:
    """Combine windows in three steps a pixel, whatever their width: van Herk's way.

    The axis is cut into stretches of one window, so a window is the end of one stretch and a
    start of the next. No sum subtracts, so rounding errors stay in their own window.
    """
    rows = out.shape[1]
    for slab in range(len(block)):
        pixels, result = block[slab], out[slab]
        for left in range(0, block.shape[2], STRIP):
            right = min(left + STRIP, block.shape[2])
            run = line[: right - left]
            for top in range(0, rows, width):
                last = min(top + width, rows) - 1
                end = result[last][left:right]
                _copy(pixels[source[last]][left:], end)
                for k in range(last + 1, top + width):
                    _absorb(how, pixels[source[k]][left:], end)
                for k in range(last - 1, top - 1, -1):
                    _join(
                        how, pixels[source[k]][left:], result[k + 1][left:], result[k][left:right]
                    )
                for k in range(top + 1, last + 1):
                    if k == top + 1:
                        _copy(pixels[source[top + width]][left:], run)
                    else:
                        _absorb(how, pixels[source[k + width - 1]][left:], run)
                    _absorb(how, run, result[k][left:right])


@loop
def combine_lines(
    how: int,
    block: np.ndarray,
    source: np.ndarray,
    start: int,
    width: int,
    lines: np.ndarray,
    out: np.ndarray,
) -> None:
    """Combine windows of an odd width along lines, where a running result cannot use vectors.

    Each pass over the line, which stays in the nearest cache, doubles the reach.
    """
    for row in range(len(block)):
        short, long, result = lines[0], lines[1], out[row]
        gather(block[row], source, start, short)
        reach, done = 1, 1
        if how == SUM:
            _copy(short, result)
        while 2 * reach <= width:
            _join(how, short, short[reach:], long[: source.size - 2 * reach + 1])
            short, long, reach = long, short, 2 * reach
            if how == SUM and width & reach:
                _absorb(how, short[done:], result)
                done += reach
        if how != SUM:  # extremes may overlap
            _join(how, short, short[width - reach :], result)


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
    if fresh:
        for j in range(uint64(out.size)):
            out[j] = centre[j] + weight * ((low[j] - centre[j]) + (high[j] - centre[j]))
    else:
        for j in range(uint64(out.size)):
            out[j] += weight * ((low[j] - centre[j]) + (high[j] - centre[j]))


@loop
def filter_rows(block: np.ndarray, source: np.ndarray, taps: np.ndarray, out: np.ndarray) -> None:
    """Filter by symmetric taps."""
    radius = taps.size // 2
    for slab in range(len(block)):
        pixels = block[slab]
        for left in range(0, block.shape[2], STRIP):
            for row in range(out.shape[1]):
                centre, result = pixels[source[row + radius]][left:], out[slab][row][left:][:STRIP]
                for k in range(radius):
                    low, high = pixels[source[row + k]], pixels[source[row + 2 * radius - k]]
                    _add_tap(taps[k], low[left:], centre, high[left:], k == 0, result)


@loop
def filter_lines(
    block: np.ndarray,
    source: np.ndarray,
    start: int,
    taps: np.ndarray,
    line: np.ndarray,
    out: np.ndarray,
) -> None:
    """Filter lines by symmetric taps."""
    radius = taps.size // 2
    for row in range(len(block)):
        gather(block[row], source, start, line)
        for k in range(radius):
            _add_tap(taps[k], line[k:], line[radius:], line[2 * radius - k :], k == 0, out[row])
