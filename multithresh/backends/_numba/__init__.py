"""The CPU backend: compiled loops over blocks of a NumPy array, on all cores."""

import numba
import numpy as np

from ..._base.arrays import to_host
from ..._base.arrays_arrays_part import Array
from .._portable import Portable
from .._protocol_interface_part import Backend, BackendUnavailableError
from . import (
    counting,
    edges_edges_part,
    elementwise,
    filters_filters_part,
    formula,
    heights_heights_part,
    pixels,
    pixels_luma_part,
    pixels_surfaces_part,
    runs,
    window_levels,
    windows_sums_part,
)
from .table_loops import rows_for

PATCH = 2**21  # pixels: enough for a wide halo to cost little, and for threads seldom to meet


class _Compiled(Portable):
    value_range = staticmethod(pixels.value_range)
    histogram = staticmethod(counting.histogram)
    pair_counts = staticmethod(counting.pair_counts)
    moments = staticmethod(pixels.moments)
    compare = staticmethod(pixels.compare)
    lookup = staticmethod(pixels.lookup)
    interpolate = staticmethod(pixels_surfaces_part.interpolate)
    compare_surface = staticmethod(pixels_surfaces_part.compare_surface)
    elementwise = staticmethod(elementwise.elementwise)
    window_sums = staticmethod(windows_sums_part.window_sums)
    window_extreme = staticmethod(windows_sums_part.window_extreme)
    window_filter = staticmethod(filters_filters_part.window_filter)
    compare_filter = staticmethod(filters_filters_part.compare_filter)
    rounded_filter = staticmethod(filters_filters_part.rounded_filter)
    window_formula = staticmethod(formula.window_formula)
    window_level = staticmethod(window_levels.window_level)
    block_reduce = staticmethod(heights_heights_part.block_reduce)
    smooth = staticmethod(heights_heights_part.smooth)
    band_sums = staticmethod(heights_heights_part.band_sums)
    edge_level = staticmethod(edges_edges_part.edge_level)
    luma = staticmethod(pixels_luma_part.luma)
    label_runs = staticmethod(runs.label_runs)
    paint_runs = staticmethod(runs.paint_runs)


def load() -> Backend:
    """Return the backend."""
    if numba.config.DISABLE_JIT:
        raise BackendUnavailableError(
            "backend 'numba' cannot run: NUMBA_DISABLE_JIT is set. Unset it, or use 'array_api'."
        )
    return Backend(_Compiled(), _adopt, lambda _: PATCH, is_threaded=True, rows_for=rows_for)


def _adopt(array: Array, like: Array | None = None) -> np.ndarray:
    return array if type(array) is np.ndarray else to_host(array)
