"""What the executors for arrays larger than memory share.

Each chunk goes to an executor in memory, and the chunks' tables are added up in a sparse form.
"""

from __future__ import annotations

import abc
import itertools
import math
from collections.abc import Callable, Iterator
from functools import partial
from typing import NamedTuple, TypeAlias, TypeVar, TypeVarTuple

import numpy as np
from numpy.typing import DTypeLike

from ..._base import arrays, blocks
from ..._base.array_types import AnyArray
from ..._base.arrays import host_dtype, is_dask, namespace
from ..._base.blocks import Box, Edges
from ..._base.levels import Bins, Levels, bin_count, empty_bounds, widen_bounds
from ..._base.stored import Chunks, Stored, join_lengths
from .._outside import ByName, overlay_kernels
from .._patch import Work
from .._portable import Portable
from .._protocol import PIXEL_KERNELS
from .._records import Surface
from .halos import Halo
from .in_memory import InMemory, Region
from .interface import Batch, Combine, Counting, Executor, Merge, Pairs, fold_results


class Sparse(NamedTuple):
    """A table as the ascending flat positions of its occupied cells, and the values there."""

    cells: np.ndarray
    values: np.ndarray

    @classmethod
    def placed(
        cls, table: np.ndarray, box: Box, shape: tuple[int, ...], start: np.ndarray | int = 0
    ) -> Sparse:
        """Place a table in `box` of one with `shape`, each frame's levels from its `start` on."""
        cells = np.unravel_index(np.flatnonzero(table != 0), table.shape)
        tiles = [at + side.start for at, side in zip(cells, box, strict=False)]
        rows_of_pairs = cells[len(box) : -1]
        level = cells[-1] + np.broadcast_to(start, len(table))[cells[0]]
        places = (*tiles, *rows_of_pairs, level)
        return cls(np.ravel_multi_index(places, shape), table[cells])

    def dense(self, shape: tuple[int, ...], first: int = 0) -> np.ndarray:
        """Return as many frames of the table as `shape` has, from the `first`."""
        table = np.zeros(shape, self.values.dtype)
        start = first * table[0].size
        some = slice(*self.cells.searchsorted([start, start + table.size]))
        table.ravel()[self.cells[some] - start] = self.values[some]
        return table


def add_sparse(*parts: Sparse) -> Sparse:
    """Return the sum of some sparse tables."""
    cells = np.concatenate([part.cells for part in parts])
    values = np.concatenate([part.values for part in parts])
    if len(parts) == 1 or not cells.size:
        return Sparse(cells, values)
    order = np.argsort(cells, kind="stable")
    starts = np.flatnonzero(np.diff(cells[order], prepend=-1))
    return Sparse(cells[order[starts]], np.add.reduceat(values[order], starts))


T = TypeVar("T")
_Ranges: TypeAlias = list[tuple[slice, np.ndarray]]  # some frames, and their bounds in a chunk
Given = TypeVarTuple("Given")

_THICK = 32  # pixels along an axis: thinner chunks are joined for work that keeps their seams,
_MOST_JOINED = 2**25  # as long as they stay within so many pixels


class Chunk(NamedTuple):
    """A part of a batch that has been read."""

    box: Box  # where it lies in the batch
    outer: Box  # and where `batch` lies, which has its halo
    batch: Batch


Task: TypeAlias = Callable[[Chunk], T]
# Gives the executor for a chunk. It is pickled with every task, and so holds no loaded backend.
ForChunk: TypeAlias = Callable[[AnyArray], InMemory]


class Chunked(Executor):
    """Makes each kernel a task on every chunk. A subclass fetches the chunks and runs the tasks."""

    table_cells = 2**25  # more than in memory, since each group of tables reads the data again

    def __init__(self, for_chunk: ForChunk, outside: ByName | None = None) -> None:
        self._for_chunk = for_chunk
        self._outside = outside or {}
        self.kernels = overlay_kernels(_OverChunks(self), self._outside)

    @abc.abstractmethod
    def gather(
        self, task: Task[T], combine: Callable[..., T], batch: Batch, halo: Halo | None = None
    ) -> T:
        """Return ``combine(*results)``, which may be applied to its own results."""

    @abc.abstractmethod
    def lazy(
        self, task: Task, dtype: DTypeLike, batch: Batch, halo: Halo | None = None
    ) -> AnyArray:
        """Return a lazy array that is made of the task's result on each chunk."""

    @abc.abstractmethod
    def blank(self, image: AnyArray) -> AnyArray:
        """Return an array with the same chunks, that costs nothing to read."""

    @abc.abstractmethod
    def rechunk(self, array: AnyArray, chunks: Chunks) -> AnyArray:
        """Return the same pixels in other chunks. The array is only ever read by its own."""

    @abc.abstractmethod
    def across_frames(
        self, function: Callable[[AnyArray], AnyArray], dtype: np.dtype, image: AnyArray
    ) -> AnyArray:
        """Return a lazy array of a function that drops the first axis, which it is given whole."""

    def merge_frames(self, merge: Merge, dtype: np.dtype, image: AnyArray) -> AnyArray:
        of_chunk = partial(_merge_chunk, self._for_chunk, merge, dtype)
        return self.across_frames(of_chunk, dtype, image)

    def override(self, kernels: ByName) -> Chunked:
        for_patches = {name: kernels[name] for name in kernels if name not in PIXEL_KERNELS}
        for_chunk = partial(_override_for_chunk, self._for_chunk, for_patches)
        return type(self)(for_chunk, {**self._outside, **kernels})

    def spread(self, mask: AnyArray, shape: tuple[int, ...], like: AnyArray) -> AnyArray:
        if not is_dask(mask):
            mask = arrays.to_host(mask)
        # This comes first, since Dask would give the new axes one chunk.
        return self.adopt(namespace(mask).broadcast_to(mask, shape))

    def cells_worth_a_pass(self, image: AnyArray) -> float:
        return self.table_cells

    def map(self, work: Work, dtype: np.dtype, batch: Batch) -> AnyArray:
        halo = Halo.around(work.halo) if work.halo else None
        task = self.task(_map_chunk, work, dtype)
        result = self.lazy(task, dtype, self._join_thin_chunks(work, batch), halo)
        if work.repeatable:
            return self.rechunk(result, batch.image.chunks)
        return result

    def reduce(self, work: Work, combine: Combine[T], batch: Batch) -> dict[int, T]:
        halo = Halo.around(work.halo) if work.halo else None
        task = self.task(_reduce_chunk, work, combine)
        return self.gather(
            task, partial(_merge_results, combine), self._join_thin_chunks(work, batch), halo
        )

    def _join_thin_chunks(self, work: Work, batch: Batch) -> Batch:
        """Join thin chunks for work that keeps something of each seam."""
        if not work.repeatable:
            return batch
        chunks = [tuple(filter(None, lengths)) for lengths in batch.image.chunks]
        for axis in range(1, len(chunks)):
            room = _MOST_JOINED // math.prod(map(max, chunks))
            step = max(min(_THICK // max(chunks[axis]), room), 1)
            chunks[axis] = join_lengths(chunks[axis], step)
        joined = tuple(chunks)
        mask = batch.mask
        if isinstance(mask, Stored) and joined != batch.image.chunks:  # it may limit its reads too
            mask = self.rechunk(mask, joined)
        return Batch(self.rechunk(batch.image, joined), mask)

    def count(self, batch: Batch, counting: Counting) -> Iterator[tuple[Box, AnyArray]]:
        frames, *shape = counting.table_shape(batch.image.shape[0])
        cells = math.prod(shape)
        grid = blocks.whole_box(blocks.grid_shape(counting.edges))
        kernel = "histogram" if counting.pairs is None else "pair_counts"
        needs_groups_of_frames = cells <= self.table_cells < cells * frames
        if kernel in self._outside or not needs_groups_of_frames:
            yield from super().count(batch, counting)
            return
        # A chunk may hold more frames than there is room for tables of, and is read only once.
        for group in _group_whole_chunks(batch.image.chunks[0], self.table_cells / cells):
            box, own = counting.of_tiles((group, *grid))
            sparse = self.sparse(batch.part(box), own)
            at_once = InMemory.table_cells // cells
            for (some,) in blocks.cut(blocks.box_shape((group,)), max(at_once, 1)):
                table = sparse.dense((some.stop - some.start, *shape), some.start)
                yield (*blocks.shift_box((some,), [group.start]), *grid), table

    def sparse(self, batch: Batch, counting: Counting) -> Sparse:
        """Count all the tiles at once, and return the cells that are occupied."""
        halo = None
        if counting.pairs:
            halo = Halo.of_pairs(counting.pairs, batch.image.ndim)
        return self.gather(
            self.task(_count_chunk, batch.image.shape, counting), add_sparse, batch, halo
        )

    def task(self, function: Callable[[InMemory, Chunk, *Given], T], *given: *Given) -> Task[T]:
        """Return a task that calls a function with its chunk, and the executor for that."""
        return partial(_on_chunk, self._for_chunk, function, given)


class _OverChunks(Portable):
    """The kernels that take a whole batch. The others only ever see a patch of one chunk."""

    def __init__(self, executor: Chunked) -> None:
        self._executor = executor
        self._task = executor.task

    def value_range(self, image: AnyArray, mask: AnyArray | None) -> np.ndarray:
        bounds = empty_bounds(host_dtype(image), image.shape[0])
        ranges: _Ranges = self._executor.gather(
            self._task(_find_range), _concat_lists, Batch(image, mask)
        )
        for frames, found in ranges:
            widen_bounds(bounds[frames], found)
        return bounds

    def histogram(
        self, image: AnyArray, mask: AnyArray | None, levels: Levels, edges: Edges
    ) -> AnyArray:
        return self.pair_counts(image, mask, levels, edges, None)

    def pair_counts(
        self, image: AnyArray, mask: AnyArray | None, levels: Levels, edges: Edges, offsets: Pairs
    ) -> np.ndarray:
        counting = Counting(levels, edges, offsets)
        sparse = self._executor.sparse(Batch(image, mask), counting)
        return sparse.dense(counting.table_shape(image.shape[0]))

    def moments(
        self,
        image: AnyArray,
        mask: AnyArray | None,
        bins: Bins,
        anchors: np.ndarray,
        scales: np.ndarray,
    ) -> np.ndarray:
        shape = image.shape[0], 3, bin_count(bins)
        task = self._task(_sum_moments, shape, bins, anchors, scales)
        return self._executor.gather(task, add_sparse, Batch(image, mask)).dense(shape)

    def compare(self, image: AnyArray, thresholds: AnyArray) -> AnyArray:
        return self._executor.lazy(self._task(_compare, thresholds), bool, Batch(image))

    def lookup(
        self, image: AnyArray, bins: Bins, table: np.ndarray, keep_non_finite: bool
    ) -> AnyArray:
        task = self._task(_look_up, bins, table, keep_non_finite)
        return self._executor.lazy(task, table.dtype, Batch(image))

    def interpolate(self, image: AnyArray, surface: Surface) -> AnyArray:
        blank = Batch(self._executor.blank(image))
        return self._executor.lazy(self._task(_interpolate, surface), surface.values.dtype, blank)

    def compare_surface(self, image: AnyArray, surface: Surface) -> AnyArray:
        return self._executor.lazy(self._task(_compare_surface, surface), bool, Batch(image))


def _override_for_chunk(for_chunk: ForChunk, kernels: ByName, pixels: AnyArray) -> InMemory:
    """Return a chunk's executor, with another package's kernels over its own."""
    return for_chunk(pixels).override(kernels)


def _group_whole_chunks(lengths: tuple[int, ...], least: float) -> Iterator[slice]:
    """Group the frames so that no chunk, of these lengths, is split."""
    start = 0
    end = sum(lengths)
    for stop in itertools.accumulate(lengths):
        if stop > start and (stop - start >= least or stop == end):
            yield slice(start, stop)
            start = stop


def _concat_lists(*parts: list[T]) -> list[T]:
    """Join the lists that several chunks have given."""
    return [item for items in parts for item in items]


def _merge_results(combine: Combine[T], *parts: dict[int, T]) -> dict[int, T]:
    """Combine, frame by frame, what several chunks have given."""
    found: dict[int, T] = {}
    for more in parts:
        fold_results(found, more.items(), combine)
    return found


# The tasks, which run where the chunk is.


def _on_chunk(
    for_chunk: ForChunk, function: Callable[..., AnyArray], arguments: tuple, chunk: Chunk
) -> AnyArray:
    """Move a chunk to its backend, call a function on it, and move any array back."""
    image, mask = chunk.batch
    executor = for_chunk(image)
    pixels = executor.adopt(image)
    batch = Batch(pixels, None if mask is None else executor.adopt(mask, pixels))
    found = function(executor, chunk._replace(batch=batch), *arguments)
    return arrays.to_library(found, image) if hasattr(found, "shape") else found


def _merge_chunk(for_chunk: ForChunk, merge: Merge, dtype: np.dtype, image: AnyArray) -> AnyArray:
    """Merge the frames of one chunk into one, in the chunk's own library."""
    executor = for_chunk(image)
    return arrays.to_library(executor.merge_frames(merge, dtype, executor.adopt(image)), image)


def _find_range(executor: InMemory, chunk: Chunk) -> _Ranges:
    """Return which frames a chunk has, and their ranges within it."""
    return [(chunk.box[0], arrays.to_host(executor.kernels.value_range(*chunk.batch)))]


def _count_chunk(
    executor: InMemory, chunk: Chunk, shape: tuple[int, ...], what: Counting
) -> Sparse:
    """Count a chunk, and place its cells in the table of a whole batch of that `shape`."""
    levels, edges, pairs = what
    whole = what.table_shape(shape[0])
    block = blocks.locate(chunk.box, shape, edges, pairs or ())
    cells = math.prod(Counting(levels, block.edges, pairs).table_shape(1))
    parts = []
    for (some,) in executor.groups(chunk.batch.image.shape[:1], cells):
        in_chunk = blocks.relative_box(block.pixels, chunk.outer)
        batch = chunk.batch.part((some, *in_chunk[1:]))
        (frames,) = blocks.shift_box((some,), [chunk.box[0].start])
        own = levels[frames]
        start = np.zeros(1, np.intp)
        is_table_too_large = 4 * cells > math.prod(batch.image.shape[1:])
        if own.exact and own.size > 256 and is_table_too_large:
            # A small chunk is counted on its own range, which begins somewhere in the whole one.
            bounds = arrays.to_host(executor.kernels.value_range(*batch))
            own = Levels.spanning(bounds.clip(own.bottom[:, None], own.top[:, None]), own.size)
            wrapped = own.origin - levels[frames].origin
            start = wrapped.view(f"u{wrapped.itemsize}").astype(int)
        table = arrays.to_host(executor.table(batch, own, block.edges, pairs))
        parts.append(Sparse.placed(table, (frames, *block.tiles[1:]), whole, start))
    return add_sparse(*parts)


def _sum_moments(
    executor: InMemory, chunk: Chunk, shape: tuple[int, ...], *tables: AnyArray
) -> Sparse:
    """Return the occupied cells of a chunk's table of moments."""
    own = (table[chunk.box[0]] for table in tables)
    return Sparse.placed(executor.moments(chunk.batch, *own), chunk.box[:1], shape)


def _compare(executor: InMemory, chunk: Chunk, thresholds: np.ndarray) -> AnyArray:
    """Return a chunk's mask, given a threshold for each frame of the batch."""
    return executor.kernels.compare(chunk.batch.image, thresholds[chunk.box[0]])


def _look_up(
    executor: InMemory, chunk: Chunk, bins: Bins, table: np.ndarray, keeps: bool
) -> AnyArray:
    """Replace a chunk's pixels by their entries in a table."""
    frames = chunk.box[0]
    return executor.kernels.lookup(chunk.batch.image, bins[frames], table[frames], keeps)


def _interpolate(executor: InMemory, chunk: Chunk, surface: Surface) -> AnyArray:
    """Return a surface at each pixel of a chunk."""
    return executor.kernels.interpolate(chunk.batch.image, surface[chunk.box])


def _compare_surface(executor: InMemory, chunk: Chunk, surface: Surface) -> AnyArray:
    """Return where a chunk is above a surface."""
    return executor.kernels.compare_surface(chunk.batch.image, surface[chunk.box])


def _map_chunk(executor: InMemory, chunk: Chunk, work: Work, dtype: np.dtype) -> AnyArray:
    """Return the result of some work at each pixel of a chunk."""
    return executor.map(work, dtype, chunk.batch, _region(chunk))


def _reduce_chunk(
    executor: InMemory, chunk: Chunk, work: Work, combine: Combine[T]
) -> dict[int, T]:
    """Return what some work gives for each frame of a chunk."""
    return executor.reduce(work, combine, chunk.batch, _region(chunk))


def _region(chunk: Chunk) -> Region:
    """Return which part of a chunk with its halo is wanted, and where that lies in the batch."""
    return Region(blocks.relative_box(chunk.box, chunk.outer), [side.start for side in chunk.outer])
