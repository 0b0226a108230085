"""The host side of the kernels that count pixels, or write a value for each."""

import math

import cupy
import numpy as np

from ..._base import blocks
from ..._base.array_types import AnyArray
from ..._base.arrays import host_dtype, to_host
from ..._base.blocks import Edges, ceil_div
from ..._base.levels import Bins, Levels, bin_count, empty_bounds
from .._records import Surface
from .launch import (
    COUNT_BYTES,
    SHARED_BYTES,
    THREADS,
    VECTOR_BYTES,
    describe_bins,
    describe_layout,
    describe_scale,
    launch,
    packed,
    upload,
    value_dtype,
    words,
)

_MOMENT_BYTES = 24  # of a bin's three sums in shared memory


def value_range(image: AnyArray, mask: AnyArray | None) -> np.ndarray:
    """Return the minimum and maximum of the pixels that count in each frame."""
    layout, parts = describe_layout(image.shape)
    ranges = cupy.empty((parts, 2), value_dtype(image))
    ends = words(empty_bounds(ranges.dtype, 1)[0]).tolist()
    arguments = packed(image), packed(mask), *layout, *ends, ranges
    shared = 2 * THREADS * ranges.dtype.itemsize
    launch("value_range", [image.dtype], parts, *arguments, shared=shared)

    # Each part has found its own range, and the host joins those of a frame.
    found = to_host(ranges).reshape(image.shape[0], -1, 2)
    bounds = empty_bounds(host_dtype(image), image.shape[0])
    low = found[..., 0].min(axis=1)
    high = found[..., 1].max(axis=1)
    bounds[low <= high] = np.stack([low, high], axis=1)[low <= high]
    return bounds


def histogram(image: AnyArray, mask: AnyArray | None, levels: Levels, edges: Edges) -> AnyArray:
    """Count the levels of each tile."""
    is_whole = edges == blocks.single_tile(image.shape[1:])
    layout, parts = describe_layout(image.shape, None if is_whole else edges)
    table = cupy.zeros((image.shape[0], *blocks.grid_shape(edges), levels.size), np.uint64)
    width = min(levels.size, SHARED_BYTES // COUNT_BYTES)
    arguments = packed(image), packed(mask), *layout, *describe_scale(image, levels)
    sizes = np.int32(levels.size), np.int32(width)
    launch("histogram", [image.dtype], parts, *arguments, *sizes, table, shared=COUNT_BYTES * width)
    return table.view(np.int64)


def moments(
    image: AnyArray, mask: AnyArray | None, bins: Bins, anchors: np.ndarray, scales: np.ndarray
) -> AnyArray:
    """Return the sums of 1, d and d² in each bin, where d = (x - anchor) * scale."""
    layout, parts = describe_layout(image.shape)
    width = min(bin_count(bins), SHARED_BYTES // _MOMENT_BYTES)
    table = cupy.zeros((image.shape[0], 3, bin_count(bins)), np.float64)
    measures = upload(anchors, value_dtype(image)), upload(scales, np.float64), np.int32(width)
    arguments = (
        packed(image),
        packed(mask),
        *layout,
        *describe_bins(image, bins),
        *measures,
    )
    launch("moments", [image.dtype], parts, *arguments, table, shared=_MOMENT_BYTES * width)
    return table


def compare(image: AnyArray, thresholds: np.ndarray) -> AnyArray:
    """Return which pixels are above their frame's threshold."""
    out = cupy.empty(image.shape, bool)
    frames = image.shape[0]
    values = thresholds.astype(value_dtype(image))
    each = upload(values, values.dtype) if frames > 1 else None
    arguments = packed(image), frames, image.size // frames, each, int(words(values)[0]), out
    launch("compare", [image.dtype], _blocks_for(image), *arguments)
    return out


def lookup(image: AnyArray, bins: Bins, table: np.ndarray, keep_non_finite: bool) -> AnyArray:
    """Replace each pixel by its bin's entry in a table."""
    bits = np.dtype(f"u{table.itemsize}")
    out = cupy.empty(image.shape, bits)
    frames = image.shape[0]
    entries = upload(table.view(bits), bits), np.bool_(keep_non_finite)
    arguments = (
        packed(image),
        frames,
        image.size // frames,
        *describe_bins(image, bins),
        *entries,
    )
    launch("lookup", [image.dtype, bits], _blocks_for(image), *arguments, out)
    return out.view(table.dtype)


def interpolate(image: AnyArray, surface: Surface) -> AnyArray:
    """Return the surface at every pixel."""
    return _expand_surface(surface, image.shape[1:])


def compare_surface(image: AnyArray, surface: Surface) -> AnyArray:
    """Return which pixels are above the surface. Its last axis is interpolated in the kernel."""
    knots = _expand_surface(surface, image.shape[1:-1])
    width = image.shape[-1]
    out = cupy.empty(image.shape, bool)
    arguments = (
        packed(image),
        knots,
        *_describe_centres(surface, -1),
        image.size // width,
        width,
        out,
    )
    launch("compare_surface", [image.dtype, knots.dtype], _blocks_for(image), *arguments)
    return out


def _expand_surface(surface: Surface, lengths: tuple[int, ...]) -> AnyArray:
    """Interpolate the first axes of the grid to these lengths."""
    knots = upload(surface.values, surface.values.dtype)
    for axis, length in enumerate(lengths):
        outer = knots.shape[: axis + 1]
        inner = knots.shape[axis + 2 :]
        out = cupy.empty((*outer, length, *inner), knots.dtype)
        arguments = (
            knots,
            *_describe_centres(surface, axis),
            math.prod(outer),
            length,
            math.prod(inner),
            out,
        )
        launch("expand", [knots.dtype], ceil_div(out.size, THREADS), *arguments)
        knots = out
    return knots


def _describe_centres(surface: Surface, axis: int) -> tuple[AnyArray, np.int32]:
    """Return the centres along an axis, doubled to be whole, and their number."""
    return upload(2 * surface.centres[axis], np.int64), np.int32(len(surface.centres[axis]))


def _blocks_for(image: AnyArray) -> int:
    """Return the blocks in which each thread takes one vector of an image."""
    return ceil_div(int(image.size * image.dtype.itemsize), VECTOR_BYTES * THREADS)
