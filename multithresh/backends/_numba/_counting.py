"""The histogram and pair kernels: each thread keeps a tally, and adds it to the shared table."""

from __future__ import annotations

import math
import threading
from collections.abc import Callable, Iterator
from typing import Protocol

import numpy as np

from .. import _blocks
from .._blocks import Block, Box, Edges, Offsets
from .._levels import Levels
from . import _count_loops as loops
from . import _staging
from ._lines import line_tiles, lines

# A tally counts in 32 bits, so it is handed in before this many increments.
TALLY_LIMIT = 2**28
# The deep loop counts a pixel's neighbours in a byte.
_OFFSETS_AT_ONCE = 127


class _Tally(Protocol):
    def add(self, index: np.ndarray, valid: np.ndarray | None, edges: Edges) -> None:
        """Count a block of levels."""

    def total(self) -> np.ndarray:
        """Return the table of the blocks so far."""


def histogram(
    image: np.ndarray, mask: np.ndarray | None, levels: Levels, edges: Edges
) -> np.ndarray:
    """Count the pixels of each frame, tile and level."""
    is_large = math.prod(image.shape[1:]) >= 2 * _staging.BLOCK

    def new_tally(tiles: int, _: Offsets) -> _Tally:
        if tiles == 1 and levels.size <= 256 and is_large:
            return _BytePixels(levels.size)
        return _Pixels(tiles, levels.size)

    return _count(image, mask, levels, edges, (), (levels.size,), new_tally)


def pair_counts(
    image: np.ndarray, mask: np.ndarray | None, levels: Levels, edges: Edges, offsets: Offsets
) -> np.ndarray:
    """Count the pixels and the pairs of neighbours of each frame and tile."""
    is_whole = all(len(cuts) == 2 for cuts in edges)

    def new_tally(tiles: int, offsets: Offsets) -> _Tally:
        if is_whole and levels.size <= 256 and offsets:
            return _BytePairs(levels.size, offsets)
        return _DeepPairs(tiles, levels.size, offsets)

    return _count(image, mask, levels, edges, offsets, (3, levels.size), new_tally)


def _count(
    image: np.ndarray,
    mask: np.ndarray | None,
    levels: Levels,
    edges: Edges,
    offsets: Offsets,
    tile_shape: tuple[int, ...],
    new_tally: Callable[[int, Offsets], _Tally],
) -> np.ndarray:
    result = np.zeros((len(image), *_blocks.grid_shape(edges), *tile_shape), np.int64)
    axes = _staging.memory_order(image)
    image, mask = image.transpose(axes), None if mask is None else mask.transpose(axes)
    table = result.transpose(*axes, *range(len(axes), result.ndim))
    edges = tuple(edges[axis - 1] for axis in axes[1:])
    # Sorting brings the nearest neighbours together, whose steps are most alike.
    offsets = tuple(sorted(tuple(offset[axis - 1] for axis in axes[1:]) for offset in offsets))
    budget = _staging.budget(image)
    most_blocks = max(TALLY_LIMIT // (budget * max(len(offsets), 1)), 1)
    lock = threading.Lock()

    def stage(box: Box, levels: Levels) -> tuple[np.ndarray, np.ndarray | None]:
        values = _staging.native(image[box][0])
        index, valid = _staging.bin_block(values.ravel(), _staging.mask_block(mask, box), levels)
        return index.reshape(values.shape), valid

    def work(blocks: Iterator[Block]) -> None:
        block = next(blocks, None)
        while block is not None:
            tiles, frame_levels = block.tiles, levels[block.tiles[0]]
            tally = new_tally(math.prod(_blocks.box_shape(tiles)), offsets)
            for _ in range(most_blocks):
                tally.add(*stage(block.pixels, frame_levels), block.edges)
                block = next(blocks, None)
                if block is None or block.tiles != tiles:
                    break
            part, total = table[tiles], tally.total()
            with lock:
                part += total.reshape(part.shape)

    _staging.run(work, _blocks.cut_tiles(image.shape, budget, edges, offsets), image)
    return result


def _as_rows(index: np.ndarray, valid: np.ndarray | None) -> tuple[np.ndarray, np.ndarray | None]:
    width = index.shape[-1]
    return index.reshape(-1, width), None if valid is None else valid.reshape(-1, width)


class _Pixels:
    def __init__(self, tiles: int, size: int) -> None:
        self.counts = np.zeros((tiles, size), np.uint32)

    def add(self, index: np.ndarray, valid: np.ndarray | None, edges: Edges) -> None:
        if len(self.counts) == 1:
            _count_flat(index.ravel(), valid, self.counts[0])
        else:
            tile, cuts = line_tiles(index.shape, edges), np.array(edges[-1])
            loops.count_levels(*_as_rows(index, valid), tile, cuts, self.counts)

    def total(self) -> np.ndarray:
        return self.counts


class _BytePixels:
    """Counts two 8-bit pixels with one increment, by reading them as one 16-bit key."""

    def __init__(self, size: int) -> None:
        self.size = size
        self.twos = np.zeros(65536, np.uint32)
        self.ones = np.zeros(256, np.int64)

    def add(self, index: np.ndarray, valid: np.ndarray | None, edges: Edges) -> None:
        index = index.ravel()
        if index.size % 2:
            self.ones[index[-1]] += 1
            index = index[:-1]
        if valid is not None:
            self.ones[0] -= valid.size - np.count_nonzero(valid)
        loops.count_keys(index.view(np.uint16), self.twos)

    def total(self) -> np.ndarray:
        twos = self.twos.reshape(256, 256)
        both = twos.sum(axis=0, dtype=np.uint32) + twos.sum(axis=1, dtype=np.uint32)
        return (self.ones + both)[: self.size]


def _count_flat(index: np.ndarray, valid: np.ndarray | None, counts: np.ndarray) -> None:
    loops.count_keys(index, counts)
    if valid is not None:
        counts[0] -= valid.size - int(np.count_nonzero(valid))


class _BytePairs:
    def __init__(self, size: int, offsets: Offsets) -> None:
        self.size, self.offsets, self.invalid = size, offsets, 0
        self.counts = np.zeros((2, 65536), np.int32)
        self.scratch = np.empty((3, loops.SPAN), np.uint8), np.empty(loops.SPAN, np.uint16)

    def add(self, index: np.ndarray, valid: np.ndarray | None, edges: Edges) -> None:
        plan = lines(index.shape, edges, self.offsets)
        geometry = plan.core_rows, plan.partners, plan.shifts[: len(self.offsets)], *edges[-1]
        rows = _as_rows(index, valid)
        self.invalid += loops.count_byte_pairs(*rows, *geometry, *self.scratch, self.counts)

    def total(self) -> np.ndarray:
        table = np.zeros((3, 256), np.int32)
        loops.fold_byte_pairs(self.counts.reshape(2, 256, 256), table)
        table[0] //= len(self.offsets)
        table[0, 0] -= self.invalid
        return table[:, : self.size]


class _DeepPairs:
    def __init__(self, tiles: int, size: int, offsets: Offsets) -> None:
        starts = range(0, max(len(offsets), 1), _OFFSETS_AT_ONCE)
        self.groups = [offsets[start : start + _OFFSETS_AT_ONCE] for start in starts]
        self.scratch = [np.empty(loops.SPAN, dtype) for dtype in (np.uint16, np.uint32, np.uint8)]
        self.packed, self.load = np.zeros((tiles, size), np.uint64), 0
        self.sums = np.zeros((tiles, 2 * size), np.uint32)
        self.table = np.zeros((tiles, 3, size), np.int64)

    def add(self, index: np.ndarray, valid: np.ndarray | None, edges: Edges) -> None:
        for offsets in self.groups:
            plan = lines(index.shape, edges, offsets)
            geometry = plan.tile, plan.in_core, plan.partners, plan.shifts, plan.spans
            tables = self.packed, self.sums, self.table
            rows = _as_rows(index, valid)
            self.load = loops.count_deep_pairs(*rows, *geometry, *self.scratch, *tables, self.load)
            if len(self.groups) > 1:  # a word's capacity depends on the group
                loops.unpack_ranks(self.packed, self.table)

    def total(self) -> np.ndarray:
        loops.unpack_ranks(self.packed, self.table)
        self.table[:, 0] //= len(self.groups)
        bend, even, odd = self.table[:, 2], self.sums[:, ::2], self.sums[:, 1:-1:2]
        bend -= 2 * even
        bend[:, :-1] -= odd
        bend[:, 1:] -= odd
        return self.table
