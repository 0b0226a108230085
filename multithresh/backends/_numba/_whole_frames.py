"""The short way for the commonest input: whole, unmasked frames of 8 or 16 bits, on one thread.

Each function gives None for anything else.
"""

from __future__ import annotations

import numpy as np

from ..._base._blocks import Edges, Offsets, single_tile
from ..._base._levels import Levels
from . import _frame_loops as loops
from . import _staging
from ._lines import lines
from ._tallies import scratch

_UNSIGNED = frozenset(map(np.dtype, ("u1", "u2")))
_SMALL = _UNSIGNED | frozenset(map(np.dtype, ("i1", "i2")))
PLAIN_PAIRS = 2**14  # pixels up to which pairs are best counted the plain way


def value_range(image: np.ndarray, mask: np.ndarray | None) -> np.ndarray | None:
    """Return the minimum and maximum of each frame."""
    if not _is_simple(image, mask, _SMALL):
        return None
    bounds = np.empty((len(image), 2), image.dtype)
    loops.frame_ranges(image.reshape(len(image), -1), bounds)
    return bounds


def histogram(
    image: np.ndarray, mask: np.ndarray | None, levels: Levels, edges: Edges
) -> np.ndarray | None:
    """Count the pixels of each frame."""
    if not (_is_simple(image, mask, _UNSIGNED) and _is_one_exact_tile(image, levels, edges)):
        return None
    frames = len(image)
    table = np.zeros((frames, levels.size), np.int64)
    fitted = loops.count_frames(image.reshape(frames, -1), levels.origin, scratch.tables, table)
    return table.reshape(frames, *(1,) * len(edges), -1) if fitted else None


def pair_counts(
    image: np.ndarray, mask: np.ndarray | None, levels: Levels, edges: Edges, offsets: Offsets
) -> np.ndarray | None:
    """Count the pixels and the pairs of neighbours of each small frame."""
    frames = len(image)
    is_small = image.size // frames * len(offsets) <= 2 * PLAIN_PAIRS and levels.size <= 2**14
    if not (
        is_small and _is_simple(image, mask, _SMALL) and _is_one_exact_tile(image, levels, edges)
    ):
        return None
    width, _, paired, moves = lines(image.shape[1:], edges, offsets)
    table = np.empty((frames, 3, levels.size), np.int64)
    level, rows = np.empty(image.size // frames, np.uint16), image.reshape(frames, -1)
    loops.count_frame_pairs(
        rows, levels.origin, width, paired, moves, level, scratch.tables[0], table
    )
    return table.reshape(frames, *(1,) * len(edges), 3, -1)


def _is_simple(image: np.ndarray, mask: np.ndarray | None, dtypes: frozenset[np.dtype]) -> bool:
    flags = image.flags
    is_plain = mask is None and image.dtype in dtypes and flags.c_contiguous and flags.aligned
    return is_plain and image.size < 2**31 and _staging.thread_count(image) == 1


def _is_one_exact_tile(image: np.ndarray, levels: Levels, edges: Edges) -> bool:
    is_own = levels.origin.dtype == image.dtype and len(levels.origin) == len(image)
    return levels.exact and is_own and edges == single_tile(image.shape[1:])
