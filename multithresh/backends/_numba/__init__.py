"""The CPU backend: compiled loops over blocks of a NumPy array, on all cores."""

# Each kernel here takes only its own library's arrays. `Kernels` checks the rest of its signature.
# mypy: disable-error-code="assignment"

import numba
import numpy as np

from ..._base.array_types import AnyArray
from ..._base.arrays import to_host
from .._portable import Portable
from .._protocol import Backend, BackendUnavailableError
from . import (
    colour,
    counting,
    edges,
    elementwise,
    filters,
    formula,
    heights,
    pixels,
    runs,
    splitting,
    window_levels,
    windows,
)
from .table_loops import rows_for

PATCH = 2**21  # pixels: enough for a wide halo to cost little, and for threads seldom to meet


class _Compiled(Portable):
    """The kernels that this backend compiles. Their contracts are those of `Kernels`."""

    value_range = staticmethod(pixels.value_range)
    histogram = staticmethod(counting.histogram)
    pair_counts = staticmethod(counting.pair_counts)
    moments = staticmethod(pixels.moments)
    compare = staticmethod(pixels.compare)
    lookup = staticmethod(pixels.lookup)
    interpolate = staticmethod(pixels.interpolate)
    compare_surface = staticmethod(pixels.compare_surface)
    evaluate = staticmethod(elementwise.evaluate)
    elementwise = staticmethod(elementwise.elementwise)
    window_sums = staticmethod(windows.window_sums)
    window_extreme = staticmethod(windows.window_extreme)
    window_filter = staticmethod(filters.window_filter)
    compare_filter = staticmethod(filters.compare_filter)
    rounded_filter = staticmethod(filters.rounded_filter)
    window_formula = staticmethod(formula.window_formula)
    window_level = staticmethod(window_levels.window_level)
    block_reduce = staticmethod(heights.block_reduce)
    smooth = staticmethod(heights.smooth)
    band_sums = staticmethod(heights.band_sums)
    edge_level = staticmethod(edges.edge_level)
    luma = staticmethod(colour.luma)
    mix_colours = staticmethod(colour.mix_colours)
    label_runs = staticmethod(runs.label_runs)
    paint_runs = staticmethod(runs.paint_runs)
    run_intensities = staticmethod(runs.run_intensities)
    split_objects = staticmethod(splitting.split_objects)


def load() -> Backend:
    """Return the backend."""
    if numba.config.DISABLE_JIT:
        raise BackendUnavailableError(
            "backend 'numba' cannot run: NUMBA_DISABLE_JIT is set. Unset it, or use 'array_api'."
        )
    return Backend(_Compiled(), _adopt, lambda _: PATCH, is_threaded=True, rows_for=rows_for)


def _adopt(array: AnyArray, like: AnyArray | None = None) -> np.ndarray:
    """Return any array as NumPy's."""
    return array if type(array) is np.ndarray else to_host(array)
