"""The compiled loops that count levels and pairs of levels.

An increment at a computed address cannot be vectorised, and sets the pace. So each line is
first turned into keys by SIMD loops, chosen so that few increments are needed, and then
`_scatter` counts the keys. Indices are unsigned, as signed ones pay for a wrap-around check.

`index` is a block of levels as (rows, width). `valid` is None, or says which pixels count;
the others have level 0, from which the caller takes them off again.
"""

from __future__ import annotations

import numpy as np
from numba import uint8, uint16, uint32, uint64
from numba.cpython.unsafe.numbers import trailing_zeros

from ._intrinsics import item_bits, prefetch, word_at
from ._jit import helper, loop

SPAN = 4096  # lines are handled in spans of at most this, so that scratch stays in L1

# Steps within ±NEAR take four bits. The sixteenth code says "counted elsewhere".
_NEAR, _FAR = 7, 15
# A pixel's rank is how many of four neighbours are higher.
RANKS = 5


@helper
def _scatter(table: np.ndarray, keys: np.ndarray) -> None:
    """Add one to `table` at each key."""
    n = uint64(keys.size)
    if n > 32 and keys[0] == keys[n - uint64(1)] and keys[0] == keys[n >> uint64(1)]:
        first, different = keys[0], False
        for j in range(n):
            different |= keys[j] != first
        if not different:
            table[first] += uint32(n)
            return
    # Neighbours often share a key, and then wait for each other. Four far-apart streams do not.
    # Loads are as scarce as stores, so each word that is loaded brings several keys.
    bits, one = item_bits(keys), uint32(1)
    lanes, key = uint64(64) // bits, (uint64(1) << bits) - uint64(1)
    quarter = n // (uint64(4) * lanes) * lanes
    j = uint64(0)
    while j < quarter:
        p, q = word_at(keys, j), word_at(keys, j + quarter)
        r, s = word_at(keys, j + uint64(2) * quarter), word_at(keys, j + uint64(3) * quarter)
        for lane in range(lanes):
            table[p >> lane * bits & key] += one
            table[q >> lane * bits & key] += one
            table[r >> lane * bits & key] += one
            table[s >> lane * bits & key] += one
        j += lanes
    for j in range(uint64(4) * quarter, n):
        table[keys[j]] += one


@helper
def _count_invalid(valid: np.ndarray) -> int:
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
        bottom = top + 1
        while bottom < len(index) and row_tile[bottom] == row_tile[top]:
            bottom += 1
        for k in range(cuts.size - 1):
            counts, start, stop = table[row_tile[top] + k], cuts[k], cuts[k + 1]
            if twos is not None and (bottom - top) * (stop - start) >= twos.size:
                start += (stop - start) & ~1
                for row in range(top, bottom):
                    if cuts.size > 2:  # the processor does not foresee a walk down a tile
                        for ahead in range(cuts[k], stop + 64, 64):
                            prefetch(index, (row + 3) * index.shape[1] + ahead)
                    _scatter(twos, index[row][cuts[k] : start].view(np.uint16))
                _fold_twos(twos, counts)
            for row in range(top, bottom):
                if start < stop:
                    _scatter(counts, index[row][start:stop])
                if valid is not None:
                    counts[0] -= _count_invalid(valid[row][cuts[k] : stop])
        top = bottom


@helper
def _fold_twos(twos: np.ndarray, counts: np.ndarray) -> None:
    for second in range(counts.size):
        row, total = twos[256 * second :], uint32(0)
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
        _scatter(table, keys[start : start + SPAN])


# Pairs. The block is taken as one long line, so that narrow images lose no speed.
# In 8 bits, a pair is counted whole, as its first level and the step to its second.


@helper
def _translate(
    index: np.ndarray, valid: np.ndarray | None, left: int, distance: int, steps: np.ndarray
) -> None:
    """Write neighbour minus pixel, modulo 256, or 0, which adds nothing, if either is invalid."""
    skipped = min(max(-distance - left, 0), steps.size)
    left += skipped
    own, other, out = index[left:], index[left + distance :], steps[skipped:]
    n = uint64(min(out.size, other.size))
    if valid is None:
        for j in range(n):
            out[j] = other[j] - own[j]
    else:
        own_valid, other_valid = valid[left:], valid[left + distance :]
        for j in range(n):
            step = uint8(other[j] - own[j])
            out[j] = step if (own_valid[j] != 0) & (other_valid[j] != 0) else uint8(0)


@helper
def _clear_missing(
    paired: np.ndarray, first: int, last: int, width: int, left: int, steps: np.ndarray
) -> None:
    """Zero the steps of rows that are not `paired`, and outside the columns [first, last) of others."""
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
        at, row = at + width, row + 1


@helper
def _is_smooth(first: np.ndarray, second: np.ndarray, n: int) -> bool:
    """Guess from a sample whether few enough steps are far for joint counting to pay."""
    far = 0
    for sample in range(32):
        j = uint64((sample * 2654435769 & 0xFFFFFFFF) * n >> 32)  # spread, but in no rhythm
        far += (uint8(first[j] + _NEAR) >= _FAR) + (uint8(second[j] + _NEAR) >= _FAR)
        if far > 3:
            return False
    return True


@helper
def _join(first: np.ndarray, second: np.ndarray, codes: np.ndarray) -> None:
    for j in range(uint64(codes.size)):
        u = min(uint8(first[j] + _NEAR), uint8(_FAR))
        codes[j] = u * 16 + min(uint8(second[j] + _NEAR), uint8(_FAR))


@helper
def _count_codes(own: np.ndarray, codes: np.ndarray, keys: np.ndarray, table: np.ndarray) -> None:
    for j in range(uint64(keys.size)):
        keys[j] = (uint16(codes[j]) << 8) | own[j]
    _scatter(table, keys)


@helper
def _count_far(own: np.ndarray, steps: np.ndarray, words: np.ndarray, single: np.ndarray) -> None:
    """Count the steps that the joint codes in `words` left out, testing 32 pixels at a time."""
    for w in range(uint64(words.size)):
        word = words[w] & (words[w] >> uint64(2))
        words[w] = word & (word >> uint64(1)) & uint64(0x1111111111111111)  # nibbles of all ones
    for w in range(uint64(words.size >> 2)):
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
            own, line = index[left:], keys[:n]
            for k in range(len(moves)):
                _translate(index, valid, left, moves[k, 0], steps[k & 1][:n])
                _clear_missing(paired[k], moves[k, 1], moves[k, 2], width, left, steps[k & 1][:n])
                if joint is not None and k & 1 and _is_smooth(steps[0], steps[1], n):
                    if n < SPAN:
                        words[:] = 0
                    _join(steps[0], steps[1], steps[2][:n])
                    _count_codes(own, steps[2], line, joint)
                    _count_far(own, steps, words, single)
                elif k & 1 or k == len(moves) - 1:
                    for waiting in range((k & 1) + 1):
                        _count_codes(own, steps[waiting], line, single)


def fold_joint(joint: np.ndarray, single: np.ndarray) -> None:
    """Add the two near steps of each joint count to the single counts."""
    cube = joint.reshape(16, 16, 256)
    near = cube.sum(axis=0, dtype=joint.dtype) + cube.sum(axis=1, dtype=joint.dtype)
    single.reshape(-1, 256)[(np.arange(_FAR) - _NEAR) & 255] += near[:_FAR]


@helper
def _add_run(total: np.ndarray, at: int, counts: np.ndarray, start: int, n: int) -> None:
    for j in range(uint64(n)):
        total[uint64(at) + j] += counts[uint64(start) + j]


@loop
def fold_byte_pairs(single: np.ndarray, offsets: int, table: np.ndarray) -> None:
    """Turn `single` counts into a pair table in the first three of five flat rows of 256.

    Until the last step, the rows count pixels, the pairs' lower and higher levels, and their
    midpoints rounded down: those that are whole, and those that are not.
    """
    for step in range(256):
        _add_run(table, 0, single, 256 * step, 256)
    for gap in range(1, 256):
        # A step of -gap has wrapped around to 256 - gap, and starts from the higher level.
        _add_run(single, 256 * gap, single, 256 * (256 - gap) + gap, 256 - gap)
        for at in (256, 512 + gap, 768 + 256 * (gap & 1) + gap // 2):
            _add_run(table, at, single, 256 * gap, 256 - gap)
    halves_below, level = 0, uint64(0)
    while level < 256:
        lower, higher = table[uint64(256) + level], table[uint64(512) + level]
        whole, halves = table[uint64(768) + level], table[uint64(1024) + level]
        table[level] //= offsets
        table[uint64(256) + level] = lower - higher
        table[uint64(512) + level] = lower + higher - 2 * whole - halves - halves_below
        halves_below, level = np.int64(halves), level + uint64(1)


# Deeper tables would not fit a cache, so they count each pixel's rank and each pair's sum.
# The line is closed into a ring, on which every pixel has all its neighbours and the loops have
# no special cases. `retract_pairs` then takes off the few pairs that do not exist.


@helper
def _rank_keys(
    own: np.ndarray, a: np.ndarray, b: np.ndarray, c: np.ndarray, d: np.ndarray, keys: np.ndarray
) -> int:
    """Key each pixel by level and rank. In a tie, the later neighbours `a` and `b` are higher."""
    highest = own[0]
    for j in range(uint64(keys.size)):
        level = own[j]
        rank = uint8((level <= a[j]) + (level <= b[j]) + (level < c[j]) + (level < d[j]))
        keys[j], highest = level * RANKS + rank, max(highest, level)
    return highest


@helper
def _count_sums(own: np.ndarray, other: np.ndarray, keys: np.ndarray, sums: np.ndarray) -> None:
    for j in range(uint64(keys.size)):
        keys[j] = own[j] + other[j]
    _scatter(sums, keys)


@loop
def count_ring(
    index: np.ndarray,
    first: int,
    second: int,
    keys: np.ndarray,
    ranked: np.ndarray,
    sums: np.ndarray,
) -> int:
    """Count the pairs at two distances around a ring, -1 being none. Return the highest level."""
    has_first, has_second = first >= 0, second >= 0
    first, second = max(first, 0), max(second, 0)
    left, size, highest = 0, index.size, index[0]
    while left < size:
        a, b = index[(left + first) % size :], index[(left + second) % size :]
        c, d = index[(left - first) % size :], index[(left - second) % size :]
        own = index[left:]
        line = keys[: min(own.size, a.size, b.size, c.size, d.size, SPAN)]
        highest = max(highest, _rank_keys(own, a, b, c, d, line))
        _scatter(ranked, line)
        if has_first:
            _count_sums(own, a, line, sums)
        if has_second:
            _count_sums(own, b, line, sums)
        left += line.size
    return highest


@helper
def _retract(a: int, b: int, times: bool, retracted: np.ndarray, sums: np.ndarray) -> None:
    retracted[min(a, b), 0] += uint32(times)
    retracted[max(a, b), 1] += uint32(times)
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
    """Take off the ring's pairs that are not in the block, or that join two regions."""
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
    passes, half_below = max((offsets + 1) // 2, 1), 0
    for level in range(uint64(table.shape[1])):
        pixels = lower = 0
        for rank in range(RANKS):
            count = np.int64(ranked[uint64(RANKS) * level + uint64(rank)])
            pixels, lower = pixels + count, lower + rank * count
        pixels = pixels // passes if passes > 1 else pixels
        lower -= (2 * passes - offsets) * pixels  # with no distance, a pixel met itself
        higher = 2 * offsets * pixels - lower - np.int64(retracted[level, 1])
        lower -= np.int64(retracted[level, 0])
        whole = np.int64(sums[uint64(2) * level])
        half = np.int64(sums[uint64(2) * level + uint64(1)])
        table[0, level] = pixels
        table[1, level] = lower - higher
        table[2, level] = lower + higher - 2 * whole - half - half_below
        half_below = half
