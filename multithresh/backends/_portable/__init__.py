"""The kernels in the Array API alone: they run in the array's own library, on its device."""

from __future__ import annotations

import numpy as np

from ..._base import _arrays
from ..._base._arrays import Array
from .._interface import Backend
from ._counting import histogram, pair_counts, value_range
from ._formula import window_formula
from ._heights import band_sums, block_reduce, edge_level, smooth, squared_contrast
from ._moments import moments
from ._windows import compare_filter, window_extreme, window_filter, window_sums
from ._writing import compare, compare_surface, elementwise, interpolate, lookup

CPU_PATCH, DEVICE_PATCH = 2**18, 2**22


def load() -> Backend:
    """Return the backend."""
    counting = (value_range, histogram, pair_counts, moments)
    writing = (compare, lookup, interpolate, compare_surface, elementwise)
    windows = (window_sums, window_extreme, window_filter, compare_filter, window_formula)
    heights = (block_reduce, smooth, band_sums, squared_contrast, edge_level)
    kernels = {kernel.__name__: kernel for kernel in counting + writing + windows + heights}
    return Backend(kernels, _adopt, patch_size)


def patch_size(image: Array) -> int:
    """Return few enough pixels for a CPU's cache, or enough to fill a device."""
    return CPU_PATCH if isinstance(image, np.ndarray) else DEVICE_PATCH


def _adopt(array: Array, like: Array | None = None) -> Array:
    return array if like is None else _arrays.to_library(array, like)
