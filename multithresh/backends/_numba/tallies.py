"""One thread's running counts, in the form that suits each loop.

A tally can `add` blocks of levels that all lie in the same tiles. Its `total` is their table,
perhaps without the empty last levels. The loops take a block as lines along its last axis. Most
blocks of an image, and all frames of a video, are alike, so what is known of the lines is cached.
"""

import functools
import threading
from typing import NamedTuple

import numpy as np

from ..._base import blocks
from ..._base.blocks import Edges, Offsets, flat_strides, tile_along
from .level_loops import SPAN, TWOS_PAY, count_keys, count_levels
from .pair_loops import (
    RANKS,
    count_byte_pairs,
    count_ring,
    fold_byte_pairs,
    fold_joint,
    fold_ring,
    new_keys,
    retract_pairs,
)


class Lines(NamedTuple):
    """What the pair loops need to know of a block's shape."""

    width: int
    runs: np.ndarray  # the flat (start, stop) of each run of lines outside the halo
    paired: np.ndarray  # for each offset and line: whether it has pairs to count
    moves: np.ndarray  # for each offset: its distance in memory, and the columns that have it


@functools.lru_cache(maxsize=16)
def line_tiles(shape: tuple[int, ...], edges: Edges) -> np.ndarray:
    """Return the flat number of the first tile of each line."""
    tile = np.zeros((), np.intp)
    for cuts, length in zip(edges[:-1], shape[:-1], strict=True):
        tile = tile[..., None] * (len(cuts) - 1) + tile_along(cuts, length)
    return np.ravel(tile * (len(edges[-1]) - 1))


@functools.lru_cache(maxsize=16)
def describe_lines(shape: tuple[int, ...], edges: Edges, offsets: Offsets) -> Lines:
    """Describe which pairs of a block belong to it: those whose first pixel is in the core."""
    strides = flat_strides(shape)
    in_core = np.zeros(shape[:-1], bool)
    in_core[tuple(slice(cuts[0], cuts[-1]) for cuts in edges[:-1])] = True
    runs = np.flatnonzero(np.diff(in_core.ravel(), prepend=False, append=False)).reshape(-1, 2)

    paired = np.zeros((len(offsets), *shape[:-1]), bool)
    moves = np.zeros((len(offsets), 3), np.intp)
    for k, offset in enumerate(offsets):
        sides = zip(edges, offset, shape, strict=True)
        *rows, columns = (slice(max(e[0], -step), min(e[-1], n - step)) for e, step, n in sides)
        paired[(slice(k, k + 1), *rows)] = columns.start < columns.stop
        moves[k] = offset @ strides, columns.start, columns.stop
    return Lines(shape[-1], runs * shape[-1], paired.reshape(len(offsets), in_core.size), moves)


class _Scratch(threading.local):
    """Scratch that each thread keeps, as fresh pages cost more than their use. It is left clear."""

    def __init__(self) -> None:
        self.tables = np.zeros((2, 65536), np.uint32)
        self.spare: list[np.ndarray] = []  # tables to borrow, which a call that fails keeps
        steps = np.empty((3, SPAN), np.uint8)
        self.spans = steps, steps[2].view(np.uint64), np.empty(SPAN, np.uint16)


scratch = _Scratch()


class Singles:
    """The tally of a histogram for each tile."""

    def __init__(self, tiles: int, size: int) -> None:
        self.counts = np.zeros((tiles, size), np.uint32)

    def add(self, index: np.ndarray, valid: np.ndarray | None, edges: Edges) -> None:
        twos = None
        if index.itemsize == 1 and index.size >= TWOS_PAY:
            twos = scratch.tables[1]
        if len(self.counts) == 1:  # one long line streams best
            index = index.ravel()
            edges = ((0, index.size),)
        rows = index.reshape(-1, index.shape[-1])
        if valid is not None:
            valid = valid.reshape(rows.shape)
        first_tiles = line_tiles(index.shape, edges)
        count_levels(rows, valid, first_tiles, np.array(edges[-1]), twos, self.counts)

    def total(self) -> np.ndarray:
        return self.counts


class BytePairs:
    """The tally of the pairs of one tile of at most 256 levels."""

    def __init__(self, size: int, offsets: Offsets, is_large: bool) -> None:
        self.size = size
        self.offsets = offsets
        if scratch.spare:
            self.single = scratch.spare.pop()
        else:
            self.single = np.zeros(256 * 256, np.uint32)
        # A small image saves less by joint counts than it spends on their table.
        self.joint = np.zeros(256 * 256, np.uint32) if is_large else None
        self.surplus = np.zeros(256, np.uint32)

    def add(self, index: np.ndarray, valid: np.ndarray | None, edges: Edges) -> None:
        width, runs, paired, moves = describe_lines(index.shape, edges, self.offsets)
        steps, words, keys = scratch.spans
        count_byte_pairs(
            index.ravel(),
            valid,
            width,
            runs,
            paired,
            moves,
            steps,
            words,
            keys,
            self.single,
            self.joint,
        )
        if valid is not None or edges[-1] != (0, width):
            # The loop takes whole lines, though only those of the core.
            rows = tuple(slice(*cuts) for cuts in edges[:-1])
            valid = None if valid is None else valid.reshape(index.shape)[rows]
            _count_surplus(index[rows], valid, [slice(*edges[-1])], self.surplus)

    def total(self) -> np.ndarray:
        table = np.zeros((5, 256), np.uint32)
        if self.joint is not None:
            fold_joint(self.joint, self.single)
        fold_byte_pairs(self.single, len(self.offsets), table.ravel())
        scratch.spare.append(self.single)
        table[0] -= self.surplus
        return table[:3, : self.size].view(np.int32)


class DeepPairs:
    """The tally of any pairs. Tiles lie end to end on one scale, so the loops do not see them."""

    def __init__(self, tiles: int, size: int, offsets: Offsets) -> None:
        self.tiles = tiles
        self.size = size
        self.offsets = offsets
        levels = tiles * size
        self.ranked = np.zeros(RANKS * levels, np.uint32)
        self.sums = np.zeros(2 * levels, np.uint32)
        self.retracted = np.zeros(2 * levels, np.uint32)
        self.surplus = np.zeros(levels, np.uint32)
        self.used = 0  # data seldom fills 16 bits, and pages never touched cost nothing

    def add(self, index: np.ndarray, valid: np.ndarray | None, edges: Edges) -> None:
        if valid is not None:  # any non-zero byte means valid, and regions must compare equal
            valid = (valid != 0).view(np.uint8).reshape(index.shape)

        # A pair counts only within one region: one tile, and the pixels of it that count.
        region = valid
        if self.tiles > 1:
            along = blocks.tile_along(edges[-1], index.shape[-1])
            tile = line_tiles(index.shape, edges)[:, None] + along
            tile = tile.astype(np.uint32).reshape(index.shape)
            index = tile * self.size + index
            region = tile if valid is None else 2 * tile + valid

        # Count all the pairs of the ring, and take off those that do not exist.
        width, _, paired, moves = describe_lines(index.shape, edges, self.offsets)
        ring = index.ravel()
        used = int(index.max()) + 1
        self.used = max(self.used, used)
        count_ring(ring, moves, new_keys(used), self.ranked, self.sums)
        region = None if region is None else region.ravel()
        retract_pairs(ring, region, width, paired, moves, self.retracted, self.sums)
        core = [slice(cuts[0], cuts[-1]) for cuts in edges]
        _count_surplus(index, valid, core, self.surplus, self.tiles > 1)

    def total(self) -> np.ndarray:
        table = np.empty((3, self.used if self.tiles == 1 else self.surplus.size), np.int64)
        fold_ring(self.ranked, self.sums, self.retracted, len(self.offsets), table)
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
    inside = [slice(None)] * (index.ndim - len(core))
    for side, length in zip(core, index.shape[len(inside) :], strict=True):
        for halo in (slice(0, side.start), slice(side.stop, length)):
            if halo.start < halo.stop:
                count_keys(index[(*inside, halo)].flatten(), surplus)
        inside.append(side)
    if valid is not None:
        valid = valid[tuple(inside)].view(bool)
        if tiled:
            count_keys(index[tuple(inside)][~valid], surplus)
        else:
            surplus[0] += valid.size - np.count_nonzero(valid)
