"""What an executor is. Nothing above asks which one it has."""

from __future__ import annotations

import abc
import math
from collections.abc import Callable, Iterable, Iterator
from typing import Any, TypeAlias, TypeVar

import numpy as np

from ..._base import _arrays, _blocks
from ..._base._arrays import Array
from ..._base._blocks import Box, Edges, Offsets
from ..._base._levels import Bins, Levels, bin_count
from ..._base._occupied import Occupied
from ..._base._rows import TableLoops
from .._interface import Kernels
from .._patch import Work

T = TypeVar("T")
Visit: TypeAlias = Callable[[slice, Array], T]  # takes some frames, and their tables


class Executor(abc.ABC):
    """Counts, maps and reduces over a batch: an `image` with its frames first, and its `mask`."""

    kernels: Kernels  # which take the whole batch
    adopt: Callable[..., Array]  # (array, like=None): an image as they take it, or its mask
    table_cells: int  # the most that are counted at a time
    table_loops: TableLoops = ()

    @abc.abstractmethod
    def overridden(self, kernels: Kernels) -> Executor:
        """Return the same with some kernels from another package."""

    @abc.abstractmethod
    def spread(self, mask: Array, shape: tuple[int, ...], like: Array) -> Array:
        """Adopt a mask and broadcast it, without copying it for each frame."""

    @abc.abstractmethod
    def cells_worth_a_pass(self, image: Array) -> float:
        """Return how large a frame's table may be, if that saves the pass that finds its range."""

    @abc.abstractmethod
    def map(self, work: Work, dtype: np.dtype, image: Array, mask: Array | None) -> Array:
        """Return a batch that is made of each patch's result."""

    @abc.abstractmethod
    def reduce(
        self, work: Work, combine: Callable[[T, T], T], image: Array, mask: Array | None
    ) -> dict[int, T]:
        """Combine, for each frame, what the patches give: a sequence with an item for each."""

    def count(
        self, image: Array, mask: Array | None, levels: Levels, edges: Edges, pairs: Offsets | None
    ) -> Iterator[tuple[Box, Array]]:
        """Yield boxes of the (frames, *grid) tiles, with their histograms or tables of pairs."""
        shape = _blocks.table_shape(image.shape[0], edges, pairs, levels.size)
        tiles, cells = shape[: image.ndim], math.prod(shape[image.ndim :])
        for some in self.groups(tiles, cells):
            box, own = _blocks.tiles_box(some, edges)
            yield some, self.table(*part(image, mask, box), levels[some[0]], own, pairs)

    def each_table(
        self,
        image: Array,
        mask: Array | None,
        levels: Levels,
        pairs: Offsets | None,
        visit: Visit[T],
    ) -> list[T]:
        """Visit the tables of whole frames. That may be on several threads at once."""
        edges = _blocks.single_tile(tuple(image.shape[1:]))
        return [
            visit(box[0], table) for box, table in self.count(image, mask, levels, edges, pairs)
        ]

    def occupied(
        self, image: Array, mask: Array | None, levels: Levels, edges: Edges, pairs: Offsets | None
    ) -> Iterator[tuple[Box, Occupied, np.ndarray | None]]:
        """Yield boxes of tiles of one frame, their occupied levels, and any tables of pairs."""
        for box, tables in self.count(image, mask, levels, edges, pairs):
            for frame, table in enumerate(_arrays.to_host(tables), box[0].start):
                tiles = slice(frame, frame + 1), *box[1:]
                table = table.reshape(-1, *table.shape[len(edges) :])
                if pairs is None:
                    yield tiles, Occupied.of_table(table), None
                else:
                    yield tiles, Occupied.of_table(table[:, 0]), table

    def moments(
        self, image: Array, mask: Array | None, bins: Bins, anchors: np.ndarray, scales: np.ndarray
    ) -> np.ndarray:
        """Return the table of the kernel of that name, on the host."""
        kernel, found = self.kernels["moments"], []
        for box in self.groups((image.shape[0],), 3 * bin_count(bins)):
            table = kernel(*part(image, mask, box), bins[box[0]], anchors[box], scales[box])
            found.append(_arrays.to_host(table))
        return np.concatenate(found)

    def table(
        self, image: Array, mask: Array | None, levels: Levels, edges: Edges, pairs: Offsets | None
    ) -> Array:
        """Count all the tiles at once."""
        if pairs is None:
            return self.kernels["histogram"](image, mask, levels, edges)
        return self.kernels["pair_counts"](image, mask, levels, edges, pairs)

    def groups(self, shape: tuple[int, ...], cells: int) -> tuple[Box, ...]:
        """Cut frames or tiles into boxes whose tables, of `cells` each, fit in memory together."""
        return _blocks.cut(shape, max(self.table_cells // cells, 1))


def part(image: Array, mask: Array | None, box: Box) -> tuple[Array, Array | None]:
    """Return a box of a batch, which need name only its first axes."""
    shape = tuple(image.shape)
    if _blocks.box_shape(box) == shape[: len(box)]:
        return image, mask
    box = *box, *_blocks.whole_box(shape[len(box) :])
    return image[box], None if mask is None else mask[box]


def fold(
    found: dict[int, T], more: Iterable[tuple[int, T]], combine: Callable[[T, T], Any]
) -> None:
    """Combine more results, each with its frame, into those that have been found."""
    for frame, result in more:
        found[frame] = combine(found[frame], result) if frame in found else result
