"""Handing results back in the caller's own array type, shape and dtype."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from .._base import arrays, arrays_arrays_part
from .._base.arrays_arrays_part import Array
from .caller import Layout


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
        xp = arrays_arrays_part.namespace(arrays_arrays_part.sample_of(self.like))
        return replace(self, image=self._empty(getattr(xp, name)))

    def table(self, table: Array) -> Array:
        """Return something small that each frame has."""
        return self._unflattened(arrays.to_library(table, arrays_arrays_part.sample_of(self.like)))

    def thresholds(self, thresholds: Array) -> Array:
        """Return each frame's threshold or thresholds, in the image's dtype."""
        if type(self.like) is np.ndarray and thresholds.dtype == self.image.dtype:
            return self._unflattened(thresholds)[()]
        if arrays_arrays_part.dtype_name(self.image) == "bfloat16":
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
            result = arrays_arrays_part.namespace(result).moveaxis(
                result, tuple(range(len(axes))), axes
            )
        return self._masked(result, self.hidden)

    def greys(self, result: Array) -> Array:
        """Return a value for each pixel, in the image's shape and dtype."""
        return arrays.cast(self.pixels(result), self._dtype())

    def _masked(self, result: Array, hidden: Array | None) -> Array:
        if (ma := arrays_arrays_part.masked_module(self.like)) is None:
            return result
        return ma.masked_array(result, False if hidden is None else hidden.copy())

    def _in_own_type(self, result: Array) -> Array:
        is_lazy = arrays_arrays_part.sample_of(self.like) is not self.like
        return result if is_lazy else arrays.to_library(result, self.like)

    def _unflattened(self, array: Array) -> Array:
        batch = self.layout.batch
        if not batch:
            return array[0, ...]
        if len(batch) == 1:
            return array
        with arrays_arrays_part.on_its_device(array):
            return arrays_arrays_part.namespace(array).reshape(array, (*batch, *array.shape[1:]))

    def _empty(self, dtype: object) -> Array:
        like = arrays_arrays_part.sample_of(self.like)
        with arrays_arrays_part.on_its_device(like):
            return arrays_arrays_part.namespace(like).zeros(
                (0,), dtype=dtype, device=arrays_arrays_part.device_of(like)
            )

    def _dtype(self) -> object:
        dtype = self.image.dtype
        is_swapped = isinstance(dtype, np.dtype) and not dtype.isnative
        return dtype.newbyteorder("=") if is_swapped else dtype
