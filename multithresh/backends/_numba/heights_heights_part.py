"""The kernels that work on heights. Each works on one patch, on one thread."""

import functools
import math
from collections.abc import Sequence

import numpy as np

from ..._base import arrays, blocks
from ..._base.blocks import Box
from .._portable import heights as portable
from .._records_edges_part import BAND, TOP
from . import heights as loops
from . import jit_scratch_part
from .planes import covered_by

_MOST_AXES = 4  # with more, a pixel has so many neighbours that a pass for each axis is quicker


def block_reduce(
    heights: np.ndarray, factors: Sequence[int], how: str, has_gaps: bool
) -> np.ndarray:
    if math.prod(factors) >= 2**loops.COUNT_BITS:
        return portable.block_reduce(heights, factors, how, has_gaps)
    shape = [-(-length // factor) for length, factor in zip(heights.shape, factors, strict=True)]
    lines, last = as_lines(heights, [factor > 1 for factor in factors])
    out, factor = np.empty(shape, np.int16), factors[last]
    results = out.reshape(-1, shape[last])
    table = _lines_of_blocks(heights.shape[:last], tuple(factors[:last]))
    if how == "mean":
        dtype = np.int64 if has_gaps else sum_type(math.prod(factors))
        scratch = jit_scratch_part.rows(3, lines.shape[1] + factor, dtype)
        weights = np.ones(table.shape[1], np.intp)
        loops.mean_of_blocks(lines, table, weights, factor, has_gaps or None, scratch, results)
    else:
        # Flipping all bits but the sign turns the heights over, and leaves a gap below them.
        most = jit_scratch_part.rows(1, lines.shape[1] + factor, np.int16)
        loops.greatest_of_blocks(lines, table, factor, TOP if how == "min" else 0, most, results)
    return out


def smooth(heights: np.ndarray, axes: Sequence[bool], has_gaps: bool) -> np.ndarray:
    if sum(axes) > _MOST_AXES:
        return portable.smooth(heights, axes, has_gaps)
    lines, last = as_lines(heights, axes)
    shape, out = heights.shape[:last], np.empty_like(lines)
    table = _lines_around(_ends(blocks.whole_box(shape)), shape, tuple(axes[:last]), 1)
    weights = _smoothing_weights(sum(axes[:last]))
    sums = jit_scratch_part.rows(2, lines.shape[1] + 1, np.int64 if has_gaps else np.int32)
    step, bits = int(axes[last]), 2 * sum(axes[:last]) + 2
    loops.smooth_lines(lines, table, weights, step, bits, has_gaps or None, sums, out)
    return out.reshape(heights.shape)


@functools.cache
def _smoothing_weights(axes: int) -> np.ndarray:
    return functools.reduce(np.kron, [[1, 2, 1]] * axes, np.ones(1, np.intp))


def band_sums(
    heights: np.ndarray,
    axes: Sequence[bool],
    has_gaps: bool,
    core: Box,
    tapers: Sequence[np.ndarray],
) -> np.ndarray:
    if sum(axes) > _MOST_AXES:
        return portable.band_sums(heights, axes, has_gaps, core, tapers)
    lines, last = as_lines(heights, axes)
    table = _lines_around(_ends(core[:last]), heights.shape[:last], tuple(axes[:last]), BAND // 2)
    taper = np.array(tapers[last - 1], float)
    sums = jit_scratch_part.rows(2, lines.shape[1] + BAND, np.int64 if has_gaps else np.int32)
    band, out = jit_scratch_part.rows(1, taper.size, np.float32), np.empty((len(table), 6))
    along_line = np.ones(table.shape[1], np.intp), int(axes[last]), core[last].start, taper
    loops.band_of_lines(lines, table, *along_line, has_gaps or None, sums, band, out)
    if not has_gaps:
        out[:, 2], out[:, 5] = taper.size, taper.sum()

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
    matters = [axis for axis in range(1, heights.ndim) if axes[axis] or heights.shape[axis] > 1]
    last = max(matters, default=1)
    return arrays.native(heights).reshape(-1, heights.shape[last]), last


def _ends(box: Box) -> tuple[tuple[int, int], ...]:
    return tuple((side.start, side.stop) for side in box)  # which can be hashed


@functools.lru_cache(maxsize=24)
def _lines_around(
    ends: tuple[tuple[int, int], ...], shape: tuple[int, ...], axes: tuple[bool, ...], reach: int
) -> np.ndarray:
    steps = [np.arange(-reach, reach + 1) if is_long else np.zeros(1, np.intp) for is_long in axes]
    choices = [np.arange(*e)[:, None] + s for e, s in zip(ends, steps, strict=True)]
    return covered_by(choices, shape)


@functools.lru_cache(maxsize=24)
def _lines_of_blocks(shape: tuple[int, ...], factors: tuple[int, ...]) -> np.ndarray:
    sides = zip(shape, factors, strict=True)
    return covered_by([np.arange(0, n, f)[:, None] + np.arange(f) for n, f in sides], shape)


@functools.lru_cache(maxsize=24)
def lines_beside(shape: tuple[int, ...], axes: tuple[bool, ...]) -> np.ndarray:
    """Return the (lines, axes, 2) lines before and after each."""
    sides = np.empty((math.prod(shape), sum(axes), 2), np.intp)
    for k, axis in enumerate(np.flatnonzero(axes)):
        choices = [np.arange(length)[:, None] for length in shape]
        choices[axis] = choices[axis] + np.array([-1, 1])
        sides[:, k] = covered_by(choices, shape)
    return sides
