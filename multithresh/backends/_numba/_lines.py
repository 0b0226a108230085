"""A block as lines along its last axis: each line's tile, and the lines that neighbour it."""

from __future__ import annotations

import functools
import itertools
from typing import NamedTuple

import numpy as np

from .._blocks import Edges, Offsets, tile_along
from ._count_loops import SPAN


class Lines(NamedTuple):
    """What the pair loops need to know of a block's shape."""

    tile: np.ndarray  # the first tile of each line
    in_core: np.ndarray  # whether the line is outside the halo
    core_rows: np.ndarray  # the lines that are
    partners: np.ndarray  # the neighbouring line, or -1, for each offset and then each opposite
    shifts: np.ndarray  # how far along that line the neighbour is
    spans: np.ndarray  # rows of: tile, start, stop, and the tile's bounds with and without halo


def line_tiles(shape: tuple[int, ...], edges: Edges) -> np.ndarray:
    """Return the flat number of the first tile of each line."""
    tile = np.zeros((), np.intp)
    for cuts, length in zip(edges[:-1], shape[:-1], strict=True):
        tile = tile[..., None] * (len(cuts) - 1) + tile_along(cuts, length)
    return np.ravel(tile * (len(edges[-1]) - 1))


@functools.lru_cache(maxsize=16)
def lines(shape: tuple[int, ...], edges: Edges, offsets: Offsets) -> Lines:
    """Describe a block. Most blocks of an image, and all frames of a video, are alike."""
    tile = line_tiles(shape, edges)
    rows = np.arange(tile.size)
    in_core = np.zeros(shape[:-1], bool)
    in_core[tuple(slice(cuts[0], cuts[-1]) for cuts in edges[:-1])] = True
    in_core = in_core.ravel()

    position = np.indices(shape[:-1]).reshape(len(shape) - 1, tile.size).T
    strides = np.cumprod((1, *shape[-2:0:-1]))[::-1][: len(shape) - 1]
    partners = np.full((tile.size, 2 * len(offsets)), -1, np.intp)
    for k, offset in enumerate(offsets):
        moved = position + np.array(offset[:-1], np.intp)
        first = rows[in_core & ((moved >= 0) & (moved < shape[:-1])).all(axis=1)]
        second = moved[first] @ strides
        same_tile = tile[first] == tile[second]
        first, second = first[same_tile], second[same_tile]
        partners[first, k], partners[second, len(offsets) + k] = second, first
    shifts = np.array([sign * offset[-1] for sign in (1, -1) for offset in offsets], np.intp)
    return Lines(tile, in_core, rows[in_core], partners, shifts, _spans(edges[-1], shape[-1]))


def _spans(cuts: tuple[int, ...], width: int) -> np.ndarray:
    reach = (0, *cuts[1:-1], width)
    starts = np.array(sorted({*cuts, *range(0, width, SPAN), width}))
    tile = np.searchsorted(cuts[1:-1], starts[:-1], side="right")
    bounds = (np.take(at, tile + end) for at, end in itertools.product((reach, cuts), (0, 1)))
    return np.stack([tile, starts[:-1], starts[1:], *bounds], axis=1)
