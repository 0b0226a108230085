"""The kernels in the Array API alone: they run in the array's own library, on its device."""

import numpy as np

from ..._base import arrays
from ..._base.array_types import Array
from .._protocol import Backend, Kernels
from .._run_lengths import fold_groups
from . import counting, heights, pixels, runs, splitting, windows

CPU_PATCH = 2**18
DEVICE_PATCH = 2**22


class Portable(Kernels):
    """Every kernel. Each other backend derives from this, and lists only what it overrides."""

    value_range = staticmethod(counting.value_range)
    histogram = staticmethod(counting.histogram)
    pair_counts = staticmethod(counting.pair_counts)
    moments = staticmethod(counting.moments)
    compare = staticmethod(pixels.compare)
    lookup = staticmethod(pixels.lookup)
    interpolate = staticmethod(pixels.interpolate)
    compare_surface = staticmethod(pixels.compare_surface)
    elementwise = staticmethod(pixels.elementwise)
    evaluate = staticmethod(pixels.evaluate)
    window_sums = staticmethod(windows.window_sums)
    window_extreme = staticmethod(windows.window_extreme)
    window_filter = staticmethod(windows.window_filter)
    window_level = staticmethod(windows.window_level)
    block_reduce = staticmethod(heights.block_reduce)
    smooth = staticmethod(heights.smooth)
    band_sums = staticmethod(heights.band_sums)
    squared_contrast = staticmethod(heights.squared_contrast)
    luma = staticmethod(pixels.luma)
    mix_colours = staticmethod(pixels.mix_colours)
    label_runs = staticmethod(runs.label_runs)
    number_runs = staticmethod(runs.number_runs)
    paint_runs = staticmethod(runs.paint_runs)
    fold_groups = staticmethod(fold_groups)
    split_objects = staticmethod(splitting.split_objects)
    # These are made of other kernels, and take those of the backend that they are called on.
    compare_filter = windows.compare_filter
    rounded_filter = windows.rounded_filter
    window_formula = windows.window_formula
    run_intensities = runs.run_intensities
    edge_level = heights.edge_level


def load() -> Backend:
    """Return the backend."""
    return Backend(Portable(), _adopt, patch_size)


def patch_size(image: Array) -> int:
    """Return few enough pixels for a CPU's cache, or enough to fill a device."""
    return CPU_PATCH if isinstance(image, np.ndarray) else DEVICE_PATCH


def _adopt(array: Array, like: Array | None = None) -> Array:
    """Leave an image in its own library, and move a mask to that of its image."""
    return array if like is None else arrays.to_library(array, like)
