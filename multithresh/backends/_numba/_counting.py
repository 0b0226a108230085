"""The histogram and pair kernels: each thread keeps a tally, and adds it to the shared table."""

from __future__ import annotations

import functools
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


class _Tally(Protocol):
    def add(self, index: np.ndarray, valid: np.ndarray | None, edges: Edges) -> None:
        """Count a block of levels."""

    def total(self) -> np.ndarray:
        """Return the table of the blocks so far, perhaps without its empty last levels."""


def histogram(
    image: np.ndarray, mask: np.ndarray | None, levels: Levels, edges: Edges
) -> np.ndarray:
    """Count the pixels of each frame, tile and level."""

    def new_tally(tiles: int, _: Offsets) -> _Tally:
        return _Pixels(tiles, levels.size)

    return _count(image, mask, levels, edges, (), (levels.size,), new_tally)


def pair_counts(
    image: np.ndarray, mask: np.ndarray | None, levels: Levels, edges: Edges, offsets: Offsets
) -> np.ndarray:
    """Count the pixels and the pairs of neighbours of each frame and tile."""

    def new_tally(tiles: int, offsets: Offsets) -> _Tally:
        if tiles == 1 and levels.size <= 256 and offsets:
            return _BytePairs(levels.size, offsets, image[0].size >= _staging.THREADED)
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
    axes, edges, offsets = _in_memory_order(image.shape, image.strides, edges, offsets)
    image, mask = image.transpose(axes), None if mask is None else mask.transpose(axes)
    table = result.transpose(*axes, *range(len(axes), result.ndim))
    needs_scratch = mask is not None or image.dtype not in (np.uint8, np.uint16)
    budget = _staging.budget(image, _staging.BLOCK * (1 if needs_scratch else 2 if offsets else 4))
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
            total = tally.total()
            part = table[tiles][..., : total.shape[-1]]
            with lock:
                part += total.reshape(part.shape)

    _staging.run(work, _blocks.cut_tiles(image.shape, budget, edges, offsets), image)
    return result


@functools.lru_cache(maxsize=16)
def _in_memory_order(
    shape: tuple[int, ...], strides: tuple[int, ...], edges: Edges, offsets: Offsets
) -> tuple[tuple[int, ...], Edges, Offsets]:
    axes = _staging.memory_order(shape, strides)
    # Sorting brings the nearest neighbours together, whose steps are most alike.
    moved = sorted(tuple(offset[axis - 1] for axis in axes[1:]) for offset in offsets)
    return axes, tuple(edges[axis - 1] for axis in axes[1:]), tuple(moved)


class _Pixels:
    def __init__(self, tiles: int, size: int) -> None:
        self.counts = np.zeros((tiles, size), np.uint32)
        self.twos: np.ndarray | None = None

    def add(self, index: np.ndarray, valid: np.ndarray | None, edges: Edges) -> None:
        if self.twos is None and index.itemsize == 1 and index.size >= 2**17:
            self.twos = np.zeros(65536, np.uint32)
        if len(self.counts) == 1 and index.shape[-1] < loops.SPAN:  # short lines are slow
            index, edges = index.ravel(), ((0, index.size),)
        shape = -1, index.shape[-1]
        rows = index.reshape(shape), None if valid is None else valid.reshape(shape)
        tiles = line_tiles(index.shape, edges), np.array(edges[-1])
        loops.count_levels(*rows, *tiles, self.twos, self.counts)

    def total(self) -> np.ndarray:
        return self.counts


class _BytePairs:
    def __init__(self, size: int, offsets: Offsets, is_large: bool) -> None:
        self.size, self.offsets = size, offsets
        self.single = np.zeros(256 * 256, np.uint32)
        # A small image saves less by joint counts than it spends on their table.
        self.joint = np.zeros(256 * 256, np.uint32) if is_large else None
        self.surplus = np.zeros(256, np.uint32)
        steps = np.empty((3, loops.SPAN), np.uint8)
        self.scratch = steps, steps[2].view(np.uint64), np.empty(loops.SPAN, np.uint16)

    def add(self, index: np.ndarray, valid: np.ndarray | None, edges: Edges) -> None:
        width, runs, *neighbours = lines(index.shape, edges, self.offsets)
        loops.count_byte_pairs(
            index.ravel(), valid, width, runs, *neighbours, *self.scratch, self.single, self.joint
        )
        # The loop takes whole lines, though only those of the core.
        rows = tuple(slice(*cuts) for cuts in edges[:-1])
        valid = None if valid is None else valid.reshape(index.shape)[rows]
        _count_surplus(index[rows], valid, [slice(*edges[-1])], self.surplus)

    def total(self) -> np.ndarray:
        table = np.zeros((5, 256), np.uint32)
        if self.joint is not None:
            loops.fold_joint(self.joint, self.single)
        loops.fold_byte_pairs(self.single, len(self.offsets), table.ravel())
        table[0] -= self.surplus
        return table[:3, : self.size].view(np.int32)


class _DeepPairs:
    """Tiles lie end to end on one long grey scale, so the loops need not know of them."""

    def __init__(self, tiles: int, size: int, offsets: Offsets) -> None:
        self.tiles, self.size, self.offsets = tiles, size, offsets
        self.ranked, self.sums, self.surplus = (
            np.zeros(n * tiles * size, np.uint32) for n in (loops.RANKS, 2, 1)
        )
        self.retracted = np.zeros((tiles * size, 2), np.uint32)
        self.keys = np.empty(loops.SPAN, np.uint32)
        self.used = 0  # data seldom fills 16 bits, and pages never touched cost nothing

    def add(self, index: np.ndarray, valid: np.ndarray | None, edges: Edges) -> None:
        valid = None if valid is None else valid.view(bool).astype(np.uint8).reshape(index.shape)
        region = valid
        if self.tiles > 1:
            along = _blocks.tile_along(edges[-1], index.shape[-1])
            tile = (
                (line_tiles(index.shape, edges)[:, None] + along)
                .astype(np.uint32)
                .reshape(index.shape)
            )
            index, region = tile * self.size + index, tile if valid is None else 2 * tile + valid
        width, _, paired, moves = lines(index.shape, edges, self.offsets)
        ring, distances = index.ravel(), [*(moves[:, 0] % index.size).tolist(), -1, -1]
        for k in range(0, max(len(moves), 1), 2):
            top = loops.count_ring(ring, *distances[k : k + 2], self.keys, self.ranked, self.sums)
            self.used = max(self.used, top + 1)
        region = None if region is None else region.ravel()
        loops.retract_pairs(ring, region, width, paired, moves, self.retracted, self.sums)
        core = [slice(cuts[0], cuts[-1]) for cuts in edges]
        _count_surplus(index, valid, core, self.surplus, self.tiles > 1)

    def total(self) -> np.ndarray:
        table = np.empty((3, self.used if self.tiles == 1 else self.surplus.size), np.int64)
        loops.fold_ring(self.ranked, self.sums, self.retracted, len(self.offsets), table)
        table[0] -= self.surplus[: table.shape[1]]
        return table.reshape(3, self.tiles, -1).swapaxes(0, 1)


def _count_surplus(
    index: np.ndarray,
    valid: np.ndarray | None,
    core: list[slice],
    surplus: np.ndarray,
    tiled: bool = False,
) -> None:
    """Count the pixels outside the `core` of the last axes, and the invalid ones inside it."""
    for axis, side in enumerate(core, -len(core)):
        rest = [slice(None)] * (-axis - 1)
        for halo in (slice(0, side.start), slice(side.stop, index.shape[axis])):
            if halo.start < halo.stop:
                loops.count_keys(index[..., halo, *rest].flatten(), surplus)
        index = index[..., side, *rest]
    if valid is not None:
        valid = valid[..., *core].view(bool)
        if tiled:
            loops.count_keys(index[~valid], surplus)
        else:
            surplus[0] += valid.size - np.count_nonzero(valid)
