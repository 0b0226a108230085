"""The backend for arrays larger than memory: another backend's kernels, on each chunk."""

from __future__ import annotations

import functools
import itertools
from collections.abc import Callable, Iterator, Sequence
from typing import Any, TypeAlias

import dask
import dask.array as da
import numpy as np

from . import _arrays, _blocks, _registry, _threads
from ._arrays import Array
from ._blocks import Block, Box, Edges, Offsets
from ._levels import Bins, Levels, bin_count, empty_bounds, widen_bounds
from ._surface import Surface

_FAN_IN = 8

# The occupied cells of a table, as flat positions and values. One chunk fills little of it.
_Sparse: TypeAlias = tuple[np.ndarray, np.ndarray]


def load() -> _registry.Backend:
    """Return the backend."""
    return over_chunks(None)


def over_chunks(name: str | None) -> _registry.Backend:
    """Return a backend that gives each chunk to the one named, or to that of the chunk's type."""
    kernels = _Kernels(name)
    return _registry.Backend({k: getattr(kernels, k) for k in _registry.KERNELS}, _adopt, lazy=True)


class _Sliceable:
    """Hides an array's `copy` method, which `from_array` would call."""

    def __init__(self, array: np.ndarray) -> None:
        self.array, self.shape, self.ndim = array, array.shape, array.ndim
        self.dtype = _arrays.widen_bfloat16(array[:0]).dtype

    def __getitem__(self, key: Any) -> np.ndarray:
        return _arrays.widen_bfloat16(self.array[key])


def _adopt(array: Array, like: Array | None = None) -> Array:
    if _arrays.is_dask(array):
        return array
    source = _Sliceable(_arrays.to_host(array))
    return da.from_array(source, name=False, meta=np.empty((0,) * source.ndim, source.dtype))


class _Kernels:
    def __init__(self, backend: str | None) -> None:
        self.backend = backend

    def value_range(self, image: Array, mask: Array | None) -> np.ndarray:
        bounds = empty_bounds(_arrays.host_dtype(image), image.shape[0])
        parts = [
            dask.delayed(functools.partial(self._chunk_range, box))(pixels, shown)
            for box, _, pixels, shown in _chunks(image, mask, ())
        ]
        for frames, found in dask.compute(*parts):
            widen_bounds(bounds[frames], found)
        return bounds

    def histogram(
        self, image: Array, mask: Array | None, levels: Levels, edges: Edges
    ) -> np.ndarray:
        return self._count("histogram", image, mask, levels, edges, None)

    def pair_counts(
        self, image: Array, mask: Array | None, levels: Levels, edges: Edges, offsets: Offsets
    ) -> np.ndarray:
        return self._count("pair_counts", image, mask, levels, edges, offsets)

    def moments(
        self, image: Array, mask: Array | None, bins: Bins, anchors: np.ndarray, scales: np.ndarray
    ) -> np.ndarray:
        shape = image.shape[0], 3, bin_count(bins)
        tables = dask.delayed((bins, anchors, scales), traverse=False)  # sent once, not per chunk
        parts = [
            dask.delayed(functools.partial(self._chunk_moments, box, shape))(pixels, shown, tables)
            for box, _, pixels, shown in _chunks(image, mask, ())
        ]
        return _total(parts, shape, np.float64)

    def compare(self, image: Array, thresholds: np.ndarray) -> Array:
        return self._map("compare", image, bool, lambda box: (thresholds[box[0]],))

    def lookup(self, image: Array, bins: Bins, table: np.ndarray, keep_non_finite: bool) -> Array:
        return self._map(
            "lookup", image, table.dtype, lambda box: (bins[box[0]], table[box[0]], keep_non_finite)
        )

    def interpolate(self, image: Array, surface: Surface) -> Array:
        # The surface needs no pixels, so none are read.
        blank = da.zeros_like(image, dtype=bool)
        return self._map("interpolate", blank, surface.values.dtype, lambda box: (surface[box],))

    def compare_surface(self, image: Array, surface: Surface) -> Array:
        return self._map("compare_surface", image, bool, lambda box: (surface[box],))

    def _count(
        self,
        kernel: str,
        image: Array,
        mask: Array | None,
        levels: Levels,
        edges: Edges,
        offsets: Offsets | None,
    ) -> np.ndarray:
        rows, extra = ((), ()) if offsets is None else ((3,), (offsets,))
        shape = image.shape[0], *_blocks.grid_shape(edges), *rows, levels.size
        parts = []
        for box, origin, pixels, shown in _chunks(image, mask, offsets or ()):
            block = _blocks.locate(box, image.shape, edges, offsets or ())
            within = (
                slice(s.start - at, s.stop - at) for s, at in zip(block.pixels, origin, strict=True)
            )
            arguments = levels[box[0]], block.edges, *extra
            task = functools.partial(
                self._chunk_counts, kernel, block._replace(pixels=tuple(within)), shape, arguments
            )
            parts.append(dask.delayed(task)(pixels, shown))
        return _total(parts, shape, np.int64)

    def _map(
        self, kernel: str, image: Array, dtype: Any, arguments: Callable[[Box], tuple[Any, ...]]
    ) -> Array:
        def write(chunk: Array, block_info: Any = None) -> Array:
            if 0 in chunk.shape:
                return chunk.astype(dtype)
            box = tuple(slice(*ends) for ends in block_info[0]["array-location"])
            backend = self._backend_for(chunk)
            with _threads.serial():
                result = backend.kernels[kernel](backend.adopt(chunk), *arguments(box))
            return _arrays.to_library(result, chunk)

        return image.map_blocks(write, dtype=dtype, meta=image._meta.astype(dtype), token=kernel)

    # These run in the workers.

    def _backend_for(self, chunk: Array) -> _registry.Backend:
        return _registry.load(self.backend or _registry.name_for(chunk))

    def _table(self, kernel: str, chunk: Array, mask: Array | None, *arguments: Any) -> np.ndarray:
        backend = self._backend_for(chunk)
        chunk = backend.adopt(chunk)
        mask = None if mask is None else backend.adopt(mask, chunk)
        with _threads.serial():
            return _arrays.to_host(backend.kernels[kernel](chunk, mask, *arguments))

    def _chunk_range(self, box: Box, chunk: Array, mask: Array | None) -> tuple[slice, np.ndarray]:
        return box[0], self._table("value_range", chunk, mask)

    def _chunk_counts(
        self,
        kernel: str,
        block: Block,
        shape: tuple[int, ...],
        arguments: tuple[Any, ...],
        chunk: Array,
        mask: Array | None,
    ) -> _Sparse:
        mask = None if mask is None else mask[block.pixels]
        return _sparse(
            self._table(kernel, chunk[block.pixels], mask, *arguments), block.tiles, shape
        )

    def _chunk_moments(
        self,
        box: Box,
        shape: tuple[int, ...],
        chunk: Array,
        mask: Array | None,
        tables: Sequence[Any],
    ) -> _Sparse:
        return _sparse(
            self._table("moments", chunk, mask, *(t[box[0]] for t in tables)), box[:1], shape
        )


def _chunks(
    image: Array, mask: Array | None, offsets: Offsets
) -> Iterator[tuple[Box, list[int], Any, Any]]:
    """Yield each chunk's box, where it starts with its halo, and its delayed pixels and mask."""
    sizes = tuple(tuple(filter(None, axis)) for axis in image.chunks)
    steps = np.array([(0, *offset) for offset in offsets] or [(0,) * image.ndim])
    depth = {
        axis: (int(steps[:, axis].min() < 0), int(steps[:, axis].max() > 0))
        if len(sizes[axis]) > 1
        else (0, 0)
        for axis in range(image.ndim)
    }

    def delayed(array: Array) -> Any:
        array = array.rechunk(sizes)
        if any(map(any, depth.values())):
            array = da.overlap.overlap(array, depth, boundary="none", allow_rechunk=False)
        # Optimised on its own, a mask made from the image would read it a second time.
        return array.to_delayed(optimize_graph=False).flat

    sides = (
        [slice(*ends) for ends in itertools.pairwise(itertools.accumulate(axis, initial=0))]
        for axis in sizes
    )
    masks = itertools.repeat(None) if mask is None else delayed(mask)
    for box, pixels, shown in zip(itertools.product(*sides), delayed(image), masks, strict=False):
        yield (
            box,
            [max(side.start - depth[axis][0], 0) for axis, side in enumerate(box)],
            pixels,
            shown,
        )


def _sparse(table: np.ndarray, box: Box, shape: tuple[int, ...]) -> _Sparse:
    """Return the occupied cells of a table that fills `box` of one with `shape`."""
    cells = np.unravel_index(np.flatnonzero(table != 0), table.shape)
    moved = [at + side.start for at, side in zip(cells, box, strict=False)]
    return np.ravel_multi_index((*moved, *cells[len(box) :]), shape), table[cells]


def _add(*parts: _Sparse) -> _Sparse:
    cells, values = (np.concatenate(arrays) for arrays in zip(*parts, strict=True))
    order = np.argsort(cells, kind="stable")
    starts = np.flatnonzero(np.diff(cells[order], prepend=-1))
    return cells[order[starts]], np.add.reduceat(values[order], starts)


def _total(parts: list[Any], shape: tuple[int, ...], dtype: type) -> np.ndarray:
    """Add up delayed tables in a tree, so that few are held at a time."""
    while len(parts) > 1:
        parts = [dask.delayed(_add)(*parts[k : k + _FAN_IN]) for k in range(0, len(parts), _FAN_IN)]
    cells, values = parts[0].compute()
    table: np.ndarray = np.zeros(shape, dtype)
    table.flat[cells] = values
    return table
