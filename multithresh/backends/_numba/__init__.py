"""The CPU backend: compiled loops over blocks of a NumPy array, on all cores."""

import numba
import numpy as np

from ..._base._arrays import Array
from ..._base._convert import to_host
from .._interface import Backend, BackendUnavailableError
from .._portable import Portable
from . import _runs
from ._boundary import _edges, _heights
from ._counting import _histograms
from ._pixels import _elementwise, _luma, _pointwise, _surfaces
from ._table_loops import rows_for
from ._windows import _filters, _formula, _levels, _sums

PATCH = 2**21  # pixels: enough for a wide halo to cost little, and for threads seldom to meet


class _Compiled(Portable):
    value_range = staticmethod(_pointwise.value_range)
    histogram = staticmethod(_histograms.histogram)
    pair_counts = staticmethod(_histograms.pair_counts)
    moments = staticmethod(_pointwise.moments)
    compare = staticmethod(_pointwise.compare)
    lookup = staticmethod(_pointwise.lookup)
    interpolate = staticmethod(_surfaces.interpolate)
    compare_surface = staticmethod(_surfaces.compare_surface)
    elementwise = staticmethod(_elementwise.elementwise)
    window_sums = staticmethod(_sums.window_sums)
    window_extreme = staticmethod(_sums.window_extreme)
    window_filter = staticmethod(_filters.window_filter)
    compare_filter = staticmethod(_filters.compare_filter)
    rounded_filter = staticmethod(_filters.rounded_filter)
    window_formula = staticmethod(_formula.window_formula)
    window_level = staticmethod(_levels.window_level)
    block_reduce = staticmethod(_heights.block_reduce)
    smooth = staticmethod(_heights.smooth)
    band_sums = staticmethod(_heights.band_sums)
    edge_level = staticmethod(_edges.edge_level)
    luma = staticmethod(_luma.luma)
    label_runs = staticmethod(_runs.label_runs)
    paint_runs = staticmethod(_runs.paint_runs)


def load() -> Backend:
    """Return the backend."""
    if numba.config.DISABLE_JIT:
        raise BackendUnavailableError(
            "backend 'numba' cannot run: NUMBA_DISABLE_JIT is set. Unset it, or use 'array_api'."
        )
    return Backend(_Compiled(), _adopt, lambda _: PATCH, is_threaded=True, rows_for=rows_for)


def _adopt(array: Array, like: Array | None = None) -> np.ndarray:
    return array if type(array) is np.ndarray else to_host(array)
