"""What the executors for arrays larger than memory share: each chunk goes to one in memory."""

from __future__ import annotations

import abc
import itertools
import math
from collections.abc import Callable, Iterator
from functools import partial
from typing import Any, NamedTuple, TypeAlias, TypeVar

import numpy as np
from numpy.typing import DTypeLike

from ..._base import _arrays, _blocks
from ..._base._arrays import Array
from ..._base._blocks import Box, Edges
from ..._base._levels import Bins, Levels, bin_count, empty_bounds, widen_bounds
from ..._base._surface import Surface
from .. import _portable
from .._interface import PATCH_KERNELS, PIXEL_KERNELS, Kernels
from .._patch import Work
from ._halos import Halo
from ._in_memory import InMemory, Region
from ._interface import Batch, Combine, Counting, Executor, fold
from ._sparse import Sparse, added

T = TypeVar("T")


class Chunk(NamedTuple):
    """A part of a batch that has been read."""

    box: Box  # where it lies in the batch
    outer: Box  # and where `batch` lies, which has its halo
    batch: Batch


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
    def gather(self, task: Task, combine: Any, batch: Batch, halo: Halo | None = None) -> Any:
        """Return ``combine(*results)``, which may be applied to its own results."""

    @abc.abstractmethod
    def lazy(self, task: Task, dtype: DTypeLike, batch: Batch, halo: Halo | None = None) -> Array:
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

    def map(self, work: Work, dtype: np.dtype, batch: Batch) -> Array:
        halo = Halo.around(work.halo) if work.halo else None
        return self.lazy(self._task(_mapped, work, dtype), dtype, batch, halo)

    def reduce(self, work: Work, combine: Combine[T], batch: Batch) -> dict[int, T]:
        halo = Halo.around(work.halo) if work.halo else None
        task = self._task(_reduced, work, combine)
        return self.gather(task, partial(_merged, combine), batch, halo)

    def count(self, batch: Batch, counting: Counting) -> Iterator[tuple[Box, Array]]:
        frames, *shape = counting.table_shape(batch.image.shape[0])
        cells, grid = math.prod(shape), _blocks.whole_box(_blocks.grid_shape(counting.edges))
        is_outside = ("histogram" if counting.pairs is None else "pair_counts") in self._outside
        if is_outside or not cells <= self.table_cells < cells * frames:
            yield from super().count(batch, counting)
            return
        # A chunk may hold more frames than there is room for tables of, and is read only once.
        for group in _whole_chunks(batch.image.chunks[0], self.table_cells / cells):
            box, own = counting.of_tiles((group, *grid))
            sparse, at_once = self._sparse(batch.part(box), own), InMemory.table_cells // cells
            for (some,) in _blocks.cut(_blocks.box_shape((group,)), max(at_once, 1)):
                table = sparse.dense((some.stop - some.start, *shape), some.start)
                yield (*_blocks.moved((some,), [group.start]), *grid), table

    def _sparse(self, batch: Batch, counting: Counting) -> Sparse:
        halo = Halo.of_pairs(counting.pairs, batch.image.ndim) if counting.pairs else None
        return self.gather(self._task(_counted, batch.image.shape, counting), added, batch, halo)

    def _task(self, function: Callable[..., Any], *arguments: Any) -> Task:
        return partial(_on_chunk, self._for_chunk, function, arguments)

    # The kernels, which docs/extending.md describes.

    def _value_range(self, image: Array, mask: Array | None) -> np.ndarray:
        bounds = empty_bounds(_arrays.host_dtype(image), image.shape[0])
        for frames, found in self.gather(self._task(_range), _listed, Batch(image, mask)):
            widen_bounds(bounds[frames], found)
        return bounds

    def _pair_counts(self, image: Array, mask: Array | None, *what: Any) -> np.ndarray:
        shape = Counting(*what).table_shape(image.shape[0])
        return self._sparse(Batch(image, mask), Counting(*what)).dense(shape)

    def _histogram(self, image: Array, mask: Array | None, levels: Levels, edges: Edges) -> Array:
        return self._pair_counts(image, mask, levels, edges, None)

    def _moments(self, image: Array, mask: Array | None, bins: Bins, *measures: Any) -> np.ndarray:
        shape = image.shape[0], 3, bin_count(bins)
        task = self._task(_moments, shape, bins, *measures)
        return self.gather(task, added, Batch(image, mask)).dense(shape)

    def _compare(self, image: Array, thresholds: np.ndarray) -> Array:
        return self._write("compare", bool, image, thresholds)

    def _lookup(self, image: Array, bins: Bins, table: np.ndarray, keep_non_finite: bool) -> Array:
        return self._write("lookup", table.dtype, image, bins, table, keep_non_finite)

    def _interpolate(self, image: Array, surface: Surface) -> Array:
        return self._write("interpolate", surface.values.dtype, self.blank(image), surface)

    def _compare_surface(self, image: Array, surface: Surface) -> Array:
        return self._write("compare_surface", bool, image, surface)

    def _write(self, kernel: str, dtype: DTypeLike, image: Array, *arguments: Any) -> Array:
        return self.lazy(self._task(_written, kernel, *arguments), dtype, Batch(image))


def _overridden(for_chunk: ForChunk, kernels: Kernels, pixels: Array) -> InMemory:
    return for_chunk(pixels).overridden(kernels)


def _whole_chunks(lengths: tuple[int, ...], least: float) -> Iterator[slice]:
    """Group the frames so that no chunk, of these lengths, is split."""
    start, end = 0, sum(lengths)
    for stop in itertools.accumulate(lengths):
        if stop > start and (stop - start >= least or stop == end):
            yield slice(start, stop)
            start = stop


def _listed(*parts: list[T]) -> list[T]:
    return [item for items in parts for item in items]


def _merged(combine: Combine[T], *parts: dict[int, T]) -> dict[int, T]:
    found: dict[int, T] = {}
    for more in parts:
        fold(found, more.items(), combine)
    return found


# The tasks, which run where the chunk is.


def _on_chunk(for_chunk: ForChunk, function: Any, arguments: tuple[Any, ...], chunk: Chunk) -> Any:
    image, mask = chunk.batch
    executor = for_chunk(image)
    pixels = executor.adopt(image)
    batch = Batch(pixels, None if mask is None else executor.adopt(mask, pixels))
    found = function(executor, chunk._replace(batch=batch), *arguments)
    return _arrays.to_library(found, image) if hasattr(found, "shape") else found


def _range(executor: InMemory, chunk: Chunk) -> list[tuple[slice, np.ndarray]]:
    return [(chunk.box[0], _arrays.to_host(executor.kernels["value_range"](*chunk.batch)))]


def _counted(executor: InMemory, chunk: Chunk, shape: tuple[int, ...], what: Counting) -> Sparse:
    (levels, edges, pairs), whole = what, what.table_shape(shape[0])
    block = _blocks.locate(chunk.box, shape, edges, pairs or ())
    cells, parts = math.prod(Counting(levels, block.edges, pairs).table_shape(1)), []
    for (some,) in executor.groups(chunk.batch.image.shape[:1], cells):
        batch = chunk.batch.part((some, *_blocks.within(block.pixels, chunk.outer)[1:]))
        (frames,) = _blocks.moved((some,), [chunk.box[0].start])
        own, start = levels[frames], np.zeros(1, np.intp)
        if own.exact and own.size > 256 and 4 * cells > math.prod(batch.image.shape[1:]):
            # A small chunk is counted on its own range, which begins somewhere in the whole one.
            bounds = _arrays.to_host(executor.kernels["value_range"](*batch))
            own = Levels.spanning(bounds.clip(own.bottom[:, None], own.top[:, None]), own.size)
            start = (own.origin - levels[frames].origin).view(f"u{own.origin.itemsize}").astype(int)
        table = _arrays.to_host(executor.table(batch, own, block.edges, pairs))
        parts.append(Sparse.placed(table, (frames, *block.tiles[1:]), whole, start))
    return added(*parts)


def _moments(executor: InMemory, chunk: Chunk, shape: tuple[int, ...], *tables: Any) -> Sparse:
    own = (table[chunk.box[0]] for table in tables)
    return Sparse.placed(executor.moments(chunk.batch, *own), chunk.box[:1], shape)


def _written(executor: InMemory, chunk: Chunk, kernel: str, *arguments: Any) -> Array:
    def own(argument: Any) -> Any:
        if isinstance(argument, bool):
            return argument
        return argument[chunk.box if isinstance(argument, Surface) else chunk.box[0]]

    return executor.kernels[kernel](chunk.batch.image, *map(own, arguments))


def _mapped(executor: InMemory, chunk: Chunk, work: Work, dtype: np.dtype) -> Array:
    return executor.map(work, dtype, chunk.batch, _region(chunk))


def _reduced(executor: InMemory, chunk: Chunk, work: Work, combine: Any) -> dict[int, Any]:
    return executor.reduce(work, combine, chunk.batch, _region(chunk))


def _region(chunk: Chunk) -> Region:
    return Region(_blocks.within(chunk.box, chunk.outer), [side.start for side in chunk.outer])
