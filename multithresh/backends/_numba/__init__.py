"""The CPU backend: compiled loops over blocks of a NumPy array, on all cores."""

from __future__ import annotations

import numba
import numpy as np

from ..._base._arrays import Array, to_host
from .._interface import Backend, BackendUnavailableError
from .._portable._heights import squared_contrast
from ._counting import histogram, pair_counts
from ._edges import edge_level
from ._elementwise import elementwise
from ._filters import compare_filter, window_filter
from ._formula import window_formula
from ._heights import band_sums, block_reduce, smooth
from ._pointwise import compare, lookup, moments, value_range
from ._surfaces import compare_surface, interpolate
from ._table_loops import LOOPS
from ._windows import window_extreme, window_sums

PATCH = 2**21  # pixels: enough for a wide halo to cost little, and for threads seldom to meet


def load() -> Backend:
    """Return the backend."""
    if numba.config.DISABLE_JIT:
        raise BackendUnavailableError(
            "backend 'numba' cannot run: NUMBA_DISABLE_JIT is set. Unset it, or use 'array_api'."
        )
    counting = (value_range, histogram, pair_counts, moments)
    writing = (compare, lookup, interpolate, compare_surface, elementwise)
    windows = (window_sums, window_extreme, window_filter, compare_filter, window_formula)
    heights = (block_reduce, smooth, band_sums, squared_contrast, edge_level)
    kernels = {kernel.__name__: kernel for kernel in counting + writing + windows + heights}
    return Backend(kernels, _adopt, lambda _: PATCH, is_threaded=True, table_loops=LOOPS)


def _adopt(array: Array, like: Array | None = None) -> np.ndarray:
    return array if type(array) is np.ndarray else to_host(array)
