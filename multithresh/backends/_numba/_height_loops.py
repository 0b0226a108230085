"""The compiled loops that smooth, reduce and survey heights.

A block is taken as lines along its last axis. A table says which lines make each line of the
result, so one loop serves any number of axes. If `gaps` is None, no code for them is compiled.
Otherwise a height is added together with a 1 that counts it, in one word.
"""

from __future__ import annotations

import numpy as np
from numba import float32, float64, int32, int64, uint64

from ..._base._edges import BAND, GAP
from ._intrinsics import as_item, widest_vectors
from ._jit import helper, loop, reordering_helper

COUNT_BITS = 24
_COUNTS = 2**COUNT_BITS - 1


@helper
def _word(height: int, gaps: bool | None) -> int:
    if gaps is None:
        return int64(height)
    return (int64(height) << COUNT_BITS) + 1 if height != GAP else 0


@helper
def _mean_of(word: int) -> int:
    total, count = word >> COUNT_BITS, word & _COUNTS
    return int32(float64(total + count // 2) / float64(count)) if count else int32(GAP)


@helper
def _add_lines(
    lines: np.ndarray,
    sources: np.ndarray,
    shifts: np.ndarray,
    gaps: bool | None,
    margin: int,
    sums: np.ndarray,
) -> None:
    """Add up lines, each times a power of two. The margins of `sums` repeat its ends."""
    widest_vectors()
    inside = sums[margin : margin + lines.shape[1]]
    for k in range(sources.size):
        line, shift = lines[sources[k]], shifts[k] & 15
        if k == 0:
            for j in range(uint64(inside.size)):
                inside[j] = _word(line[j], gaps) << shift
        else:
            for j in range(uint64(inside.size)):
                inside[j] += _word(line[j], gaps) << shift
    repeat_ends(sums, margin, inside.size)


@helper
def repeat_ends(row: np.ndarray, start: int, length: int) -> None:
    """Fill a row before and after a stretch with the stretch's first and last item."""
    widest_vectors()
    first, last, after = row[start], row[start + length - 1], row[start + length :]
    for j in range(uint64(start)):
        row[j] = first
    for j in range(uint64(after.size)):
        after[j] = last


@loop
def smooth_lines(
    lines: np.ndarray,
    sources: np.ndarray,
    shifts: np.ndarray,
    step: int,
    bits: int,
    gaps: bool | None,
    margin: int,
    sums: np.ndarray,
    out: np.ndarray,
) -> None:
    """Smooth by weights that add up to ``2**bits``. Along a line, neighbours are a `step` away."""
    widest_vectors()
    before, centre, after = sums[margin - step :], sums[margin:], sums[margin + step :]
    bits &= 15
    for k in range(len(out)):
        _add_lines(lines, sources[k], shifts, gaps, margin, sums)
        own, result = lines[k], out[k]
        for j in range(uint64(result.size)):
            total = before[j] + 2 * centre[j] + after[j]
            if gaps is None:
                result[j] = int32(total + (1 << bits >> 1)) >> bits
            else:
                result[j] = GAP if own[j] == GAP else _mean_of(total)


@loop
def mean_of_blocks(
    lines: np.ndarray,
    sources: np.ndarray,
    shifts: np.ndarray,
    factor: int,
    gaps: bool | None,
    sums: np.ndarray,
    totals: np.ndarray,
    out: np.ndarray,
) -> None:
    """Write the rounded mean of each block, which is `factor` wide."""
    widest_vectors()
    count = sources.shape[1] * factor
    share, rounding = 1 / count, count // 2 + 0.5  # the half keeps a whole quotient from slipping
    for k in range(len(out)):
        _add_lines(lines, sources[k], shifts, gaps, 0, sums)
        result = out[k]
        if factor == 2:  # the common case, which runs in vectors
            for j in range(uint64(result.size)):
                totals[j] = sums[uint64(2) * j] + sums[uint64(2) * j + uint64(1)]
        else:
            for j in range(uint64(result.size)):
                totals[j] = sums[j * uint64(factor)]
            for offset in range(1, factor):
                for j in range(uint64(result.size)):
                    totals[j] += sums[j * uint64(factor) + uint64(offset)]
        for j in range(uint64(result.size)):
            if gaps is None:
                result[j] = int32((float64(totals[j]) + rounding) * share)
            else:
                result[j] = _mean_of(totals[j])


@loop
def greatest_of_blocks(
    lines: np.ndarray,
    sources: np.ndarray,
    factor: int,
    flip: int,
    most: np.ndarray,
    out: np.ndarray,
) -> None:
    """Write the item of each block that is greatest once its bits are flipped by `flip`."""
    widest_vectors()
    flip, inside = as_item(most, flip), most[: lines.shape[1]]
    for k in range(len(out)):
        line, result = lines[sources[k, 0]], out[k]
        for j in range(uint64(inside.size)):
            inside[j] = line[j] ^ flip
        for source in sources[k, 1:]:
            line = lines[source]
            for j in range(uint64(inside.size)):
                inside[j] = max(inside[j], as_item(most, line[j] ^ flip))
        repeat_ends(most, 0, inside.size)
        if factor == 4:  # the common case, which runs in vectors
            for j in range(uint64(result.size)):
                at = uint64(4) * j
                first = max(most[at], most[at + uint64(1)])
                result[j] = max(first, max(most[at + uint64(2)], most[at + uint64(3)])) ^ flip
        else:
            for j in range(result.size):
                greatest = most[uint64(j * factor)]
                for offset in range(1, factor):
                    greatest = max(greatest, most[uint64(j * factor + offset)])
                result[j] = greatest ^ flip


@reordering_helper
def _moments_of_band(band: np.ndarray, own: np.ndarray, taper: np.ndarray) -> tuple[float, ...]:
    widest_vectors()
    skew = energy = count = tapered_skew = tapered_energy = tapered_count = 0.0
    for j in range(uint64(taper.size)):
        term, is_counted = float64(band[j] * abs(band[j])), own[j] != GAP
        skew += term
        energy += abs(term)
        count += 1.0 if is_counted else 0.0
        tapered_skew += term * taper[j]
        tapered_energy += abs(term) * taper[j]
        tapered_count += taper[j] if is_counted else 0.0
    return skew, energy, count, tapered_skew, tapered_energy, tapered_count


@loop
def band_of_lines(
    lines: np.ndarray,
    sources: np.ndarray,
    shifts: np.ndarray,
    step: int,
    left: int,
    taper: np.ndarray,
    gaps: bool | None,
    margin: int,
    sums: np.ndarray,
    band: np.ndarray,
    out: np.ndarray,
) -> None:
    """Write each line's plain and tapered sums. Its own pixels are the middle of its sources."""
    widest_vectors()
    share = float32(1 / (sources.shape[1] * BAND))
    window, stride = sums[margin + left - BAND // 2 * step :], uint64(step)
    for k in range(len(out)):
        _add_lines(lines, sources[k], shifts, gaps, margin, sums)
        own = lines[sources[k, sources.shape[1] // 2]][left:]
        for j in range(uint64(taper.size)):
            total = 0
            for place in range(uint64(BAND)):
                total += window[j + place * stride]
            if gaps is None:
                band[j] = float32(own[j]) - float32(int32(total)) * share
            else:
                mean = float32(total >> COUNT_BITS) / float32(total & _COUNTS)
                band[j] = float32(0) if own[j] == GAP else float32(own[j]) - mean
        for place, found in enumerate(_moments_of_band(band, own, taper)):
            out[k, place] = found
