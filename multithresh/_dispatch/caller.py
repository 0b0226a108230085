"""Checking an image and its mask, once, and putting their frames first."""

from __future__ import annotations

import functools
import math
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from .._base import arrays, checks
from .._base.annotations import Integers
from .._base.arrays import Array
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
        xp = arrays.namespace(array)
        with arrays.on_its_device(array):
            moved = xp.moveaxis(array, self.axes, tuple(range(len(self.axes))))
            if len(self.axes) == 1:
                return moved
            return xp.reshape(moved, (-1, *self.frame))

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
    if arrays.is_from(value, "xarray", "DataArray") and arrays.is_dask(value.data):
        return value.data, _NUMPY
    if arrays.is_on_disk(value) and value.shape and 0 not in value.shape:
        return Stored.of(value.shape, value.dtype, value.__getitem__, value.chunks), _NUMPY
    array = arrays.as_array(name, value)
    return array, array


@functools.lru_cache(maxsize=64)
def plain(dtype: np.dtype, shape: tuple[int, ...]) -> tuple[np.dtype, Layout]:
    """Check a single NumPy image, once for all that are like it."""
    return arrays.host_dtype(np.empty(0, dtype)), _layout(shape)


def layout_of(shape: tuple[int, ...], batch_axis: Integers | None) -> Layout:
    """Check an image's shape and its batch axes."""
    if batch_axis is None:
        return _layout(shape)
    if isinstance(batch_axis, tuple | list):
        named = tuple(batch_axis)
    else:
        named = (batch_axis,)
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
    if layout.axes:
        what = f"each frame of shape {layout.frame}"
    else:
        what = f"image of shape {shape}"
    last = max(axis for axis in range(len(shape)) if axis not in layout.axes) - len(shape)
    axes = (*layout.axes, last) if layout.axes else last
    fact = f"{what} looks like colour, but is taken as one grey volume. Convert it to grey"
    advice = f" To treat each on its own, pass batch_axis={axes} to a function that takes it."
    warn(worded(fact, ", or pick a ", Argument("channel"), ".", in_python=advice))


def split_masked(image: Array) -> tuple[Array, Array | None]:
    """Return the data of a `numpy.ma` array, or a Dask array of them, and where it is masked."""
    ma = arrays.masked_module(image)
    if ma is None:
        return image, None
    unmasked = ma is np.ma and image.mask is np.ma.nomask
    return ma.getdata(image), None if unmasked else ma.getmaskarray(image)


def adopted(
    name: str, given: Array, layout: Layout, executor: Executor, data: Array, as_flags: bool = True
) -> Array:
    """Return a mask as bools, or another argument as it is, beside `data` with its frames first."""
    array = opened(name, given)[0]
    shape = layout.shape
    ma = arrays.masked_module(array)
    if ma is not None:
        array = ma.filled(array, 0)
    dtype = arrays.dtype_name(array)
    own = tuple(array.shape)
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


# Handing results back in the caller's own array type, shape and dtype.


@dataclass(slots=True)
class Caller:
    """Remembers what came in. All that it is handed has the frames first."""

    image: Array
    like: Array  # an array of the results' type
    layout: Layout
    hidden: Array | None = None  # where a `numpy.ma` image is masked

    def detached(self) -> Caller:
        """Return the same for small results only, without keeping the pixels alive."""
        empty = self._empty(self._dtype())
        return Caller(empty, empty, self.layout)

    def of_dtype(self, name: str) -> Caller:
        """Return the same as if the image had another dtype."""
        xp = arrays.namespace(arrays.sample_of(self.like))
        return replace(self, image=self._empty(getattr(xp, name)))

    def table(self, table: Array) -> Array:
        """Return something small that each frame has."""
        return self._unflattened(arrays.to_library(table, arrays.sample_of(self.like)))

    def thresholds(self, thresholds: Array) -> Array:
        """Return each frame's threshold or thresholds, in the image's dtype."""
        if type(self.like) is np.ndarray and thresholds.dtype == self.image.dtype:
            return self._unflattened(thresholds)[()]
        if arrays.dtype_name(self.image) == "bfloat16":
            # Round down, which keeps the split: toward zero, after a nudge for negatives.
            bits = thresholds.view(np.uint32) + (thresholds < 0) * np.uint32(0xFFFF)
            thresholds = (bits & np.uint32(0xFFFF0000)).view(np.float32)
        result = arrays.cast(self.table(thresholds), self._dtype())
        return result[()] if isinstance(result, np.ndarray) else result

    def surface(self, result: Array) -> Array:
        """Return a threshold for each pixel, with the batch first."""
        hidden = self.hidden
        if hidden is not None:
            hidden = self._unflattened(self.layout.batch_first(hidden))
        return self._masked(self._unflattened(self._in_own_type(result)), hidden)

    def pixels(self, result: Array) -> Array:
        """Return a value for each pixel, in the image's shape."""
        axes = self.layout.axes
        if type(self.like) is type(result) is np.ndarray and not axes:
            return result[0]
        result = self._unflattened(self._in_own_type(result))
        if axes:
            result = arrays.namespace(result).moveaxis(result, tuple(range(len(axes))), axes)
        return self._masked(result, self.hidden)

    def greys(self, result: Array) -> Array:
        """Return a value for each pixel, in the image's shape and dtype."""
        return arrays.cast(self.pixels(result), self._dtype())

    def _masked(self, result: Array, hidden: Array | None) -> Array:
        ma = arrays.masked_module(self.like)
        if ma is None:
            return result
        return ma.masked_array(result, False if hidden is None else hidden.copy())

    def _in_own_type(self, result: Array) -> Array:
        is_lazy = arrays.sample_of(self.like) is not self.like
        return result if is_lazy else arrays.to_library(result, self.like)

    def _unflattened(self, array: Array) -> Array:
        batch = self.layout.batch
        if not batch:
            return array[0, ...]
        if len(batch) == 1:
            return array
        with arrays.on_its_device(array):
            return arrays.namespace(array).reshape(array, (*batch, *array.shape[1:]))

    def _empty(self, dtype: object) -> Array:
        like = arrays.sample_of(self.like)
        with arrays.on_its_device(like):
            return arrays.namespace(like).zeros((0,), dtype=dtype, device=arrays.device_of(like))

    def _dtype(self) -> object:
        dtype = self.image.dtype
        is_swapped = isinstance(dtype, np.dtype) and not dtype.isnative
        return dtype.newbyteorder("=") if is_swapped else dtype
