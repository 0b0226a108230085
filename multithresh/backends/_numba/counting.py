"""The histogram and pair kernels.

Each thread keeps a tally of its blocks, in the form that suits the loop, and adds it to the shared
table. The commonest input has a short way: whole, unmasked frames of 8 or 16 bits, not very large.
"""

from __future__ import annotations

import functools
import math
import threading
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from numba import int32, int64, uint64

from ..._base import blocks, threads
from ..._base.arrays import to_native
from ..._base.blocks import (
    Block,
    Box,
    Edges,
    Offsets,
    box_shape,
    cut_tiles,
    flat_strides,
    grid_shape,
    single_tile,
    tile_along,
)
from ..._base.levels import Levels
from . import staging
from .jit import helper, loop
from .level_loops import SPAN, TWOS_PAY, clear, count_keys, count_levels, fold_twos, scatter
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

# A tally counts in 32 bits, so it is handed in before this many increments.
TALLY_LIMIT = 2**28


def histogram(
    image: np.ndarray, mask: np.ndarray | None, levels: Levels, edges: Edges
) -> np.ndarray:
    """Count the levels of each tile."""
    table = _histogram_of_whole_frames(image, mask, levels, edges)
    if table is not None:
        return table
    return _count(image, mask, levels, edges, None)


def pair_counts(
    image: np.ndarray, mask: np.ndarray | None, levels: Levels, edges: Edges, offsets: Offsets
) -> np.ndarray:
    """Count the levels of each tile, and its pairs of neighbours."""
    table = _pairs_of_whole_frames(image, mask, levels, edges, offsets)
    if table is not None:
        return table
    return _count(image, mask, levels, edges, offsets)


def _count(
    image: np.ndarray, mask: np.ndarray | None, levels: Levels, edges: Edges, pairs: Offsets | None
) -> np.ndarray:
    """Count any image in blocks, on all threads."""
    rows = () if pairs is None else (3,)
    offsets = pairs or ()
    result = np.zeros((len(image), *grid_shape(edges), *rows, levels.size), np.int64)

    # The loops see the axes in the order in which they lie in memory.
    axes, edges, offsets = _in_memory_order(image.shape, image.strides, edges, offsets)
    image = image.transpose(axes)
    if mask is not None:
        mask = mask.transpose(axes)
    table = result.transpose(*axes, *range(len(axes), result.ndim))

    most_pixels = staging.BLOCK
    if mask is None and staging.are_own_levels(image.dtype, levels):
        most_pixels *= (
            2 if offsets else 4
        )  # a block that is read where it lies need not fit a cache
    budget = staging.budget(image, most_pixels)
    most_blocks = max(TALLY_LIMIT // (budget * max(len(offsets), 1)), 1)
    lock = threading.Lock()

    def new_tally(tiles: int) -> Singles | BytePairs | DeepPairs:
        """Return the kind of tally that is quickest for these levels and pairs."""
        if pairs is None:
            return Singles(tiles, levels.size)
        if tiles == 1 and levels.size <= 256 and offsets:
            return BytePairs(levels.size, offsets, image[0].size >= staging.THREADED)
        return DeepPairs(tiles, levels.size, offsets)

    def stage(box: Box, levels: Levels) -> tuple[np.ndarray, np.ndarray | None]:
        """Return a block's levels, and which of its pixels count."""
        values = to_native(image[box][0])
        index, valid = staging.bin_block(values.ravel(), staging.mask_block(mask, box), levels)
        return index.reshape(values.shape), valid

    def work(blocks: Iterator[Block]) -> None:
        """Count blocks. A tally is handed in when the tiles change, or before it overflows."""
        block = next(blocks, None)
        while block is not None:
            tiles = block.tiles
            frame_levels = levels[block.tiles[0]]
            tally = new_tally(math.prod(box_shape(tiles)))
            for _ in range(most_blocks):
                tally.add(*stage(block.pixels, frame_levels), block.edges)
                block = next(blocks, None)
                if block is None or block.tiles != tiles:
                    break
            total = tally.total()
            part = table[tiles][..., : total.shape[-1]]
            with lock:
                part += total.reshape(part.shape)

    blocks = cut_tiles(image.shape, budget, edges, offsets)
    threads.share_work(work, blocks, staging.thread_count(image))
    return result


@functools.lru_cache(maxsize=16)
def _in_memory_order(
    shape: tuple[int, ...], strides: tuple[int, ...], edges: Edges, offsets: Offsets
) -> tuple[tuple[int, ...], Edges, Offsets]:
    """Return the order of axes that gives long rows, and the edges and offsets in it."""
    axes = staging.memory_order(shape, strides)
    # Sorting brings the nearest neighbours together, whose steps are most alike.
    moved = sorted(tuple(offset[axis - 1] for axis in axes[1:]) for offset in offsets)
    return axes, tuple(edges[axis - 1] for axis in axes[1:]), tuple(moved)


# --- The short way, for whole frames ---

_UNSIGNED = frozenset(map(np.dtype, ("u1", "u2")))
_BYTE_PAIRS = 2**15  # pairs from which counting them whole outweighs folding their large table
_MOST_LEVELS = 2 * 65536 // (RANKS + 4)  # whose counts fit the scratch tables


def _histogram_of_whole_frames(
    image: np.ndarray, mask: np.ndarray | None, levels: Levels, edges: Edges
) -> np.ndarray | None:
    """Count the pixels of each frame, or return None if the short way does not apply."""
    if not (staging.is_simple(image, mask, _UNSIGNED) and _is_one_exact_tile(image, levels, edges)):
        return None
    table = np.zeros((len(image), *(1,) * len(edges), levels.size), np.int64)
    flat = image.ravel()
    pixels = image.size // len(image)

    # Large frames of bytes are counted two pixels at a time, if each frame starts on such a pair.
    pays_to_double = image.itemsize == 1 and pixels >= TWOS_PAY
    can_double = pixels % 2 == 0 or len(image) == 1
    doubled = flat.size // 2 * 2 if pays_to_double and can_double else 0
    doubles = flat[:doubled].view(np.uint16)
    fits = count_frames(flat, doubles, levels.origin, scratch.tables, table.ravel())
    return table if fits else None


def _pairs_of_whole_frames(
    image: np.ndarray, mask: np.ndarray | None, levels: Levels, edges: Edges, offsets: Offsets
) -> np.ndarray | None:
    """Count each frame's pixels and pairs, or return None if the short way does not apply."""
    is_whole = staging.is_simple(image, mask) and _is_one_exact_tile(image, levels, edges)
    frames = len(image)
    pixels = image.size // len(image)
    is_small = pixels < staging.THREADED and levels.size <= _MOST_LEVELS
    if not (is_whole and is_small and 0 < len(offsets) < 64):
        return None
    table = np.empty((frames, 3, levels.size), np.int64)
    if image.dtype == np.uint8 and levels.size == 256 and pixels * len(offsets) > _BYTE_PAIRS:
        for frame in range(frames):
            tally = BytePairs(256, offsets, is_large=False)
            tally.add(image[frame], None, edges)
            table[frame] = tally.total()
    else:
        width, _, paired, moves = describe_lines(image.shape[1:], edges, offsets)
        rows = image.reshape(frames, pixels)
        index = np.empty(pixels, np.uint16)
        keys = new_keys(levels.size)
        counts = scratch.tables.ravel()
        count_frame_pairs(rows, levels.origin, width, paired, moves, index, keys, counts, table)
    return table.reshape(frames, *[1] * len(edges), 3, -1)


def _is_one_exact_tile(image: np.ndarray, levels: Levels, edges: Edges) -> bool:
    """Test whether each frame is one tile, with a level for each of its own values."""
    is_own = levels.origin.dtype == image.dtype and len(levels.origin) == len(image)
    return levels.exact and is_own and edges == single_tile(image.shape[1:])


# The compiled loops that take whole frames of small integers, many in one call.
#
# `frames` has a flat frame in each row. `scratch` is clear, and is left so.


@helper
def _hand_over(counts: np.ndarray, out: np.ndarray) -> int:
    """Move counts into a table, and return their sum."""
    total = int64(0)
    for j in range(uint64(min(counts.size, out.size))):
        out[j] = counts[j]
        total += int64(counts[j])
        counts[j] = 0
    return total


@loop
def count_frames(
    frames: np.ndarray,
    doubles: np.ndarray,
    origins: np.ndarray,
    scratch: np.ndarray,
    table: np.ndarray,
) -> bool:
    """Write the histogram of each frame of unsigned integers, and return whether all fitted.

    Here `frames` and `table` are flat. Values are their own keys, and only the part of
    the scratch table that is used is read. `doubles` is empty, or has the same bytes two to a key.
    """
    counts = scratch[0]
    twos = scratch[1]
    pixels = frames.size // origins.size
    size = table.size // origins.size
    for frame in range(origins.size):
        values = frames[frame * pixels : (frame + 1) * pixels]
        done = 0
        if doubles.size:
            done = pixels & ~1
            keys = doubles[frame * done // 2 : (frame + 1) * done // 2]
            for start in range(0, keys.size, SPAN):
                scatter(twos, keys[start : start + SPAN])
            fold_twos(twos, counts[:256])
        for start in range(done, values.size, SPAN):
            scatter(counts, values[start : start + SPAN])
        if _hand_over(counts[origins[frame] :], table[frame * size : (frame + 1) * size]) != pixels:
            clear(counts)
            return False
    return True


@loop
def count_frame_pairs(
    frames: np.ndarray,
    origins: np.ndarray,
    width: int,
    paired: np.ndarray,
    moves: np.ndarray,
    index: np.ndarray,
    keys: np.ndarray,
    scratch: np.ndarray,
    table: np.ndarray,
) -> None:
    """Write each frame's table of pairs, by way of its levels in `index`."""
    size = table.shape[2]
    ranked = scratch[: RANKS * size]
    rest = scratch[RANKS * size :]
    sums = rest[: 2 * size]
    retracted = rest[2 * size : 4 * size]
    for frame in range(len(frames)):
        values = frames[frame]
        origin = int32(origins[frame])
        for j in range(uint64(values.size)):
            index[j] = min(max(int32(values[j] - origin), int32(0)), int32(size - 1))
        count_ring(index, moves, keys, ranked, sums)
        retract_pairs(index, None, width, paired, moves, retracted, sums)
        fold_ring(ranked, sums, retracted, len(moves), table[frame])
        clear(scratch[: (RANKS + 4) * size])


# --- Tallies ---
#
# A tally can `add` blocks of levels that all lie in the same tiles. Its `total` is their table,
# perhaps without the empty last levels. The loops take a block as lines along its last axis. Most
# blocks of an image, and all frames of a video, are alike, so what is known of the lines is cached.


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
