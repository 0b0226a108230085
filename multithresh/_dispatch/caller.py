"""The caller's side of a call: checking an image and its mask, and handing results back.

Inside the package a batch has its frames on the first axis. Results go back in the caller's own
array type, shape and dtype.
"""

from __future__ import annotations

import functools
import math
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from .._base import arrays, checks
from .._base.annotations import Axes
from .._base.array_types import AnyArray
from .._base.messages import Argument, about, compose, warn
from .._base.stored import Stored, map_pixels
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

    def batch_first(self, array: AnyArray) -> AnyArray:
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
        first_few = sorted(frames)[:_MOST_NAMED]
        places = np.transpose(np.unravel_index(first_few, self.batch)).tolist()
        listed = ", ".join(str(tuple(place) if len(place) > 1 else place[0]) for place in places)
        if len(frames) == 1:
            return f"frame {listed} of image"
        if len(frames) > _MOST_NAMED:
            listed += ", …"
        return f"each of frames {listed}"


def open_argument(name: str, value: AnyArray) -> tuple[AnyArray, AnyArray]:
    """Return an argument as an array without reading it, and an array of its results' type."""
    if arrays.is_from(value, "xarray", "DataArray") and arrays.is_dask(value.data):
        return value.data, _NUMPY
    if arrays.is_on_disk(value) and value.shape and 0 not in value.shape:
        return Stored.of(value.shape, value.dtype, value.__getitem__, value.chunks), _NUMPY
    array = arrays.as_array(name, value)
    return array, array


@functools.lru_cache(maxsize=64)
def check_plain_image(dtype: np.dtype, shape: tuple[int, ...]) -> tuple[np.dtype, Layout]:
    """Return the host dtype and the layout of a single NumPy image, once for all like it."""
    return arrays.host_dtype(np.empty(0, dtype)), _make_layout(shape)


def check_layout(shape: tuple[int, ...], batch_axis: Axes | None) -> Layout:
    """Check an image's shape and its batch axes."""
    if batch_axis is None:
        return _make_layout(shape)
    if isinstance(batch_axis, tuple | list):
        named = tuple(batch_axis)
    else:
        named = (batch_axis,)
    if len(shape) <= len(named) and shape:
        raise ValueError(
            f"batch_axis={batch_axis!r} needs at least {len(named) + 1} axes, got shape {shape}"
        )
    _make_layout(shape)  # which refuses an empty image before its axes are looked at
    ndim = len(shape)
    axes = [checks.integer("batch_axis", axis, -ndim, ndim - 1) % ndim for axis in named]
    if len(set(axes)) < len(axes):
        raise ValueError(f"batch_axis must name each axis once, got {batch_axis!r}")
    return _make_layout(shape, *axes)


@functools.lru_cache(maxsize=64)
def _make_layout(shape: tuple[int, ...], *axes: int) -> Layout:
    """Return the layout of an image whose batch axes have been checked."""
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
    warn(compose(fact, ", or pick a ", Argument("channel"), ".", in_python=advice))


def split_masked(image: AnyArray) -> tuple[AnyArray, AnyArray | None]:
    """Return the data of a `numpy.ma` array, or a Dask array of them, and where it is masked."""
    ma = arrays.find_masked_module(image)
    if ma is None:
        return image, None
    unmasked = ma is np.ma and image.mask is np.ma.nomask
    return ma.getdata(image), None if unmasked else ma.getmaskarray(image)


def adopt_argument(
    name: str,
    given: AnyArray,
    layout: Layout,
    executor: Executor,
    data: AnyArray,
    as_flags: bool = True,
) -> AnyArray:
    """Check a mask or a threshold, and put it beside `data`, with its frames first."""
    array = open_argument(name, given)[0]
    shape = layout.shape
    ma = arrays.find_masked_module(array)
    if ma is not None:
        array = ma.filled(array, 0)
    dtype = arrays.dtype_name(array)
    own = tuple(array.shape)
    if not dtype.startswith(("bool", "int", "uint", "float", "bfloat")):
        raise TypeError(about(name, f"must have a bool, integer or real float dtype, got {dtype}"))
    # It has the shape of one frame, or broadcasts to the image's.
    is_one_frame = own == layout.frame != shape
    last_axes = zip(reversed(own), reversed(shape), strict=False)
    broadcasts = len(own) <= len(shape) and all(m in (1, n) for m, n in last_axes)
    if not (is_one_frame or broadcasts):
        allowed = f"broadcast to the image's shape {shape}"
        if layout.axes:
            allowed = f"have a frame's shape {layout.frame}, or {allowed}"
        raise ValueError(about(name, f"must {allowed}, got {own}"))

    array = arrays.to_native_order(array)
    if as_flags:
        array = map_pixels(arrays.to_bool, bool, array)
    if own == shape:
        return layout.batch_first(executor.adopt(array, data))
    if is_one_frame:
        return executor.spread(array, tuple(data.shape), data)
    return layout.batch_first(executor.spread(array, shape, data))


@dataclass(slots=True)
class Caller:
    """Remembers how an image came in, and hands back results that have their frames first."""

    image: AnyArray
    like: AnyArray  # an array of the results' type
    layout: Layout
    hidden: AnyArray | None = None  # where a `numpy.ma` image is masked

    def detached(self) -> Caller:
        """Return a caller for the small results of one frame, which keeps no pixels alive."""
        empty = self._empty(self._dtype())
        return Caller(empty, empty, _make_layout(self.layout.frame))

    def of_dtype(self, name: str) -> Caller:
        """Return a caller that hands results back as if the image had another dtype."""
        xp = arrays.namespace(arrays.chunk_prototype(self.like))
        return replace(self, image=self._empty(getattr(xp, name)))

    def table(self, table: AnyArray) -> AnyArray:
        """Hand back a small array that has an item for each frame."""
        return self._unflatten(arrays.to_library(table, arrays.chunk_prototype(self.like)))

    def thresholds(self, thresholds: AnyArray) -> AnyArray:
        """Hand back each frame's threshold or thresholds, in the image's dtype."""
        if type(self.like) is np.ndarray and thresholds.dtype == self.image.dtype:
            return self._unflatten(thresholds)[()]
        if arrays.dtype_name(self.image) == "bfloat16":
            thresholds = _round_down_to_bfloat16(thresholds)
        result = arrays.cast(self.table(thresholds), self._dtype())
        return result[()] if isinstance(result, np.ndarray) else result

    def surface(self, result: AnyArray) -> AnyArray:
        """Hand back a threshold for each pixel, with any batch axes first."""
        hidden = self.hidden
        if hidden is not None:
            hidden = self._unflatten(self.layout.batch_first(hidden))
        return self._masked(self._unflatten(self._in_own_type(result)), hidden)

    def pixels(self, result: AnyArray) -> AnyArray:
        """Hand back a value for each pixel, in the image's shape."""
        axes = self.layout.axes
        if type(self.like) is type(result) is np.ndarray and not axes:
            return result[0]
        result = self._unflatten(self._in_own_type(result))
        if axes:
            result = arrays.namespace(result).moveaxis(result, tuple(range(len(axes))), axes)
        return self._masked(result, self.hidden)

    def greys(self, result: AnyArray) -> AnyArray:
        """Hand back a value for each pixel, in the image's shape and dtype."""
        return arrays.cast(self.pixels(result), self._dtype())

    def _masked(self, result: AnyArray, hidden: AnyArray | None) -> AnyArray:
        """Make a result a `numpy.ma` array if the image is one."""
        ma = arrays.find_masked_module(self.like)
        if ma is None:
            return result
        return ma.masked_array(result, False if hidden is None else hidden.copy())

    def _in_own_type(self, result: AnyArray) -> AnyArray:
        """Move a result to the caller's library. A lazy result is there already."""
        is_lazy = arrays.chunk_prototype(self.like) is not self.like
        return result if is_lazy else arrays.to_library(result, self.like)

    def _unflatten(self, array: AnyArray) -> AnyArray:
        """Give the first axis the shape of the caller's batch, or drop it for a single image."""
        batch = self.layout.batch
        if not batch:
            return array[0, ...]
        if len(batch) == 1:
            return array
        with arrays.on_its_device(array):
            return arrays.namespace(array).reshape(array, (*batch, *array.shape[1:]))

    def _empty(self, dtype: object) -> AnyArray:
        """Return an empty array in the caller's library, and on the caller's device."""
        like = arrays.chunk_prototype(self.like)
        with arrays.on_its_device(like):
            return arrays.namespace(like).zeros((0,), dtype=dtype, device=arrays.device_of(like))

    def _dtype(self) -> object:
        """Return the image's dtype in its own library, in the native byte order."""
        dtype = self.image.dtype
        is_swapped = isinstance(dtype, np.dtype) and not dtype.isnative
        return dtype.newbyteorder("=") if is_swapped else dtype


def _round_down_to_bfloat16(values: np.ndarray) -> np.ndarray:
    """Round float32 values down to those that bfloat16 holds, which keeps a threshold's split."""
    lower_half = np.uint32(0xFFFF)
    # Dropping the lower bits rounds toward zero, so a negative value is first moved away from it.
    bits = values.view(np.uint32) + (values < 0) * lower_half
    return (bits & ~lower_half).view(np.float32)
