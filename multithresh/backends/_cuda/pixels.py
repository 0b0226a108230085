"""The host side of the kernels that count pixels, or write a value for each."""

import math

import cupy
import numpy as np

from ..._base import blocks
from ..._base.array_types import AnyArray
from ..._base.arrays import host_dtype, namespace, to_host
from ..._base.blocks import Edges, Offsets, ceil_div
from ..._base.levels import Bins, Levels, bin_count, empty_bounds
from .._records import Surface
from .launch import (
    SMALL,
    THREADS,
    describe_bins,
    describe_layout,
    describe_scale,
    launch,
    packed,
    parts_of,
    upload,
    value_dtype,
    words,
)

SHARED_BYTES = 48 * 1024  # what every device gives a block without being asked
_COUNT_BYTES = 4  # of a count in shared memory
_CELLS_OF_A_BYTE = 11  # that `plane_pairs` keeps for a level: nine for its pixels, and two sums
_FEWER_DEEP_BLOCKS = 4  # which leaves two for each multiprocessor
_MOMENT_BYTES = 24  # of a bin's three sums there
_VECTOR_BYTES = 16  # that a thread reads at once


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
    table = _new_table(image, edges, levels.size)
    width = min(levels.size, SHARED_BYTES // _COUNT_BYTES)
    arguments = packed(image), packed(mask), *layout, *describe_scale(image, levels)
    sizes = np.int32(levels.size), np.int32(width)
    launch(
        "histogram", [image.dtype], parts, *arguments, *sizes, table, shared=_COUNT_BYTES * width
    )
    return table.view(np.int64)


def pair_counts(
    image: AnyArray, mask: AnyArray | None, levels: Levels, edges: Edges, offsets: Offsets
) -> AnyArray:
    """Count the levels of each tile, and its pairs of neighbours."""
    is_plain = mask is None and _is_plain(image, levels, edges, offsets)

    # The kernel folds the five rows of plain counts into three, if those fit in shared memory.
    is_folded = is_plain or 3 * _COUNT_BYTES * levels.size <= SHARED_BYTES
    rows = 3 if is_folded else 5
    table = _new_table(image, edges, rows, levels.size)
    width = min(levels.size, SHARED_BYTES // _COUNT_BYTES // rows)
    image = packed(image)
    scale = describe_scale(image, levels)
    shared = _COUNT_BYTES * rows * width
    results = np.int32(levels.size), np.int32(width), table
    if is_plain:
        frames, height, columns = image.shape
        top, stop = edges[0]
        pixels = (stop - top) * columns
        if image.dtype.itemsize == 1:
            shared = _COUNT_BYTES * _CELLS_OF_A_BYTE * levels.size
            parts = parts_of(frames, pixels, len(offsets))
        else:  # each block hands in a large table, so there are fewer of them
            parts = parts_of(frames * _FEWER_DEEP_BLOCKS, pixels, len(offsets))
        row_bytes = columns * image.dtype.itemsize
        is_aligned = image.data.ptr % _VECTOR_BYTES == 0 and row_bytes % _VECTOR_BYTES == 0
        arguments = image, frames, height, np.uint32(columns), top, stop, parts, *scale, *results
        launch("plane_pairs", [image.dtype, is_aligned], frames * parts, *arguments, shared=shared)
    else:
        (*layout, steps), parts = describe_layout(image.shape, edges, offsets)
        arguments = image, packed(mask), *layout, *scale, steps, np.int32(len(offsets)), *results
        launch("pair_counts", [image.dtype, is_folded], parts, *arguments, shared=shared)
    counts = table.view(np.int64)
    return counts if is_folded else blocks.fold_pairs(counts, namespace(counts))


def _is_plain(image: AnyArray, levels: Levels, edges: Edges, offsets: Offsets) -> bool:
    """Test for what `plane_pairs` takes: whole rows of one tile, and four neighbours."""
    if image.dtype.name not in SMALL or sorted(offsets) != [(0, 1), (1, 0)] or not levels.exact:
        return False
    has_every_byte = (levels.top.astype(int) - levels.bottom == 255).all()
    is_rows = len(edges[0]) == 2 and edges[1] == (0, image.shape[2]) and image.shape[2] < 2**31
    return bool(is_rows and (image.dtype.itemsize == 2 or has_every_byte))


def _new_table(image: AnyArray, edges: Edges, *tile_shape: int) -> AnyArray:
    """Return a table of zeros on the device."""
    return cupy.zeros((image.shape[0], *blocks.grid_shape(edges), *tile_shape), np.uint64)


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
    return ceil_div(int(image.size * image.dtype.itemsize), _VECTOR_BYTES * THREADS)
