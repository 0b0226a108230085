"""A block as lines along its last axis: each line's tile, and the lines that neighbour it.

Most blocks of an image, and all frames of a video, are alike, so the answers are cached.
"""

import functools
from typing import NamedTuple

import numpy as np

from ..._base.blocks import Edges, Offsets, flat_strides, tile_along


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
def lines(shape: tuple[int, ...], edges: Edges, offsets: Offsets) -> Lines:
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
