"""The kernels' host side: describing the work to the device, and reading its tables back."""

from __future__ import annotations

import itertools
import math

import cupy
import numpy as np

from ..._base import _blocks
from ..._base._arrays import Array, host_dtype, to_host
from ..._base._blocks import Edges, Offsets
from ..._base._levels import Bins, Levels, bin_count, empty_bounds
from ..._base._surface import Surface
from ._launch import THREADS, launch, most_blocks, packed

SHARED_BYTES = 48 * 1024  # what every device gives a block without being asked
LEAST_PART = 2**15  # pixels: a part must outweigh clearing and handing in its window


def value_range(image: Array, mask: Array | None) -> np.ndarray:
    """Return the minimum and maximum of the counted pixels of each frame."""
    layout, parts = _flat_layout(image)
    ranges = cupy.asarray(empty_bounds(_value_dtype(image), parts))
    arguments = packed(image), packed(mask), layout, ranges
    shared = 2 * THREADS * ranges.dtype.itemsize
    launch("value_range.cu", "value_range", [image.dtype], parts, *arguments, shared=shared)
    found = to_host(ranges).reshape(image.shape[0], -1, 2)
    bounds = empty_bounds(host_dtype(image), image.shape[0])
    low, high = found[..., 0].min(axis=1), found[..., 1].max(axis=1)
    bounds[low <= high] = np.stack([low, high], axis=1)[low <= high]
    return bounds


def histogram(image: Array, mask: Array | None, levels: Levels, edges: Edges) -> Array:
    """Count the pixels of each frame, tile and level."""
    layout, parts = _layout(image.shape, edges)
    start, width = _window(levels, 4)
    table = cupy.zeros((image.shape[0], *_blocks.grid_shape(edges), levels.size), np.uint64)
    arguments = packed(image), packed(mask), layout, *_bins(image, levels), start, width, table
    launch("histogram.cu", "histogram", [image.dtype], parts, *arguments, shared=4 * int(width))
    return table.view(np.int64)


def pair_counts(
    image: Array, mask: Array | None, levels: Levels, edges: Edges, offsets: Offsets
) -> np.ndarray:
    """Count the pixels and the pairs of neighbours of each frame and tile."""
    layout, parts = _layout(image.shape, edges, len(offsets))
    start, width = _window(levels, 20)
    steps = np.array(offsets, np.int64).reshape(-1, len(edges))
    strides = _blocks.flat_strides(image.shape[1:])
    bits = 1 << np.arange(len(edges) - 1)
    columns = steps @ strides, steps[:, -1], (steps[:, :-1] < 0) @ bits, (steps[:, :-1] > 0) @ bits
    neighbours = cupy.asarray(np.stack(columns, axis=1)), np.int32(len(offsets))
    table = cupy.zeros((image.shape[0], *_blocks.grid_shape(edges), 5, levels.size), np.uint64)
    arguments = (
        packed(image),
        packed(mask),
        layout,
        *_bins(image, levels),
        *neighbours,
        start,
        width,
    )
    launch(
        "pair_counts.cu",
        "pair_counts",
        [image.dtype],
        parts,
        *arguments,
        table,
        shared=20 * int(width),
    )
    return _blocks.fold_pairs(to_host(table).view(np.int64))


def moments(
    image: Array, mask: Array | None, bins: Bins, anchors: np.ndarray, scales: np.ndarray
) -> Array:
    """Sum 1, d and d² over each bin, where d = (x - anchor) * scale."""
    layout, parts = _flat_layout(image)
    width = min(bin_count(bins), SHARED_BYTES // 24)
    table = cupy.zeros((image.shape[0], 3, bin_count(bins)), np.float64)
    measures = _upload(anchors, _value_dtype(image)), _upload(scales, np.float64), np.int32(width)
    arguments = packed(image), packed(mask), layout, *_bins(image, bins), *measures, table
    launch("moments.cu", "moments", [image.dtype], parts, *arguments, shared=24 * width)
    return table


def compare(image: Array, thresholds: np.ndarray) -> Array:
    """Return ``image > threshold``, which CuPy does in one good kernel."""
    return image > _upload(thresholds.reshape(-1, *[1] * (image.ndim - 1)), image.dtype)


def lookup(image: Array, bins: Bins, table: np.ndarray, keep_non_finite: bool) -> Array:
    """Replace each pixel by its bin's entry in the table of its frame."""
    bits = np.dtype(f"u{table.itemsize}")
    out, frames = cupy.empty(image.shape, bits), image.shape[0]
    entries = _upload(table.view(bits), bits), np.bool_(keep_non_finite)
    arguments = packed(image), frames, image.size // frames, *_bins(image, bins), *entries, out
    launch("lookup.cu", "lookup", [image.dtype, bits], _blocks_for(image), *arguments)
    return out.view(table.dtype)


def interpolate(image: Array, surface: Surface) -> Array:
    """Return the surface at every pixel."""
    return _expanded(surface, image.shape[1:])


def compare_surface(image: Array, surface: Surface) -> Array:
    """Return ``image > surface``, without storing the surface."""
    knots, width = _expanded(surface, image.shape[1:-1]), image.shape[-1]
    out = cupy.empty(image.shape, bool)
    arguments = packed(image), knots, *_centres(surface, -1), image.size // width, width, out
    launch(
        "surface.cu", "compare_surface", [image.dtype, knots.dtype], _blocks_for(image), *arguments
    )
    return out


def _expanded(surface: Surface, lengths: tuple[int, ...]) -> Array:
    """Interpolate the first axes of the grid to these lengths."""
    knots = _upload(surface.values, surface.values.dtype)
    for axis, length in enumerate(lengths):
        outer, inner = knots.shape[: axis + 1], knots.shape[axis + 2 :]
        out = cupy.empty((*outer, length, *inner), knots.dtype)
        arguments = knots, *_centres(surface, axis), math.prod(outer), length, math.prod(inner), out
        launch("surface.cu", "expand", [knots.dtype], -(-out.size // THREADS), *arguments)
        knots = out
    return knots


def _centres(surface: Surface, axis: int) -> tuple[Array, np.int32]:
    return _upload(2 * surface.centres[axis], np.int64), np.int32(len(surface.centres[axis]))


def _upload(table: np.ndarray, dtype: np.typing.DTypeLike) -> Array:
    return cupy.asarray(np.ascontiguousarray(table, dtype))


def _value_dtype(image: Array) -> np.dtype:
    """Return the dtype of ``Value<T>``."""
    return np.dtype(np.float32) if image.dtype == np.float16 else host_dtype(image)


def _blocks_for(image: Array) -> int:
    return int(-(-image.size * image.dtype.itemsize // (16 * THREADS)))


def _bins(image: Array, bins: Bins) -> tuple[Array, Array | None, np.int32]:
    """Return the arguments of ``Bins``."""
    if not isinstance(bins, Levels):
        return _upload(bins, _value_dtype(image)), None, np.int32(bin_count(bins))
    bounds = _upload(np.stack([bins.bottom, bins.top], axis=1), _value_dtype(image))
    scale = np.stack([*bins.factors(), bins.origin, bins.exponent], axis=1)
    return bounds, _upload(scale, np.float64), np.int32(bins.size)


def _window(levels: Levels, bytes_per_level: int) -> tuple[np.int32, np.int32]:
    """Choose the levels to keep in shared memory: from the value 0 up, where data mostly is."""
    width = min(levels.size, SHARED_BYTES // bytes_per_level)
    zero = -int(levels.origin[0]) if levels.exact else 0
    return np.int32(min(max(zero, 0), levels.size - width)), np.int32(width)


def _flat_layout(image: Array) -> tuple[Array, int]:
    pixels = image.size // image.shape[0]
    return _layout((image.shape[0], pixels), ((0, pixels),))


def _layout(shape: tuple[int, ...], edges: Edges, offsets: int = 0) -> tuple[Array, int]:
    """Return the words of ``Layout``, and the number of parts in all."""
    grid = _blocks.grid_shape(edges)
    extents = np.empty((*grid, len(edges), 4), np.int64)
    for axis, (cuts, length) in enumerate(zip(edges, shape[1:], strict=True)):
        reach = (0, *cuts[1:-1], length)
        along = np.hstack([list(itertools.pairwise(cuts)), list(itertools.pairwise(reach))])
        extents[..., axis, :] = along.reshape(-1, *[1] * (len(edges) - axis - 1), 4)
    tables, pixels = shape[0] * math.prod(grid), math.prod(int(np.diff(c).max()) for c in edges)
    parts = min(-(-most_blocks() // tables), -(-pixels // LEAST_PART))
    parts = max(parts, -(-pixels * max(offsets, 1) // 2**27))  # well within 32-bit counts
    head = [shape[0], math.prod(grid), parts, len(edges), *shape[1:]]
    return _upload(np.concatenate([head, extents.ravel()]), np.int64), tables * parts
