"""The short way for the commonest input: whole, unmasked frames of 8 or 16 bits, not very large.

Each function gives None for anything else.
"""

import numpy as np

from ..._base.blocks import Edges, Offsets, single_tile
from ..._base.levels import Levels
from . import staging
from . import whole_frames_frame_loops_part as loops
from .level_loops import TWOS_PAY
from .pair_loops_deep_pair_loops_part import RANKS, new_keys
from .tallies import BytePairs, scratch
from .tallies_lines_part import lines

_UNSIGNED = frozenset(map(np.dtype, ("u1", "u2")))
_BYTE_PAIRS = 2**15  # pairs from which counting them whole outweighs folding their large table
_MOST_LEVELS = 2 * 65536 // (RANKS + 4)  # whose counts fit the scratch tables


def histogram(
    image: np.ndarray, mask: np.ndarray | None, levels: Levels, edges: Edges
) -> np.ndarray | None:
    """Count the pixels of each frame."""
    is_whole = staging.is_simple(image, mask, _UNSIGNED) and _is_one_exact_tile(
        image, levels, edges
    )
    if not is_whole:
        return None
    table = np.zeros((len(image), *(1,) * len(edges), levels.size), np.int64)
    flat, pixels = image.ravel(), image.size // len(image)
    pays_to_double = image.itemsize == 1 and pixels >= TWOS_PAY
    can_double = pixels % 2 == 0 or len(image) == 1
    doubles = flat[: flat.size & ~1 if pays_to_double and can_double else 0].view(np.uint16)
    fits = loops.count_frames(flat, doubles, levels.origin, scratch.tables, table.ravel())
    return table if fits else None


def pair_counts(
    image: np.ndarray, mask: np.ndarray | None, levels: Levels, edges: Edges, offsets: Offsets
) -> np.ndarray | None:
    """Count the pixels and the pairs of neighbours of each frame."""
    is_whole = staging.is_simple(image, mask) and _is_one_exact_tile(image, levels, edges)
    frames, pixels = len(image), image.size // len(image)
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
        width, _, paired, moves = lines(image.shape[1:], edges, offsets)
        room = np.empty(pixels, np.uint16), new_keys(levels.size), scratch.tables.ravel()
        rows = image.reshape(frames, pixels)
        loops.count_frame_pairs(rows, levels.origin, width, paired, moves, *room, table)
    return table.reshape(frames, *[1] * len(edges), 3, -1)


def _is_one_exact_tile(image: np.ndarray, levels: Levels, edges: Edges) -> bool:
    is_own = levels.origin.dtype == image.dtype and len(levels.origin) == len(image)
    return levels.exact and is_own and edges == single_tile(image.shape[1:])
