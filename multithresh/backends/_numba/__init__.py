"""The CPU backend: compiled loops over blocks of a NumPy array, on all cores."""

from __future__ import annotations

import numpy as np

from .._arrays import Array, to_host
from .._registry import Backend
from ._counting import histogram, pair_counts
from ._pointwise import compare, compare_surface, interpolate, lookup, moments, value_range


def load() -> Backend:
    """Return the backend."""
    counting = (value_range, histogram, pair_counts, moments)
    writing = (compare, lookup, interpolate, compare_surface)
    return Backend({kernel.__name__: kernel for kernel in counting + writing}, _adopt)


def _adopt(array: Array, like: Array | None = None) -> np.ndarray:
    return to_host(array)
