"""The occupied cells of many histograms, which in a deep table are often few."""

from __future__ import annotations

import abc
import math
from collections.abc import Callable, Iterable, Iterator
from typing import NamedTuple, TypeAlias, TypeVar

import numpy as np

from ..._base import blocks
from ..._base.arrays import Array
from ..._base.blocks import Box, Edges, Offsets
from ..._base.levels import Bins, Levels, bin_count
from ..._base.rows import RowsFor, rows_for
from .._download import counts_to_host, moments_to_host
from .._outside import ByName
from .._patch import Work
from .._protocol import Kernels


class Occupied(NamedTuple):
    """The cells of a (rows, levels) table that are not 0, in order."""

    level: np.ndarray
    counts: np.ndarray
    lengths: np.ndarray  # how many each row has

    @classmethod
    def of_table(cls, histograms: np.ndarray) -> Occupied:
        """Find them in a full table."""
        cells = (histograms != 0).ravel().nonzero()[0]
        return cls._of_cells(cells, histograms.ravel()[cells], *histograms.shape)

    @classmethod
    def of_keys(cls, keys: np.ndarray, rows: int, size: int) -> Occupied:
        """Count flat positions in the table by sorting them, which needs no table."""
        keys = np.sort(keys)
        ends = np.append(keys[1:] != keys[:-1], bool(keys.size)).nonzero()[0]
        return cls._of_cells(keys[ends].astype(np.intp), np.diff(ends, prepend=-1), rows, size)

    @classmethod
    def _of_cells(cls, cells: np.ndarray, counts: np.ndarray, rows: int, size: int) -> Occupied:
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
        index = self.level[self.lengths.cumsum() - 1, None].repeat(is_cell.shape[1], axis=1)
        counts[is_cell] = self.counts
        index[is_cell] = self.level
        return counts, index


# What an executor is. Nothing above asks which one it has.


T = TypeVar("T")
Visit: TypeAlias = Callable[[slice, Array], T]  # takes some frames, and their tables
Combine: TypeAlias = Callable[[T, T], T]
# Makes one block of those of all frames. As in a patch, it may be told where that will be put.
Merge: TypeAlias = Callable[[Kernels, Array, np.ndarray | None], Array]
Pairs: TypeAlias = Offsets | None
OccupiedTiles: TypeAlias = Iterator[tuple[Box, Occupied, np.ndarray | None]]


class Batch(NamedTuple):
    """An image with its frames first, and None or a mask of the same shape."""

    image: Array
    mask: Array | None = None

    def part(self, box: Box) -> Batch:
        """Return a box of it, which need name only the first axes."""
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
        cuts = [axis[s.start : s.stop + 1] for s, axis in zip(tiles[1:], self.edges, strict=True)]
        box = tiles[0], *(slice(axis[0], axis[-1]) for axis in cuts)
        edges = tuple(tuple(at - axis[0] for at in axis) for axis in cuts)
        return box, Counting(self.levels[tiles[0]], edges, self.pairs)


class Executor(abc.ABC):
    """Counts, maps and reduces over a batch."""

    kernels: Kernels  # which take the whole batch
    adopt: Callable[..., Array]  # (array, like=None): an image as they take it, or its mask
    table_cells: int  # the most that are counted at a time
    rows_for: RowsFor = staticmethod(rows_for)

    @abc.abstractmethod
    def overridden(self, kernels: ByName) -> Executor:
        """Return the same with some kernels from another package."""

    @abc.abstractmethod
    def spread(self, mask: Array, shape: tuple[int, ...], like: Array) -> Array:
        """Adopt a mask and broadcast it, without copying it for each frame."""

    @abc.abstractmethod
    def cells_worth_a_pass(self, image: Array) -> float:
        """Return how large a frame's table may be, if that saves the pass that finds its range."""

    @abc.abstractmethod
    def map(self, work: Work, dtype: np.dtype, batch: Batch) -> Array:
        """Return an array that is made of each patch's result."""

    @abc.abstractmethod
    def reduce(self, work: Work, combine: Combine[T], batch: Batch) -> dict[int, T]:
        """Combine, for each frame, what the patches give: a sequence with an item for each."""

    @abc.abstractmethod
    def merged(self, merge: Merge, dtype: np.dtype, image: Array) -> Array:
        """Return an array with the shape of a frame, in which each pixel is made of all frames'."""

    def count(self, batch: Batch, counting: Counting) -> Iterator[tuple[Box, Array]]:
        """Yield boxes of the (frames, *grid) tiles, with their tables."""
        shape = counting.table_shape(batch.image.shape[0])
        ndim = batch.image.ndim
        for tiles in self.groups(shape[:ndim], math.prod(shape[ndim:])):
            box, own = counting.of_tiles(tiles)
            yield tiles, self.table(batch.part(box), *own)

    def each_table(self, batch: Batch, levels: Levels, pairs: Pairs, visit: Visit[T]) -> list[T]:
        """Visit the tables of whole frames. That may be on several threads at once."""
        counting = Counting(levels, blocks.single_tile(tuple(batch.image.shape[1:])), pairs)
        return [visit(tiles[0], table) for tiles, table in self.count(batch, counting)]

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

    def moments(self, batch: Batch, bins: Bins, anchors: Array, scales: Array) -> np.ndarray:
        """Return the table of the kernel of that name, on the host."""
        tables = []
        for (some,) in self.groups((batch.image.shape[0],), 3 * bin_count(bins)):
            part = batch.part((some,))
            table = self.kernels.moments(*part, bins[some], anchors[some], scales[some])
            tables.append(moments_to_host(table, part.image))
        return np.concatenate(tables)

    def table(self, batch: Batch, levels: Levels, edges: Edges, pairs: Pairs) -> Array:
        """Count all the tiles at once."""
        if pairs is None:
            return self.kernels.histogram(batch.image, batch.mask, levels, edges)
        return self.kernels.pair_counts(batch.image, batch.mask, levels, edges, pairs)

    def groups(self, shape: tuple[int, ...], cells: int) -> tuple[Box, ...]:
        """Cut frames or tiles into boxes whose tables, of `cells` each, fit in memory together."""
        return blocks.cut(shape, max(self.table_cells // cells, 1))


def fold(found: dict[int, T], more: Iterable[tuple[int, T]], combine: Combine[T]) -> None:
    """Combine more results, each with its frame, into those that have been found."""
    for frame, result in more:
        found[frame] = combine(found[frame], result) if frame in found else result
