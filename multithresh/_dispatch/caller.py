"""Checking an image and its mask, once, and putting their frames first."""

import functools
import math
from typing import NamedTuple

import numpy as np

from .._base import arrays, arrays_arrays_part, checks
from .._base.annotations import Integers
from .._base.arrays_arrays_part import Array
from .._base.messages import Argument, about, warn, worded
from .._base.stored import Stored, each_pixel
from ..backends._executors.interface import Executor

_NUMPY = np.empty(0)
_MOST_NAMED = 8  # frames in one warning


class Layout(NamedTuple):
    """What follows from an image's shape and its batch axes."""

    shape: tuple[int, ...]
    axes: tuple[int, ...]  # of the batch
    batch: tuple[int, ...]  # their lengths
    frame: tuple[int, ...]  # the shape of one frame
    is_long: tuple[bool, ...]  # for each of its axes, whether that has more than one pixel

    def batch_first(self, array: Array) -> Array:
        """Return an array of the image's shape as (frames, *frame)."""
        if not self.axes:
            return array[None, ...]
        xp = arrays_arrays_part.namespace(array)
        with arrays_arrays_part.on_its_device(array):
            moved = xp.moveaxis(array, self.axes, tuple(range(len(self.axes))))
            return moved if len(self.axes) == 1 else xp.reshape(moved, (-1, *self.frame))

    def name(self, frames: set[int]) -> str:
        """Name some frames by their places in the batch."""
        if not self.axes:
            return "the image"
        places = np.transpose(np.unravel_index(sorted(frames)[:_MOST_NAMED], self.batch)).tolist()
        listed = ", ".join(str(tuple(place) if len(place) > 1 else place[0]) for place in places)
        if len(frames) == 1:
            return f"frame {listed} of image"
        return f"each of frames {listed}{', …' if len(frames) > _MOST_NAMED else ''}"


def opened(name: str, value: Array) -> tuple[Array, Array]:
    """Return an argument as an array without reading it, and an array of its results' type."""
    if arrays_arrays_part.is_from(value, "xarray", "DataArray") and arrays_arrays_part.is_dask(
        value.data
    ):
        return value.data, _NUMPY
    if arrays_arrays_part.is_on_disk(value) and value.shape and 0 not in value.shape:
        return Stored.of(value.shape, value.dtype, value.__getitem__, value.chunks), _NUMPY
    array = arrays.as_array(name, value)
    return array, array


@functools.lru_cache(maxsize=64)
def plain(dtype: np.dtype, shape: tuple[int, ...]) -> tuple[np.dtype, Layout]:
    """Check a single NumPy image, once for all that are like it."""
    return arrays_arrays_part.host_dtype(np.empty(0, dtype)), _layout(shape)


def layout_of(shape: tuple[int, ...], batch_axis: Integers | None) -> Layout:
    """Check an image's shape and its batch axes."""
    if batch_axis is None:
        return _layout(shape)
    named = tuple(batch_axis) if isinstance(batch_axis, tuple | list) else (batch_axis,)
    if len(shape) <= len(named) and shape:
        raise ValueError(
            f"batch_axis={batch_axis!r} needs at least {len(named) + 1} axes, got shape {shape}"
        )
    _layout(shape)
    ndim = len(shape)
    axes = [checks.integer("batch_axis", axis, -ndim, ndim - 1) % ndim for axis in named]
    if len(set(axes)) < len(axes):
        raise ValueError(f"batch_axis must name each axis once, got {batch_axis!r}")
    return _layout(shape, *axes)


@functools.lru_cache(maxsize=64)
def _layout(shape: tuple[int, ...], *axes: int) -> Layout:
    if any(length is None or math.isnan(length) for length in shape):
        raise ValueError(f"image must have a known shape, got {shape}: try compute_chunk_sizes()")
    if not shape or 0 in shape:
        raise ValueError(f"image must have at least one axis and not be empty, got shape {shape}")
    frame = tuple(length for axis, length in enumerate(shape) if axis not in axes)
    batch = tuple(shape[axis] for axis in axes)
    return Layout(shape, axes, batch, frame, tuple(n > 1 for n in frame))


def warn_of_colour(layout: Layout) -> None:
    """Say that an image, or each of its frames, is about to be taken for a thin volume."""
    shape = layout.shape
    what = f"each frame of shape {layout.frame}" if layout.axes else f"image of shape {shape}"
    last = max(axis for axis in range(len(shape)) if axis not in layout.axes) - len(shape)
    axes = (*layout.axes, last) if layout.axes else last
    fact = f"{what} looks like colour, but is taken as one grey volume. Convert it to grey"
    advice = f" To treat each on its own, pass batch_axis={axes} to a function that takes it."
    warn(worded(fact, ", or pick a ", Argument("channel"), ".", in_python=advice))


def split_masked(image: Array) -> tuple[Array, Array | None]:
    """Return the data of a `numpy.ma` array, or a Dask array of them, and where it is masked."""
    ma = arrays_arrays_part.masked_module(image)
    if ma is None:
        return image, None
    unmasked = ma is np.ma and image.mask is np.ma.nomask
    return ma.getdata(image), None if unmasked else ma.getmaskarray(image)


def adopted(
    name: str, given: Array, layout: Layout, executor: Executor, data: Array, as_flags: bool = True
) -> Array:
    """Return a mask as bools, or another argument as it is, beside `data` with its frames first."""
    array, shape = opened(name, given)[0], layout.shape
    if (ma := arrays_arrays_part.masked_module(array)) is not None:
        array = ma.filled(array, 0)
    dtype, own = arrays_arrays_part.dtype_name(array), tuple(array.shape)
    if not dtype.startswith(("bool", "int", "uint", "float", "bfloat")):
        raise TypeError(about(name, f"must have a bool, integer or real float dtype, got {dtype}"))
    is_one_frame = own == layout.frame != shape
    pairs = zip(own[::-1], shape[::-1], strict=False)
    if not is_one_frame and (len(own) > len(shape) or any(m not in (1, n) for m, n in pairs)):
        frame = f"have a frame's shape {layout.frame}, or " if layout.axes else ""
        allowed = f"{frame}broadcast to the image's shape {shape}"
        raise ValueError(about(name, f"must {allowed}, got {own}"))

    array = arrays.in_native_order(array)
    array = each_pixel(arrays.as_flags, bool, array) if as_flags else array
    if own == shape:
        return layout.batch_first(executor.adopt(array, data))
    if is_one_frame:
        return executor.spread(array, tuple(data.shape), data)
    return layout.batch_first(executor.spread(array, shape, data))
