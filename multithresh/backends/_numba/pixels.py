"""The kernels that treat each pixel on its own: ranges, look-ups and surfaces."""

from __future__ import annotations

import functools
from collections.abc import Callable

import numpy as np

from ..._base import blocks
from ..._base.arrays import host_dtype, to_native
from ..._base.blocks import Box
from ..._base.levels import Bins, bin_count, empty_bounds, extremes
from ..._base.threads import map_threads
from .._records import Surface
from . import pixel_loops, staging

_MOMENT_SHARES = 16  # tables into which a frame's moments are summed, and so the most threads
_MOMENT_CELLS = 2**19  # of those tables together
_CACHE_LINE = 8  # cells of padding, so that no two shares lie on one line of the cache


def value_range(image: np.ndarray, mask: np.ndarray | None) -> np.ndarray:
    """Return the minimum and maximum of the pixels that count in each frame."""
    if staging.is_simple(image, mask):
        bounds = np.empty((len(image), 2), image.dtype)
        pixel_loops.frame_ranges(image.reshape(len(image), -1), bounds)
        return bounds
    image, mask = _in_memory_order(image, mask)

    def measure(box: Box) -> np.ndarray:
        return _block_range(to_native(image[box]).ravel(), staging.mask_block(mask, box))

    is_light = mask is None and staging.is_native(image)  # and so needs no scratch
    budget = staging.budget(image, staging.BLOCK * (8 if is_light else 1))
    boxes = blocks.cut_frames(image.shape, budget)
    found = map_threads(measure, boxes, staging.thread_count(image))

    bounds = empty_bounds(host_dtype(image), len(image))
    for (frames, *_), (least, greatest) in zip(boxes, found, strict=True):
        if least <= greatest:
            own = bounds[frames.start]
            own[0] = min(own[0], least)
            own[1] = max(own[1], greatest)
    return bounds


def _block_range(values: np.ndarray, mask: np.ndarray | None) -> np.ndarray:
    """Return the minimum and maximum of a flat block, crossed if no pixel counts."""
    if staging.is_extended(values):
        values = values[np.isfinite(values) & (True if mask is None else mask != 0)]
        return np.array([values.min(initial=np.inf), values.max(initial=-np.inf)])
    if values.dtype.kind != "f":
        bounds = np.array(extremes(values.dtype)[::-1], values.dtype)
        pixel_loops.integer_range(values, mask, bounds)
        return bounds

    # Floats are compared by their bits, and turned back from magnitudes with a sign.
    bits = values.view(f"i{values.itemsize}")
    bounds = np.array(extremes(bits.dtype)[::-1], bits.dtype)
    pixel_loops.float_range(bits, mask, values.dtype.type(np.inf).view(bits.dtype), bounds)
    if bounds[0] > bounds[1]:
        return bounds
    magnitude = np.abs(bounds).view(values.dtype)
    return np.where(bounds < 0, -magnitude, magnitude)


def moments(
    image: np.ndarray, mask: np.ndarray | None, bins: Bins, anchors: np.ndarray, scales: np.ndarray
) -> np.ndarray:
    """Return the sums of 1, d and d² in each bin, where d = (x - anchor) * scale."""
    image, mask = _in_memory_order(image, mask)
    size = bin_count(bins)
    # Float sums depend on their order, so the shares do not depend on the threads.
    boxes = blocks.cut(image.shape[1:], staging.BLOCK)
    shares = max(min(len(boxes), _MOMENT_SHARES, _MOMENT_CELLS // size), 1)
    table = np.zeros((len(image), shares, size + _CACHE_LINE, 3))

    def add(task: tuple[int, int]) -> None:
        frame, share = task
        for box in boxes[share::shares]:
            box = (slice(frame, frame + 1), *box)
            values = to_native(image[box]).ravel()
            anchor = anchors[frame]
            index, valid = staging.bin_block(values, staging.mask_block(mask, box), bins[box[0]])
            scale = scales[frame]
            if staging.is_extended(values):
                values = ((values - anchor[index]) * scale[index]).astype(np.float64)
                anchor = np.zeros(size)
                scale = np.ones(size)
            elif values.dtype.kind == "f":
                anchor = anchor.astype(np.float64)
            pixel_loops.add_moments(values, valid, index, anchor, scale, table[frame, share])

    staging.for_each(add, list(np.ndindex(len(image), shares)), image)
    return table[:, :, :size].sum(axis=1).transpose(0, 2, 1)


def compare(image: np.ndarray, thresholds: np.ndarray) -> np.ndarray:
    """Return which pixels are above their frame's threshold."""
    if staging.thread_count(image) == 1 and image.dtype.kind in "iuf":
        return image > thresholds.reshape(-1, *[1] * (image.ndim - 1))

    def write(values: np.ndarray, frame: slice, out: np.ndarray) -> None:
        np.greater(values, thresholds[frame][0], out=out)  # NumPy's loop is SIMD and frees the GIL

    return _map_blocks(image, np.dtype(bool), write)


def lookup(image: np.ndarray, bins: Bins, table: np.ndarray, keep_non_finite: bool) -> np.ndarray:
    """Replace each pixel by its bin's entry in a table."""
    dtype = host_dtype(image)
    table = np.ascontiguousarray(table)

    def write(values: np.ndarray, frame: slice, out: np.ndarray) -> None:
        index, valid = staging.bin_block(values, None, bins[frame])
        _take(index, table[frame.start], out)
        if keep_non_finite and valid is not None:
            np.copyto(out, values, where=valid == 0)

    @functools.lru_cache(maxsize=2)
    def entries_for_two_bytes(frame: int) -> np.ndarray:
        """Return the table by which two pixels of one byte are looked up at once."""
        entries = np.empty(256, table.dtype)
        write(np.arange(256, dtype=np.uint8).view(dtype), slice(frame, frame + 1), entries)
        entries = entries.view(np.uint8).astype(np.uint16)
        return ((entries[:, None] << 8) | entries).ravel()

    def write_bytes(values: np.ndarray, frame: slice, out: np.ndarray) -> None:
        even = values.size // 2 * 2
        twos = entries_for_two_bytes(frame.start)
        pixel_loops.take(values[:even].view(np.uint16), twos, out[:even].view(np.uint16))
        if even < values.size:
            write(values[even:], frame, out[even:])

    if dtype.itemsize == table.itemsize == 1 and image[0].size >= staging.BLOCK:
        return _map_blocks(image, table.dtype, write_bytes)
    return _map_blocks(image, table.dtype, write)


def _take(index: np.ndarray, table: np.ndarray, out: np.ndarray) -> None:
    """Write the table's entry for each index."""
    if staging.is_extended(table):
        np.take(table, index, out=out)
    else:  # only the size of an entry matters, so fewer loops are compiled
        raw = f"u{table.itemsize}"
        pixel_loops.take(index, table.view(raw), out.view(raw))


def _in_memory_order(
    image: np.ndarray, mask: np.ndarray | None
) -> tuple[np.ndarray, np.ndarray | None]:
    """Return an image and its mask with their axes in the order that gives long rows."""
    axes = staging.memory_order(image.shape, image.strides)
    return image.transpose(axes), None if mask is None else mask.transpose(axes)


def _map_blocks(
    image: np.ndarray, dtype: np.dtype, write: Callable[[np.ndarray, slice, np.ndarray], None]
) -> np.ndarray:
    """Return a new image, which ``write(values, frame, out)`` fills from flat blocks."""
    is_fortran = image[0].flags.f_contiguous and not image[0].flags.c_contiguous
    if is_fortran:
        axes = (0, *range(image.ndim - 1, 0, -1))
    else:
        axes = tuple(range(image.ndim))
    image = image.transpose(axes)
    out = np.empty(image.shape, dtype)

    def fill(box: Box) -> None:
        write(to_native(image[box]).ravel(), box[0], out[box].ravel())

    # Two threads that first touch the same huge page of the result wait for each other.
    budget = staging.budget(image, 4 * staging.BLOCK // max(image.itemsize, dtype.itemsize))
    staging.for_each(fill, blocks.cut_frames(image.shape, budget), image)
    return out.transpose(axes)


# The kernels that interpolate a grid of thresholds.


_LONG = 2**16  # pixels: a longer row is not worth a table of weights


def interpolate(image: np.ndarray, surface: Surface) -> np.ndarray:
    """Return the surface at every pixel."""
    return _apply_surface(image, surface, np.empty(image.shape, surface.values.dtype))


def compare_surface(image: np.ndarray, surface: Surface) -> np.ndarray:
    """Return which pixels are above the surface, without storing it."""
    return _apply_surface(image, surface, np.empty(image.shape, bool))


def _apply_surface(image: np.ndarray, surface: Surface, out: np.ndarray) -> np.ndarray:
    """Fill `out` with the surface, or if it is bool, with which pixels are above that."""
    long = [axis for axis, length in enumerate(image.shape[1:]) if length > 1] or [0]
    if all(len(at) == 1 or axis in long for axis, at in enumerate(surface.centres)):
        # Along an axis of one pixel and one centre, nothing changes.
        def squeeze(array: np.ndarray) -> np.ndarray:
            return array.reshape(len(array), *(array.shape[axis + 1] for axis in long))

        surface = Surface(squeeze(surface.values), tuple(surface.centres[k] for k in long))
        image = squeeze(image)
        view = squeeze(out)
    else:
        view = out
    if staging.is_extended(image) or staging.NARROW <= image.shape[-1] <= _LONG:
        _apply_by_rows(image, surface, view)
    elif image.ndim > 2 and image.shape[-1] < staging.NARROW:
        _apply_by_columns(image, surface, view)
    else:
        column = Surface(surface.values[..., None], (*surface.centres, np.zeros(1)))
        _apply_by_columns(image[..., None], column, view[..., None])
    return out


def _apply_by_columns(image: np.ndarray, surface: Surface, out: np.ndarray) -> None:
    """Apply a surface down the columns, since the rows are very short or very long."""

    def write(box: Box) -> None:
        part = surface[box]
        (*leading, length, width) = blocks.box_shape(box[1:])
        knots = part.values[0]
        for axis, count in enumerate(leading):
            knots = part.expand(knots, axis, count)
        *beside, weights = part.weights(-1, width)
        slabs = out[box].reshape(-1, length, width)
        values = None
        if out.dtype == bool:
            values = to_native(image[box]).reshape(slabs.shape)
        knots = np.ascontiguousarray(knots).reshape(-1, *knots.shape[-2:])
        pixel_loops.surface_columns(
            values, knots, part.centres[-2], np.array(beside), weights, slabs
        )

    staging.for_each(write, blocks.cut_frames(image.shape, staging.budget(image)), image)


def _apply_by_rows(image: np.ndarray, surface: Surface, out: np.ndarray) -> None:
    """Apply a surface one row at a time, with a table of the weights along a row."""

    @functools.lru_cache(maxsize=2)
    def along_rows(start: int, stop: int) -> tuple[np.ndarray, np.ndarray]:
        line = Surface(surface.values, (surface.centres[-1] - start,))
        starts = np.clip(np.ceil([0, *line.centres[0], stop - start]), 0, stop - start)
        return starts.astype(np.intp), line.weights(0, stop - start)[2]

    def write(box: Box) -> None:
        part = surface[box]
        (*leading, width) = blocks.box_shape(box[1:])
        knots = part.values[0]
        for axis, length in enumerate(leading):
            knots = part.expand(knots, axis, length)
        line = knots.reshape(-1, knots.shape[-1]), *along_rows(box[-1].start, box[-1].stop)
        rows = out[box].reshape(-1, width)
        if out.dtype != bool:
            pixel_loops.surface_rows(None, *line, rows)
        elif staging.is_extended(image):
            thresholds = np.empty(rows.shape)
            pixel_loops.surface_rows(None, *line, thresholds)
            np.greater(image[box].reshape(rows.shape), thresholds, out=rows)
        else:
            pixel_loops.surface_rows(to_native(image[box]).reshape(rows.shape), *line, rows)

    # Each block costs some Python, so they are large, unless they need memory in proportion:
    # for a copy, for the weights of very long rows, or for the knots of a very fine grid.
    is_light = staging.is_native(image) and 64 * len(surface.centres[-1]) <= image.shape[-1]
    if image.shape[-1] > _LONG:
        most = _LONG
    else:
        most = staging.BLOCK * (16 if is_light else 1)
    staging.for_each(write, blocks.cut_frames(image.shape, staging.budget(image, most)), image)
