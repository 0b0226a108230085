"""The compiled loops that take whole frames of small integers, many in one call.

`frames` has a flat frame in each row. `scratch` is clear, and is left so.
"""

import numpy as np
from numba import int32, int64, uint64

from .jit import helper, loop
from .level_loops import SPAN, clear, fold_twos, scatter
from .pair_loops_deep_pair_loops_part import RANKS, count_ring, fold_ring, retract_pairs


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
    frames: np.ndarray,
    doubles: np.ndarray,
    origins: np.ndarray,
    scratch: np.ndarray,
    table: np.ndarray,
) -> bool:
    """Write the histogram of each frame of unsigned integers, and return whether all fitted.

    Here `frames` and `table` are flat. Values are their own keys, and only the part of
    the scratch table that is used is read. `doubles` is empty, or has the same bytes two to a key.
    """
    counts, twos = scratch[0], scratch[1]
    pixels, size = frames.size // origins.size, table.size // origins.size
    for frame in range(origins.size):
        values, done = frames[frame * pixels : (frame + 1) * pixels], 0
        if doubles.size:
            done = pixels & ~1
            keys = doubles[frame * done // 2 : (frame + 1) * done // 2]
            for start in range(0, keys.size, SPAN):
                scatter(twos, keys[start : start + SPAN])
            fold_twos(twos, counts[:256])
        for start in range(done, values.size, SPAN):
            scatter(counts, values[start : start + SPAN])
        if _hand_over(counts[origins[frame] :], table[frame * size : (frame + 1) * size]) != pixels:
            clear(counts)
            return False
    return True


@loop
def count_frame_pairs(
    frames: np.ndarray,
    origins: np.ndarray,
    width: int,
    paired: np.ndarray,
    moves: np.ndarray,
    index: np.ndarray,
    keys: np.ndarray,
    scratch: np.ndarray,
    table: np.ndarray,
) -> None:
    """Write each frame's table of pairs, by way of its levels in `index`."""
    size = table.shape[2]
    ranked, rest = scratch[: RANKS * size], scratch[RANKS * size :]
    sums, retracted = rest[: 2 * size], rest[2 * size : 4 * size]
    for frame in range(len(frames)):
        values, origin = frames[frame], int32(origins[frame])
        for j in range(uint64(values.size)):
            index[j] = min(max(int32(values[j] - origin), int32(0)), int32(size - 1))
        count_ring(index, moves, keys, ranked, sums)
        retract_pairs(index, None, width, paired, moves, retracted, sums)
        fold_ring(ranked, sums, retracted, len(moves), table[frame])
        clear(scratch[: (RANKS + 4) * size])
