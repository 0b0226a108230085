"""The kernels that filter by symmetric taps. Each works on one patch, on one thread."""

from collections.abc import Sequence
from functools import partial

import numpy as np
from numba import float32, int32, int64

from ..._base import arrays
from ..._base.blocks import Box
from . import jit
from .intrinsics import (
    Pointer,
    ahead,
    as_item,
    no_overlap,
    nonzero_bits,
    pointer,
    trailing_zeros,
    widest_vectors,
)
from .jit import contracting_helper, helper, loop
from .planes import Walk, apply_separably, make_output, narrow_walk
from .row_loops import Strip, fill_margins
from .windows import strip_at

_HEADROOM = 8  # floats that are nearer than this factor to overflow are scaled down by it
_WHOLE = np.empty(0, np.int32)
_ROUNDING = 2.0**-24  # of float32


def window_filter(
    block: np.ndarray, taps: Sequence[np.ndarray], border: str, core: Box
) -> np.ndarray:
    """Return the core filtered by some symmetric taps along each axis, in floats."""
    block = arrays.to_native(block)
    size = [len(weights) for weights in taps]
    if block.dtype.kind != "f" and block.itemsize > 2:
        block = block.astype(np.float64)
    if block.dtype.kind == "f":
        safe = np.finfo(block.dtype).max / _HEADROOM
        if safe < _largest_magnitude(block) < np.inf:
            return window_filter(block / _HEADROOM, taps, border, core) * _HEADROOM
    return apply_separably(block, size, border, core, partial(_filter_planes, taps))


def compare_filter(
    block: np.ndarray, taps: Sequence[np.ndarray], border: str, core: Box, shift: float
) -> np.ndarray:
    """Return which pixels of the core are above their filtered value plus a shift."""
    block = arrays.to_native(block)
    if block.itemsize > 2 or _is_across_planes(block, taps):
        return block[core] > window_filter(block, taps, border, core) + shift
    return _filter_and_decide(block, taps, border, core, float(shift))


def rounded_filter(
    block: np.ndarray, taps: Sequence[np.ndarray], border: str, core: Box
) -> np.ndarray:
    """Return the core filtered, and rounded to the block's own dtype."""
    block = arrays.to_native(block)
    if block.itemsize > 2 or _is_across_planes(block, taps):
        return arrays.round_to_dtype(window_filter(block, taps, border, core), block)
    return _filter_and_decide(block, taps, border, core, None)


def _earlier_axes(block: np.ndarray, taps: Sequence[np.ndarray]) -> list[int]:
    """Return the axes along which the planes are stacked."""
    return [k for k, length in enumerate(block.shape) if max(length, len(taps[k])) > 1][:-2]


def _is_across_planes(block: np.ndarray, taps: Sequence[np.ndarray]) -> bool:
    """Test whether the taps reach from one plane into another."""
    return any(len(taps[axis]) > 1 for axis in _earlier_axes(block, taps))


def _filter_and_decide(
    block: np.ndarray, taps: Sequence[np.ndarray], border: str, core: Box, shift: float | None
) -> np.ndarray:
    """Compare small integers with their filtered values, or with no shift round those."""
    earlier = _earlier_axes(block, taps)
    size = [len(weights) for weights in taps]
    # Each addition rounds a sum that is no larger than the largest pixel, once for each pair of
    # taps. The weights, the differences and the last steps add fewer than 32 such roundings.
    roundings = sum(width // 2 for width in size) + 32
    if shift is None and block.itemsize > 1:  # float32 would seldom be sure how that rounds
        margin = np.inf
    else:
        margin = roundings * _ROUNDING * (_largest_magnitude(block) + abs(shift or 0))

    # Along the axes that stack the planes, only the core is needed.
    own = tuple(side if axis in earlier else slice(None) for axis, side in enumerate(core))
    core = tuple(slice(0, s.stop - s.start) if k in earlier else s for k, s in enumerate(core))
    return apply_separably(
        block[own], size, border, core, partial(_compare_planes, taps, shift, margin)
    )


def _largest_magnitude(block: np.ndarray) -> float:
    """Return the greatest absolute value of a block."""
    return max(float(block.max()), -float(block.min()))


def _filter_planes(
    taps: Sequence[np.ndarray], planes: np.ndarray, walk: Walk, axes: tuple[int, int]
) -> np.ndarray:
    """Filter some planes, whose two axes are these of the block."""
    dtype = np.float32 if planes.dtype == np.float32 else np.float64
    like = np.empty(0, dtype) if planes.dtype.kind == "f" else _WHOLE
    out = make_output(planes, walk, dtype)
    walk = narrow_walk(walk, planes.itemsize)
    weights = _taps_outward(taps, axes).astype(dtype)
    filter_planes(planes, weights, like, walk, _make_lines(walk, dtype), out)
    return out


def _compare_planes(
    taps: Sequence[np.ndarray],
    shift: float | None,
    margin: float,
    planes: np.ndarray,
    walk: Walk,
    axes: tuple[int, int],
) -> np.ndarray:
    """Filter some planes and decide on each pixel, in float32 wherever that is sure."""
    walk = narrow_walk(walk, planes.itemsize)
    out = make_output(planes, walk, None if shift is None else bool)
    weights = _taps_outward(taps, axes)
    both = weights.astype(np.float32), weights
    scratch = (
        _make_lines(walk, np.float32),
        _make_lines(walk, np.float64),
        jit.make_rows(2, walk.step, bool),
    )
    decide_planes(planes, both, _WHOLE, walk, shift, margin, scratch, out)
    return out


def _taps_outward(taps: Sequence[np.ndarray], axes: tuple[int, int]) -> np.ndarray:
    """Return the taps of two axes as the loops take them: from the centre outward."""
    halves = [np.ones(1) if axis < 0 else taps[axis][len(taps[axis]) // 2 :] for axis in axes]
    zeros = np.zeros(TAPS_AT_ONCE - 1)
    return np.concatenate([halves[0], zeros, halves[1], zeros])


def _make_lines(walk: Walk, dtype: type) -> np.ndarray:
    """Return three scratch lines, with room for a window and a group of taps."""
    return jit.make_rows(3, walk.step + walk.width + TAPS_AT_ONCE, dtype)


# The compiled loops that filter planes by symmetric taps.
#
# They weigh the differences from the centre, so that what is flat stays exactly so.


# Pairs of taps that one pass takes: as many as leave their weights, and their rows, in registers.
_DOWN_AT_ONCE = 4
TAPS_AT_ONCE = 12
_FEW_TAPS = 8
_FLAT_ROWS = 8  # where nearly all pixels tie, float32 is tried again on one row in so many


@contracting_helper
def _filter_down(
    pixels: Pointer,
    rows: Pointer,
    stride: int,
    radius: int,
    taps: Pointer,
    like: np.ndarray,
    count: int,
    out: Pointer,
) -> None:
    """Filter the columns around the middle of some `rows`. Differences have the dtype of `like`."""
    widest_vectors()
    no_overlap()
    centre = ahead(pixels, rows[radius] * stride)
    for j in range(count):
        out[j] = centre[j]
    for first in range(1, radius + 1, _DOWN_AT_ONCE):
        for j in range(count):
            total = out[j]
            for k in range(_DOWN_AT_ONCE):
                reach = first + k if first + k < radius else radius  # beyond it, taps are 0
                low = rows[radius - reach] * stride
                high = rows[radius + reach] * stride
                change = pixels[low + j] + pixels[high + j] - (centre[j] + centre[j])
                total += taps[first + k] * as_item(out, as_item(like, change))
            out[j] = total


@contracting_helper
def _filter_across(centre: Pointer, radius: int, taps: Pointer, count: int, out: Pointer) -> None:
    """Filter a line, which has room for a group of taps beyond each end."""
    widest_vectors()
    no_overlap()
    if radius <= _FEW_TAPS:  # as in most smoothing, which then needs one short pass
        for j in range(count):
            total = centre[j]
            twice = centre[j] + centre[j]
            for k in range(1, _FEW_TAPS + 1):
                total += taps[k] * (centre[j - k] + centre[j + k] - twice)
            out[j] = total
        return
    for j in range(count):
        out[j] = centre[j]
    for first in range(1, radius + 1, TAPS_AT_ONCE):
        low = ahead(centre, -first)
        high = ahead(centre, first)
        for j in range(count):
            total = out[j]
            twice = centre[j] + centre[j]
            for k in range(TAPS_AT_ONCE):
                total += taps[first + k] * (low[j - k] + high[j + k] - twice)
            out[j] = total


@helper
def _filter_row(
    plane: Pointer,
    strip: Strip,
    y: int,
    taps: Pointer,
    like: np.ndarray,
    line: Pointer,
    out: Pointer,
) -> None:
    """Filter down and then across, while the row is in the cache."""
    first = strip.first
    stop = strip.stop
    radius = strip.width // 2
    pixels = ahead(plane, strip.start + first)
    rows = ahead(strip.rows, y)
    _filter_down(
        pixels, rows, strip.stride, strip.height // 2, taps, like, stop - first, ahead(line, first)
    )
    fill_margins(line, strip)
    later_taps = ahead(taps, strip.height // 2 + TAPS_AT_ONCE)
    _filter_across(ahead(line, radius), radius, later_taps, strip.breadth, out)


@loop
def filter_planes(
    planes: np.ndarray,
    taps: np.ndarray,
    like: np.ndarray,
    walk: Walk,
    scratch: np.ndarray,
    out: np.ndarray,
) -> None:
    """Filter each plane. The taps run from the centre outward, down and then across.

    Each half ends in zeros, to a length of its radius and `TAPS_AT_ONCE`.
    """
    widest_vectors()
    weights = pointer(taps, (0,))
    line = pointer(scratch, (1,))
    for plane in range(len(out)):
        for left in range(0, out.shape[2], walk.step):
            strip = strip_at(walk, left, walk.step, planes.shape[2], scratch.shape[1])
            for y in range(strip.length):
                result = pointer(out, (plane, y, left))
                _filter_row(pointer(planes, (plane,)), strip, y, weights, like, line, result)


@helper
def _decide_pixel(pixel: float, filtered: float, shift: float | None, like: Pointer) -> tuple:
    """Return a pixel's result, and how far its filtered value lies from another result."""
    if shift is None:
        nearest = np.rint(filtered)
        return int32(nearest), as_item(like, 0.5) - abs(filtered - nearest)
    gap = as_item(like, pixel) - (filtered + as_item(like, shift))
    return int32(gap > 0), abs(gap)


@helper
def _next_set(flags: Pointer, j: int) -> int:
    """Return the place of the next byte that is not 0. There must be one, and 64 bytes beyond."""
    while nonzero_bits(ahead(flags, j)) == 0:
        j += 64
    return j + int64(trailing_zeros(nonzero_bits(ahead(flags, j))))


@loop
def decide_planes(
    planes: np.ndarray,
    taps: tuple[np.ndarray, np.ndarray],
    like: np.ndarray,
    walk: Walk,
    shift: float | None,
    margin: float,
    scratch: tuple[np.ndarray, np.ndarray, np.ndarray],
    out: np.ndarray,
) -> None:
    """Mark the pixels above their filtered value and a shift, as `filter_planes` would have it.

    With no shift, round the filtered values. The taps and the scratch come in float32 and float64.
    The first decides unless it is within a `margin` of a tie.
    """
    widest_vectors()
    rough_taps = pointer(taps[0], (0,))
    rough_line = pointer(scratch[0], (1,))
    rough = pointer(scratch[0], (2,))
    fine_taps = pointer(taps[1], (0,))
    fine_line = pointer(scratch[1], (1,))
    fine = pointer(scratch[1], (2,))
    is_doubtful = pointer(scratch[2], (0,))
    for plane in range(len(out)):
        pixels = pointer(planes, (plane,))
        for left in range(0, out.shape[2], walk.step):
            strip = strip_at(walk, left, walk.step, planes.shape[2], 0)
            is_flat = margin == np.inf
            for y in range(strip.length):
                row = strip.rows[y + strip.height // 2]
                column = strip.start + strip.width // 2
                own = pointer(planes, (plane, row, column))
                result = pointer(out, (plane, y, left))
                doubts = int32(0)
                if not is_flat or (y % _FLAT_ROWS == 0 and margin < np.inf):
                    _filter_row(pixels, strip, y, rough_taps, like, rough_line, rough)
                    for j in range(strip.breadth):
                        result[j], gap = _decide_pixel(own[j], rough[j], shift, rough)
                        is_doubtful[j] = gap <= float32(margin)
                        doubts = int32(doubts + int32(gap <= float32(margin)))
                    is_flat = doubts * strip.width > strip.breadth  # all at once is then quicker

                # Decide again in float64: the whole row, or each pixel that is in doubt.
                j = 0
                for _ in range(1 if is_flat else doubts):
                    j, count = (0, strip.breadth) if is_flat else (_next_set(is_doubtful, j), 1)
                    part = strip_at(walk, left + j, count, strip.stride, 0)
                    _filter_row(pixels, part, y, fine_taps, like, fine_line, fine)
                    for k in range(count):
                        result[j + k] = _decide_pixel(own[j + k], fine[k], shift, fine)[0]
                    j += 1
