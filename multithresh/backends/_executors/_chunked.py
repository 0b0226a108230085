"""What the executors for arrays larger than memory share: each chunk goes to one in memory."""

from __future__ import annotations

import abc
import itertools
import math
from collections.abc import Callable, Iterator
from functools import partial
from typing import Any, NamedTuple, TypeAlias, TypeVar

import numpy as np

from ..._base import _arrays, _blocks
from ..._base._arrays import Array
from ..._base._blocks import Box, Edges, Offsets
from ..._base._levels import Bins, Levels, bin_count, empty_bounds, widen_bounds
from ..._base._surface import Surface
from .. import _portable
from .._interface import PATCH_KERNELS, PIXEL_KERNELS, Kernels
from .._patch import Work
from ._halos import Margins, pair_margins
from ._in_memory import InMemory, Region
from ._interface import Executor, fold, part
from ._sparse import Sparse, added

T = TypeVar("T")


class Chunk(NamedTuple):
    """A part of a batch that has been read."""

    box: Box  # where it lies in the batch
    outer: Box  # and where `pixels` and `mask` lie, which have its halo
    pixels: Array
    mask: Array | None


Task: TypeAlias = Callable[[Chunk], Any]
# Gives the executor for a chunk. It is pickled with every task, and so holds no loaded backend.
ForChunk: TypeAlias = Callable[[Array], InMemory]


class Chunked(Executor):
    """Makes each kernel a task on every chunk. A subclass fetches the chunks and runs the tasks."""

    table_cells = 2**25  # more than in memory, since each group of tables reads the data again

    def __init__(self, for_chunk: ForChunk, outside: Kernels | None = None) -> None:
        self._for_chunk, self._outside = for_chunk, outside or {}
        own = {name: getattr(self, f"_{name}") for name in PIXEL_KERNELS}
        self.kernels = {**_portable.load().kernels, **own, **self._outside}

    @abc.abstractmethod
    def gather(
        self,
        task: Task,
        combine: Callable[..., Any],
        image: Array,
        mask: Array | None,
        margins: Margins | None = None,
        reach: int = 0,
    ) -> Any:
        """Return ``combine(*results)``, which may be applied to its own results."""

    @abc.abstractmethod
    def lazy(
        self, task: Task, dtype: Any, image: Array, mask: Array | None, margins: Margins | None
    ) -> Array:
        """Return a lazy array of the results."""

    @abc.abstractmethod
    def blank(self, image: Array) -> Array:
        """Return an array with the same chunks, that costs nothing to read."""

    def overridden(self, kernels: Kernels) -> Chunked:
        for_patches = {name: kernels[name] for name in PATCH_KERNELS if name in kernels}
        for_chunk = partial(_overridden, self._for_chunk, for_patches)
        return type(self)(for_chunk, {**self._outside, **kernels})

    def spread(self, mask: Array, shape: tuple[int, ...], like: Array) -> Array:
        # This comes first, since Dask would give the new axes one chunk.
        return self.adopt(_arrays.namespace(mask).broadcast_to(mask, shape))

    def cells_worth_a_pass(self, image: Array) -> float:
        return self.table_cells

    def map(self, work: Work, dtype: np.dtype, image: Array, mask: Array | None) -> Array:
        return self.lazy(self._task(_mapped, work, dtype), dtype, image, mask, _margins(work))

    def reduce(
        self, work: Work, combine: Callable[[T, T], T], image: Array, mask: Array | None
    ) -> dict[int, T]:
        task, merge = self._task(_reduced, work, combine), partial(_merged, combine)
        return self.gather(task, merge, image, mask, _margins(work), image.ndim)

    def count(
        self, image: Array, mask: Array | None, levels: Levels, edges: Edges, pairs: Offsets | None
    ) -> Iterator[tuple[Box, Array]]:
        frames, *shape = _blocks.table_shape(image.shape[0], edges, pairs, levels.size)
        cells, grid = math.prod(shape), _blocks.whole_box(_blocks.grid_shape(edges))
        is_outside = ("histogram" if pairs is None else "pair_counts") in self._outside
        if is_outside or not cells <= self.table_cells < cells * frames:
            yield from super().count(image, mask, levels, edges, pairs)
            return
        # A chunk may hold more frames than there is room for tables of, and is read only once.
        for group in _whole_chunks(image.chunks[0], self.table_cells / cells):
            sparse = self._sparse(*part(image, mask, (group,)), levels[group], edges, pairs)
            for (some,) in _blocks.cut(
                (group.stop - group.start,), max(InMemory.table_cells // cells, 1)
            ):
                table = sparse.dense((some.stop - some.start, *shape), some.start)
                yield (*_blocks.moved((some,), [group.start]), *grid), table

    def _sparse(
        self, image: Array, mask: Array | None, levels: Levels, edges: Edges, pairs: Offsets | None
    ) -> Sparse:
        task = self._task(_counted, tuple(image.shape), levels, edges, pairs)
        margins, reach = pair_margins(pairs, image.ndim) if pairs else (None, 0)
        return self.gather(task, added, image, mask, margins, reach)

    def _task(self, function: Callable[..., Any], *arguments: Any) -> Task:
        return partial(_on_chunk, self._for_chunk, function, arguments)

    # The kernels, which docs/extending.md describes.

    def _value_range(self, image: Array, mask: Array | None) -> np.ndarray:
        bounds = empty_bounds(_arrays.host_dtype(image), image.shape[0])
        for frames, found in self.gather(self._task(_range), _listed, image, mask):
            widen_bounds(bounds[frames], found)
        return bounds

    def _pair_counts(
        self, image: Array, mask: Array | None, levels: Levels, edges: Edges, pairs: Offsets | None
    ) -> np.ndarray:
        shape = _blocks.table_shape(image.shape[0], edges, pairs, levels.size)
        return self._sparse(image, mask, levels, edges, pairs).dense(shape)

    def _histogram(self, image: Array, mask: Array | None, levels: Levels, edges: Edges) -> Array:
        return self._pair_counts(image, mask, levels, edges, None)

    def _moments(self, image: Array, mask: Array | None, bins: Bins, *measures: Any) -> np.ndarray:
        shape = image.shape[0], 3, bin_count(bins)
        task = self._task(_moments, shape, bins, *measures)
        return self.gather(task, added, image, mask).dense(shape)

    def _compare(self, image: Array, thresholds: np.ndarray) -> Array:
        return self._write("compare", bool, image, thresholds)

    def _lookup(self, image: Array, bins: Bins, table: np.ndarray, keep_non_finite: bool) -> Array:
        return self._write("lookup", table.dtype, image, bins, table, keep_non_finite)

    def _interpolate(self, image: Array, surface: Surface) -> Array:
        return self._write("interpolate", surface.values.dtype, self.blank(image), surface)

    def _compare_surface(self, image: Array, surface: Surface) -> Array:
        return self._write("compare_surface", bool, image, surface)

    def _write(self, kernel: str, dtype: Any, image: Array, *arguments: Any) -> Array:
        return self.lazy(self._task(_written, kernel, *arguments), dtype, image, None, None)


def _overridden(for_chunk: ForChunk, kernels: Kernels, pixels: Array) -> InMemory:
    return for_chunk(pixels).overridden(kernels)


def _margins(work: Work) -> Margins | None:
    return [(margin, margin) for margin in work.halo] or None


def _whole_chunks(lengths: tuple[int, ...], least: float) -> Iterator[slice]:
    """Group the frames so that no chunk, of these lengths, is split."""
    start, end = 0, sum(lengths)
    for stop in itertools.accumulate(lengths):
        if stop > start and (stop - start >= least or stop == end):
            yield slice(start, stop)
            start = stop


def _listed(*parts: list[T]) -> list[T]:
    return [item for items in parts for item in items]


def _merged(combine: Callable[[T, T], T], *parts: dict[int, T]) -> dict[int, T]:
    found: dict[int, T] = {}
    for more in parts:
        fold(found, more.items(), combine)
    return found


# The tasks, which run where the chunk is.


def _on_chunk(for_chunk: ForChunk, function: Any, arguments: tuple[Any, ...], chunk: Chunk) -> Any:
    executor = for_chunk(chunk.pixels)
    pixels = executor.adopt(chunk.pixels)
    mask = None if chunk.mask is None else executor.adopt(chunk.mask, pixels)
    found = function(executor, chunk._replace(pixels=pixels, mask=mask), *arguments)
    return _arrays.to_library(found, chunk.pixels) if hasattr(found, "shape") else found


def _range(executor: InMemory, chunk: Chunk) -> list[tuple[slice, np.ndarray]]:
    bounds = executor.kernels["value_range"](chunk.pixels, chunk.mask)
    return [(chunk.box[0], _arrays.to_host(bounds))]


def _counted(
    executor: InMemory,
    chunk: Chunk,
    shape: tuple[int, ...],
    levels: Levels,
    edges: Edges,
    pairs: Offsets | None,
) -> Sparse:
    block = _blocks.locate(chunk.box, shape, edges, pairs or ())
    whole = _blocks.table_shape(shape[0], edges, pairs, levels.size)
    cells = math.prod(_blocks.table_shape(1, block.edges, pairs, levels.size))
    parts = []
    for (some,) in executor.groups((chunk.pixels.shape[0],), cells):
        box = some, *_blocks.within(block.pixels, chunk.outer)[1:]
        pixels, mask = part(chunk.pixels, chunk.mask, box)
        (frames,) = _blocks.moved((some,), [chunk.box[0].start])
        own, start = levels[frames], np.zeros(1, np.intp)
        if own.exact and own.size > 256 and 4 * cells > math.prod(pixels.shape[1:]):
            # A small chunk is counted on its own range, which begins somewhere in the whole one.
            bounds = _arrays.to_host(executor.kernels["value_range"](pixels, mask))
            own = Levels.spanning(bounds, own.size)
            start = (
                (own.origin - levels[frames].origin).astype(f"u{bounds.itemsize}").astype(np.intp)
            )
        table = _arrays.to_host(executor.table(pixels, mask, own, block.edges, pairs))
        parts.append(Sparse.placed(table, (frames, *block.tiles[1:]), whole, start))
    return added(*parts)


def _moments(executor: InMemory, chunk: Chunk, shape: tuple[int, ...], *tables: Any) -> Sparse:
    own = (table[chunk.box[0]] for table in tables)
    return Sparse.placed(executor.moments(chunk.pixels, chunk.mask, *own), chunk.box[:1], shape)


def _written(executor: InMemory, chunk: Chunk, kernel: str, *arguments: Any) -> Array:
    def own(argument: Any) -> Any:
        if isinstance(argument, bool):
            return argument
        return argument[chunk.box if isinstance(argument, Surface) else chunk.box[0]]

    return executor.kernels[kernel](chunk.pixels, *map(own, arguments))


def _mapped(executor: InMemory, chunk: Chunk, work: Work, dtype: np.dtype) -> Array:
    return executor.map(work, dtype, chunk.pixels, chunk.mask, _region(chunk))


def _reduced(executor: InMemory, chunk: Chunk, work: Work, combine: Any) -> dict[int, Any]:
    return executor.reduce(work, combine, chunk.pixels, chunk.mask, _region(chunk))


def _region(chunk: Chunk) -> Region:
    return Region(_blocks.within(chunk.box, chunk.outer), [side.start for side in chunk.outer])
