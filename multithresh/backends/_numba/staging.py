"""Getting blocks of any NumPy array into the few forms that the loops are compiled for."""

import functools
from collections.abc import Callable, Sequence
from typing import TypeVar

import numpy as np

from ..._base.arrays import to_native
from ..._base.blocks import Box, ceil_div
from ..._base.levels import Bins, Levels, bin_count
from ..._base.threads import get_num_threads, map_threads
from . import pixel_loops

T = TypeVar("T")

BLOCK = 2**19  # pixels: enough to hide Python's share, few enough to stay in the cache
THREADED = 2**19  # a smaller image is done before a second thread has woken
NARROW = 16  # pixels: a shorter row is not worth a loop of its own
_MOST_SIMPLE = 2**21  # pixels of a frame, beyond which it is no slower to take it in blocks
_SMALL = frozenset(map(np.dtype, ("u1", "u2", "i1", "i2")))
_FEW_CUTS = 64  # which are quicker to compare with than to search


def budget(image: np.ndarray, most: int | None = None) -> int:
    """Return a block size of about `most` at most, that gives the threads equal shares."""
    most = most or BLOCK
    threads = thread_count(image)
    blocks = ceil_div(image.size, most * threads) * threads
    # Blocks hold whole lines, so allow for one more, or a sliver would be left over.
    one_line = min(image.shape[-1], most // 8)
    return max(ceil_div(image.size, blocks), min(most, THREADED // 2)) + one_line


def is_native(image: np.ndarray) -> bool:
    """Test whether blocks of an image can be used without a copy."""
    corner = image[(slice(1),) * image.ndim]
    return image.flags.c_contiguous and to_native(corner) is corner


def is_simple(
    image: np.ndarray, mask: np.ndarray | None, dtypes: frozenset[np.dtype] = _SMALL
) -> bool:
    """Test for unmasked, contiguous frames that are one thread's work."""
    flags = image.flags
    is_plain = mask is None and image.dtype in dtypes and flags.c_contiguous and flags.aligned
    if not is_plain or image.size < THREADED:
        return is_plain
    is_moderate = image.size <= _MOST_SIMPLE * len(image) and image.size < 2**31
    return is_moderate and thread_count(image) == 1


def thread_count(image: np.ndarray) -> int:
    """Return how many threads an image is worth."""
    # Threads that do little besides Python would only fight over the GIL.
    is_large = image.size >= THREADED and 8 * image.size >= THREADED * len(image)
    return get_num_threads() if is_large else 1


def for_each(function: Callable[[T], None], blocks: Sequence[T], image: np.ndarray) -> None:
    """Call a function on every block of an image, on all threads."""
    map_threads(function, blocks, thread_count(image))


@functools.lru_cache(maxsize=16)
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


def are_own_levels(dtype: np.dtype, levels: Levels) -> bool:
    """Test for unsigned values on the levels of their whole dtype, which need no binning."""
    return dtype.kind == "u" and levels.size == 256**dtype.itemsize and levels.origin[0] == 0


def bin_block(
    values: np.ndarray, mask: np.ndarray | None, bins: Bins
) -> tuple[np.ndarray, np.ndarray | None]:
    """Return the bins of flat `values` from one frame, and which count (None if all do).

    With `Levels`, pixels that do not count get level 0.
    """
    size = bin_count(bins)
    dtype = np.min_scalar_type(size - 1)
    if not isinstance(bins, Levels):
        return _cut_block(values, bins[0].astype(values.dtype), dtype), _find_finite(values, mask)
    if is_extended(values):
        valid = _find_finite(values, mask)
        index = _cut_block(np.minimum(values, bins.top[0]), bins.cuts()[0], dtype)
        return index if valid is None else index * (valid != 0), valid

    if mask is None and are_own_levels(values.dtype, bins):
        return values, None
    index = np.empty(values.size, dtype)
    origin = bins.origin[0]
    exponent = int(bins.exponent[0])
    if values.dtype.kind != "f":
        pixel_loops.integer_levels(values, mask, origin, bins.top[0], exponent, index)
        return index, mask

    last = float(bins.last[0])
    # Float32 is quicker, where it holds both the factor and every level exactly.
    is_narrow = values.itemsize == 4 and -126 <= exponent <= 0 and abs(origin) + size < 2**24
    if is_narrow and mask is None:
        factor = np.float32(2.0**-exponent)
        if pixel_loops.narrow_float_levels(values, factor, int(origin), int(last), index):
            return index, None

    valid = np.empty(values.size, np.uint8)
    first, second = bins.factors()
    factors = first[0], second[0]
    all_valid = pixel_loops.float_levels(values, mask, factors, origin, last, index, valid)
    return index, None if all_valid else valid


def _cut_block(values: np.ndarray, cuts: np.ndarray, dtype: np.dtype) -> np.ndarray:
    """Return how many of some ascending cuts each value exceeds."""
    if cuts.size > _FEW_CUTS or is_extended(values):
        return np.where(np.isnan(values), 0, np.searchsorted(cuts, values)).astype(dtype)
    index: np.ndarray = np.empty(values.size, dtype)
    pixel_loops.sweep_cuts(values, cuts, index)
    return index


def _find_finite(values: np.ndarray, mask: np.ndarray | None) -> np.ndarray | None:
    """Return which pixels are finite and unmasked, as bytes, or None if all are."""
    if values.dtype.kind != "f":
        return mask
    is_finite = np.isfinite(values)
    if is_finite.all():
        return mask
    if mask is not None:
        is_finite &= mask != 0
    return is_finite.view(np.uint8)
