"""The kernels in the Array API alone: they run in the array's own library, on its device.

They work in slabs small enough for 32-bit counts, and add those up on the host in 64 bits.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import Any

import array_api_compat as compat
import numpy as np

from . import _arrays, _blocks
from ._arrays import Array, to_host
from ._blocks import Box, Edges, Offsets
from ._levels import Bins, Levels, bin_count, empty_bounds, widen_bounds
from ._registry import KERNELS, Backend
from ._surface import Surface

SLAB = 2**18


def load() -> Backend:
    """Return the backend."""
    return Backend({name: globals()[name] for name in KERNELS}, _adopt)


def _adopt(array: Array, like: Array | None = None) -> Array:
    return array if like is None else _arrays.to_library(array, like)


class _Reader:
    """Reads slabs of an image in a dtype that every library can compare and sort."""

    def __init__(self, image: Array, mask: Array | None = None) -> None:
        _arrays.refuse_tracer(image)  # under jit, even a slice of a real array is traced
        self.image, self.mask = image, mask
        self.xp, self.device = _arrays.namespace(image), compat.device(image)
        self.dtype = _arrays.host_dtype(image)
        kind, size = self.dtype.kind, self.dtype.itemsize
        self.working = np.dtype(f"{'f' if kind == 'f' else 'i'}{max(size, 4)}")
        # Libraries do little with wide unsigned types. A flipped top bit keeps their order.
        self.flip = -(2 ** (8 * size - 1)) if kind == "u" and size >= 4 else 0

    def put(self, table: np.ndarray) -> Array:
        return _arrays.to_library(table, self.image)

    def astype(self, array: Array, dtype: np.dtype) -> Array:
        return _arrays.cast(array, getattr(self.xp, dtype.name))

    def values(self, box: Box) -> Array:
        values = self.astype(self.image[box][0, ...], self.working)
        return values ^ self.flip if self.flip else values

    def comparable(self, table: np.ndarray) -> Array:
        """Put host values on the device in the form of `values`."""
        table = table.astype(self.working)
        return self.put(table ^ self.flip if self.flip else table)

    def counted(self, box: Box, values: Array) -> Array:
        finite = self.xp.isfinite(values)
        return finite if self.mask is None else finite & self.mask[box][0, ...]

    def bin(self, values: Array, bins: Bins) -> Array:
        """Return the bin of each value, given the bins of its frame."""
        xp = self.xp
        if isinstance(bins, Levels) and bins.exact:
            low, high = self.comparable(bins.origin)[0], self.comparable(bins.top)[0]
            return xp.astype(xp.minimum(xp.maximum(values, low), high) - low, xp.int32)
        cuts = bins.cuts()[0] if isinstance(bins, Levels) else bins[0]
        if not cuts.size:
            return xp.zeros(values.shape, dtype=xp.int32, device=self.device)
        found = xp.searchsorted(self.comparable(cuts), self.flat(values))
        found = xp.reshape(xp.astype(found, xp.int32), values.shape)
        return xp.where(xp.isnan(values), xp.zeros_like(found), found)

    def tiles(self, edges: Edges, shape: tuple[int, ...]) -> Array:
        """Return the flat tile number of each pixel."""
        tile = self.put(np.zeros((), np.int32))
        for cuts, length in zip(edges, shape, strict=True):
            along = self.put(_blocks.tile_along(cuts, length).astype(np.int32))
            tile = tile[..., None] * (len(cuts) - 1) + along
        return tile

    def count(self, keys: Array, counted: Array, size: int) -> np.ndarray:
        """Return how often each key below `size` is counted."""
        xp = self.xp
        keys = self.flat(xp.where(counted, keys, xp.full_like(keys, size)))
        if hasattr(xp, "bincount"):
            return to_host(xp.bincount(keys, minlength=size + 1))[:size]
        probes = xp.arange(size + 1, dtype=keys.dtype, device=self.device)
        return np.diff(to_host(xp.searchsorted(xp.sort(keys), probes)))

    def flat(self, array: Array) -> Array:
        # The copy spares libraries a strided view, which some search slowly and with a warning.
        return self.xp.reshape(array, (-1,), copy=True)

    def assemble(self, function: Callable[[Box], Array]) -> Array:
        """Return an image made of a function's result for each slab."""
        slabs = [self.flat(function(box)) for box in _blocks.cut_frames(self.image.shape, SLAB)]
        return self.xp.reshape(self.xp.concat(slabs), self.image.shape)

    def surface(self, surface: Surface, box: Box) -> Array:
        surface = surface[box]
        values = self.put(surface.values[0])
        for axis, length in enumerate(_blocks.box_shape(box[1:])):
            values = surface.expand(values, axis, length, self.xp, self.put)
        return values


def value_range(image: Array, mask: Array | None) -> np.ndarray:
    """Return the minimum and maximum of the counted pixels of each frame."""
    reader = _Reader(image, mask)
    xp, bounds = reader.xp, empty_bounds(reader.dtype, image.shape[0])
    highest, lowest = (reader.comparable(bound)[0] for bound in bounds.T)
    for box in _blocks.cut_frames(image.shape, SLAB):
        values = reader.values(box)
        counted = reader.counted(box, values)
        low, high = (
            xp.min(xp.where(counted, values, highest)),
            xp.max(xp.where(counted, values, lowest)),
        )
        found = to_host(xp.stack([low, high]))
        widen_bounds(
            bounds[box[0]], (found ^ reader.flip if reader.flip else found).astype(reader.dtype)
        )
    return bounds


def histogram(image: Array, mask: Array | None, levels: Levels, edges: Edges) -> np.ndarray:
    """Count the pixels of each frame, tile and level."""
    reader = _Reader(image, mask)
    table = np.zeros((image.shape[0], *_blocks.grid_shape(edges), levels.size), np.int64)
    for box, tiles, local in _blocks.cut_tiles(image.shape, SLAB, edges, ()):
        values, part = reader.values(box), table[tiles]
        keys = reader.tiles(local, values.shape) * levels.size + reader.bin(values, levels[box[0]])
        part += reader.count(keys, reader.counted(box, values), part.size).reshape(part.shape)
    return table


def pair_counts(
    image: Array, mask: Array | None, levels: Levels, edges: Edges, offsets: Offsets
) -> np.ndarray:
    """Count the pixels and the pairs of neighbours of each frame and tile."""
    reader = _Reader(image, mask)
    xp, size = reader.xp, levels.size
    table = np.zeros((image.shape[0], *_blocks.grid_shape(edges), 3, size), np.int64)
    for box, tiles, local in _blocks.cut_tiles(image.shape, SLAB, edges, offsets):
        values, grid = reader.values(box), _blocks.grid_shape(local)
        level, counted = reader.bin(values, levels[box[0]]), reader.counted(box, values)
        start, cells = reader.tiles(local, values.shape) * (5 * size), math.prod(grid) * 5 * size
        core = tuple(slice(cuts[0], cuts[-1]) for cuts in local)
        counts = reader.count((start + level)[core], counted[core], cells).astype(np.int64)
        for a, b in _translations(core, values.shape, offsets):
            low, high = xp.minimum(level[a], level[b]), xp.maximum(level[a], level[b])
            keys = xp.stack([low + size, high + 2 * size, low + high + 3 * size]) + start[a]
            counts += reader.count(keys, counted[a] & counted[b] & (start[a] == start[b]), cells)
        table[tiles] += _blocks.fold_pairs(counts.reshape(*grid, 5, size))
    return table


def _translations(core: Box, shape: tuple[int, ...], offsets: Offsets) -> list[tuple[Box, Box]]:
    """Return, for each offset, the core pixels that have that neighbour, and the neighbours."""
    found = []
    for offset in offsets:
        sides = zip(core, offset, shape, strict=True)
        own = [slice(max(s.start, -step), min(s.stop, n - step)) for s, step, n in sides]
        if all(s.start < s.stop for s in own):
            moved = (slice(s.start + d, s.stop + d) for s, d in zip(own, offset, strict=True))
            found.append((tuple(own), tuple(moved)))
    return found


def moments(
    image: Array, mask: Array | None, bins: Bins, anchors: np.ndarray, scales: np.ndarray
) -> np.ndarray:
    """Sum 1, d and d² over each bin, where d = (x - anchor) * scale."""
    reader = _Reader(image, mask)
    xp, size = reader.xp, bin_count(bins)
    table = np.zeros((image.shape[0], 3, size))
    for box in _blocks.cut_frames(image.shape, SLAB):
        frame, values = box[0].start, reader.values(box)
        label, counted = reader.bin(values, bins[box[0]]), reader.counted(box, values)
        counts = reader.count(label, counted, size)
        anchor = xp.take(reader.comparable(anchors[frame]), reader.flat(label))
        values = xp.where(reader.flat(counted), reader.flat(values), anchor)
        runs = _Runs(reader, xp.where(counted, label, xp.full_like(label, size)), counts)
        scale = xp.take(reader.put(scales[frame]), reader.flat(label))
        if reader.dtype.kind == "f":
            real = reader.working if reader.working.itemsize > 8 else None
            values, anchor = (v if real else xp.astype(v, scale.dtype) for v in (values, anchor))
            distance = (values - anchor) * scale
            table[frame, 1] += runs.sums(distance)
        else:
            # Sums of single bytes are exact in 32 bits, which may be all that the device has.
            distance = xp.zeros_like(scale)
            for weight, digit in _signed_bytes(xp, values, anchor, reader.dtype.itemsize):
                table[frame, 1] += runs.sums(digit) * weight * scales[frame]
                distance = distance + xp.astype(digit, scale.dtype) * weight * scale
        table[frame, 0] += counts
        table[frame, 2] += runs.sums(distance * distance)
    return table


def _signed_bytes(xp: Any, values: Array, anchor: Array, count: int) -> list[tuple[float, Array]]:
    """Split `values - anchor` into signed digits in base 256, each with its weight."""
    below = values < anchor
    magnitude = xp.where(below, anchor - values, values - anchor)
    digits = ((magnitude >> 8 * place) & 255 for place in range(count))
    return [(256.0**place, xp.where(below, -digit, digit)) for place, digit in enumerate(digits)]


class _Runs:
    """Sums by label. The standard has no weighted bincount, so this sorts and scans."""

    def __init__(self, reader: _Reader, labels: Array, counts: np.ndarray) -> None:
        self.xp = xp = reader.xp
        labels = reader.flat(labels)
        self.order, self.counts = xp.argsort(labels), counts
        labels = xp.take(labels, self.order)
        self.position = xp.arange(labels.shape[0], device=reader.device)
        self.first = xp.astype(xp.searchsorted(labels, labels), self.position.dtype)
        self.last = reader.put(np.maximum(np.cumsum(counts) - 1, 0))

    def sums(self, terms: Array) -> np.ndarray:
        # Doubling the reach adds in a tree, so float32 keeps its precision.
        xp, reach = self.xp, 1
        terms = xp.take(terms, self.order)
        while reach < self.counts.max():
            earlier = xp.take(terms, xp.maximum(self.position - reach, self.first))
            terms = xp.where(self.position - reach >= self.first, terms + earlier, terms)
            reach *= 2
        return np.where(self.counts > 0, to_host(xp.take(terms, self.last)), 0).astype(np.float64)


def compare(image: Array, thresholds: np.ndarray) -> Array:
    """Return ``image > threshold``, with a threshold for each frame."""
    reader = _Reader(image)
    return reader.assemble(lambda box: reader.values(box) > reader.comparable(thresholds[box[0]]))


def lookup(image: Array, bins: Bins, table: np.ndarray, keep_non_finite: bool) -> Array:
    """Replace each pixel by its bin's entry in the table of its frame."""
    reader = _Reader(image)
    xp = reader.xp
    # Not every library can gather wide unsigned types, so they travel as signed.
    signed = table.view(f"i{table.itemsize}") if table.dtype.kind == "u" else table

    def replace(box: Box) -> Array:
        values = reader.flat(reader.values(box))
        result = xp.take(reader.put(signed[box[0].start]), reader.bin(values, bins[box[0]]))
        if keep_non_finite:
            return xp.where(xp.isfinite(values), result, xp.astype(values, result.dtype))
        return result

    result = reader.assemble(replace)
    return result if signed is table else reader.astype(result, table.dtype)


def interpolate(image: Array, surface: Surface) -> Array:
    """Return the surface at every pixel."""
    reader = _Reader(image)
    return reader.assemble(lambda box: reader.surface(surface, box))


def compare_surface(image: Array, surface: Surface) -> Array:
    """Return ``image > surface``."""
    reader = _Reader(image)

    def above(box: Box) -> Array:
        threshold, values = reader.surface(surface, box), image[box][0, ...]
        if reader.dtype.itemsize <= 8:
            values = reader.xp.astype(values, threshold.dtype)
        return values > threshold

    return reader.assemble(above)
