"""The kernels for arrays larger than memory: another backend's kernels, on each chunk.

How chunks are fetched and scheduled is left to an `Executor`.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any, NamedTuple, Protocol, TypeAlias

import numpy as np

from .._base import _arrays, _blocks
from .._base._arrays import Array
from .._base._blocks import Box, Edges, Offsets
from .._base._levels import Bins, Levels, bin_count, empty_bounds, widen_bounds
from .._base._surface import Surface
from . import _patches, _portable
from ._halos import Margins, pair_margins
from ._interface import PIXEL_KERNELS, Backend
from ._patches import Work

_CELLS = 2**22  # of the tables that one chunk is counted into at a time


class Chunk(NamedTuple):
    """What a task is handed."""

    box: Box  # where it lies in the batch
    outer: Box  # and where `pixels` and `mask` lie, which have its halo
    pixels: Array
    mask: Array | None


Task: TypeAlias = Callable[[Chunk], Any]


class Executor(Protocol):
    """Runs a task on every chunk of one kind of array."""

    def adopt(self, array: Array, like: Array | None = None) -> Array:
        """Return an image, or its mask, as that kind."""

    def reduce(
        self,
        task: Task,
        combine: Callable[..., Any],
        image: Array,
        mask: Array | None,
        margins: Margins | None = None,
        reach: int = 0,
    ) -> Any:
        """Return ``combine(*results)``, which may be applied to its own results."""

    def map(
        self, task: Task, dtype: Any, image: Array, mask: Array | None, margins: Margins | None
    ) -> Array:
        """Return a lazy array of the results."""

    def blank(self, image: Array) -> Array:
        """Return an array with the same chunks, that costs nothing to read."""


class Sparse(NamedTuple):
    """The occupied cells of a table, as ascending flat positions and values."""

    cells: np.ndarray
    values: np.ndarray

    def dense(self, shape: tuple[int, ...], first: int = 0) -> np.ndarray:
        """Return as many frames of the table as `shape` has, from the `first`."""
        table = np.zeros(shape, self.values.dtype)
        start = first * table[0].size
        some = slice(*self.cells.searchsorted([start, start + table.size]))
        table.ravel()[self.cells[some] - start] = self.values[some]
        return table


@dataclass(frozen=True)
class Chunked:
    """The kernels. It is pickled with every task, and so holds no loaded backend."""

    executor: Executor
    backend_for: Callable[[Array], Backend]

    def backend(self) -> Backend:
        """Return these kernels as a backend."""
        kernels = {**_portable.load().kernels, **{k: getattr(self, k) for k in PIXEL_KERNELS}}
        return Backend(kernels, self.executor.adopt, chunked=self)

    def value_range(self, image: Array, mask: Array | None) -> np.ndarray:
        """Return the minimum and maximum of the counted pixels of each frame."""
        bounds = empty_bounds(_arrays.host_dtype(image), image.shape[0])
        for frames, found in self.executor.reduce(self._range, _joined, image, mask):
            widen_bounds(bounds[frames], found)
        return bounds

    def histogram(
        self, image: Array, mask: Array | None, levels: Levels, edges: Edges
    ) -> np.ndarray:
        """Count the pixels of each frame, tile and level."""
        shape = table_shape(image, levels, edges, None)
        return self.count(image, mask, levels, edges, None).dense(shape)

    def pair_counts(
        self, image: Array, mask: Array | None, levels: Levels, edges: Edges, offsets: Offsets
    ) -> np.ndarray:
        """Count the pixels and the pairs of neighbours of each frame and tile."""
        shape = table_shape(image, levels, edges, offsets)
        return self.count(image, mask, levels, edges, offsets).dense(shape)

    def count(
        self,
        image: Array,
        mask: Array | None,
        levels: Levels,
        edges: Edges,
        offsets: Offsets | None,
    ) -> Sparse:
        """Do either, for more frames than a full table could hold."""
        shape = table_shape(image, levels, edges, offsets)
        task = partial(self._counts, tuple(image.shape), shape, levels, edges, offsets)
        margins = pair_margins(offsets, image.ndim) if offsets else ()
        return self.executor.reduce(task, _added, image, mask, *margins)

    def moments(
        self, image: Array, mask: Array | None, bins: Bins, anchors: np.ndarray, scales: np.ndarray
    ) -> np.ndarray:
        """Sum 1, d and d² over each bin, where d = (x - anchor) * scale."""
        shape = image.shape[0], 3, bin_count(bins)
        task = partial(self._moments, shape, (bins, anchors, scales))
        return self.executor.reduce(task, _added, image, mask).dense(shape)

    def compare(self, image: Array, thresholds: np.ndarray) -> Array:
        """Return ``image > threshold``, with a threshold for each frame."""
        return self._map("compare", image, bool, thresholds)

    def lookup(self, image: Array, bins: Bins, table: np.ndarray, keep_non_finite: bool) -> Array:
        """Replace each pixel by its bin's entry in the table of its frame."""
        return self._map("lookup", image, table.dtype, bins, table, keep_non_finite)

    def interpolate(self, image: Array, surface: Surface) -> Array:
        """Return the surface at every pixel, for which none is read."""
        return self._map("interpolate", self.executor.blank(image), surface.values.dtype, surface)

    def compare_surface(self, image: Array, surface: Surface) -> Array:
        """Return ``image > surface``."""
        return self._map("compare_surface", image, bool, surface)

    def over_patches(
        self, work: Work, combine: Callable[[Any, Any], Any], image: Array, mask: Array | None
    ) -> dict[int, Any]:
        """Combine the results of each frame's patches."""
        task = partial(self._patches, _patches.over_patches, work, combine)
        merge = partial(_merged, combine)
        return self.executor.reduce(task, merge, image, mask, _margins(work), image.ndim)

    def map_patches(self, work: Work, dtype: np.dtype, image: Array, mask: Array | None) -> Array:
        """Return a batch made of the result of each patch."""
        task = partial(self._patches, _patches.map_patches, work, dtype)
        return self.executor.map(task, dtype, image, mask, _margins(work))

    def _map(self, kernel: str, image: Array, dtype: Any, *arguments: Any) -> Array:
        return self.executor.map(partial(self._pixels, kernel, arguments), dtype, image, None, None)

    # These run where the chunk is.

    def _adopted(self, chunk: Chunk) -> tuple[Backend, Array, Array | None]:
        backend = self.backend_for(chunk.pixels)
        pixels = backend.adopt(chunk.pixels)
        return backend, pixels, None if chunk.mask is None else backend.adopt(chunk.mask, pixels)

    def _table(self, kernel: str, chunk: Chunk, *arguments: Any) -> np.ndarray:
        backend, pixels, mask = self._adopted(chunk)
        return _arrays.to_host(backend.kernels[kernel](pixels, mask, *arguments))

    def _range(self, chunk: Chunk) -> list[tuple[slice, np.ndarray]]:
        return [(chunk.box[0], self._table("value_range", chunk))]

    def _counts(
        self,
        image_shape: tuple[int, ...],
        shape: tuple[int, ...],
        levels: Levels,
        edges: Edges,
        offsets: Offsets | None,
        chunk: Chunk,
    ) -> Sparse:
        block = _blocks.locate(chunk.box, image_shape, edges, offsets or ())
        kernel, extra = ("histogram", ()) if offsets is None else ("pair_counts", (offsets,))
        frames, *tiles = _blocks.box_shape(block.tiles)
        cells = math.prod(tiles) * math.prod(shape[len(image_shape) :])
        parts = []
        for (some,) in _blocks.cut((frames,), max(_CELLS // cells, 1)):
            where = some, *_blocks.within(block.pixels, chunk.outer)[1:]
            part = chunk._replace(
                pixels=chunk.pixels[where], mask=None if chunk.mask is None else chunk.mask[where]
            )
            (group,) = _blocks.moved((some,), [chunk.box[0].start])
            own, start = levels[group], np.zeros(1, np.intp)
            if own.exact and own.size > 256 and 4 * cells > math.prod(part.pixels.shape[1:]):
                own, start = _narrowed(own, self._table("value_range", part))
            table = self._table(kernel, part, own, block.edges, *extra)
            parts.append(_sparse(table, (group, *block.tiles[1:]), shape, start))
        return _added(*parts)

    def _moments(self, shape: tuple[int, ...], tables: tuple[Any, ...], chunk: Chunk) -> Sparse:
        own = (table[chunk.box[0]] for table in tables)
        return _sparse(self._table("moments", chunk, *own), chunk.box[:1], shape)

    def _pixels(self, kernel: str, arguments: tuple[Any, ...], chunk: Chunk) -> Array:
        backend, pixels, _ = self._adopted(chunk)
        own = (
            a if isinstance(a, bool) else a[chunk.box if isinstance(a, Surface) else chunk.box[0]]
            for a in arguments
        )
        return _arrays.to_library(backend.kernels[kernel](pixels, *own), chunk.pixels)

    def _patches(self, run: Callable[..., Any], work: Work, how: Any, chunk: Chunk) -> Any:
        backend, pixels, mask = self._adopted(chunk)
        core = _blocks.within(chunk.box, chunk.outer)
        found = run(backend, work, how, pixels, mask, core, chunk.box[0].start)
        return found if isinstance(found, dict) else _arrays.to_library(found, chunk.pixels)


def table_shape(
    image: Array, levels: Levels, edges: Edges, offsets: Offsets | None
) -> tuple[int, ...]:
    """Return the shape of the table that counting gives."""
    return image.shape[0], *_blocks.grid_shape(edges), *(3,) * (offsets is not None), levels.size


def _margins(work: Work) -> Margins:
    return [(margin, margin) for margin in (0, *work.halo)]


def _narrowed(levels: Levels, bounds: np.ndarray) -> tuple[Levels, np.ndarray]:
    """Return exact levels that cover only `bounds`, and where in the wider ones each begins."""
    narrow = Levels.spanning(bounds, levels.size)
    return narrow, (narrow.origin - levels.origin).astype(f"u{bounds.itemsize}").astype(np.intp)


def _sparse(
    table: np.ndarray, box: Box, shape: tuple[int, ...], start: np.ndarray | int = 0
) -> Sparse:
    """Place a table in `box` of one with `shape`, each frame's levels from its `start` on."""
    cells = np.unravel_index(np.flatnonzero(table != 0), table.shape)
    moved = [at + side.start for at, side in zip(cells, box, strict=False)]
    level = cells[-1] + np.broadcast_to(start, len(table))[cells[0]]
    return Sparse(np.ravel_multi_index((*moved, *cells[len(box) : -1], level), shape), table[cells])


def _added(*parts: Sparse) -> Sparse:
    cells, values = (np.concatenate(arrays) for arrays in zip(*parts, strict=True))
    if len(parts) == 1 or not cells.size:
        return Sparse(cells, values)
    order = np.argsort(cells, kind="stable")
    starts = np.flatnonzero(np.diff(cells[order], prepend=-1))
    return Sparse(cells[order[starts]], np.add.reduceat(values[order], starts))


def _joined(*parts: list[Any]) -> list[Any]:
    return [item for part in parts for item in part]


def _merged(combine: Callable[[Any, Any], Any], *parts: dict[int, Any]) -> dict[int, Any]:
    found: dict[int, Any] = {}
    for part in parts:
        for frame, result in part.items():
            found[frame] = combine(found[frame], result) if frame in found else result
    return found
