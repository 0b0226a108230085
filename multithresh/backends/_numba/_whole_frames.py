"""The short way for the commonest input: whole, unmasked frames of 8 or 16 bits, not very large.

Each function gives None for anything else.
"""

from __future__ import annotations

import numpy as np

from ..._base._blocks import Edges, Offsets, single_tile
from ..._base._levels import Levels
from . import _frame_loops as loops
from . import _staging
from ._byte_pair_loops import count_byte_pairs, fold_byte_pairs
from ._deep_pair_loops import RANKS, count_ring, fold_ring, retract_pairs
from ._level_loops import SPAN
from ._lines import Lines, lines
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
    table = np.zeros((len(image), *(1,) * len(edges), levels.size), np.int64)
    return (
        table
        if loops.count_frames(image.ravel(), levels.origin, scratch.tables, table.ravel())
        else None
    )


def pair_counts(
    image: np.ndarray, mask: np.ndarray | None, levels: Levels, edges: Edges, offsets: Offsets
) -> np.ndarray | None:
    """Count the pixels and the pairs of neighbours of each frame."""
    is_simple = _is_simple(image, mask, _SMALL) and _is_one_exact_tile(image, levels, edges)
    if not (is_simple and 0 < len(offsets) < 64 and levels.size <= 2**14):
        return None
    frames = len(image)
    if image.size // frames * len(offsets) > 2 * PLAIN_PAIRS:
        is_own_level = (
            image.dtype.kind == "u"
            and not np.count_nonzero(levels.origin)
            and image.shape[-1] >= 16
        )
        if not is_own_level or image[0].size >= _staging.THREADED:
            return None
        shape = lines(image.shape[1:], edges, offsets)
        tables = [_one_frame(frame, levels.size, shape) for frame in image]
        if any(table is None for table in tables):
            return None
        return np.array(tables).reshape(frames, *(1,) * len(edges), 3, -1)
    width, _, paired, moves = lines(image.shape[1:], edges, offsets)
    table = np.empty((frames, 3, levels.size), np.int64)
    keys, rows = np.empty((3, image.size // frames), np.uint16), image.reshape(frames, -1)
    loops.count_frame_pairs(
        rows, levels.origin, width, paired, moves, keys, scratch.tables[0], table
    )
    return table.reshape(frames, *(1,) * len(edges), 3, -1)


def _one_frame(frame: np.ndarray, size: int, shape: Lines) -> np.ndarray | None:
    """Count a frame whose values are its levels, on tables that are kept or are small."""
    index, (width, runs, paired, moves) = frame.ravel(), shape
    if size < 256**index.itemsize and index.max() >= size:
        return None
    if index.itemsize == 1:
        table, single = np.zeros((5, 256), np.uint32), scratch.tables[0]
        try:
            count_byte_pairs(index, None, width, runs, paired, moves, *scratch.spans, single, None)
            fold_byte_pairs(single, len(moves), table.ravel())
        except BaseException:  # as Ctrl-C between the loops, which the next call must not inherit
            scratch.tables.fill(0)
            raise
        return table[:3, :size].view(np.int32).astype(np.int64)
    counts, table = np.zeros((RANKS + 4) * size, np.uint32), np.empty((3, size), np.int64)
    sums, retracted = counts[RANKS * size :], counts[-2 * size :].reshape(size, 2)
    keys = np.empty(SPAN, np.uint16 if size * RANKS <= 2**16 else np.uint32)
    distances = [*(moves[:, 0] % index.size).tolist(), -1]
    for k in range(0, len(moves), 2):
        count_ring(index, *distances[k : k + 2], keys, counts, sums)
    retract_pairs(index, None, width, paired, moves, retracted, sums)
    fold_ring(counts, sums, retracted, len(moves), table)
    return table


def _is_simple(image: np.ndarray, mask: np.ndarray | None, dtypes: frozenset[np.dtype]) -> bool:
    flags = image.flags
    is_plain = mask is None and image.dtype in dtypes and flags.c_contiguous and flags.aligned
    size = image.size
    return is_plain and (
        size < _staging.THREADED or (size < 2**31 and _staging.thread_count(image) == 1)
    )


def _is_one_exact_tile(image: np.ndarray, levels: Levels, edges: Edges) -> bool:
    is_own = levels.origin.dtype == image.dtype and len(levels.origin) == len(image)
    return levels.exact and is_own and edges == single_tile(image.shape[1:])
