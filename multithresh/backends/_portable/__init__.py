"""The kernels in the Array API alone: they run in the array's own library, on its device."""

import numpy as np

from ..._base import _convert
from ..._base._arrays import Array
from .._interface import Backend
from .._kernels._protocol import Kernels
from . import _counting, _formula, _heights, _levels, _moments, _objects, _windows, _writing

CPU_PATCH, DEVICE_PATCH = 2**18, 2**22


class Portable(Kernels):
    """Every kernel. Each other backend derives from this, and lists only what it overrides."""

    value_range = staticmethod(_counting.value_range)
    histogram = staticmethod(_counting.histogram)
    pair_counts = staticmethod(_counting.pair_counts)
    moments = staticmethod(_moments.moments)
    compare = staticmethod(_writing.compare)
    lookup = staticmethod(_writing.lookup)
    interpolate = staticmethod(_writing.interpolate)
    compare_surface = staticmethod(_writing.compare_surface)
    elementwise = staticmethod(_writing.elementwise)
    window_sums = staticmethod(_windows.window_sums)
    window_extreme = staticmethod(_windows.window_extreme)
    window_filter = staticmethod(_windows.window_filter)
    window_level = staticmethod(_levels.window_level)
    block_reduce = staticmethod(_heights.block_reduce)
    smooth = staticmethod(_heights.smooth)
    band_sums = staticmethod(_heights.band_sums)
    squared_contrast = staticmethod(_heights.squared_contrast)
    luma = staticmethod(_writing.luma)
    label_runs = staticmethod(_objects.label_runs)
    paint_runs = staticmethod(_objects.paint_runs)
    # These are made of other kernels, and take those of the backend that they are called on.
    compare_filter = _windows.compare_filter
    rounded_filter = _windows.rounded_filter
    window_formula = _formula.window_formula
    edge_level = _heights.edge_level


def load() -> Backend:
    """Return the backend."""
    return Backend(Portable(), _adopt, patch_size)


def patch_size(image: Array) -> int:
    """Return few enough pixels for a CPU's cache, or enough to fill a device."""
    return CPU_PATCH if isinstance(image, np.ndarray) else DEVICE_PATCH


def _adopt(array: Array, like: Array | None = None) -> Array:
    return array if like is None else _convert.to_library(array, like)
