"""The Gaussian that comes before a threshold."""

from functools import partial

import numpy as np

from .._base import arrays, checks
from .._base.array_types import Array
from .._dispatch.frames import Frames, Patch, Work
from ..backends._records import gaussian_taps

MAX_SIGMA = 4000  # whose taps are about as many as the widest window has pixels
_BORDER = "reflect"


def check_sigmas(name: str, given: object, ndim: int) -> list[float]:
    """Check a deviation for all axes, or one for each."""
    each = checks.for_each_axis(name, given, ndim, "number")
    return [checks.number(name, sigma, 0, MAX_SIGMA) for sigma in each]


def make_taps(frames: Frames, sigma: object, name: str) -> list[np.ndarray]:
    """Return the filter's weights along each axis of a batch, the frames first."""
    sigmas = check_sigmas(name, sigma, len(frames.shape))
    taps = [np.ones(1)]
    for deviation, is_long in zip(sigmas, frames.is_long, strict=True):
        taps.append(gaussian_taps(deviation if is_long else 0))
    return taps


def smooth_pixels(frames: Frames, sigma: object, name: str = "sigma") -> Array:
    """Return each frame filtered, in the dtype in which the host holds its values."""
    taps = make_taps(frames, sigma, name)
    halo = tuple(len(weights) // 2 for weights in taps)
    return frames.map(Work(partial(_smooth_patch, taps, frames.dtype), halo), frames.dtype)


def _smooth_patch(taps: list[np.ndarray], dtype: np.dtype, patch: Patch) -> Array:
    """Filter a patch. A pixel that does not count has no weight, and stays as it is."""
    xp = patch.xp
    valid = patch.find_valid()
    core = patch.core
    if valid is None:
        result = patch.kernels.rounded_filter(patch.values, taps, _BORDER, core)
    else:
        values = xp.where(valid, patch.real(patch.values), 0.0)
        weight = patch.kernels.window_filter(patch.real(valid), taps, _BORDER, core)
        mean = patch.kernels.window_filter(values, taps, _BORDER, core) / weight
        result = xp.where(
            valid[core], arrays.round_to_dtype(mean, patch.values), patch.values[core]
        )
    return np.asarray(result, dtype) if xp is np else result
