"""The compiled loops that count pairs of neighbours at any depth.

A table of whole pairs would not fit a cache, so these count each pixel's rank and each pair's
sum. The block is taken as one line, closed into a ring, on which every pixel has all its
neighbours and the loops have no special cases. `retract_pairs` then takes off the few pairs
that do not exist.
"""

import numpy as np
from numba import uint8, uint32, uint64

from .jit import helper, loop
from .level_loops import SPAN, bend, scatter

RANKS = 5  # a pixel's rank is how many of four neighbours are higher


def new_keys(levels: int) -> np.ndarray:
    """Return room for a span of keys. Up to 13 bits they are narrow, which is a sixth faster."""
    return np.empty(SPAN, np.uint16 if levels * RANKS <= 2**16 else np.uint32)


@helper
def _rank_keys(
    own: np.ndarray, a: np.ndarray, b: np.ndarray, c: np.ndarray, d: np.ndarray, keys: np.ndarray
) -> None:
    """Key each pixel by level and rank. In a tie, the later neighbours `a` and `b` are higher."""
    for j in range(uint64(keys.size)):
        level = own[j]
        rank = uint8((level <= a[j]) + (level <= b[j]) + (level < c[j]) + (level < d[j]))
        keys[j] = level * RANKS + rank


@helper
def _count_sums(own: np.ndarray, other: np.ndarray, keys: np.ndarray, sums: np.ndarray) -> None:
    for j in range(uint64(keys.size)):
        keys[j] = own[j] + other[j]
    scatter(sums, keys)


@loop
def count_ring(
    index: np.ndarray, moves: np.ndarray, keys: np.ndarray, ranked: np.ndarray, sums: np.ndarray
) -> None:
    """Count the pairs of all the moves around a ring, two moves at a time."""
    for k in range(0, max(len(moves), 1), 2):
        first = moves[k, 0] % index.size if k < len(moves) else -1
        second = moves[k + 1, 0] % index.size if k + 1 < len(moves) else -1
        _count_two(index, first, second, keys, ranked, sums)


@helper
def _count_two(
    index: np.ndarray,
    first: int,
    second: int,
    keys: np.ndarray,
    ranked: np.ndarray,
    sums: np.ndarray,
) -> None:
    """Count the pairs at two distances, -1 being none."""
    has_first, has_second = first >= 0, second >= 0
    first, second = max(first, 0), max(second, 0)
    left, size = 0, index.size
    while left < size:
        a, b = index[(left + first) % size :], index[(left + second) % size :]
        c, d = index[(left - first) % size :], index[(left - second) % size :]
        own = index[left:]
        line = keys[: min(own.size, a.size, b.size, c.size, d.size, SPAN)]
        _rank_keys(own, a, b, c, d, line)
        scatter(ranked, line)
        if has_first:
            _count_sums(own, a, line, sums)
        if has_second:
            _count_sums(own, b, line, sums)
        left += line.size


@helper
def _retract(a: int, b: int, times: bool, retracted: np.ndarray, sums: np.ndarray) -> None:
    retracted[uint64(2) * uint64(min(a, b))] += uint32(times)
    retracted[uint64(2) * uint64(max(a, b)) + uint64(1)] += uint32(times)
    sums[uint64(a) + uint64(b)] -= uint32(times)


@loop
def retract_pairs(
    index: np.ndarray,
    region: np.ndarray | None,
    width: int,
    paired: np.ndarray,
    moves: np.ndarray,
    retracted: np.ndarray,
    sums: np.ndarray,
) -> None:
    """Take off the ring's pairs that are not in the block, or that join two regions.

    `retracted` counts, for each level, those that it is the lower and the higher end of.
    """
    for k in range(len(moves)):
        distance = moves[k, 0] % index.size
        for row in range(paired.shape[1]):
            start = row * width
            first = last = start
            if paired[k, row]:
                first, last = start + moves[k, 1], start + moves[k, 2]
            for low, high in ((start, first), (last, start + width)):
                for j in range(low, high):
                    other = j + distance - index.size * (j + distance >= index.size)
                    _retract(index[uint64(j)], index[uint64(other)], True, retracted, sums)
            if region is not None:
                for left in range(first, last, 128):
                    right, n = left + moves[k, 0], uint64(min(128, last - left))
                    here, there, different = region[left:], region[right:], False
                    for i in range(n):
                        different |= here[i] != there[i]
                    a, b = index[left:], index[right:]
                    for i in range(n if different else uint64(0)):  # a branch would be missed
                        _retract(a[i], b[i], here[i] != there[i], retracted, sums)


@loop
def fold_ring(
    ranked: np.ndarray, sums: np.ndarray, retracted: np.ndarray, offsets: int, table: np.ndarray
) -> None:
    """Turn the counts into a (3, levels) pair table."""
    passes, half_below = max((offsets + 1) // 2, 1), np.int64(0)
    for level in range(uint64(table.shape[1])):
        pixels = lower = np.int64(0)
        even, odd = uint64(2) * level, uint64(2) * level + uint64(1)
        for rank in range(RANKS):
            count = np.int64(ranked[uint64(RANKS) * level + uint64(rank)])
            pixels, lower = pixels + count, lower + rank * count
        pixels = pixels // passes if passes > 1 else pixels
        lower -= (2 * passes - offsets) * pixels  # with no distance, a pixel met itself
        higher = 2 * offsets * pixels - lower - np.int64(retracted[odd])
        lower -= np.int64(retracted[even])
        whole, half = np.int64(sums[even]), np.int64(sums[odd])
        table[0, level] = pixels
        table[1, level] = lower - higher
        table[2, level] = bend(lower, higher, whole, half, half_below)
        half_below = half
