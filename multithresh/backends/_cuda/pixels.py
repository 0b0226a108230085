"""The kernels' host side: describing the work to the device, and reading its tables back."""

import math

import cupy
import numpy as np

from ..._base import blocks
from ..._base.arrays import Array, host_dtype, namespace, to_host
from ..._base.blocks import Edges, Offsets
from ..._base.levels import Bins, Levels, bin_count, empty_bounds
from .._records import Surface
from . import launch as launch_module
from .launch import SMALL, THREADS, launch, packed, upload, value_dtype, words

SHARED_BYTES = 48 * 1024  # what every device gives a block without being asked


def value_range(image: Array, mask: Array | None) -> np.ndarray:
    layout, parts = launch_module.layout(image.shape)
    ranges = cupy.empty((parts, 2), value_dtype(image))
    ends = words(empty_bounds(ranges.dtype, 1)[0]).tolist()
    arguments = packed(image), packed(mask), *layout, *ends, ranges
    shared = 2 * THREADS * ranges.dtype.itemsize
    launch("value_range", [image.dtype], parts, *arguments, shared=shared)
    found = to_host(ranges).reshape(image.shape[0], -1, 2)
    bounds = empty_bounds(host_dtype(image), image.shape[0])
    low = found[..., 0].min(axis=1)
    high = found[..., 1].max(axis=1)
    bounds[low <= high] = np.stack([low, high], axis=1)[low <= high]
    return bounds


def histogram(image: Array, mask: Array | None, levels: Levels, edges: Edges) -> Array:
    is_whole = edges == blocks.single_tile(image.shape[1:])
    layout, parts = launch_module.layout(image.shape, None if is_whole else edges)
    table = _table(image, edges, levels.size)
    width = min(levels.size, SHARED_BYTES // 4)
    arguments = packed(image), packed(mask), *layout, *launch_module.scale(image, levels)
    sizes = np.int32(levels.size), np.int32(width)
    launch("histogram", [image.dtype], parts, *arguments, *sizes, table, shared=4 * width)
    return table.view(np.int64)


def pair_counts(
    image: Array, mask: Array | None, levels: Levels, edges: Edges, offsets: Offsets
) -> Array:
    is_plain = mask is None and _is_plain(image, levels, edges, offsets)
    is_folded = is_plain or 12 * levels.size <= SHARED_BYTES
    rows = 3 if is_folded else 5
    table = _table(image, edges, rows, levels.size)
    width = min(levels.size, SHARED_BYTES // 4 // rows)
    image, scale, shared = (
        packed(image),
        launch_module.scale(image, levels),
        4 * rows * width,
    )
    results = np.int32(levels.size), np.int32(width), table
    if is_plain:
        (frames, height, columns) = image.shape
        (top, stop) = edges[0]
        parts = launch_module.parts_of(frames, (stop - top) * columns, 2)
        is_aligned = image.data.ptr % 16 == 0 == columns * image.dtype.itemsize % 16
        arguments = image, frames, height, np.uint32(columns), top, stop, parts, *scale, *results
        launch("plane_pairs", [image.dtype, is_aligned], frames * parts, *arguments, shared=shared)
    else:
        (*layout, steps), parts = launch_module.layout(image.shape, edges, offsets)
        arguments = image, packed(mask), *layout, *scale, steps, np.int32(len(offsets)), *results
        launch("pair_counts", [image.dtype, is_folded], parts, *arguments, shared=shared)
    counts = table.view(np.int64)
    return counts if is_folded else blocks.fold_pairs(counts, namespace(counts))


def _is_plain(image: Array, levels: Levels, edges: Edges, offsets: Offsets) -> bool:
    """Test for what `plane_pairs` takes: whole rows of one tile, and four neighbours."""
    if image.dtype.name not in SMALL or sorted(offsets) != [(0, 1), (1, 0)] or not levels.exact:
        return False
    has_every_byte = (levels.top.astype(int) - levels.bottom == 255).all()
    is_rows = len(edges[0]) == 2 and edges[1] == (0, image.shape[2]) and image.shape[2] < 2**31
    return bool(is_rows and (image.dtype.itemsize == 2 or has_every_byte))


def _table(image: Array, edges: Edges, *tile_shape: int) -> Array:
    return cupy.zeros((image.shape[0], *blocks.grid_shape(edges), *tile_shape), np.uint64)


def moments(
    image: Array, mask: Array | None, bins: Bins, anchors: np.ndarray, scales: np.ndarray
) -> Array:
    layout, parts = launch_module.layout(image.shape)
    width = min(bin_count(bins), SHARED_BYTES // 24)
    table = cupy.zeros((image.shape[0], 3, bin_count(bins)), np.float64)
    measures = upload(anchors, value_dtype(image)), upload(scales, np.float64), np.int32(width)
    arguments = (
        packed(image),
        packed(mask),
        *layout,
        *launch_module.bins(image, bins),
        *measures,
    )
    launch("moments", [image.dtype], parts, *arguments, table, shared=24 * width)
    return table


def compare(image: Array, thresholds: np.ndarray) -> Array:
    out = cupy.empty(image.shape, bool)
    frames = image.shape[0]
    values = thresholds.astype(value_dtype(image))
    each = upload(values, values.dtype) if frames > 1 else None
    arguments = packed(image), frames, image.size // frames, each, int(words(values)[0]), out
    launch("compare", [image.dtype], _blocks_for(image), *arguments)
    return out


def lookup(image: Array, bins: Bins, table: np.ndarray, keep_non_finite: bool) -> Array:
    bits = np.dtype(f"u{table.itemsize}")
    out = cupy.empty(image.shape, bits)
    frames = image.shape[0]
    entries = upload(table.view(bits), bits), np.bool_(keep_non_finite)
    arguments = (
        packed(image),
        frames,
        image.size // frames,
        *launch_module.bins(image, bins),
        *entries,
    )
    launch("lookup", [image.dtype, bits], _blocks_for(image), *arguments, out)
    return out.view(table.dtype)


def interpolate(image: Array, surface: Surface) -> Array:
    return _expanded(surface, image.shape[1:])


def compare_surface(image: Array, surface: Surface) -> Array:
    knots = _expanded(surface, image.shape[1:-1])
    width = image.shape[-1]
    out = cupy.empty(image.shape, bool)
    arguments = packed(image), knots, *_centres(surface, -1), image.size // width, width, out
    launch("compare_surface", [image.dtype, knots.dtype], _blocks_for(image), *arguments)
    return out


def _expanded(surface: Surface, lengths: tuple[int, ...]) -> Array:
    """Interpolate the first axes of the grid to these lengths."""
    knots = upload(surface.values, surface.values.dtype)
    for axis, length in enumerate(lengths):
        outer = knots.shape[: axis + 1]
        inner = knots.shape[axis + 2 :]
        out = cupy.empty((*outer, length, *inner), knots.dtype)
        arguments = knots, *_centres(surface, axis), math.prod(outer), length, math.prod(inner), out
        launch("expand", [knots.dtype], -(-out.size // THREADS), *arguments)
        knots = out
    return knots


def _centres(surface: Surface, axis: int) -> tuple[Array, np.int32]:
    return upload(2 * surface.centres[axis], np.int64), np.int32(len(surface.centres[axis]))


def _blocks_for(image: Array) -> int:
    return int(-(-image.size * image.dtype.itemsize // (16 * THREADS)))
