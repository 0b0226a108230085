"""The kernels that treat each pixel on its own."""

from __future__ import annotations

import functools
import threading
from collections.abc import Callable

import numpy as np

from ..._base import blocks
from ..._base.arrays import native
from ..._base.arrays_arrays_part import host_dtype
from ..._base.blocks import Box
from ..._base.levels import Bins, bin_count, empty_bounds, extremes, widen_bounds
from . import pixel_loops as loops
from . import staging

_MOMENT_SHARES = 16


def value_range(image: np.ndarray, mask: np.ndarray | None) -> np.ndarray:
    if staging.is_simple(image, mask):
        bounds = np.empty((len(image), 2), image.dtype)
        loops.frame_ranges(image.reshape(len(image), -1), bounds)
        return bounds
    image, mask = _in_memory_order(image, mask)
    bounds, lock = empty_bounds(host_dtype(image), len(image)), threading.Lock()

    def measure(box: Box) -> None:
        found = _block_range(native(image[box]).ravel(), staging.mask_block(mask, box))
        if found[0] <= found[1]:
            with lock:
                widen_bounds(bounds[box[0]], found)

    is_light = mask is None and staging.is_native(image)  # and so needs no scratch
    budget = staging.budget(image, staging.BLOCK * (8 if is_light else 1))
    staging.for_each(measure, blocks.cut_frames(image.shape, budget), image)
    return bounds


def _block_range(values: np.ndarray, mask: np.ndarray | None) -> np.ndarray:
    if staging.is_extended(values):
        values = values[np.isfinite(values) & (True if mask is None else mask != 0)]
        return np.array([values.min(initial=np.inf), values.max(initial=-np.inf)])
    if values.dtype.kind != "f":
        bounds = np.array(extremes(values.dtype)[::-1], values.dtype)
        loops.integer_range(values, mask, bounds)
        return bounds
    bits = values.view(f"i{values.itemsize}")
    bounds = np.array(extremes(bits.dtype)[::-1], bits.dtype)
    loops.float_range(bits, mask, values.dtype.type(np.inf).view(bits.dtype), bounds)
    if bounds[0] > bounds[1]:
        return bounds
    magnitude = np.abs(bounds).view(values.dtype)
    return np.where(bounds < 0, -magnitude, magnitude)


def moments(
    image: np.ndarray, mask: np.ndarray | None, bins: Bins, anchors: np.ndarray, scales: np.ndarray
) -> np.ndarray:
    image, mask = _in_memory_order(image, mask)
    size = bin_count(bins)
    # Float sums depend on their order, so the shares do not depend on the threads.
    boxes = blocks.cut(image.shape[1:], staging.BLOCK)
    shares = max(min(len(boxes), _MOMENT_SHARES, 2**19 // size), 1)
    table = np.zeros((len(image), shares, size + 8, 3))  # no two shares on one cache line

    def add(task: tuple[int, int]) -> None:
        frame, share = task
        for box in boxes[share::shares]:
            box = (slice(frame, frame + 1), *box)
            values, anchor = native(image[box]).ravel(), anchors[frame]
            index, valid = staging.bin_block(values, staging.mask_block(mask, box), bins[box[0]])
            scale = scales[frame]
            if staging.is_extended(values):
                values = ((values - anchor[index]) * scale[index]).astype(np.float64)
                anchor, scale = np.zeros(size), np.ones(size)
            elif values.dtype.kind == "f":
                anchor = anchor.astype(np.float64)
            loops.add_moments(values, valid, index, anchor, scale, table[frame, share])

    staging.for_each(add, list(np.ndindex(len(image), shares)), image)
    return table[:, :, :size].sum(axis=1).transpose(0, 2, 1)


def compare(image: np.ndarray, thresholds: np.ndarray) -> np.ndarray:
    if staging.is_simple(image, None):
        above = np.empty(image.shape, bool)
        loops.compare_frames(image.ravel(), thresholds, above.ravel())
        return above
    if staging.thread_count(image) == 1 and image.dtype.kind in "iuf":
        return image > thresholds.reshape(-1, *[1] * (image.ndim - 1))

    def write(values: np.ndarray, frame: slice, out: np.ndarray) -> None:
        np.greater(values, thresholds[frame][0], out=out)  # NumPy's loop is SIMD and frees the GIL

    return _map(image, np.dtype(bool), write)


def lookup(image: np.ndarray, bins: Bins, table: np.ndarray, keep_non_finite: bool) -> np.ndarray:
    dtype, table = host_dtype(image), np.ascontiguousarray(table)

    def write(values: np.ndarray, frame: slice, out: np.ndarray) -> None:
        index, valid = staging.bin_block(values, None, bins[frame])
        _take(index, table[frame.start], out)
        if keep_non_finite and valid is not None:
            np.copyto(out, values, where=valid == 0)

    @functools.lru_cache(maxsize=2)
    def entries_for_two_bytes(frame: int) -> np.ndarray:
        entries = np.empty(256, table.dtype)
        write(np.arange(256, dtype=np.uint8).view(dtype), slice(frame, frame + 1), entries)
        entries = entries.view(np.uint8).astype(np.uint16)
        return ((entries[:, None] << 8) | entries).ravel()

    def write_bytes(values: np.ndarray, frame: slice, out: np.ndarray) -> None:
        even = values.size & ~1
        twos = entries_for_two_bytes(frame.start)
        loops.take(values[:even].view(np.uint16), twos, out[:even].view(np.uint16))
        if even < values.size:
            write(values[even:], frame, out[even:])

    if dtype.itemsize == table.itemsize == 1 and image[0].size >= staging.BLOCK:
        return _map(image, table.dtype, write_bytes)
    return _map(image, table.dtype, write)


def _take(index: np.ndarray, table: np.ndarray, out: np.ndarray) -> None:
    if staging.is_extended(table):
        np.take(table, index, out=out)
    else:  # only the size of an entry matters, so fewer loops are compiled
        raw = f"u{table.itemsize}"
        loops.take(index, table.view(raw), out.view(raw))


def _in_memory_order(
    image: np.ndarray, mask: np.ndarray | None
) -> tuple[np.ndarray, np.ndarray | None]:
    axes = staging.memory_order(image.shape, image.strides)
    return image.transpose(axes), None if mask is None else mask.transpose(axes)


def _map(
    image: np.ndarray, dtype: np.dtype, write: Callable[[np.ndarray, slice, np.ndarray], None]
) -> np.ndarray:
    """Return a new image, which ``write(values, frame, out)`` fills from flat blocks."""
    is_fortran = image[0].flags.f_contiguous and not image[0].flags.c_contiguous
    axes = (0, *range(image.ndim - 1, 0, -1)) if is_fortran else tuple(range(image.ndim))
    image = image.transpose(axes)
    out = np.empty(image.shape, dtype)

    def fill(box: Box) -> None:
        write(native(image[box]).ravel(), box[0], out[box].ravel())

    # Two threads that first touch the same huge page of the result wait for each other.
    budget = staging.budget(image, 4 * staging.BLOCK // max(image.itemsize, dtype.itemsize))
    staging.for_each(fill, blocks.cut_frames(image.shape, budget), image)
    return out.transpose(axes)
