"""The compiled loops that take whole frames of small integers, many in one call.

`frames` has a flat frame in each row. `scratch` is clear, and is left so.
"""

from __future__ import annotations

import numpy as np
from numba import int64, uint64

from ._jit import helper, loop
from ._level_loops import SPAN, fold_twos, scatter

TWOS_PAY = 2**17  # pixels from which counting two bytes as one key outweighs folding their table


@loop
def frame_ranges(frames: np.ndarray, bounds: np.ndarray) -> None:
    """Write the minimum and the maximum of each frame."""
    for frame in range(len(frames)):
        values = frames[frame]
        low = high = values[0]
        for j in range(uint64(values.size)):
            low, high = min(low, values[j]), max(high, values[j])
        bounds[frame, 0], bounds[frame, 1] = low, high


@helper
def _hand_over(counts: np.ndarray, out: np.ndarray) -> int:
    total = int64(0)
    for j in range(uint64(min(counts.size, out.size))):
        out[j] = counts[j]
        total += int64(counts[j])
        counts[j] = 0
    return total


@loop
def count_frames(
    frames: np.ndarray, origins: np.ndarray, scratch: np.ndarray, table: np.ndarray
) -> bool:
    """Write the histogram of each frame of unsigned integers, and return whether all fitted.

    Here `frames` and `table` are flat. Values are their own keys, and only the part of
    the scratch table that is used is read.
    """
    counts, twos = scratch[0], scratch[1]
    pixels, size = frames.size // origins.size, table.size // origins.size
    for frame in range(origins.size):
        values, done = frames[frame * pixels : (frame + 1) * pixels], 0
        if values.itemsize == 1 and values.size >= TWOS_PAY:
            done = values.size & ~1
            keys = values[:done].view(np.uint16)
            for start in range(0, keys.size, SPAN):
                scatter(twos, keys[start : start + SPAN])
            fold_twos(twos, counts[:256])
        for start in range(done, values.size, SPAN):
            scatter(counts, values[start : start + SPAN])
        if _hand_over(counts[origins[frame] :], table[frame * size : (frame + 1) * size]) != pixels:
            counts[:] = 0
            return False
    return True


@loop
def count_frame_pairs(
    frames: np.ndarray,
    origins: np.ndarray,
    width: int,
    paired: np.ndarray,
    moves: np.ndarray,
    keys: np.ndarray,
    scratch: np.ndarray,
    table: np.ndarray,
) -> None:
    """Write each frame's table of pairs the plain way, which needs no large table cleared."""
    size, level = table.shape[2], keys[0]
    lower, higher, sums = scratch[:size], scratch[size : 2 * size], scratch[2 * size : 4 * size]
    for frame in range(len(frames)):
        values, origin, (pixels, change, bend) = (
            frames[frame],
            int64(origins[frame]),
            (
                table[frame, 0],
                table[frame, 1],
                table[frame, 2],
            ),
        )
        for j in range(uint64(values.size)):
            level[j] = min(max(int64(values[j]) - origin, 0), size - 1)
        scatter(lower, level)
        _hand_over(lower, pixels)
        for k in range(len(moves)):
            n = uint64(0)
            for row in range(paired.shape[1]):
                if paired[k, row]:
                    start = row * width + moves[k, 1]
                    own, other, count = (
                        level[start:],
                        level[start + moves[k, 0] :],
                        moves[k, 2] - moves[k, 1],
                    )
                    low, both = keys[1][n:], keys[2][n:]
                    for j in range(uint64(count)):
                        low[j], both[j] = min(own[j], other[j]), own[j] + other[j]
                    n += uint64(count)
            scatter(lower, keys[1][:n])
            scatter(sums, keys[2][:n])
            for j in range(n):
                keys[2][j] -= keys[1][j]
            scatter(higher, keys[2][:n])
        half_below = int64(0)
        for j in range(uint64(size)):
            whole, half = int64(sums[uint64(2) * j]), int64(sums[uint64(2) * j + uint64(1)])
            change[j] = int64(lower[j]) - int64(higher[j])
            bend[j] = int64(lower[j]) + int64(higher[j]) - 2 * whole - half - half_below
            half_below = half
        scratch[: 4 * size] = 0
