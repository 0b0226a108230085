"""Describing the work to a kernel. What is small goes by value, since each upload waits."""

import itertools
import math

import cupy
import numpy as np

from ..._base import blocks
from ..._base.arrays_arrays_part import Array, host_dtype
from ..._base.blocks import Edges, Offsets
from ..._base.levels import Bins, Levels, bin_count
from .launch import most_blocks

LEAST_PART = 2**12  # pixels: 16 for each thread of a block
MOST_ADDS = 2**27  # pairs in a part, each of which moves a signed 32-bit count by at most 4


def upload(table: np.ndarray, dtype: np.typing.DTypeLike) -> Array:
    """Copy a table to the current device."""
    return cupy.asarray(np.ascontiguousarray(table, dtype))


def value_dtype(image: Array) -> np.dtype:
    """Return the dtype of ``Value<T>``."""
    return np.dtype(np.float32) if image.dtype == np.float16 else host_dtype(image)


def words(values: np.ndarray) -> np.ndarray:
    """Return values in the first bytes of 64-bit words, for ``from_word``."""
    return values.view(f"u{values.itemsize}").astype(np.uint64).view(np.int64)


def scale(image: Array, levels: Levels) -> tuple[object, ...]:
    """Return ``SCALE_PARAMETERS``."""
    ends = (words(end.astype(value_dtype(image))) for end in (levels.bottom, levels.top))
    table = np.stack([*ends, levels.origin.astype(np.int64), levels.exponent], axis=1)
    return None if (table == table[0]).all() else upload(table, np.int64), *table[0].tolist()


def bins(image: Array, bins: Bins) -> tuple[object, ...]:
    """Return ``SCALE_PARAMETERS``, any cuts in their place, and the number of bins."""
    if isinstance(bins, Levels):
        return *scale(image, bins), None, np.int32(bins.size)
    return None, 0, 0, 0, 0, upload(bins, value_dtype(image)), np.int32(bin_count(bins))


def parts_of(tables: int, pixels: int, offsets: int = 0) -> int:
    """Return how many parts a tile has: enough to fill the device, and not to overflow."""
    parts = min(-(-most_blocks() // tables), -(-pixels // LEAST_PART))
    return max(parts, -(-pixels * max(offsets, 1) // MOST_ADDS))


def layout(
    shape: tuple[int, ...], edges: Edges | None = None, offsets: Offsets | None = None
) -> tuple[tuple[object, ...], int]:
    """Return ``LAYOUT_PARAMETERS``, followed by any offsets, and the number of parts in all."""
    frames, pixels = shape[0], math.prod(shape[1:])
    if edges is None:
        parts = parts_of(frames, pixels)
        return (None, frames, pixels, parts), frames * parts
    grid = blocks.grid_shape(edges)
    extents = np.empty((*grid, len(edges), 4), np.int64)
    for axis, (cuts, length) in enumerate(zip(edges, shape[1:], strict=True)):
        reach = (0, *cuts[1:-1], length)
        along = np.hstack([list(itertools.pairwise(cuts)), list(itertools.pairwise(reach))])
        extents[..., axis, :] = along.reshape(-1, *[1] * (len(edges) - axis - 1), 4)
    tables, largest = frames * math.prod(grid), math.prod(int(np.diff(c).max()) for c in edges)
    parts = parts_of(tables, largest, len(offsets or ()))

    steps = np.array(offsets or (), np.int64).reshape(-1, len(edges))
    bits = 1 << np.arange(len(edges) - 1)  # one for each axis but the last
    distances = steps @ blocks.flat_strides(shape[1:])
    columns = distances, steps[:, -1], (steps[:, :-1] < 0) @ bits, (steps[:, :-1] > 0) @ bits
    head = np.concatenate([[math.prod(grid), len(edges), *shape[1:]], extents.ravel()])
    both = upload(np.append(head, np.stack(columns, axis=1)), np.int64)
    parameters = both, frames, pixels, parts
    return parameters if offsets is None else (*parameters, both[len(head) :]), tables * parts
