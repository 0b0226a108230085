"""The compiled loops that smooth, reduce and survey heights.

A block is taken as lines along its last axis. A `Blend` says which lines make each line of the
result, so one loop serves any number of axes. If `gaps` is None, no code for them is compiled.
Otherwise a height is added together with a 1 that counts it, in one word. The sums of a line go
into the second row of the scratch, which leaves room before them.
"""

from typing import NamedTuple

import numpy as np
from numba import float32, float64, int16, int32, int64, uint32

from .._records_edges_part import BAND, GAP
from .intrinsics import Pointer, ahead, no_overlap, pointer, widest_vectors
from .jit import helper, loop, reordering_helper

COUNT_BITS = 24
_COUNTS = 2**COUNT_BITS - 1


class Blend(NamedTuple):
    """Which lines make each line of a result."""

    sources: Pointer  # so many for each, one after the other
    weights: Pointer
    lines: int
    margin: int  # how far the sums are continued beyond each end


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
def _weighted_line(
    lines: Pointer, length: int, blend: Blend, own: Pointer, place: int
) -> tuple[Pointer, int]:
    """Return one of a result's lines and its weight, which is 0 if there are no more."""
    if place >= blend.lines:
        return lines, int16(0)
    return ahead(lines, own[place] * length), int16(blend.weights[place])


@helper
def _add_lines(
    lines: Pointer, length: int, blend: Blend, k: int, gaps: bool | None, sums: Pointer
) -> None:
    """Add up the lines that make the kth, by their weights, and repeat the ends."""
    widest_vectors()
    no_overlap()
    own = ahead(blend.sources, k * blend.lines)
    for place in range(0, blend.lines, 3):  # three in each pass
        a, weight_a = _weighted_line(lines, length, blend, own, place)
        b, weight_b = _weighted_line(lines, length, blend, own, place + 1)
        c, weight_c = _weighted_line(lines, length, blend, own, place + 2)
        for j in range(length):
            word = _word(a[j], gaps) * weight_a + _word(b[j], gaps) * weight_b
            word += _word(c[j], gaps) * weight_c
            sums[j] = sums[j] + word if place else word
    for j in range(blend.margin):
        sums[-1 - j], sums[length + j] = sums[0], sums[length - 1]


@loop
def smooth_lines(
    lines: np.ndarray,
    sources: np.ndarray,
    weights: np.ndarray,
    step: int,
    bits: int,
    gaps: bool | None,
    scratch: np.ndarray,
    out: np.ndarray,
) -> None:
    """Smooth by weights that add up to ``2**bits``. Along a line, neighbours are a `step` away."""
    widest_vectors()
    blend = Blend(pointer(sources, (0,)), pointer(weights, (0,)), sources.shape[1], 1)
    sums, length, bits = pointer(scratch, (1,)), lines.shape[1], bits & 15
    for k in range(len(out)):
        _add_lines(pointer(lines, (0,)), length, blend, k, gaps, sums)
        own, result = pointer(lines, (k,)), pointer(out, (k,))
        for j in range(length):
            total = sums[j - step] + 2 * sums[j] + sums[j + step]
            result[j] = uint32(total + (1 << bits >> 1)) >> bits
            if gaps is not None:
                result[j] = GAP if own[j] == GAP else _mean_of(total)


@loop
def mean_of_blocks(
    lines: np.ndarray,
    sources: np.ndarray,
    weights: np.ndarray,
    factor: int,
    gaps: bool | None,
    scratch: np.ndarray,
    out: np.ndarray,
) -> None:
    """Write the rounded mean of each block, which is `factor` wide."""
    widest_vectors()
    blend = Blend(pointer(sources, (0,)), pointer(weights, (0,)), sources.shape[1], factor)
    sums, totals, count = pointer(scratch, (1,)), pointer(scratch, (2,)), blend.lines * factor
    share, rounding = 1 / count, count // 2 + 0.5  # the half keeps a whole quotient from slipping
    for k in range(len(out)):
        _add_lines(pointer(lines, (0,)), lines.shape[1], blend, k, gaps, sums)
        result = pointer(out, (k,))
        if factor == 2:  # the common case, which runs in vectors
            for j in range(out.shape[1]):
                totals[j] = sums[2 * j] + sums[2 * j + 1]
        else:
            for offset in range(factor):
                for j in range(out.shape[1]):
                    totals[j] = sums[j * factor + offset] + (totals[j] if offset else 0)
        for j in range(out.shape[1]):
            result[j] = int32((float64(totals[j]) + rounding) * share)
            if gaps is not None:
                result[j] = _mean_of(totals[j])


@loop
def greatest_of_blocks(
    lines: np.ndarray,
    sources: np.ndarray,
    factor: int,
    flip: int,
    scratch: np.ndarray,
    out: np.ndarray,
) -> None:
    """Write the item of each block that is greatest once its bits are flipped by `flip`."""
    widest_vectors()
    most, length, flip = pointer(scratch, (0,)), lines.shape[1], int16(flip)
    for k in range(len(out)):
        own, result = pointer(sources, (k,)), pointer(out, (k,))
        for place in range(sources.shape[1]):
            line = pointer(lines, (own[place],))
            for j in range(length):
                item = int16(line[j] ^ flip)
                most[j] = max(most[j], item) if place else item
        for j in range(factor):
            most[length + j] = most[length - 1]
        if factor == 4:  # the common case, which runs in vectors
            for j in range(out.shape[1]):
                first = max(most[4 * j], most[4 * j + 1])
                result[j] = max(first, max(most[4 * j + 2], most[4 * j + 3])) ^ flip
        else:
            for j in range(out.shape[1]):
                greatest = most[j * factor]
                for offset in range(1, factor):
                    greatest = max(greatest, most[j * factor + offset])
                result[j] = greatest ^ flip


@reordering_helper
def _moments_of_band(
    band: Pointer, own: Pointer, taper: Pointer, count: int, gaps: bool | None, out: Pointer
) -> None:
    widest_vectors()
    skew = energy = counted = tapered_skew = tapered_energy = tapered_counted = 0.0
    for j in range(count):
        term = float64(band[j] * abs(band[j]))
        skew += term
        energy += abs(term)
        tapered_skew += term * taper[j]
        tapered_energy += abs(term) * taper[j]
        if gaps is not None:
            counted += 1.0 if own[j] != GAP else 0.0
            tapered_counted += taper[j] if own[j] != GAP else 0.0
    out[0], out[1], out[2] = skew, energy, counted
    out[3], out[4], out[5] = tapered_skew, tapered_energy, tapered_counted


@loop
def band_of_lines(
    lines: np.ndarray,
    sources: np.ndarray,
    weights: np.ndarray,
    step: int,
    left: int,
    taper: np.ndarray,
    gaps: bool | None,
    scratch: np.ndarray,
    bands: np.ndarray,
    out: np.ndarray,
) -> None:
    """Write each line's plain and tapered sums. Those of 1 are left at 0 if there are no gaps."""
    widest_vectors()
    blend = Blend(pointer(sources, (0,)), pointer(weights, (0,)), sources.shape[1], BAND // 2)
    sums, band = pointer(scratch, (1,)), pointer(bands, (0,))
    share, window = float32(1 / (blend.lines * BAND)), ahead(sums, left - BAND // 2 * step)
    for k in range(len(out)):
        _add_lines(pointer(lines, (0,)), lines.shape[1], blend, k, gaps, sums)
        own = pointer(lines, (blend.sources[k * blend.lines + blend.lines // 2], left))
        for j in range(taper.size):
            total = 0
            for place in range(BAND):
                total += window[j + place * step]
            band[j] = float32(own[j]) - float32(int32(total)) * share
            if gaps is not None:
                mean = float32(total >> COUNT_BITS) / float32(total & _COUNTS)
                band[j] = float32(0) if own[j] == GAP else float32(own[j]) - mean
        _moments_of_band(band, own, pointer(taper, (0,)), taper.size, gaps, pointer(out, (k,)))
