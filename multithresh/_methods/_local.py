"""What the methods that look at a window around each pixel share."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np

from .._base import _arrays, _blocks, _checks
from .._base._arrays import Array
from .._dispatch._frames import Frames, Patch, Work

OBJECTS = ("dark", "bright")
MAX_WINDOW = 32767  # or twice the axis, if that is more


def window(frames: Frames, size: Any, name: str = "window_size") -> tuple[int, ...]:
    """Check a window's size, and return one for each axis. An axis of one pixel needs none."""
    sizes = list(size) if np.ndim(size) == 1 else [size] * len(frames.shape)
    if len(sizes) != len(frames.shape):
        raise ValueError(
            f"{name} must be one odd integer or {len(frames.shape)}, one per axis, got {size!r}"
        )
    most = max(MAX_WINDOW, 2 * max(frames.shape) + 1)
    sizes = [_checks.integer(name, width, 1, most) for width in sizes]
    if not all(width % 2 for width in sizes):
        raise ValueError(f"{name} must be odd, so that a window has a centre, got {size!r}")
    return tuple(1 if n == 1 else width for width, n in zip(sizes, frames.shape, strict=True))


@dataclass(frozen=True)
class Windowed:
    """A local method's fit: a function of a patch, and of whether to compare its pixels."""

    frames: Frames
    function: Callable[[Patch, bool], Array]
    halo: tuple[int, ...]
    dtype: type
    is_empty: np.ndarray  # the frames with nothing to count, which get no foreground
    is_one_formula: bool = False
    is_lean: bool = False

    def surface(self) -> Array:
        """Return each pixel's threshold."""
        return self._map(False, self.dtype)

    def above(self) -> Array:
        """Return where the image is above it."""
        return self._map(True, bool)

    def _map(self, compare: bool, dtype: type) -> Array:
        function = partial(_unless_empty, self.function, self.is_empty, compare, dtype)
        return self.frames.map_patches(
            Work(function, self.halo, self.is_one_formula, self.is_lean), np.dtype(dtype)
        )


def finished(patch: Patch, threshold: Array, compare: bool, dtype: type) -> Array:
    """Return the core's thresholds in the surface's dtype, or which pixels are above them."""
    threshold = _arrays.cast(threshold, real(patch, dtype))
    if not compare:
        return threshold
    pixels = patch.values[patch.core]
    return (pixels if patch.xp is np else _arrays.cast(pixels, threshold.dtype)) > threshold


def real(patch: Patch, dtype: type) -> Any:
    """Return a float dtype in a patch's library, as wide as `dtype` if the device has that."""
    return patch.xp.float32 if dtype is np.float32 else _arrays.widest_float(patch.values)


def _unless_empty(
    function: Callable[[Patch, bool], Array],
    is_empty: np.ndarray,
    compare: bool,
    dtype: type,
    patch: Patch,
) -> Array:
    if not is_empty[patch.frame]:
        return function(patch, compare)
    fill, kind = (False, patch.xp.bool) if compare else (math.inf, real(patch, dtype))
    device = _arrays.device_of(patch.values)
    return patch.xp.full(_blocks.box_shape(patch.core), fill, dtype=kind, device=device)
