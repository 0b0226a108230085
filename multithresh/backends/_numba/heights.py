"""The kernels that work on heights. Each works on one patch, on one thread."""

import functools
import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from numba import float32, float64, int16, int32, int64, uint32

from ..._base import arrays, blocks
from ..._base.array_types import AnyArray
from ..._base.blocks import Box, ceil_div
from .._portable import heights as portable
from .._records import BAND, GAP, TOP
from . import jit
from .intrinsics import Pointer, ahead, no_overlap, pointer, widest_vectors
from .jit import helper, loop, reordering_helper
from .planes import list_covered

_MOST_AXES = 4  # with more, a pixel has so many neighbours that a pass for each axis is quicker


def block_reduce(heights: np.ndarray, factors: Sequence[int], how: str, has_gaps: bool) -> AnyArray:
    """Return the mean, the minimum or the maximum of each block of heights."""
    if math.prod(factors) >= 2**COUNT_BITS:
        return portable.block_reduce(heights, factors, how, has_gaps)
    shape = [
        ceil_div(length, factor) for length, factor in zip(heights.shape, factors, strict=True)
    ]
    lines, last = as_lines(heights, [factor > 1 for factor in factors])
    out = np.empty(shape, np.int16)
    factor = factors[last]
    results = out.reshape(-1, shape[last])
    table = _lines_of_blocks(heights.shape[:last], tuple(factors[:last]))
    if how == "mean":
        dtype = np.int64 if has_gaps else sum_type(math.prod(factors))
        scratch = jit.make_rows(3, lines.shape[1] + factor, dtype)
        weights = np.ones(table.shape[1], np.intp)
        mean_of_blocks(lines, table, weights, factor, has_gaps or None, scratch, results)
    else:
        # Flipping all bits but the sign turns the heights over, and leaves a gap below them.
        most = jit.make_rows(1, lines.shape[1] + factor, np.int16)
        greatest_of_blocks(lines, table, factor, TOP if how == "min" else 0, most, results)
    return out


def smooth(heights: np.ndarray, axes: Sequence[bool], has_gaps: bool) -> AnyArray:
    """Return the heights under [1 2 1] / 4 along some axes."""
    if sum(axes) > _MOST_AXES:
        return portable.smooth(heights, axes, has_gaps)
    lines, last = as_lines(heights, axes)
    shape = heights.shape[:last]
    out = np.empty_like(lines)
    table = _lines_around(_ends(blocks.whole_box(shape)), shape, tuple(axes[:last]), 1)
    weights = _smoothing_weights(sum(axes[:last]))
    sums = jit.make_rows(2, lines.shape[1] + 1, np.int64 if has_gaps else np.int32)
    step = int(axes[last])
    bits = 2 * sum(axes[:last]) + 2
    smooth_lines(lines, table, weights, step, bits, has_gaps or None, sums, out)
    return out.reshape(heights.shape)


@functools.cache
def _smoothing_weights(axes: int) -> np.ndarray:
    """Return the weights of the lines around a line, for so many axes across it."""
    return functools.reduce(np.kron, [[1, 2, 1]] * axes, np.ones(1, np.intp))


def band_sums(
    heights: np.ndarray,
    axes: Sequence[bool],
    has_gaps: bool,
    core: Box,
    tapers: Sequence[np.ndarray],
) -> AnyArray:
    """Return each frame's sums of d·|d|, d² and 1 over its band d, plain and tapered."""
    if sum(axes) > _MOST_AXES:
        return portable.band_sums(heights, axes, has_gaps, core, tapers)
    lines, last = as_lines(heights, axes)
    table = _lines_around(_ends(core[:last]), heights.shape[:last], tuple(axes[:last]), BAND // 2)
    taper = np.array(tapers[last - 1], float)
    sums = jit.make_rows(2, lines.shape[1] + BAND, np.int64 if has_gaps else np.int32)
    band = jit.make_rows(1, taper.size, np.float32)
    out = np.empty((len(table), 6))
    equal = np.ones(table.shape[1], np.intp)
    step = int(axes[last])
    left = core[last].start
    band_of_lines(lines, table, equal, step, left, taper, has_gaps or None, sums, band, out)
    if not has_gaps:
        out[:, 2] = taper.size
        out[:, 5] = taper.sum()

    # The loop has tapered each line along itself, and the lines are now tapered across.
    others = [*tapers[: last - 1], *tapers[last:]]
    weights = functools.reduce(np.multiply.outer, others, np.ones(())).ravel()
    by_line = out.reshape(-1, weights.size, 2, 3)  # plain, and tapered
    by_line[:, :, 1] *= weights[:, None]
    return by_line.sum(axis=1).swapaxes(1, 2)


def sum_type(count: int) -> type:
    """Return a dtype that holds the sum of so many heights."""
    return np.int32 if TOP * count < 2**31 else np.int64


def as_lines(heights: np.ndarray, axes: Sequence[bool]) -> tuple[np.ndarray, int]:
    """Return a block as lines, and the axis that they run along: the last that matters."""
    last = heights.ndim - 1
    while last > 1 and not axes[last] and heights.shape[last] == 1:
        last -= 1
    return arrays.to_native(heights).reshape(-1, heights.shape[last]), last


def _ends(box: Box) -> tuple[tuple[int, int], ...]:
    """Return a box in a form that can be hashed."""
    return tuple((side.start, side.stop) for side in box)


@functools.lru_cache(maxsize=24)
def _lines_around(
    ends: tuple[tuple[int, int], ...], shape: tuple[int, ...], axes: tuple[bool, ...], reach: int
) -> np.ndarray:
    """Return, for each line of a box, the lines within reach of it along some axes."""
    steps = [np.arange(-reach, reach + 1) if is_long else np.zeros(1, np.intp) for is_long in axes]
    choices = [np.arange(*e)[:, None] + s for e, s in zip(ends, steps, strict=True)]
    return list_covered(choices, shape)


@functools.lru_cache(maxsize=24)
def _lines_of_blocks(shape: tuple[int, ...], factors: tuple[int, ...]) -> np.ndarray:
    """Return, for each line of blocks, the lines that it is made of."""
    sides = zip(shape, factors, strict=True)
    return list_covered([np.arange(0, n, f)[:, None] + np.arange(f) for n, f in sides], shape)


@functools.lru_cache(maxsize=24)
def lines_beside(shape: tuple[int, ...], axes: tuple[bool, ...]) -> np.ndarray:
    """Return the (lines, axes, 2) lines before and after each."""
    sides = np.empty((math.prod(shape), sum(axes), 2), np.intp)
    for k, axis in enumerate(np.flatnonzero(axes)):
        choices = [np.arange(length)[:, None] for length in shape]
        choices[axis] = choices[axis] + np.array([-1, 1])
        sides[:, k] = list_covered(choices, shape)
    return sides


# The compiled loops that smooth, reduce and survey heights.
#
# A block is taken as lines along its last axis. A `Blend` says which lines make each line of the
# result, so one loop serves any number of axes. If `gaps` is None, no code for them is compiled.
# Otherwise a height is added together with a 1 that counts it, in one word. The sums of a line go
# into the second row of the scratch, which leaves room before them.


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
    """Return a height to add up. With gaps, its low bits hold a 1 that counts it."""
    if gaps is None:
        return int64(height)
    return (int64(height) << COUNT_BITS) + 1 if height != GAP else 0


@helper
def _mean_of(word: int) -> int:
    """Return the rounded mean that a sum of words holds, or a gap if it has no height."""
    total = word >> COUNT_BITS
    count = word & _COUNTS
    if count:
        return int32(float64(total + count // 2) / float64(count))
    return int32(GAP)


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
        sums[-1 - j] = sums[0]
        sums[length + j] = sums[length - 1]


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
    sums = pointer(scratch, (1,))
    length = lines.shape[1]
    bits = bits & 15  # which tells the compiler that a shift stays within its lanes
    for k in range(len(out)):
        _add_lines(pointer(lines, (0,)), length, blend, k, gaps, sums)
        own = pointer(lines, (k,))
        result = pointer(out, (k,))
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
    sums = pointer(scratch, (1,))
    totals = pointer(scratch, (2,))
    count = blend.lines * factor
    share = 1 / count
    rounding = count // 2 + 0.5  # the half keeps a whole quotient from slipping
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
    most = pointer(scratch, (0,))
    length = lines.shape[1]
    flip = int16(flip)
    for k in range(len(out)):
        own = pointer(sources, (k,))
        result = pointer(out, (k,))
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
    """Write a line's sums of d·|d|, d² and 1, plain and then tapered."""
    widest_vectors()
    skew = 0.0
    energy = 0.0
    pixels = 0.0
    tapered_skew = 0.0
    tapered_energy = 0.0
    tapered_pixels = 0.0
    for j in range(count):
        term = float64(band[j] * abs(band[j]))
        skew += term
        energy += abs(term)
        tapered_skew += term * taper[j]
        tapered_energy += abs(term) * taper[j]
        if gaps is not None:
            pixels += 1.0 if own[j] != GAP else 0.0
            tapered_pixels += taper[j] if own[j] != GAP else 0.0
    out[0] = skew
    out[1] = energy
    out[2] = pixels
    out[3] = tapered_skew
    out[4] = tapered_energy
    out[5] = tapered_pixels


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
    sums = pointer(scratch, (1,))
    band = pointer(bands, (0,))
    share = float32(1 / (blend.lines * BAND))
    window = ahead(sums, left - BAND // 2 * step)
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
