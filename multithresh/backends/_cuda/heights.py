"""The host side of the kernels that work on heights, which take frames of up to three axes."""

import math
from collections.abc import Sequence

import cupy
import numpy as np

from ..._base import blocks
from ..._base.array_types import AnyArray
from ..._base.blocks import Box, ceil_div
from .._portable import heights as portable
from .._records import EdgeRule
from .launch import THREADS, launch, packed, parts_of, upload
from .windows import COLUMNS, MOST_WIDTH, RUN, Unfused, is_too_long, useful_columns, window_sums

_AXES = 3
_REDUCTIONS = "mean", "min", "max"  # in the kernel's order
_MOST_AREA = 2**22  # of a window whose edges' heights and count fit one word
_BAND_SUMS = 6
_BAND_ROWS = 64  # of a tile of `plane_edge_level`
_WORD_BYTES = 8


def block_reduce(heights: AnyArray, factors: Sequence[int], how: str, has_gaps: bool) -> AnyArray:
    """Return the mean, the minimum or the maximum of each block of heights."""
    if not _fits(heights):
        return portable.block_reduce(heights, factors, how, has_gaps)
    counts = [
        ceil_div(length, factor) for length, factor in zip(heights.shape, factors, strict=True)
    ]
    box = blocks.whole_box(counts)
    template = _REDUCTIONS.index(how)
    return _launch_for_each(
        "block_reduce", template, np.int16, heights, box, *_to_three_axes(factors, 1)
    )


def smooth(heights: AnyArray, axes: Sequence[bool], has_gaps: bool) -> AnyArray:
    """Return the heights under [1 2 1] / 4 along some axes."""
    if not _fits(heights):
        return portable.smooth(heights, axes, has_gaps)
    box = blocks.whole_box(heights.shape)
    return _launch_for_each("smooth", "int16", np.int16, heights, box, *_to_three_axes(axes, 0))


def squared_contrast(
    heights: AnyArray, axes: Sequence[bool], has_gaps: bool, core: Box
) -> AnyArray:
    """Return the sum of each pixel's squared central differences."""
    if not _fits(heights):
        return portable.squared_contrast(heights, axes, has_gaps, core)
    return _launch_for_each(
        "squared_contrast", "float32", np.float32, heights, core, *_to_three_axes(axes, 0)
    )


def band_sums(
    heights: AnyArray, axes: Sequence[bool], has_gaps: bool, core: Box, tapers: Sequence[np.ndarray]
) -> AnyArray:
    """Return each frame's sums of d·|d|, d² and 1 over its band d, plain and tapered."""
    if not _fits(heights):
        return portable.band_sums(heights, axes, has_gaps, core, tapers)
    frames, *wanted = blocks.box_shape(core)
    parts = parts_of(frames, math.prod(wanted))
    weights = upload(np.concatenate([np.ones(_AXES - len(tapers)), *tapers]), np.float64)
    out = cupy.empty((frames, parts, 3, 2), np.float64)
    arguments = *_describe_heights(heights, core), *_to_three_axes(axes, 0), weights, parts, out
    launch("band_sums", ["float64"], frames * parts, *arguments, shared=8 * _BAND_SUMS * THREADS)
    return cupy.sum(out, axis=1)


def edge_level(
    heights: AnyArray, least_contrasts: np.ndarray, rule: EdgeRule, has_gaps: bool, core: Box
) -> AnyArray:
    """Return the level of the edges around each pixel of the core, as `EdgeRule` describes."""
    if not _fits(heights) or math.prod(rule.wide) > _MOST_AREA:
        return Unfused().edge_level(heights, least_contrasts, rule, has_gaps, core)

    least = np.broadcast_to(least_contrasts, heights.shape[0])[core[0]]
    box = blocks.grow_box(core, rule.reach, heights.shape)
    inside = blocks.relative_box(core, box)
    squared_least = upload(least**2, np.float32)
    guesses = upload(rule.first_guess * least * rule.priors[0], np.float32)
    steps = guesses, *map(np.float32, (rule.wide_gain, rule.near_gain, *rule.priors))

    is_plane = heights.ndim == 3 and 2 * rule.reach[-1] < MOST_WIDTH
    dtype = np.dtype(np.int16 if is_plane else np.int64)
    axes = _to_three_axes(rule.axes, 0)
    edges = _launch_for_each("find_edges", dtype, dtype.type, heights, box, *axes, squared_least)
    find_level = _level_in_planes if is_plane else _level_by_axes
    return find_level(edges, rule, inside, steps)


def _level_in_planes(edges: AnyArray, rule: EdgeRule, core: Box, steps: tuple) -> AnyArray:
    """Return the level of the edges' heights in one launch."""
    out = cupy.empty(blocks.box_shape(core), np.float32)
    frames, down, across = out.shape
    halo = rule.reach[-1]
    useful = useful_columns(halo)
    bands = ceil_div(down, _BAND_ROWS)
    strips = ceil_div(across, useful)
    place = *edges.shape[1:], core[1].start, core[2].start, down, across
    sizes = map(np.int32, (*place, *rule.wide[1:], *rule.near[1:], halo, bands, strips, useful))
    arguments = edges, frames, *sizes, *steps, out
    shared = 2 * RUN * COLUMNS * _WORD_BYTES
    launch("plane_edge_level", ["float32"], frames * bands * strips, *arguments, shared=shared)
    return out


def _level_by_axes(words: AnyArray, rule: EdgeRule, core: Box, steps: tuple) -> AnyArray:
    """Return the level of the edges' words, with a launch for each sum and axis."""
    around = blocks.pad_box(core, [width // 2 for width in rule.near])
    near = window_sums(words, rule.near, "nearest", around)
    near = window_sums(near, rule.near, "nearest", blocks.relative_box(core, around))
    wide = window_sums(words, rule.wide, "nearest", core)
    out = cupy.empty(wide.shape, np.float32)
    frames = out.shape[0]
    arguments = wide, near, frames, out.size // frames, *steps, out
    launch("edge_level", ["float32"], math.ceil(out.size / THREADS), *arguments)
    return out


def _fits(heights: AnyArray) -> bool:
    """Test whether the kernels can take a block's axes."""
    return heights.ndim <= 1 + _AXES and not is_too_long(heights)


def _to_three_axes(numbers: Sequence[int], missing: int) -> list[np.int32]:
    """Return ``THREE_PARAMETERS``, given a number for each axis of a batch."""
    return [np.int32(number) for number in (*[missing] * _AXES, *numbers[1:])[-_AXES:]]


def _describe_heights(heights: AnyArray, box: Box) -> tuple[object, ...]:
    """Return ``HEIGHTS_PARAMETERS``."""
    corner = [side.start for side in box]
    wanted = blocks.box_shape(box)
    sizes = (
        *_to_three_axes(heights.shape, 1),
        *_to_three_axes(corner, 0),
        *_to_three_axes(wanted, 1),
    )
    return packed(heights[box[0]]), wanted[0], *sizes


def _launch_for_each(
    kernel: str, template: object, dtype: type, heights: AnyArray, box: Box, *more: object
) -> AnyArray:
    """Launch a kernel that has a thread for each item of a box."""
    out = cupy.empty(blocks.box_shape(box), dtype)
    launch(
        kernel,
        [template],
        math.ceil(out.size / THREADS),
        *_describe_heights(heights, box),
        *more,
        out,
    )
    return out
