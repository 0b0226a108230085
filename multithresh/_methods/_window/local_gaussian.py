"""The window's Gaussian mean, less an offset."""

from __future__ import annotations

import math
from dataclasses import replace
from typing import Any

import numpy as np

from ..._base import _arrays
from ..._base._arrays import Array
from ..._dispatch._frames import Frames, Patch
from .._local import Windowed, finished, real
from ._shared import Windows


def fit(
    frames: Frames,
    window_size: Any,
    offset: float,
    objects: str,
    border: str = "reflect",
    sigmas: list[float] | None = None,
    **_: Any,
) -> Windowed:
    """T = the Gaussian mean - offset, with a deviation of (window_size - 1) / 6."""
    windows = Windows(frames, window_size, objects, border)
    sigmas = sigmas or [(width - 1) / 6 for width in windows.size]
    taps = [_taps(sigma if n > 1 else 0) for sigma, n in zip(sigmas, frames.shape, strict=True)]
    found = windows.by(_threshold, taps, border, offset if windows.is_bright else -offset)
    return replace(found, halo=tuple(len(weights) // 2 for weights in taps))


def _taps(sigma: float) -> np.ndarray:
    radius = math.floor(4 * sigma + 0.5)
    weights = np.exp(-0.5 * (np.arange(-radius, radius + 1) / (sigma or 1)) ** 2)
    return weights / weights.sum()


def _threshold(
    size: tuple[int, ...],
    dtype: type,
    no_object: float,
    taps: list[np.ndarray],
    border: str,
    shift: float,
    patch: Patch,
    compare: bool,
) -> Array:
    xp, counted, core = patch.xp, patch.counted(), patch.core
    values, blur = (
        _arrays.cast(patch.values, real(patch, np.float64)),
        patch.kernels["window_filter"],
    )
    if counted is None:
        return finished(patch, blur(values, taps, border, core) + shift, compare, dtype)
    shown = xp.astype(counted, values.dtype)
    weight = blur(shown, taps, border, core)
    mean = blur(xp.where(counted, values, 0.0), taps, border, core) / weight
    # The mean of a flat window is its value, however the quotient rounds.
    noise = 16 * float(xp.finfo(mean.dtype).eps)
    is_flat = xp.abs(mean - values[core]) * weight <= noise * xp.abs(mean)
    mean = xp.where(is_flat & counted[core], values[core], mean)
    return finished(patch, xp.where(weight > 0, mean + shift, no_object), compare, dtype)
