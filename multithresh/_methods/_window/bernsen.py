"""Midway between the window's extremes, if it has contrast (Bernsen 1986)."""

from __future__ import annotations

import math
from typing import Any

import numpy as np

from ..._base import _arrays
from ..._base._arrays import Array
from ..._dispatch._frames import Frames, Patch
from .._local import Windowed, finished, real
from ._shared import Windows


def fit(
    frames: Frames, window_size: Any, min_contrast: float | None, objects: str, **_: Any
) -> Windowed:
    """T = (max + min) / 2 if max - min > min_contrast, else the middle of the scale."""
    windows = Windows(frames, window_size, objects, "nearest")
    greys = [windows.grey(frame) for frame in range(len(frames))]
    limits = [15 * grey.unit if min_contrast is None else min_contrast for grey in greys]
    is_small = frames.dtype.kind != "f" and frames.dtype.itemsize <= 2  # and so exact in float32
    limits = np.floor(limits).tolist() if is_small else limits
    middles = [grey.middle for grey in greys]
    return windows.by(_threshold, np.float32 if is_small else np.float64, limits, middles)


def _threshold(
    size: tuple[int, ...],
    dtype: type,
    no_object: float,
    working: type,
    limits: list[float],
    middles: list[float],
    patch: Patch,
    compare: bool,
) -> Array:
    xp, counted = patch.xp, patch.counted()
    is_bare = counted is None and xp is np and working is np.float32  # narrow lanes are quicker
    values = patch.values if is_bare else _arrays.cast(patch.values, real(patch, working))
    low, high = (
        patch.kernels["window_extreme"](
            values if counted is None else xp.where(counted, values, fill),
            size,
            fill < 0,
            patch.core,
        )
        for fill in (math.inf, -math.inf)
    )
    low, high = (_arrays.cast(extreme, real(patch, working)) for extreme in (low, high))
    threshold = xp.where(high - low > limits[patch.frame], low / 2 + high / 2, middles[patch.frame])
    if counted is not None:
        threshold = xp.where(low <= high, threshold, no_object)
    return finished(
        patch, threshold, compare, working if compare and working is np.float32 else dtype
    )
