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

from ._jit import helper, loop

SPAN = 4096  # lines are handled in spans of at most this, so that scratch stays in L1

# Steps within ±NEAR take four bits. The sixteenth code says "counted elsewhere".
_NEAR, _FAR = 7, 15
# A pixel, its higher neighbours and its lower ones are counted in fields of one word.
_FIELD = 22
_PIXELS_PER_WORD, _NEIGHBOURS_PER_WORD = 2 ** (64 - 2 * _FIELD) - 1, 2**_FIELD - 1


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
    quarter, one = n >> uint64(2), uint32(1)
    b, c, d = keys[quarter:], keys[uint64(2) * quarter :], keys[uint64(3) * quarter :]
    for j in range(quarter):
        p, q, r, s = keys[j], b[j], c[j], d[j]
        table[p] += one
        table[q] += one
        table[r] += one
        table[s] += one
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
    table: np.ndarray,
) -> None:
    """Add each row to a (tiles, levels) table, given its first tile and the cuts along it."""
    for row in range(index.shape[0]):
        for k in range(cuts.size - 1):
            counts = table[row_tile[row] + k]
            _scatter(counts, index[row][cuts[k] : cuts[k + 1]])
            if valid is not None:
                counts[0] -= _count_invalid(valid[row][cuts[k] : cuts[k + 1]])


@loop
def count_keys(keys: np.ndarray, table: np.ndarray) -> None:
    """Add a flat array of keys to a flat table."""
    for start in range(0, keys.size, SPAN):
        _scatter(table, keys[start : start + SPAN])


# 8-bit pairs


@helper
def _line_steps(
    index: np.ndarray,
    valid: np.ndarray | None,
    row: int,
    partner: int,
    shift: int,
    start: int,
    steps: np.ndarray,
) -> None:
    """Write neighbour minus pixel, modulo 256. A missing pair steps by 0, which adds nothing."""
    stop = start + steps.size
    if partner < 0:
        for j in range(uint64(steps.size)):
            steps[j] = 0
        return
    steps[0] = steps[steps.size - 1] = 0
    first, last = max(start, -shift), min(stop, index.shape[1] - shift)
    own, other = index[row][first:], index[partner][first + shift :]
    out = steps[first - start : last - start]
    if valid is None:
        for j in range(uint64(out.size)):
            out[j] = other[j] - own[j]
    else:
        own_valid, other_valid = valid[row][first:], valid[partner][first + shift :]
        for j in range(uint64(out.size)):
            step = uint8(other[j] - own[j])
            out[j] = step if (own_valid[j] != 0) & (other_valid[j] != 0) else uint8(0)


@helper
def _count_steps(own: np.ndarray, steps: np.ndarray, keys: np.ndarray, single: np.ndarray) -> None:
    for j in range(uint64(own.size)):
        keys[j] = (uint16(steps[j]) << 8) | own[j]
    _scatter(single, keys)


@helper
def _is_smooth(first: np.ndarray, second: np.ndarray) -> bool:
    """Guess from a sample whether few enough steps are far for joint counting to pay."""
    far = samples = 0
    for j in range(0, first.size, first.size // 16 + 1):
        far += (uint8(first[j] + _NEAR) >= _FAR) + (uint8(second[j] + _NEAR) >= _FAR)
        samples += 1
    return 3 * far <= samples


@helper
def _count_two_steps(
    own: np.ndarray, scratch: np.ndarray, keys: np.ndarray, single: np.ndarray, joint: np.ndarray
) -> None:
    """Count two pairs with one increment, and the few far steps on their own."""
    first, second, far = scratch[0], scratch[1], scratch[2]
    n = uint64(own.size)
    for j in range(n):
        u = min(uint8(first[j] + _NEAR), uint8(_FAR))
        v = min(uint8(second[j] + _NEAR), uint8(_FAR))
        keys[j] = (uint16(uint8(u * 16 + v)) << 8) | own[j]
        far[j] = uint8(u == _FAR) | (uint8(v == _FAR) << 1)
    _scatter(joint, keys)
    for j in range(n, (n + uint64(31)) & ~uint64(31)):
        far[j] = 0
    words = far.view(np.uint64)
    for w in range(uint64(0), (n + uint64(7)) >> uint64(3), uint64(4)):
        # Two flags a byte leave room to test four words, or 32 pixels, at once.
        flags = uint64(0)
        for k in range(4):
            flags |= words[w + uint64(k)] << uint64(2 * k)
        while flags:
            bit = uint64(trailing_zeros(flags))
            flags &= flags - uint64(1)
            j = uint64(8) * w + (bit & uint64(6)) * uint64(4) + (bit >> uint64(3))
            single[uint64(scratch[bit & uint64(1), j]) * uint64(256) + own[j]] += uint32(1)


@loop
def count_byte_pairs(
    index: np.ndarray,
    valid: np.ndarray | None,
    rows: np.ndarray,
    partners: np.ndarray,
    shifts: np.ndarray,
    start: int,
    stop: int,
    scratch: np.ndarray,
    keys: np.ndarray,
    counts: np.ndarray,
) -> int:
    """Count one (step, level) for every core pixel and offset; return the invalid pixels.

    ``counts[0]`` is keyed by (step, level) and ``counts[1]`` by (two near steps, level).
    """
    single, joint, invalid = counts[0], counts[1], 0
    for row in rows:
        for left in range(start, stop, SPAN):
            n = min(SPAN, stop - left)
            own, line = index[row][left : left + n], keys[:n]
            first, second = scratch[0][:n], scratch[1][:n]
            if valid is not None:
                invalid += _count_invalid(valid[row][left : left + n])
            for k in range(0, shifts.size, 2):
                _line_steps(index, valid, row, partners[row, k], shifts[k], left, first)
                if k + 1 < shifts.size:
                    _line_steps(
                        index, valid, row, partners[row, k + 1], shifts[k + 1], left, second
                    )
                    if _is_smooth(first, second):
                        _count_two_steps(own, scratch, line, single, joint)
                        continue
                    _count_steps(own, second, line, single)
                _count_steps(own, first, line, single)
    return invalid


@helper
def _add(total: np.ndarray, counts: np.ndarray, factor: int) -> None:
    for j in range(uint64(counts.size)):
        total[j] += factor * counts[j]


@loop
def fold_byte_pairs(counts: np.ndarray, table: np.ndarray) -> None:
    """Turn (2, 256, 256) `counts` into a (3, 256) pair table, spoiling them.

    Row 0 of the table gets each pixel once for every offset.
    """
    single, joint = counts[0], counts[1]
    for code in range(256):
        for near in (code >> 4, code & 15):
            if near != _FAR:
                _add(single[(near - _NEAR) & 255], joint[code], 1)
    for wrapped in range(256):
        _add(table[0], single[wrapped], 1)
        # Below the level `turn` the step is upward; from there on it has wrapped around.
        turn = 256 - wrapped
        for gap, pairs in ((wrapped, single[wrapped][:turn]), (turn, single[wrapped][turn:])):
            # Either way, the lower levels of these pairs run from 0.
            _add(table[1], pairs, 1)
            _add(table[1][gap:], pairs, -1)
            _add(table[2], pairs, 1)
            _add(table[2][gap:], pairs, 1)
            _add(table[2][gap // 2 :], pairs, -1)
            _add(table[2][(gap + 1) // 2 :], pairs, -1)


# Pairs at any depth, and in tiles


@helper
def _rank_line(
    own: np.ndarray, other: np.ndarray, both: np.ndarray | None, forward: bool, ranks: np.ndarray
) -> None:
    """Count higher neighbours in the high byte of `ranks`, and lower ones in the low byte."""
    # Of two equal pixels, the one that looks forward is the lower.
    a, b = (other, own) if forward else (own, other)
    if_less, otherwise = (uint16(1), uint16(256)) if forward else (uint16(256), uint16(1))
    for j in range(uint64(ranks.size)):
        rank = if_less if a[j] < b[j] else otherwise
        if both is not None:
            rank = rank if both[j] else uint16(0)
        ranks[j] += rank


@helper
def _sum_line(
    own: np.ndarray, other: np.ndarray, both: np.ndarray | None, keys: np.ndarray, sums: np.ndarray
) -> None:
    spare = uint32(sums.size - 1)  # no two levels add up to it
    for j in range(uint64(keys.size)):
        key = uint32(own[j] + other[j])
        if both is not None:
            key = key if both[j] else spare
        keys[j] = key
    _scatter(sums, keys)


@helper
def _scatter_ranks(
    packed: np.ndarray, own: np.ndarray, ranks: np.ndarray, words: np.ndarray, pixel: int
) -> None:
    n = uint64(own.size)
    for j in range(n):
        words[j] = (uint32(ranks[j] >> 8) << _FIELD) | (ranks[j] & 255)
    pixel, quarter = uint64(pixel) << uint64(2 * _FIELD), n >> uint64(2)
    for j in range(quarter):
        k, m, o = j + quarter, j + uint64(2) * quarter, j + uint64(3) * quarter
        p, q, r, s = own[j], own[k], own[m], own[o]
        packed[p] += pixel + words[j]
        packed[q] += pixel + words[k]
        packed[r] += pixel + words[m]
        packed[s] += pixel + words[o]
    for j in range(uint64(4) * quarter, n):
        packed[own[j]] += pixel + words[j]


@loop
def unpack_ranks(packed: np.ndarray, table: np.ndarray) -> None:
    """Move the fields of (tiles, levels) `packed` into a (tiles, 3, levels) pair table."""
    field = uint64(_NEIGHBOURS_PER_WORD)
    for tile in range(packed.shape[0]):
        words, pixels, step, bend = packed[tile], table[tile, 0], table[tile, 1], table[tile, 2]
        for j in range(uint64(words.size)):
            as_lower = np.int64((words[j] >> uint64(_FIELD)) & field)
            as_higher = np.int64(words[j] & field)
            pixels[j] += np.int64(words[j] >> uint64(2 * _FIELD))
            step[j] += as_lower - as_higher
            bend[j] += as_lower + as_higher
            words[j] = 0


@loop
def count_deep_pairs(
    index: np.ndarray,
    valid: np.ndarray | None,
    row_tile: np.ndarray,
    row_counts: np.ndarray,
    partners: np.ndarray,
    shifts: np.ndarray,
    spans: np.ndarray,
    ranks: np.ndarray,
    keys: np.ndarray,
    both: np.ndarray,
    packed: np.ndarray,
    sums: np.ndarray,
    table: np.ndarray,
    load: int,
) -> int:
    """Count with one packed add at each pixel's level, and one increment at each pair's sum.

    The first half of `shifts` looks forward and the second back. `load` is the number of
    pixels in `packed`, before and, as returned, after.
    """
    capacity = min(_PIXELS_PER_WORD, _NEIGHBOURS_PER_WORD // max(shifts.size, 1))
    for row in range(index.shape[0]):
        for s in range(spans.shape[0]):
            tile, start, stop = row_tile[row] + spans[s, 0], spans[s, 1], spans[s, 2]
            reach_start, reach_stop, core_start, core_stop = (
                spans[s, 3],
                spans[s, 4],
                spans[s, 5],
                spans[s, 6],
            )
            in_core = core_start <= start < core_stop
            if load + stop - start > capacity:
                unpack_ranks(packed, table)
                load = 0
            load += stop - start
            for j in range(uint64(stop - start)):
                ranks[j] = 0
            for k in range(shifts.size):
                partner, shift, forward = partners[row, k], shifts[k], 2 * k < shifts.size
                # A pair belongs to the block that has its first pixel in the core.
                first = max(start, (reach_start if forward else core_start) - shift)
                last = min(stop, (reach_stop if forward else core_stop) - shift)
                if partner < 0 or first >= last or (forward and not in_core):
                    continue
                own, other = index[row][first:], index[partner][first + shift :]
                line = ranks[first - start : last - start]
                if valid is None:
                    _rank_line(own, other, None, forward, line)
                    if forward:
                        _sum_line(own, other, None, keys[: line.size], sums[tile])
                else:
                    own_valid, other_valid = valid[row][first:], valid[partner][first + shift :]
                    for j in range(uint64(line.size)):
                        both[j] = (own_valid[j] != 0) & (other_valid[j] != 0)
                    _rank_line(own, other, both, forward, line)
                    if forward:
                        _sum_line(own, other, both, keys[: line.size], sums[tile])
            counted = in_core and row_counts[row]
            _scatter_ranks(packed[tile], index[row][start:stop], ranks, keys, counted)
            if valid is not None and counted:
                table[tile, 0, 0] -= _count_invalid(valid[row][start:stop])
    return load
