"""What an executor is, and the records that it takes and gives.

An executor says how pixels reach the kernels. Nothing above it asks which one it has.
"""

from __future__ import annotations

import abc
import math
from collections.abc import Callable, Iterable, Iterator
from typing import NamedTuple, TypeAlias, TypeVar

import numpy as np

from ..._base import arrays, blocks
from ..._base.array_types import AnyArray
from ..._base.blocks import Box, Edges, Offsets
from ..._base.levels import Bins, Levels, bin_count
from ..._base.rows import RowsFor, rows_for
from .._download import counts_to_host, is_too_heavy, moments_to_host
from .._outside import ByName
from .._patch import Work
from .._protocol import Kernels


class Occupied(NamedTuple):
    """The cells of a (rows, levels) table that are not 0. In a deep table they are often few."""

    level: np.ndarray
    counts: np.ndarray
    lengths: np.ndarray  # how many each row has

    @classmethod
    def of_table(cls, histograms: np.ndarray) -> Occupied:
        """Find the occupied cells of a full table."""
        cells = (histograms != 0).ravel().nonzero()[0]
        return cls._of_cells(cells, histograms.ravel()[cells], *histograms.shape)

    @classmethod
    def of_keys(cls, keys: np.ndarray, rows: int, size: int) -> Occupied:
        """Count flat positions in the table by sorting them, which needs no table."""
        keys = np.sort(keys)
        ends_run = np.append(keys[1:] != keys[:-1], bool(keys.size))
        ends = ends_run.nonzero()[0]
        counts = np.diff(ends, prepend=-1)
        return cls._of_cells(keys[ends].astype(np.intp), counts, rows, size)

    @classmethod
    def _of_cells(cls, cells: np.ndarray, counts: np.ndarray, rows: int, size: int) -> Occupied:
        """Make the record from ascending flat positions in the table, and the counts there."""
        starts = np.arange(rows + 1) * size
        lengths = np.diff(cells.searchsorted(starts))
        return cls(cells - starts[:-1].repeat(lengths), counts, lengths)

    @property
    def row(self) -> np.ndarray:
        """The row of each cell."""
        return np.arange(len(self.lengths)).repeat(self.lengths)

    def without_empty_rows(self) -> Occupied:
        """Return the rows that have a cell."""
        return self._replace(lengths=self.lengths[self.lengths > 0])

    def rows(self, some: slice) -> Occupied:
        """Return a run of rows."""
        cells = slice(self.lengths[: some.start].sum(), self.lengths[: some.stop].sum())
        return Occupied(self.level[cells], self.counts[cells], self.lengths[some])

    def total(self, size: int) -> np.ndarray:
        """Return the (1, size) sum of all rows."""
        return np.bincount(self.level, self.counts, size).astype(np.int64)[None]

    def dense(self, size: int) -> np.ndarray:
        """Return the full table."""
        table = np.zeros((len(self.lengths), size), np.int64)
        table[self.row, self.level] = self.counts
        return table

    def packed(self) -> tuple[np.ndarray, np.ndarray]:
        """Return each row's counts and levels side by side, padded with 0 at its last level."""
        is_cell = np.arange(self.lengths.max()) < self.lengths[:, None]
        counts = np.zeros(is_cell.shape, np.int64)
        last_levels = self.level[self.lengths.cumsum() - 1, None]
        index = last_levels.repeat(is_cell.shape[1], axis=1)
        counts[is_cell] = self.counts
        index[is_cell] = self.level
        return counts, index


T = TypeVar("T")
Visit: TypeAlias = Callable[[slice, AnyArray], T]  # takes some frames, and their tables
Combine: TypeAlias = Callable[[T, T], T]
# Makes one block of those of all frames. As in a patch, it may be told where that will be put.
Merge: TypeAlias = Callable[[Kernels, AnyArray, np.ndarray | None], AnyArray]
Pairs: TypeAlias = Offsets | None
OccupiedTiles: TypeAlias = Iterator[tuple[Box, Occupied, np.ndarray | None]]


class Batch(NamedTuple):
    """An image with its frames first, and None or a mask of the same shape."""

    image: AnyArray
    mask: AnyArray | None = None

    def part(self, box: Box) -> Batch:
        """Return a box of the batch. The box need name only the first axes."""
        shape = tuple(self.image.shape)
        if blocks.box_shape(box) == shape[: len(box)]:
            return self
        box = *box, *blocks.whole_box(shape[len(box) :])
        return Batch(self.image[box], None if self.mask is None else self.mask[box])


class Counting(NamedTuple):
    """What to count: each tile's levels, and with `pairs` those of neighbours too."""

    levels: Levels
    edges: Edges
    pairs: Pairs

    def table_shape(self, frames: int) -> tuple[int, ...]:
        """Return the shape of the table."""
        rows = () if self.pairs is None else (3,)
        return frames, *blocks.grid_shape(self.edges), *rows, self.levels.size

    def of_tiles(self, tiles: Box) -> tuple[Box, Counting]:
        """Return where a box of (frames, *grid) tiles lies in the batch, and how to count that."""
        frames = tiles[0]
        box = [frames]
        edges = []
        for side, all_cuts in zip(tiles[1:], self.edges, strict=True):
            cuts = all_cuts[side.start : side.stop + 1]
            box.append(slice(cuts[0], cuts[-1]))
            edges.append(tuple(at - cuts[0] for at in cuts))
        return tuple(box), Counting(self.levels[frames], tuple(edges), self.pairs)


class Executor(abc.ABC):
    """Counts, maps and reduces over a batch."""

    kernels: Kernels  # which take the whole batch
    adopt: Callable[..., AnyArray]  # (array, like=None) moves an image, or its mask, to the kernels
    table_cells: int  # the most that are counted at a time
    rows_for: RowsFor = staticmethod(rows_for)

    @abc.abstractmethod
    def override(self, kernels: ByName) -> Executor:
        """Return an executor like this one, with some kernels from another package."""

    @abc.abstractmethod
    def spread(self, mask: AnyArray, shape: tuple[int, ...], like: AnyArray) -> AnyArray:
        """Adopt a mask and broadcast it, without copying it for each frame."""

    @abc.abstractmethod
    def cells_worth_a_pass(self, image: AnyArray) -> float:
        """Return how large a frame's table may be, if that saves the pass that finds its range."""

    @abc.abstractmethod
    def map(self, work: Work, dtype: np.dtype, batch: Batch) -> AnyArray:
        """Return an array that is made of each patch's result."""

    @abc.abstractmethod
    def reduce(self, work: Work, combine: Combine[T], batch: Batch) -> dict[int, T]:
        """Combine, for each frame, what the patches give: a sequence with an item for each."""

    @abc.abstractmethod
    def merge_frames(self, merge: Merge, dtype: np.dtype, image: AnyArray) -> AnyArray:
        """Return an array with the shape of a frame, in which each pixel is made of all frames'."""

    def count(self, batch: Batch, counting: Counting) -> Iterator[tuple[Box, AnyArray]]:
        """Yield boxes of the (frames, *grid) tiles, with their tables."""
        shape = counting.table_shape(batch.image.shape[0])
        ndim = batch.image.ndim
        for tiles in self.groups(shape[:ndim], math.prod(shape[ndim:])):
            box, own = counting.of_tiles(tiles)
            yield tiles, self.table(batch.part(box), *own)

    def each_table(
        self, batch: Batch, levels: Levels, pairs: Pairs, visit: Visit[T], on_host: bool
    ) -> list[T]:
        """Visit the tables of whole frames. That may be on several threads at once."""
        counting = Counting(levels, blocks.single_tile(tuple(batch.image.shape[1:])), pairs)
        results = []
        for (frames, *_), table in self.count(batch, counting):
            table = place_table(table, batch, frames, on_host)
            with arrays.on_its_device(table):
                results.append(visit(frames, table))
        return results

    def occupied(self, batch: Batch, counting: Counting) -> OccupiedTiles:
        """Yield boxes of tiles of one frame, their occupied levels, and any tables of pairs."""
        for box, tables in self.count(batch, counting):
            tables = counts_to_host(tables, batch.part(box[:1]).image)
            for frame, table in enumerate(tables, box[0].start):
                tiles = slice(frame, frame + 1), *box[1:]
                table = table.reshape(-1, *table.shape[len(counting.edges) :])
                if counting.pairs is None:
                    yield tiles, Occupied.of_table(table), None
                else:
                    yield tiles, Occupied.of_table(table[:, 0]), table

    def moments(self, batch: Batch, bins: Bins, anchors: AnyArray, scales: AnyArray) -> np.ndarray:
        """Return the table of the kernel `moments` for the whole batch, on the host."""
        tables = []
        for (some,) in self.groups((batch.image.shape[0],), 3 * bin_count(bins)):
            part = batch.part((some,))
            table = self.kernels.moments(*part, bins[some], anchors[some], scales[some])
            tables.append(moments_to_host(table, part.image))
        return np.concatenate(tables)

    def table(self, batch: Batch, levels: Levels, edges: Edges, pairs: Pairs) -> AnyArray:
        """Count all the tiles at once."""
        if pairs is None:
            return self.kernels.histogram(batch.image, batch.mask, levels, edges)
        return self.kernels.pair_counts(batch.image, batch.mask, levels, edges, pairs)

    def groups(self, shape: tuple[int, ...], cells: int) -> tuple[Box, ...]:
        """Cut frames or tiles into boxes whose tables, of `cells` each, fit in memory together."""
        return blocks.cut(shape, max(self.table_cells // cells, 1))


def place_table(table: AnyArray, batch: Batch, frames: slice, on_host: bool) -> AnyArray:
    """Drop the axes of the one tile from some frames' table, and move it to where it is decided on.

    Unless a table is wanted `on_host`, it stays where the kernel has left it, if there are 64-bit
    floats. CuPy's stays only if it is too heavy to fetch, since deciding takes many launches and
    a small copy takes none.
    """
    shape = (-1, *table.shape[batch.image.ndim :])
    if type(table) is np.ndarray:
        return table.reshape(shape)

    can_stay = not on_host and arrays.has_dtype(table, "float64")
    if arrays.is_cupy(table):
        image = batch.part((frames,)).image
        if not (can_stay and is_too_heavy(table, image)):
            return counts_to_host(table, image).reshape(shape)
    elif not can_stay:
        return arrays.to_host(table).reshape(shape)
    with arrays.on_its_device(table):
        return arrays.namespace(table).reshape(table, shape)


def fold_results(found: dict[int, T], more: Iterable[tuple[int, T]], combine: Combine[T]) -> None:
    """Combine more results, each with its frame, into those that have been found."""
    for frame, result in more:
        found[frame] = combine(found[frame], result) if frame in found else result
