"""The work on each patch: how high pixels stand above their background, and where that changes."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from ..._base import _arrays, _blocks
from ..._base._arrays import Array
from ..._base._blocks import Box
from ..._base._levels import Levels
from ..._dispatch._frames import Patch
from .._local import finished, real

BINS = 65536  # of contrast, over the range of the image
GRAIN_BINS = 256  # of height, up to the most that grain has

_SMOOTHING = np.array([0.25, 0.5, 0.25])
_NEAR = 3  # the radius of the box that the last step applies twice
_PRIOR = 0.01  # the weight of the last guess, which stands where no edge is in reach


@dataclass(frozen=True)
class Scale:
    """One frame as heights ``(x - origin) / step``, from 0 to `span`, with its objects high.

    In those, a picture is the same numbers in every dtype.
    """

    origin: float
    step: float
    span: float
    unit: float  # the least difference between heights, or 0
    grain: float  # the most height that is put down to the grain of paper, or of JPEG
    is_rounded: bool
    floor: float = math.nan  # the contrast that an edge exceeds


class _Field(NamedTuple):
    """Values over a box of the patch."""

    values: Array
    box: Box

    def over(self, box: Box) -> Array:
        return self.values[_blocks.within(box, self.box)]


class _Relief(NamedTuple):
    smooth: _Field
    height: _Field
    contrast: Array  # over the box that was asked for
    counted: _Field | None


def halo(size: Sequence[int], is_final: bool) -> tuple[int, ...]:
    """Return how far the contrast, or the final threshold, of a pixel looks."""
    return tuple((w + 1 + is_final * max(w // 2, 2 * _NEAR)) * (w > 1) for w in size)


def counts(size: Sequence[int], scales: Sequence[Scale], patch: Patch) -> np.ndarray:
    """Return the histogram of the core's contrasts, followed by that of its least heights."""
    xp, scale, core = patch.xp, scales[patch.frame], patch.core
    if not scale.span:
        return np.zeros(BINS + GRAIN_BINS, np.int64)
    relief = _relief(patch, size, scale, core)
    shown = None if relief.counted is None else relief.counted.over(core)
    edges = _blocks.single_tile(_blocks.box_shape(core))

    def histogram(values: Array, span: float, dtype: np.dtype) -> np.ndarray:
        levels = Levels.of_dtype(dtype, 1)
        level = xp.clip(values * (levels.size / span), max=levels.size - 1.0)
        level = xp.astype(level, getattr(xp, dtype.name))
        return patch.table("histogram", level, shown, levels, edges).ravel()

    contrasts = histogram(relief.contrast, scale.span, np.dtype(np.uint16))
    heights = histogram(relief.height.over(core), scale.grain, np.dtype(np.uint8))
    return np.concatenate([contrasts, heights])


def threshold(
    size: Sequence[int], scales: Sequence[Scale], dtype: type, patch: Patch, compare: bool
) -> Array:
    """Return the core's thresholds, or whether its pixels are above them."""
    xp, scale, core = patch.xp, scales[patch.frame], patch.core
    if not scale.span:  # a constant frame has no object
        level = scale.origin + math.copysign(
            min(max(abs(scale.origin) / 2**10, 1), 1e30), scale.step
        )
        flat = xp.full_like(patch.values[core], level, dtype=real(patch, dtype))
        return finished(patch, flat, compare, dtype)
    box = patch.around([max(w // 2, 2 * _NEAR) * (w > 1) for w in size])
    relief = _relief(patch, size, scale, box)
    is_edge = xp.astype(relief.contrast > scale.floor, xp.float32)
    edges, heights = _Field(is_edge, box), _Field(is_edge * relief.height.over(box), box)

    def summed(field: _Field, window: Sequence[int], where: Box) -> _Field:
        inside = _blocks.within(where, field.box)
        return _Field(patch.kernels["window_sums"](field.values, window, "nearest", inside), where)

    # The wide step fills thick objects, and the near one follows the edges at hand.
    prior = _PRIOR * math.prod(size)
    wide = 1.5 * summed(heights, size, core).values + prior * 3 * scale.floor
    wide /= summed(edges, size, core).values + prior
    near = [2 * _NEAR + 1 if w > 1 else 1 for w in size]
    prior, once = _PRIOR * math.prod(near) ** 2, patch.around([w // 2 for w in near])
    level, weight = (summed(summed(f, near, once), near, core).values for f in (heights, edges))
    level = (0.8 * level + prior * wide) / (weight + prior)

    # An object is where the mean of the pixel and its smoothed value is above that level.
    surface = 2 * (level - relief.height.over(core)) + relief.smooth.over(core)
    if relief.counted is not None:  # and what does not count is none
        surface = xp.where(relief.counted.over(core), surface, math.inf)
    surface = _arrays.cast(surface, real(patch, dtype)) * scale.step + scale.origin
    return finished(patch, surface, compare, dtype)


def _relief(patch: Patch, size: Sequence[int], scale: Scale, box: Box) -> _Relief:
    """Smooth the patch, take its background off, and find the contrast over `box`."""
    xp, shape, near = patch.xp, tuple(patch.values.shape), [int(w > 1) for w in size]
    whole, counted = _blocks.whole_box(shape), patch.counted()
    pixels = _heights(patch, scale)
    taps = [_SMOOTHING if n else np.ones(1) for n in near]

    def smoothed(values: Array) -> Array:
        return patch.kernels["window_filter"](values, taps, "nearest", whole)

    if counted is None:
        smooth = floor = smoothed(pixels)
    else:
        smooth = smoothed(xp.where(counted, pixels, 0.0)) / smoothed(xp.astype(counted, xp.float32))
        floor = xp.where(counted, smooth, math.inf)

    # The opening's windows may hang over the border. Beyond the length of an axis, none is new.
    radii = [min(w // 2, n // 2) for w, n in zip(size, shape, strict=True)]
    window, outer = [2 * r + 1 for r in radii], _blocks.grown(box, near, shape)
    reach = _beyond(outer, radii)
    lowest = patch.kernels["window_extreme"](floor, window, False, reach)
    background = patch.kernels["window_extreme"](lowest, window, True, _blocks.within(outer, reach))
    height = smooth[outer] - background
    shown = None if counted is None else _Field(counted, whole)
    if counted is not None:
        height = xp.where(counted[outer], height, 0.0)
    contrast = _contrast(patch, _Field(height, outer), shown, box, near)
    return _Relief(_Field(smooth, whole), _Field(height, outer), contrast, shown)


def _heights(patch: Patch, scale: Scale) -> Array:
    xp, dtype = patch.xp, _arrays.host_dtype(patch.values)
    if abs(scale.step) == 1 and np.can_cast(dtype, np.float32):
        values = xp.astype(patch.values, xp.float32)
        values = values - scale.origin if scale.step > 0 else scale.origin - values
    else:
        values = _arrays.cast(patch.values, real(patch, np.float64))
        values = (values / 2 - scale.origin / 2) / (scale.step / 2)
    return _arrays.cast(xp.round(values) if scale.is_rounded else values, xp.float32)


def _contrast(
    patch: Patch, height: _Field, counted: _Field | None, box: Box, near: Sequence[int]
) -> Array:
    """Return the length of the difference across each pixel. A missing neighbour is the pixel."""
    xp, reach = patch.xp, _beyond(box, near)

    def padded(field: _Field) -> _Field:
        inside, ones = _blocks.within(reach, field.box), [1] * len(box)
        return _Field(patch.kernels["window_extreme"](field.values, ones, True, inside), reach)

    heights, squares = padded(height), xp.zeros_like(height.over(box))
    shown = (
        None
        if counted is None
        else padded(_Field(xp.astype(counted.values, xp.float32), counted.box))
    )
    for axis in (axis for axis, n in enumerate(near) if n):
        before, after = (
            _blocks.moved(box, [d * (k == axis) for k in range(len(box))]) for d in (-1, 1)
        )
        if shown is None:
            across = heights.over(after) - heights.over(before)
        else:
            own = heights.over(box)
            across = (heights.over(after) - own) * shown.over(after)
            across = (across + (own - heights.over(before)) * shown.over(before)) * shown.over(box)
        across *= across
        squares += across
    return xp.sqrt(squares)


def _beyond(box: Box, margins: Sequence[int]) -> Box:
    """Return a box with margins, which may lie outside the patch."""
    return tuple(slice(s.start - m, s.stop + m) for s, m in zip(box, margins, strict=True))
