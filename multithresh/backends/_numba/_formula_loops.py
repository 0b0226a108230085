"""The compiled loop that goes from planes of small integers to their thresholds in one pass.

Sums of columns are updated from row to row, and a running sum along them gives every window.
All of that is exact in 64 bits. An argument that may be None says what is compiled in.
"""

from __future__ import annotations

import numpy as np
from numba import float64, int64, uint32, uint64

from ._intrinsics import widest_vectors
from ._jit import helper, loop
from ._level_loops import clear

# The sums of up to PACKED_WINDOW bytes fit below this bit of a word, and their squares above it.
_SQUARES = 28
_SUMS = 2**_SQUARES - 1
PACKED_WINDOW = 2**19


@helper
def _square(value: int) -> int:
    return int64(uint32(int64(value) * int64(value)))


@helper
def _slide(
    entering: np.ndarray,
    leaving: np.ndarray,
    leaves: int,
    packed: bool | None,
    sums: np.ndarray,
    squares: np.ndarray | None,
) -> None:
    """Add a row to the sums of columns, and take another off if it `leaves`."""
    widest_vectors()
    kept = -leaves
    for j in range(uint64(entering.size)):
        new, old = int64(entering[j]), int64(leaving[j]) & kept
        if packed is not None:
            sums[j] += new - old + ((_square(new) - _square(old)) << _SQUARES)
        else:
            sums[j] += new - old
        if squares is not None:
            squares[j] += _square(new) - _square(old)


@helper
def _accumulate(
    columns: np.ndarray, across: np.ndarray, plain: tuple[int, int], running: np.ndarray
) -> None:
    """Write the running sum of the columns named by `across`. The `plain` stretch is in order."""
    total, (start, stop) = int64(0), plain
    for j in range(start):
        total += columns[uint64(across[j])]
        running[j + 1] = total
    inside, out = columns[across[start] :], running[start + 1 :]
    fours = uint64(stop - start) // uint64(4)
    for j in range(fours):  # which the compiler would not unroll
        for k in range(uint64(4)):
            total += inside[uint64(4) * j + k]
            out[uint64(4) * j + k] = total
    for j in range(start + 4 * int64(fours), across.size):
        total += columns[uint64(across[j])]
        running[j + 1] = total


@loop
def formula_planes(
    planes: np.ndarray,
    down: np.ndarray,
    across: np.ndarray,
    corner: tuple[int, int],
    terms: np.ndarray,
    roots: np.ndarray | None,
    decays: tuple[np.ndarray, np.ndarray] | None,
    packed: bool | None,
    sums: np.ndarray,
    squares: np.ndarray | None,
    running: np.ndarray,
    out: np.ndarray,
    compare: bool | None,
) -> None:
    """Write the thresholds of the cores that start at `corner`, or which pixels are above them.

    `down` and `across` say which rows and columns the windows cover.
    """
    widest_vectors()
    height, width = down.size - out.shape[1] + 1, across.size - out.shape[2] + 1
    count = float64(height) * width
    share = 1 / count
    low, high, lower, higher = running[0], running[0][width:], running[1], running[1][width:]
    left = corner[1] - width // 2
    plain = max(-left, 0), min(planes.shape[2] - left, across.size)  # the columns inside the plane
    for frame in range(len(planes)):
        plane, (constant, factor, deviation, product, flip, sign) = planes[frame], terms[frame]
        root = 0.0 if roots is None else roots[frame]
        decay, rate = (0.0, 0.0) if decays is None else (decays[0][frame], decays[1][frame])
        clear(sums)
        if squares is not None:
            clear(squares)
        for k in range(down.size):
            leaves, row = k >= height, k + 1 - height
            _slide(plane[down[k]], plane[down[k - height * leaves]], leaves, packed, sums, squares)
            if row < 0:
                continue
            _accumulate(sums, across, plain, low)
            if squares is not None:
                _accumulate(squares, across, plain, lower)
            pixels, line = plane[corner[0] + row][corner[1] :], out[frame][row]
            for j in range(uint64(line.size)):
                word, pixel = high[j] - low[j], float64(pixels[j])
                total = float64(word if packed is None else word & _SUMS)
                # Division is slow, and a mean that equals its pixel must do so exactly.
                mean = pixel if total == pixel * count else total * share
                m = flip + sign * mean
                rest = constant + m * factor
                if packed is not None or squares is not None:
                    energy = float64(higher[j] - lower[j] if packed is None else word >> _SQUARES)
                    spread = energy * count - total * total
                    variance = (spread if spread > 0 else 0.0) * (share * share)
                    more = (m * product + deviation) * np.sqrt(variance)
                    rest += more if roots is None else more + root * np.sqrt(m * m + variance)
                if decays is not None:
                    rest += decay * m * np.exp(rate * m)
                line[j] = mean + sign * rest if compare is None else pixel > mean + sign * rest
