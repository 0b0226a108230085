"""The histogram and pair kernels: each thread keeps a tally, and adds it to the shared table."""

from __future__ import annotations

import functools
import math
import threading
from collections.abc import Iterator

import numpy as np

from ..._base import threads
from ..._base.arrays import to_native
from ..._base.blocks import Block, Box, Edges, Offsets, box_shape, cut_tiles, grid_shape
from ..._base.levels import Levels
from . import staging, whole_frames
from .tallies import BytePairs, DeepPairs, Singles

# A tally counts in 32 bits, so it is handed in before this many increments.
TALLY_LIMIT = 2**28


def histogram(
    image: np.ndarray, mask: np.ndarray | None, levels: Levels, edges: Edges
) -> np.ndarray:
    """Count the levels of each tile."""
    table = whole_frames.histogram(image, mask, levels, edges)
    if table is not None:
        return table
    return _count(image, mask, levels, edges, None)


def pair_counts(
    image: np.ndarray, mask: np.ndarray | None, levels: Levels, edges: Edges, offsets: Offsets
) -> np.ndarray:
    """Count the levels of each tile, and its pairs of neighbours."""
    table = whole_frames.pair_counts(image, mask, levels, edges, offsets)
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

    needs_scratch = mask is not None or image.dtype not in (np.uint8, np.uint16)
    if needs_scratch:
        most_pixels = staging.BLOCK
    else:  # a block that is read where it lies need not fit the cache
        most_pixels = staging.BLOCK * (2 if offsets else 4)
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
