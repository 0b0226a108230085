"""The Gaussian that comes before a threshold."""

from functools import partial

import numpy as np

from .._base import arrays, checks
from .._base.arrays import Array
from .._dispatch.frames import Frames, Patch, Work
from ..backends._records import gaussian_taps

MAX_SIGMA = 4000  # whose taps are about as many as the widest window has pixels
_BORDER = "reflect"


def sigmas(name: str, given: object, ndim: int) -> list[float]:
    """Check a deviation for all axes, or one for each."""
    each = checks.for_each_axis(name, given, ndim, "number")
    return [checks.number(name, sigma, 0, MAX_SIGMA) for sigma in each]


def taps_of(frames: Frames, sigma: object, name: str) -> list[np.ndarray]:
    """Return the filter's weights along each axis of a batch, the frames first."""
    each = zip(sigmas(name, sigma, len(frames.shape)), frames.is_long, strict=True)
    return [np.ones(1), *(gaussian_taps(sigma if is_long else 0) for sigma, is_long in each)]


def smoothed(frames: Frames, sigma: object, name: str = "sigma") -> Array:
    """Return each frame filtered, in the dtype in which the host holds its values."""
    taps = taps_of(frames, sigma, name)
    halo = tuple(len(weights) // 2 for weights in taps)
    return frames.map(Work(partial(_smoothed, taps, frames.dtype), halo), frames.dtype)


def _smoothed(taps: list[np.ndarray], dtype: np.dtype, patch: Patch) -> Array:
    xp = patch.xp
    counted = patch.counted()
    core = patch.core
    if counted is None:
        result = patch.kernels.rounded_filter(patch.values, taps, _BORDER, core)
    else:
        values = xp.where(counted, patch.real(patch.values), 0.0)
        weight = patch.kernels.window_filter(patch.real(counted), taps, _BORDER, core)
        mean = patch.kernels.window_filter(values, taps, _BORDER, core) / weight
        result = xp.where(counted[core], arrays.rounded(mean, patch.values), patch.values[core])
    return result.astype(dtype, copy=False) if xp is np else result
