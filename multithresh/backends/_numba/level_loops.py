"""The compiled loops that count levels.

An increment at a computed address cannot be vectorised, and sets the pace of all counting.
So pixels are first turned into keys by SIMD loops, chosen so that few increments are needed,
and `scatter` counts the keys. Indices are unsigned, as signed ones pay for a wrap-around check.

In these loops and those for pairs, `index` is a block of levels. `valid` is None, or says which
pixels count; the others have level 0, from which they are taken off again.
"""

import numpy as np
from numba import uint32, uint64

from ..._base import blocks
from .intrinsics import item_bits, prefetch, word_at
from .jit import helper, loop

second_difference = helper(blocks.second_difference)

SPAN = 4096  # keys are made this many at a time, so that they stay in L1
TWOS_PAY = 2**17  # pixels from which counting two bytes as one key outweighs folding their table


@helper
def scatter(table: np.ndarray, keys: np.ndarray) -> None:
    """Add one to `table` at each key."""
    n = uint64(keys.size)

    # A run of one key, as in padding, takes a single addition.
    if n > 32 and keys[0] == keys[n - uint64(1)] and keys[0] == keys[n >> uint64(1)]:
        first = keys[0]
        different = False
        for j in range(n):
            different |= keys[j] != first
        if not different:
            table[first] += uint32(n)
            return

    # Neighbours often share a key, and then wait for each other. Four far-apart streams do not.
    # Loads are as scarce as stores, so each word that is loaded brings several keys.
    bits = item_bits(keys)
    one = uint32(1)
    lanes = uint64(64) // bits
    key = (uint64(1) << bits) - uint64(1)
    quarter = n // (uint64(4) * lanes) * lanes
    j = uint64(0)
    while j < quarter:
        p = word_at(keys, j)
        q = word_at(keys, j + quarter)
        r = word_at(keys, j + uint64(2) * quarter)
        s = word_at(keys, j + uint64(3) * quarter)
        for lane in range(lanes):
            table[(p >> (lane * bits)) & key] += one
            table[(q >> (lane * bits)) & key] += one
            table[(r >> (lane * bits)) & key] += one
            table[(s >> (lane * bits)) & key] += one
        j += lanes
    for j in range(uint64(4) * quarter, n):
        table[keys[j]] += one


@helper
def clear(counts: np.ndarray) -> None:
    """Set counts to 0."""
    for j in range(uint64(counts.size)):
        counts[j] = 0


@helper
def _count_invalid(valid: np.ndarray) -> int:
    """Count the pixels that do not count."""
    count = uint32(0)
    for j in range(uint64(valid.size)):
        count = uint32(count + (valid[j] == 0))
    return count


@loop
def count_levels(
    index: np.ndarray,
    valid: np.ndarray | None,
    row_tile: np.ndarray,
    cuts: np.ndarray,
    twos: np.ndarray | None,
    table: np.ndarray,
) -> None:
    """Add each row to a (tiles, levels) table, given its first tile and the cuts along it.

    With `twos`, a clear table of 65,536, two 8-bit pixels are read as one key and take one
    increment. That pays in tiles large enough to outweigh folding the table.
    """
    top = 0
    while top < len(index):
        # Take the rows that lie in one row of tiles together.
        bottom = top + 1
        while bottom < len(index) and row_tile[bottom] == row_tile[top]:
            bottom += 1
        for k in range(cuts.size - 1):
            counts = table[row_tile[top] + k]
            start = cuts[k]
            stop = cuts[k + 1]
            if twos is not None and (bottom - top) * (stop - start) >= twos.size:
                start += (stop - start) // 2 * 2  # which leaves at most one pixel of each row
                for row in range(top, bottom):
                    if cuts.size > 2:  # the processor does not foresee a walk down a tile
                        for ahead in range(cuts[k], stop + 64, 64):
                            prefetch(index, (row + 3) * index.shape[1] + ahead)
                    scatter(twos, index[row][cuts[k] : start].view(np.uint16))
                fold_twos(twos, counts)
            for row in range(top, bottom):
                if start < stop:
                    scatter(counts, index[row][start:stop])
                if valid is not None:
                    counts[0] -= _count_invalid(valid[row][cuts[k] : stop])
        top = bottom


@helper
def fold_twos(twos: np.ndarray, counts: np.ndarray) -> None:
    """Add the counts of two bytes at a time to those of each, and clear them."""
    for second in range(counts.size):
        row = twos[256 * second :]
        total = uint32(0)
        for first in range(256):
            total = uint32(total + row[first])
        if total:
            counts[second] += total
            for first in range(uint64(counts.size)):
                counts[first] += row[first]
                row[first] = 0


@loop
def count_keys(keys: np.ndarray, table: np.ndarray) -> None:
    """Add a flat array of keys to a flat table."""
    for start in range(0, keys.size, SPAN):
        scatter(table, keys[start : start + SPAN])
