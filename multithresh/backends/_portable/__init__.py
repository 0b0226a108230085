"""The kernels in the Array API alone: they run in the array's own library, on its device."""

from __future__ import annotations

from ..._base import _arrays
from ..._base._arrays import Array
from .._interface import Backend
from ._counting import histogram, pair_counts, value_range
from ._formula import window_formula
from ._moments import moments
from ._windows import window_extreme, window_filter, window_sums
from ._writing import compare, compare_surface, elementwise, interpolate, lookup


def load() -> Backend:
    """Return the backend."""
    counting = (value_range, histogram, pair_counts, moments)
    writing = (compare, lookup, interpolate, compare_surface, elementwise)
    windows = (window_sums, window_extreme, window_filter, window_formula)
    kernels = {kernel.__name__: kernel for kernel in counting + writing + windows}
    return Backend(kernels, _adopt, resident=True)


def _adopt(array: Array, like: Array | None = None) -> Array:
    return array if like is None else _arrays.to_library(array, like)
