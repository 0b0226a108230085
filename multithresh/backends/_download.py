"""Bringing tables of counts from a CUDA device, in fewer bytes than the pixels they came from.

A table has a 64-bit cell for every level, so that of a small or deep frame outweighs the frame.
But nearly all of its cells are then 0 or small, and it is packed into bytes for the journey.
"""

import numpy as np

from .._base import arrays
from .._base.array_types import AnyArray

_LIGHT_SHARE = 1 / 8  # of the pixels' bytes, since a call may fetch several tables
_LIGHT_BYTES = 100_000  # are copied sooner than they are packed
_PACKED_BYTES = 2  # allowed for each cell: its own byte, and a share of those sent apart
_APART_BYTES = 8  # of a number that is too large for its narrow type, and is sent apart


def counts_to_host(table: AnyArray, image: AnyArray) -> np.ndarray:
    """Return a table of integers that was counted from a batch of frames, on the host."""
    if not arrays.is_cupy(table) or _is_light(table, image):
        return arrays.to_host(table)
    with arrays.on_its_device(table):
        cells = arrays.namespace(table).reshape(table, (-1,))
        bytes_are_light = cells.size <= _LIGHT_SHARE * _bytes_of(image)
        found = _fetch_narrow(cells, "int8") if bytes_are_light else _fetch_packed(cells)
    return found.reshape(table.shape)


def moments_to_host(table: AnyArray, image: AnyArray) -> np.ndarray:
    """Return the (frames, 3, bins) sums of 1, d and d² on the host. Empty bins are not sent."""
    if not arrays.is_cupy(table) or _is_light(table, image):
        return arrays.to_host(table)
    xp = arrays.namespace(table)
    found = np.zeros(table.shape)
    with arrays.on_its_device(table):
        found[:, 0] = counts_to_host(xp.astype(table[:, 0, :], xp.int64), image)
        is_occupied = table[:, 0, :] > 0
        for power in (1, 2):
            found[:, power][found[:, 0] > 0] = arrays.to_host(table[:, power, :][is_occupied])
    return found


def is_too_heavy(table: AnyArray, image: AnyArray) -> bool:
    """Test for the tables of a batch that may outweigh its pixels even when they are packed."""
    return image.shape[0] > 1 and _PACKED_BYTES * table.size > _bytes_of(image)


def _is_light(table: AnyArray, image: AnyArray) -> bool:
    """Test for a table that is not worth packing."""
    # A batch goes by the share alone, so that its number of frames changes no launch.
    is_small = image.shape[0] == 1 and _bytes_of(table) <= _LIGHT_BYTES
    return is_small or _bytes_of(table) <= _LIGHT_SHARE * _bytes_of(image)


def _bytes_of(array: AnyArray) -> int:
    """Return the size of an array in bytes."""
    return int(array.size * array.dtype.itemsize)


def _fetch_packed(cells: AnyArray) -> np.ndarray:
    """Fetch integers. If most are 0, only the others travel, with the gaps between them."""
    xp = arrays.namespace(cells)
    (places,) = xp.nonzero(cells)
    if 2 * places.size > cells.size:
        return _fetch_narrow(cells, "int8")
    found = np.zeros(cells.size, np.int64)
    if places.size:
        gaps = xp.concat([places[:1], places[1:] - places[:-1]])
        long_gaps = int(xp.count_nonzero(gaps > np.iinfo(np.int8).max))
        narrow = "int8" if _APART_BYTES * long_gaps <= gaps.size else "int16"
        # Most counts of a sparse table are 1, so what they have over that is sparse again.
        found[_fetch_narrow(gaps, narrow).cumsum()] = _fetch_packed(xp.take(cells, places) - 1) + 1
    return found


def _fetch_narrow(numbers: AnyArray, dtype: str) -> np.ndarray:
    """Fetch integers in a narrow type, and then those few that it cannot hold."""
    xp = arrays.namespace(numbers)
    limits = np.iinfo(dtype)
    is_large = xp.abs(numbers) > limits.max
    stand_in = limits.min
    narrow = xp.astype(xp.where(is_large, stand_in, numbers), getattr(xp, dtype))
    found = arrays.to_host(narrow).astype(np.int64)
    found[found == stand_in] = arrays.to_host(numbers[is_large])
    return found
