"""The short way for the commonest input: whole, unmasked frames of 8 or 16 bits, not very large.

Each function gives None for anything else.
"""

import numpy as np
from numba import int32, int64, uint64

from ..._base.blocks import Edges, Offsets, single_tile
from ..._base.levels import Levels
from . import staging
from .jit import helper, loop
from .level_loops import SPAN, TWOS_PAY, clear, fold_twos, scatter
from .pair_loops import RANKS, count_ring, fold_ring, new_keys, retract_pairs
from .tallies import BytePairs, describe_lines, scratch

_UNSIGNED = frozenset(map(np.dtype, ("u1", "u2")))
_BYTE_PAIRS = 2**15  # pairs from which counting them whole outweighs folding their large table
_MOST_LEVELS = 2 * 65536 // (RANKS + 4)  # whose counts fit the scratch tables


def histogram(
    image: np.ndarray, mask: np.ndarray | None, levels: Levels, edges: Edges
) -> np.ndarray | None:
    """Count the pixels of each frame."""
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


def pair_counts(
    image: np.ndarray, mask: np.ndarray | None, levels: Levels, edges: Edges, offsets: Offsets
) -> np.ndarray | None:
    """Count the pixels and the pairs of neighbours of each frame."""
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
