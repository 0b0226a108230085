"""The compiled loop that goes from a plane of small integers to its thresholds in one pass.

Sums of columns are updated from row to row, and a running sum along them gives every window.
All of that is exact in 64 bits.
"""

from __future__ import annotations

import numpy as np
from numba import float64, int64, uint32, uint64

from ._jit import helper, loop
from ._window_loops import gather


@helper
def _slide(
    entering: np.ndarray, leaving: np.ndarray, leaves: int, squared: bool, columns: np.ndarray
) -> None:
    """Add a row to the sums of columns, and take another off if it `leaves`."""
    sums, squares, kept = columns[0], columns[1], -leaves
    for j in range(uint64(sums.size)):
        sums[j] += int64(entering[j]) - (int64(leaving[j]) & kept)
    if squared:
        for j in range(uint64(sums.size)):
            new, old = uint32(abs(int64(entering[j]))), uint32(abs(int64(leaving[j])))
            squares[j] += int64(uint32(new * new)) - (int64(uint32(old * old)) & kept)


@helper
def _accumulate(line: np.ndarray) -> None:
    total, j, n = int64(0), uint64(0), uint64(line.size)
    while j + uint64(4) <= n:
        for k in range(4):
            total += line[j + uint64(k)]
            line[j + uint64(k)] = total
        j += uint64(4)
    for k in range(j, n):
        total += line[k]
        line[k] = total


@helper
def _evaluate(
    running: np.ndarray, width: int, count: float, terms: np.ndarray, squared: bool, out: np.ndarray
) -> None:
    """Write a row of thresholds, as `_portable._formula` computes them."""
    constant, factor, deviation, product = terms[0], terms[1] - 1, terms[2], terms[3]
    root, decay, rate, flip, sign = terms[4], terms[5], terms[6], terms[7], terms[8]
    low, high, lower, higher = running[0], running[0][width:], running[1], running[1][width:]
    n, share = uint64(out.size), 1 / count
    if not squared:
        for j in range(n):
            mean = float64(high[j] - low[j]) / count
            out[j] = mean + sign * (constant + (flip + sign * mean) * factor)
    else:
        for j in range(n):
            total = float64(high[j] - low[j])
            spread = float64(higher[j] - lower[j]) * count - total * total
            mean, s = total / count, np.sqrt(spread if spread > 0 else 0.0) * share
            m = flip + sign * mean
            out[j] = mean + sign * (constant + m * (factor + product * s) + deviation * s)
    if root:
        for j in range(n):
            out[j] += (
                sign
                * root
                * np.sqrt(
                    max(
                        float64(higher[j] - lower[j]) * share
                        + flip * (flip + 2 * sign * float64(high[j] - low[j]) * share),
                        0.0,
                    )
                )
            )
    if decay:
        for j in range(n):
            m = flip + sign * float64(high[j] - low[j]) / count
            out[j] += sign * decay * m * np.exp(rate * m)


@loop
def formula_plane(
    plane: np.ndarray,
    down: np.ndarray,
    across: np.ndarray,
    corner: tuple[int, int],
    terms: np.ndarray,
    squared: bool,
    columns: np.ndarray,
    running: np.ndarray,
    line: np.ndarray,
    surface: np.ndarray | None,
    above: np.ndarray | None,
) -> None:
    """Write the `surface` of the core that starts at `corner`, or whether pixels are `above` it.

    `down` and `across` say which rows and columns the windows cover. `columns` starts clear.
    """
    rows = len(surface) if surface is not None else len(above) if above is not None else 0
    height, width = down.size - rows + 1, across.size - line.size + 1
    count = float64(height) * width
    for k in range(down.size):
        leaves = k >= height
        _slide(plane[down[k]], plane[down[k - height if leaves else k]], leaves, squared, columns)
        row = k - height + 1
        if row < 0:
            continue
        for power in range(1 + squared):
            gather(columns[power], across, corner[1] - width // 2, running[power][1:])
            _accumulate(running[power][1:])
        if surface is not None:
            _evaluate(running, width, count, terms, squared, surface[row])
        if above is not None:
            _evaluate(running, width, count, terms, squared, line)
            pixels, flags = plane[corner[0] + row][corner[1] :], above[row]
            for j in range(uint64(line.size)):
                flags[j] = float64(pixels[j]) > line[j]
