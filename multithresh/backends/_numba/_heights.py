"""The kernels that work on heights. Each works on one patch, on one thread."""

from __future__ import annotations

import functools
import math
from collections.abc import Sequence

import numpy as np

from ..._base import _arrays, _blocks
from ..._base._blocks import Box
from ..._base._edges import BAND, TOP, EdgeRule
from ..._base._windows import sources
from .._portable import _heights as portable
from . import _scratch
from ._edge_loops import edge_lines, level_planes, sums_down
from ._height_loops import (
    COUNT_BITS,
    band_of_lines,
    greatest_of_blocks,
    mean_of_blocks,
    smooth_lines,
)

_MOST_AXES = 4  # with more, a pixel has so many neighbours that a pass for each axis is quicker
_SLABS = 4  # a volume is taken in so many parts, since its sums across planes take 16 bytes a voxel


def block_reduce(
    heights: np.ndarray, factors: Sequence[int], how: str, has_gaps: bool
) -> np.ndarray:
    """Return the rounded "mean", the "min" or the "max" of what counts in each block."""
    if math.prod(factors) >= 2**COUNT_BITS:
        return portable.block_reduce(heights, factors, how, has_gaps)
    shape = [-(-length // factor) for length, factor in zip(heights.shape, factors, strict=True)]
    lines, last = _as_lines(heights, [factor > 1 for factor in factors])
    out, factor = np.empty(shape, np.int16), factors[last]
    results = out.reshape(-1, shape[last])
    table = _lines_of_blocks(heights.shape[:last], tuple(factors[:last]))
    if how == "mean":
        dtype = np.int64 if has_gaps else _sum_type(math.prod(factors))
        sums, totals = _scratch.rows(2, factor * shape[last], dtype)
        shifts = np.zeros(table.shape[1], np.intp)
        mean_of_blocks(lines, table, shifts, factor, has_gaps or None, sums, totals, results)
    else:
        # Flipping all bits but the sign turns the heights over, and leaves a gap below them.
        (most,) = _scratch.rows(1, factor * shape[last], np.int16)
        greatest_of_blocks(lines, table, factor, TOP if how == "min" else 0, most, results)
    return out


def smooth(heights: np.ndarray, axes: Sequence[bool], has_gaps: bool) -> np.ndarray:
    """Return the rounded mean of what counts, weighted by [1 2 1] along each of `axes`."""
    if sum(axes) > _MOST_AXES:
        return portable.smooth(heights, axes, has_gaps)
    lines, last = _as_lines(heights, axes)
    shape, out, margin = heights.shape[:last], np.empty_like(lines), _scratch.margin(1)
    table = _lines_around(_ends(_blocks.whole_box(shape)), shape, tuple(axes[:last]), 1)
    shifts = np.zeros(1, np.intp)
    for _ in range(sum(axes[:last])):
        shifts = np.add.outer(shifts, [0, 1, 0]).ravel()
    (sums,) = _scratch.rows(1, margin + lines.shape[1] + 1, np.int64 if has_gaps else np.int32)
    weights = shifts, int(axes[last]), 2 * sum(axes[:last]) + 2
    smooth_lines(lines, table, *weights, has_gaps or None, margin, sums, out)
    return out.reshape(heights.shape)


def band_sums(
    heights: np.ndarray,
    axes: Sequence[bool],
    has_gaps: bool,
    core: Box,
    tapers: Sequence[np.ndarray],
) -> np.ndarray:
    """Return each frame's plain and tapered sums of d·|d|, d² and 1, as (frames, 3, 2)."""
    if sum(axes) > _MOST_AXES:
        return portable.band_sums(heights, axes, has_gaps, core, tapers)
    lines, last = _as_lines(heights, axes)
    table = _lines_around(_ends(core[:last]), heights.shape[:last], tuple(axes[:last]), BAND // 2)
    margin, taper = _scratch.margin(BAND), np.array(tapers[last - 1], float)
    (sums,) = _scratch.rows(1, margin + lines.shape[1] + BAND, np.int64 if has_gaps else np.int32)
    (band,), out = _scratch.rows(1, taper.size, np.float32), np.empty((len(table), 6))
    along_line = np.zeros(table.shape[1], np.intp), int(axes[last]), core[last].start, taper
    band_of_lines(lines, table, *along_line, has_gaps or None, margin, sums, band, out)

    others = [*tapers[: last - 1], *tapers[last:]]
    weights = functools.reduce(np.multiply.outer, others, np.ones(())).ravel()
    plain, tapered = np.split(out.reshape(-1, weights.size, 6), 2, axis=-1)
    plain, tapered = plain.sum(axis=1), (tapered * weights[:, None]).sum(axis=1)
    return np.stack([plain, tapered], axis=-1)


def edge_level(
    heights: np.ndarray, floors: np.ndarray, rule: EdgeRule, has_gaps: bool, core: Box
) -> np.ndarray:
    """Return the float32 level of the edges around each pixel of the core."""
    lines, last = _as_lines(heights, rule.axes)
    shape, floors = heights.shape[: last + 1], np.broadcast_to(floors, len(heights))
    found = np.empty_like(lines), np.empty(lines.shape, np.uint8)
    scratch = np.empty(shape[last] + 2, np.int16), np.empty(shape[last], np.float32)
    sides, step = _lines_beside(shape[:last], rule.axes[:last]), int(rule.axes[last])
    edge_lines(lines, sides, step, np.float32(floors**2), has_gaps or None, *scratch, *found)

    edges = [array.reshape(shape) for array in found]
    out = np.empty(_blocks.box_shape(core[: last + 1]), np.float32)
    guesses = (rule.first_guess * floors[core[0]] * rule.priors[0]).astype(np.float32)
    earlier = [axis for axis in range(last - 1) if rule.axes[axis]]
    if not earlier:
        planes = [array[core[: last - 1]] for array in edges]
        _spread(planes, planes, rule, core[: last + 1], guesses, out)
        return out.reshape(_blocks.box_shape(core))
    axis = earlier[0]
    for side in _blocks.split(core[axis], min(_SLABS, out.shape[axis])):
        slab = *core[:axis], side, *core[axis + 1 : last + 1]
        wide, near = zip(*(_across_planes(array, rule, slab) for array in edges), strict=True)
        levels = np.empty(_blocks.box_shape(slab), np.float32)
        _spread(wide, near, rule, slab, guesses, levels)
        del wide, near  # before the next are made
        out[_blocks.within(slab, core[: last + 1])] = levels
    return out.reshape(_blocks.box_shape(core))


def _across_planes(values: np.ndarray, rule: EdgeRule, core: Box) -> tuple[np.ndarray, np.ndarray]:
    """Return the wide and the near sums along all axes but the last two."""
    planes = len(core) - 2
    wide = near = values
    dtype = _sum_type(max(math.prod(rule.wide[:planes]), math.prod(rule.near[:planes]) ** 2))
    for axis, side in enumerate(core[:planes]):
        wide = _sums_along(wide, axis, side, rule.wide[axis] // 2, False, dtype)
        near = _sums_along(near, axis, side, rule.near[axis] - 1, True, dtype)
    return wide, near


def _sums_along(
    values: np.ndarray, axis: int, side: slice, reach: int, is_twice: bool, dtype: type
) -> np.ndarray:
    before, (length, *after) = values.shape[:axis], values.shape[axis:]
    if reach == 0:
        return values[(slice(None),) * axis + (side,)]
    planes = np.ascontiguousarray(values).reshape(-1, length, math.prod(after))
    rows = sources(length, side.start - reach, side.stop + reach, "nearest")
    out = np.empty((len(planes), side.stop - side.start, planes.shape[2]), dtype)
    zeros = np.zeros(planes.shape[2], values.dtype)
    scratch: np.ndarray = np.empty((2, planes.shape[2]), dtype)
    sums_down(planes, rows, is_twice, zeros, scratch, out)
    return out.reshape(*before, -1, *after)


def _spread(
    wide: Sequence[np.ndarray],
    near: Sequence[np.ndarray],
    rule: EdgeRule,
    core: Box,
    guesses: np.ndarray,
    out: np.ndarray,
) -> None:
    """Write the levels of the core, given the edges' heights and counts for each of its planes."""
    *_, height, length = wide[0].shape
    down, across, rows = len(core) - 2, len(core) - 1, core[-2]
    out = out.reshape(-1, *out.shape[-2:])
    planes = [
        tuple(np.ascontiguousarray(array).reshape(-1, height, length) for array in pair)
        for pair in (wide, near)
    ]
    zeros = tuple(np.zeros(length, array.dtype) for array in wide)
    covered = [
        sources(height, rows.start - reach, rows.stop + reach, "nearest")
        for reach in (rule.wide[down] // 2, rule.near[down] - 1)
    ]
    if down == 0:  # the rows of this one plane are frames, each with its own guess
        planes = [tuple(array[0, rows, None] for array in pair) for pair in planes]
        out, covered = out.reshape(-1, 1, out.shape[-1]), [np.zeros(1, np.intp)] * 2
    widths = rule.wide[across], rule.near[across]
    numbers = np.array([rule.wide_gain, rule.near_gain, *rule.priors], np.float32)
    reach = max(widths[0] // 2, widths[1]) + 1
    margin = _scratch.margin(reach)
    scratch = _scratch.rows(10, margin + length + reach, _exact_type(rule))
    place = core[-1].start, widths, numbers, guesses.repeat(len(out) // len(guesses))
    level_planes(*planes, zeros, *covered, *place, margin, scratch[:6], scratch[6:], out)


def _exact_type(rule: EdgeRule) -> type:
    return _sum_type(max(math.prod(rule.wide), math.prod(rule.near) ** 2))


def _sum_type(count: int) -> type:
    return np.int32 if TOP * count < 2**31 else np.int64


def _as_lines(heights: np.ndarray, axes: Sequence[bool]) -> tuple[np.ndarray, int]:
    """Return a block as lines, and the axis that they run along: the last that matters."""
    matters = [axis for axis in range(1, heights.ndim) if axes[axis] or heights.shape[axis] > 1]
    last = max(matters, default=1)
    return _arrays.native(heights).reshape(-1, heights.shape[last]), last


def _ends(box: Box) -> tuple[tuple[int, int], ...]:
    return tuple((side.start, side.stop) for side in box)  # which can be hashed


def _table(choices: Sequence[np.ndarray], shape: tuple[int, ...]) -> np.ndarray:
    """Return the lines that each line takes, given its (positions, choices) along each axis."""
    table = np.zeros((1, 1), np.intp)
    for along, length in zip(choices, shape, strict=True):
        both = table[:, None, :, None] * length + along.clip(0, length - 1)[None, :, None, :]
        table = both.reshape(len(table) * len(along), -1)
    return table


@functools.lru_cache(maxsize=16)
def _lines_around(
    ends: tuple[tuple[int, int], ...], shape: tuple[int, ...], axes: tuple[bool, ...], reach: int
) -> np.ndarray:
    steps = [np.arange(-reach, reach + 1) if is_long else np.zeros(1, np.intp) for is_long in axes]
    return _table([np.arange(*e)[:, None] + s for e, s in zip(ends, steps, strict=True)], shape)


@functools.lru_cache(maxsize=16)
def _lines_of_blocks(shape: tuple[int, ...], factors: tuple[int, ...]) -> np.ndarray:
    sides = zip(shape, factors, strict=True)
    return _table([np.arange(0, n, f)[:, None] + np.arange(f) for n, f in sides], shape)


@functools.lru_cache(maxsize=16)
def _lines_beside(shape: tuple[int, ...], axes: tuple[bool, ...]) -> np.ndarray:
    """Return the (lines, axes, 2) lines before and after each."""
    sides = np.empty((math.prod(shape), sum(axes), 2), np.intp)
    for k, axis in enumerate(np.flatnonzero(axes)):
        choices = [np.arange(length)[:, None] for length in shape]
        choices[axis] = choices[axis] + np.array([-1, 1])
        sides[:, k] = _table(choices, shape)
    return sides
