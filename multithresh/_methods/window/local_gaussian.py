"""The window's Gaussian mean, less an offset, as in scikit-image."""

import numpy as np

from ..._base.arrays import Array
from ..._dispatch.frames import Frames, Patch
from ...backends._records import gaussian_taps
from ..common.local import Windowed, finished
from .statistics import Window, Windows


def fit(
    frames: Frames,
    window_size: object,
    offset: float,
    objects: str,
    border: str = "reflect",
    sigmas: list[float] | None = None,
    **_: object,
) -> Windowed:
    """T = the Gaussian mean - offset, with a deviation of (window_size - 1) / 6."""
    windows = Windows(frames, window_size, objects, border)
    sigmas = sigmas or [(width - 1) / 6 for width in windows.window.size[1:]]
    sigmas = [0, *(sigma if n > 1 else 0 for sigma, n in zip(sigmas, frames.shape, strict=True))]
    taps = [gaussian_taps(sigma) for sigma in sigmas]
    found = windows.by(_threshold, taps, windows.shift(offset))
    return found._replace(halo=tuple(len(weights) // 2 for weights in taps))


def _threshold(
    window: Window, taps: list[np.ndarray], shift: float, patch: Patch, compare: bool
) -> Array:
    xp = patch.xp
    counted = patch.counted()
    core = patch.core

    def blurred(array: Array) -> Array:
        return patch.kernels.window_filter(array, taps, window.border, core)

    if counted is None and compare and not patch.is_float:
        return patch.kernels.compare_filter(patch.values, taps, window.border, core, shift)
    if counted is None:
        mean = blurred(patch.real(patch.values) if patch.is_float else patch.values)
        return finished(patch, mean + shift, compare, window.dtype)
    values = patch.real(patch.values)
    weight = blurred(xp.astype(counted, values.dtype))
    mean = blurred(xp.where(counted, values, 0.0)) / weight
    # The mean of a flat window is its value, however the quotient rounds.
    noise = 16 * float(xp.finfo(mean.dtype).eps)
    is_flat = xp.abs(mean - values[core]) * weight <= noise * xp.abs(mean)
    mean = xp.where(is_flat & counted[core], values[core], mean)
    threshold = xp.where(weight > 0, mean + shift, window.no_object)
    return finished(patch, threshold, compare, window.dtype)
