"""The window's Gaussian mean, less an offset, as in scikit-image."""

import numpy as np

from ..._base.array_types import Array
from ..._dispatch.frames import Frames, Patch
from ...backends._records import gaussian_taps
from ..common.local import Windowed, finish_patch
from .statistics import Windows, WindowSpec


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
    taps = [gaussian_taps(0)]  # nothing is blurred across the frames
    for sigma, is_long in zip(sigmas, frames.is_long, strict=True):
        taps.append(gaussian_taps(sigma if is_long else 0))
    found = windows.fit_function(_threshold, taps, windows.shift(offset))
    return found._replace(halo=tuple(len(weights) // 2 for weights in taps))


def _threshold(
    window: WindowSpec, taps: list[np.ndarray], shift: float, patch: Patch, compare: bool
) -> Array:
    """Threshold a patch at its Gaussian mean, plus a shift."""
    xp = patch.xp
    valid = patch.find_valid()
    core = patch.core

    def blur(array: Array) -> Array:
        return patch.kernels.window_filter(array, taps, window.border, core)

    if valid is None and compare and not patch.is_float:
        return patch.kernels.compare_filter(patch.values, taps, window.border, core, shift)
    if valid is None:
        mean = blur(patch.real(patch.values) if patch.is_float else patch.values)
        return finish_patch(patch, mean + shift, compare, window.dtype)

    # With a mask, the mean is that of the pixels that count, by their weights.
    values = patch.real(patch.values)
    weight = blur(xp.astype(valid, values.dtype))
    mean = blur(xp.where(valid, values, 0.0)) / weight
    # The mean of a flat window is its value, however the quotient rounds.
    noise = 16 * float(xp.finfo(mean.dtype).eps)
    is_flat = xp.abs(mean - values[core]) * weight <= noise * xp.abs(mean)
    mean = xp.where(is_flat & valid[core], values[core], mean)
    threshold = xp.where(weight > 0, mean + shift, window.no_object)
    return finish_patch(patch, threshold, compare, window.dtype)
