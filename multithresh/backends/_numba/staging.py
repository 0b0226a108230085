"""Getting blocks of any NumPy array into the few forms that the loops are compiled for."""

from collections.abc import Callable, Sequence
from typing import TypeVar

import numpy as np

from ..._base.arrays import native
from ..._base.blocks import Box
from ..._base.levels import Bins, Levels, bin_count
from ..._base.threads import each, get_num_threads
from . import pixel_loops as loops

T = TypeVar("T")

BLOCK = 2**19  # pixels: enough to hide Python's share, few enough to stay in the cache
THREADED = 2**19  # a smaller image is done before a second thread has woken
NARROW = 16  # pixels: a shorter row is not worth a loop of its own
_SMALL = frozenset(map(np.dtype, ("u1", "u2", "i1", "i2")))
_FEW_CUTS = 64  # which are quicker to compare with than to search


def budget(image: np.ndarray, most: int | None = None) -> int:
    """Return a block size of about `most` at most, that gives the threads equal shares."""
    most = most or BLOCK
    threads = thread_count(image)
    blocks = -(-image.size // (most * threads)) * threads
    # Blocks hold whole lines, so allow for one more, or a sliver would be left over.
    return max(-(-image.size // blocks), min(most, THREADED // 2)) + min(image.shape[-1], most // 8)


def is_native(image: np.ndarray) -> bool:
    """Test whether blocks of an image can be used without a copy."""
    corner = image[(slice(1),) * image.ndim]
    return image.flags.c_contiguous and native(corner) is corner


def is_simple(
    image: np.ndarray, mask: np.ndarray | None, dtypes: frozenset[np.dtype] = _SMALL
) -> bool:
    """Test for unmasked, contiguous frames that are one thread's work."""
    flags = image.flags
    is_plain = mask is None and image.dtype in dtypes and flags.c_contiguous and flags.aligned
    if not is_plain or image.size < THREADED:
        return is_plain
    return image.size < 2**31 and thread_count(image) == 1


def thread_count(image: np.ndarray) -> int:
    """Return how many threads an image is worth."""
    # Threads that do little besides Python would only fight over the GIL.
    is_large = image.size >= THREADED and 8 * image.size >= THREADED * len(image)
    return get_num_threads() if is_large else 1


def for_each(function: Callable[[T], None], blocks: Sequence[T], image: np.ndarray) -> None:
    """Call a function on every block of an image, on all threads."""
    each(function, blocks, thread_count(image))


def memory_order(shape: tuple[int, ...], strides: tuple[int, ...]) -> tuple[int, ...]:
    """Return the axes, the batch first, in an order that gives long contiguous rows."""
    axes = sorted(range(1, len(shape)), key=lambda axis: -abs(strides[axis]))
    if shape[axes[-1]] < NARROW:
        axes.sort(key=lambda axis: shape[axis] >= NARROW)
    return (0, *axes)


def is_extended(values: np.ndarray) -> bool:
    """Test for long double, which Numba lacks and NumPy must handle."""
    return values.dtype.itemsize > 8


def mask_block(mask: np.ndarray | None, box: Box) -> np.ndarray | None:
    """Return a block of the mask as flat bytes."""
    return None if mask is None else mask[box].ravel().view(np.uint8)


def bin_block(
    values: np.ndarray, mask: np.ndarray | None, bins: Bins
) -> tuple[np.ndarray, np.ndarray | None]:
    """Return the bins of flat `values` from one frame, and which count (None if all do).

    With `Levels`, pixels that do not count get level 0.
    """
    size = bin_count(bins)
    dtype = np.min_scalar_type(size - 1)
    if not isinstance(bins, Levels):
        return _cut_block(values, bins[0].astype(values.dtype), dtype), _finite(values, mask)
    if is_extended(values):
        valid = _finite(values, mask)
        index = _cut_block(np.minimum(values, bins.top[0]), bins.cuts()[0], dtype)
        return index if valid is None else index * (valid != 0), valid
    is_whole_type = values.dtype == dtype and size == 256**values.itemsize
    if is_whole_type and mask is None and bins.origin[0] == 0:
        return values, None
    index = np.empty(values.size, dtype)
    origin = bins.origin[0]
    exponent = int(bins.exponent[0])
    if values.dtype.kind != "f":
        loops.integer_levels(values, mask, origin, bins.top[0], exponent, index)
        return index, mask
    last = float(bins.last[0])
    # Then float32 holds both the factor and every level exactly.
    is_narrow = values.itemsize == 4 and -126 <= exponent <= 0 and abs(origin) + size < 2**24
    if is_narrow and mask is None:
        factor = np.float32(2.0**-exponent)
        if loops.narrow_float_levels(values, factor, int(origin), int(last), index):
            return index, None
    valid = np.empty(values.size, np.uint8)
    first, second = bins.factors()
    factors = first[0], second[0]
    all_valid = loops.float_levels(values, mask, factors, origin, last, index, valid)
    return index, None if all_valid else valid


def _cut_block(values: np.ndarray, cuts: np.ndarray, dtype: np.dtype) -> np.ndarray:
    if cuts.size > _FEW_CUTS or is_extended(values):
        return np.where(np.isnan(values), 0, np.searchsorted(cuts, values)).astype(dtype)
    index: np.ndarray = np.empty(values.size, dtype)
    loops.sweep_cuts(values, cuts, index)
    return index


def _finite(values: np.ndarray, mask: np.ndarray | None) -> np.ndarray | None:
    if values.dtype.kind != "f" or (finite := np.isfinite(values)).all():
        return mask
    return (finite if mask is None else finite & (mask != 0)).view(np.uint8)
