"""The compiled loops that count pairs of neighbours: first those of 8 bits, and then any others.

A pair of 8-bit neighbours is counted whole, as its first level and the step to its second. The
block is taken as one long line, so that narrow images lose no speed.
"""

import numpy as np
from numba import int64, uint8, uint16, uint32, uint64

from .intrinsics import trailing_zeros
from .jit import helper, loop
from .level_loops import SPAN, clear, scatter, second_difference

# Steps within ±_NEAR take four bits. The sixteenth code says "counted elsewhere".
_NEAR = 7
_FAR = 15

_SAMPLES = 32  # pixels of a span, from which its smoothness is guessed
_MOST_FAR = 3  # of their steps: with more that are far, joint counting does not pay
_GOLDEN = 2654435769  # 2**32 over the golden ratio, whose multiples spread evenly and in no rhythm


@helper
def _translate(
    index: np.ndarray, valid: np.ndarray | None, left: int, distance: int, steps: np.ndarray
) -> None:
    """Write neighbour minus pixel, modulo 256, or 0, which adds nothing, if either is invalid."""
    skipped = min(max(-distance - left, 0), steps.size)
    left += skipped
    own = index[left:]
    other = index[left + distance :]
    out = steps[skipped:]
    n = uint64(min(out.size, other.size))
    if valid is None:
        for j in range(n):
            out[j] = other[j] - own[j]
    else:
        own_valid = valid[left:]
        other_valid = valid[left + distance :]
        for j in range(n):
            step = uint8(other[j] - own[j])
            out[j] = step if (own_valid[j] != 0) & (other_valid[j] != 0) else uint8(0)


@helper
def _clear_missing(
    paired: np.ndarray, first: int, last: int, width: int, left: int, steps: np.ndarray
) -> None:
    """Zero the steps of rows that are not `paired`, and outside the columns [first, last)."""
    at = -(left % width)
    row = left // width
    while at < steps.size:
        kept = last if paired[row] else first
        j = max(at, 0)
        while j < min(at + width, steps.size):
            if at + first <= j < at + kept:
                j = at + kept
            else:
                steps[uint64(j)] = 0
                j += 1
        at += width
        row += 1


@helper
def _is_smooth(first: np.ndarray, second: np.ndarray, n: int) -> bool:
    """Guess from a sample whether few enough steps are far for joint counting to pay."""
    far = 0
    for sample in range(_SAMPLES):
        j = uint64((sample * _GOLDEN & 0xFFFFFFFF) * n >> 32)
        far += (uint8(first[j] + _NEAR) >= _FAR) + (uint8(second[j] + _NEAR) >= _FAR)
        if far > _MOST_FAR:
            return False
    return True


@helper
def _join(first: np.ndarray, second: np.ndarray, codes: np.ndarray) -> None:
    """Pack two steps of each pixel into one byte, four bits each."""
    for j in range(uint64(codes.size)):
        u = min(uint8(first[j] + _NEAR), uint8(_FAR))
        codes[j] = u * 16 + min(uint8(second[j] + _NEAR), uint8(_FAR))


@helper
def _count_codes(own: np.ndarray, codes: np.ndarray, keys: np.ndarray, table: np.ndarray) -> None:
    """Count each pixel under the key of its code and its level."""
    for j in range(uint64(keys.size)):
        keys[j] = (uint16(codes[j]) << 8) | own[j]
    scatter(table, keys)


@helper
def _count_far(own: np.ndarray, steps: np.ndarray, words: np.ndarray, single: np.ndarray) -> None:
    """Count the steps that the joint codes in `words` left out, testing 32 pixels at a time."""
    for w in range(uint64(words.size)):
        word = words[w] & (words[w] >> uint64(2))
        words[w] = word & (word >> uint64(1)) & uint64(0x1111111111111111)  # nibbles of all ones
    for w in range(uint64(words.size >> 2)):
        # Four words' flags are merged, so a set bit gives the word, the pixel and which step it is.
        flags = uint64(0)
        for k in range(4):
            flags |= words[uint64(4) * w + uint64(k)] << uint64(k)
        while flags:
            bit = uint64(trailing_zeros(flags))
            flags &= flags - uint64(1)
            j = uint64(32) * w + uint64(8) * (bit & uint64(3)) + (bit >> uint64(3))
            step = steps[(~bit >> uint64(2)) & uint64(1), j]
            single[uint64(step) * uint64(256) + own[j]] += uint32(1)


@loop
def count_byte_pairs(
    index: np.ndarray,
    valid: np.ndarray | None,
    width: int,
    runs: np.ndarray,
    paired: np.ndarray,
    moves: np.ndarray,
    steps: np.ndarray,
    words: np.ndarray,
    keys: np.ndarray,
    single: np.ndarray,
    joint: np.ndarray | None,
) -> None:
    """Count one (step, level) for every offset and every pixel in the flat `runs`.

    `single` is keyed by (step, level). Where the image is smooth, two offsets take one
    increment in `joint`, keyed by (two near steps, level). `words` is ``steps[2]``.
    """
    for run in range(len(runs)):
        for left in range(runs[run, 0], runs[run, 1], SPAN):
            n = min(SPAN, runs[run, 1] - left)
            own = index[left:]
            line = keys[:n]
            for k in range(len(moves)):
                _translate(index, valid, left, moves[k, 0], steps[k & 1][:n])
                _clear_missing(paired[k], moves[k, 1], moves[k, 2], width, left, steps[k & 1][:n])
                is_second = k % 2 == 1
                if joint is not None and is_second and _is_smooth(steps[0], steps[1], n):
                    if n < SPAN:
                        words[:] = 0
                    _join(steps[0], steps[1], steps[2][:n])
                    _count_codes(own, steps[2], line, joint)
                    _count_far(own, steps, words, single)
                elif is_second or k == len(moves) - 1:
                    for waiting in range((k & 1) + 1):
                        _count_codes(own, steps[waiting], line, single)


@helper
def _add_run(total: np.ndarray, at: int, counts: np.ndarray, start: int, n: int) -> None:
    """Add `n` counts, from `start` on, to a table at `at`."""
    for j in range(uint64(n)):
        total[uint64(at) + j] += counts[uint64(start) + j]


@loop
def fold_joint(joint: np.ndarray, single: np.ndarray) -> None:
    """Add the two near steps of each joint count to the single counts, and clear it."""
    for code in range(256):
        for near in (code >> 4, code & 15):
            if near != _FAR:
                _add_run(single, 256 * (near - _NEAR & 255), joint, 256 * code, 256)
        clear(joint[256 * code : 256 * code + 256])


@loop
def fold_byte_pairs(single: np.ndarray, offsets: int, table: np.ndarray) -> None:
    """Turn `single` counts into a pair table in the first three of five flat rows of 256.

    Until the last step, the rows count pixels, the pairs' lower and higher levels, and their
    midpoints rounded down: those that are whole, and those that are not. `single` is left clear.
    """
    for step in range(256):
        _add_run(table, 0, single, 256 * step, 256)
    for gap in range(1, 256):
        # A step of -gap has wrapped around to 256 - gap, and starts from the higher level.
        _add_run(single, 256 * gap, single, 256 * (256 - gap) + gap, 256 - gap)
        for at in (256, 512 + gap, 768 + 256 * (gap & 1) + gap // 2):
            _add_run(table, at, single, 256 * gap, 256 - gap)
    clear(single)
    half_below = int64(0)
    for level in range(256):
        lower = int64(table[256 + level])
        higher = int64(table[512 + level])
        whole = int64(table[768 + level])
        half = int64(table[1024 + level])
        table[level] //= offsets
        table[256 + level] = lower - higher
        table[512 + level] = second_difference(lower, higher, whole, half, half_below)
        half_below = half


# The compiled loops that count pairs of neighbours at any depth.
#
# A table of whole pairs would not fit a cache, so these count each pixel's rank and each pair's
# sum. The block is taken as one line, closed into a ring, on which every pixel has all its
# neighbours and the loops have no special cases. `retract_pairs` then takes off the few pairs
# that do not exist.


RANKS = 5  # a pixel's rank is how many of four neighbours are higher


def new_keys(levels: int) -> np.ndarray:
    """Return room for a span of keys. Up to 13 bits they are narrow, which is quicker."""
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
    """Count the sums of the levels of some pairs."""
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
    has_first = first >= 0
    has_second = second >= 0
    first = max(first, 0)
    second = max(second, 0)
    left = 0
    size = index.size
    while left < size:
        a = index[(left + first) % size :]
        b = index[(left + second) % size :]
        c = index[(left - first) % size :]
        d = index[(left - second) % size :]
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
    """Take one pair off the counts, if `times` is True."""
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
            # The pairs before the first column that has them, and from the last on, wrap around.
            first = start
            last = start
            if paired[k, row]:
                first = start + moves[k, 1]
                last = start + moves[k, 2]
            for low, high in ((start, first), (last, start + width)):
                for j in range(low, high):
                    other = j + distance - index.size * (j + distance >= index.size)
                    _retract(index[uint64(j)], index[uint64(other)], True, retracted, sums)

            # A pair that joins two regions is rare, so a stretch is first tested for having any.
            if region is not None:
                for left in range(first, last, 128):
                    right = left + moves[k, 0]
                    n = uint64(min(128, last - left))
                    here = region[left:]
                    there = region[right:]
                    different = False
                    for i in range(n):
                        different |= here[i] != there[i]
                    a = index[left:]
                    b = index[right:]
                    for i in range(n if different else uint64(0)):  # a branch would be missed
                        _retract(a[i], b[i], here[i] != there[i], retracted, sums)


@loop
def fold_ring(
    ranked: np.ndarray, sums: np.ndarray, retracted: np.ndarray, offsets: int, table: np.ndarray
) -> None:
    """Turn the counts of a ring into a (3, levels) table of pairs."""
    passes = max((offsets + 1) // 2, 1)
    half_below = np.int64(0)
    for level in range(uint64(table.shape[1])):
        pixels = np.int64(0)
        lower = np.int64(0)  # how often the level is the lower end of a pair
        even = uint64(2) * level
        odd = uint64(2) * level + uint64(1)
        for rank in range(RANKS):
            count = np.int64(ranked[uint64(RANKS) * level + uint64(rank)])
            pixels += count
            lower += rank * count
        pixels = pixels // passes if passes > 1 else pixels
        lower -= (2 * passes - offsets) * pixels  # with no distance, a pixel met itself

        # A pixel ends two pairs for each offset, and is the higher end wherever it is not the
        # lower.
        higher = 2 * offsets * pixels - lower - np.int64(retracted[odd])
        lower -= np.int64(retracted[even])
        whole = np.int64(sums[even])
        half = np.int64(sums[odd])
        table[0, level] = pixels
        table[1, level] = lower - higher
        table[2, level] = second_difference(lower, higher, whole, half, half_below)
        half_below = half
