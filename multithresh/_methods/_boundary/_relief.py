"""The work on each patch: how high pixels stand above their background, and where that changes."""

from __future__ import annotations

import itertools
import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from ..._base import _blocks
from ..._base._arrays import Array
from ..._base._blocks import Box
from ..._base._levels import Levels
from ..._base._per_frame import PerFrame, operand
from ..._dispatch._frames import Patch
from .._shared._local import finished
from ._heights import Heights

BINS = 65536  # of contrast, over the range of the image
GRAIN_BINS = 256  # of height, up to the most that grain has

_SMOOTHING = np.array([0.25, 0.5, 0.25])
_NEAR = 3  # the radius of the box that the last step applies twice
_PRIOR = 0.01  # the weight of the last guess, which stands where no edge is in reach
_FIRST_GUESS = 3  # floors: so high that a blank page has no object
_WIDE_GAIN = 1.5  # edges lie part of the way up an object, so this fills it
_NEAR_GAIN = 0.8  # and this puts the outline a little below the edges at hand


class _Field(NamedTuple):
    """Values over a box of the patch."""

    values: Array
    box: Box

    def over(self, box: Box) -> Array:
        return self.values[_blocks.within(box, self.box)]


class _Relief(NamedTuple):
    smooth: _Field
    height: _Field
    counted: _Field | None
    across: Sequence[Array]  # two pairs, whose differences make the contrast over the box


def halo(size: Sequence[int], is_final: bool) -> tuple[int, ...]:
    """Return how far the contrast, or the final threshold, of a pixel looks."""
    beyond = _level_reach(size) if is_final else [0] * len(size)
    return tuple(w + 1 + more if w > 1 else 0 for w, more in zip(size, beyond, strict=True))


def _level_reach(size: Sequence[int]) -> list[int]:
    return [max(w // 2, 2 * _NEAR) if w > 1 else 0 for w in size]


def counts(size: Sequence[int], heights: Heights, patch: Patch) -> np.ndarray:
    """Return each frame's histogram of contrasts, followed by that of its least heights."""
    heights, core = patch.own(heights), patch.core
    relief = _relief(patch, size, heights, core)
    shown = None if relief.counted is None else relief.counted.over(core)

    def histogram(formula: Any, arrays: Sequence[Array], span: PerFrame, dtype: type) -> np.ndarray:
        levels = Levels.of_dtype(np.dtype(dtype), len(span))
        per_height = levels.size / np.where(span > 0, span, np.inf)
        level = patch.each(formula, *arrays, per_height, levels.size - 1, dtype=dtype)
        return patch.histogram(level, shown, levels)

    contrasts = histogram(_contrast_bin, relief.across, heights.span, np.uint16)
    low_heights = histogram(_height_bin, [relief.height.over(core)], heights.grain, np.uint8)
    return np.concatenate([contrasts, low_heights], axis=1)


def threshold(
    size: Sequence[int], heights: Heights, floor: PerFrame, dtype: type, patch: Patch, compare: bool
) -> Array:
    """Return the core's thresholds, or whether its pixels are above them."""
    heights, floor, core = patch.own(heights), patch.own(floor), patch.core
    box = patch.around(_level_reach(size))
    smooth, height, counted, across = _relief(patch, size, heights, box)
    edges = _Field(patch.each(_is_edge, *across, floor**2), box)
    edge_heights = _Field(edges.values * height.over(box), box)
    base = patch.each(_base, smooth.over(core), height.over(core))
    del smooth, height, across

    def summed(field: _Field, window: Sequence[int], where: Box) -> _Field:
        inside = _blocks.within(where, field.box)
        return _Field(patch.kernels["window_sums"](field.values, window, "nearest", inside), where)

    near = [2 * _NEAR + 1 if w > 1 else 1 for w in size]
    once, sums = patch.around([w // 2 for w in near]), []
    for field in (edge_heights, edges):
        twice = summed(summed(field, near, once), near, core)
        sums += [summed(field, size, core).values, twice.values]
    priors = _PRIOR * math.prod(size), _PRIOR * math.prod(near) ** 2
    step, origin, guess = heights.step, heights.origin, _FIRST_GUESS * floor
    numbers = guess, *priors, _WIDE_GAIN, _NEAR_GAIN
    # In float32, the way back to the image's units is part of the same pass.
    if dtype is np.float32 and (abs(step) > 1e-30).all() and (abs(step) < 1e30).all():
        surface = patch.each(_surface, *sums, base, *numbers, step, origin)
    else:
        surface = patch.real(patch.each(_surface, *sums, base, *numbers, 1.0, 0.0))
        surface = surface * operand(step, surface) + operand(origin, surface)
    if counted is not None:  # what does not count is no object
        surface = patch.xp.where(counted.over(core), surface, operand(np.inf * step, surface))
    beyond_all = origin + np.copysign(np.clip(abs(origin) / 2**10, 1, 1e30), step)
    surface = patch.where(heights.span == 0, beyond_all, surface)  # nor has a constant frame any
    return finished(patch, surface, compare, dtype)


def _contrast_bin(
    xp: Any, up: Array, down: Array, left: Array, right: Array, per_height: Array, last: Array
) -> Array:
    return xp.minimum(xp.sqrt((up - down) ** 2 + (left - right) ** 2) * per_height, last)


def _height_bin(xp: Any, height: Array, per_height: Array, last: Array) -> Array:
    return xp.minimum(height * per_height, last)


def _is_edge(
    xp: Any, up: Array, down: Array, left: Array, right: Array, floor_squared: Array
) -> Array:
    return (up - down) ** 2 + (left - right) ** 2 > floor_squared


def _base(xp: Any, smooth: Array, height: Array) -> Array:
    """Return twice the background, less the smoothed value."""
    return smooth - height - height


def _surface(
    xp: Any,
    wide_heights: Array,
    near_heights: Array,
    wide_edges: Array,
    near_edges: Array,
    base: Array,
    guess: Array,
    wide_prior: Array,
    near_prior: Array,
    wide_gain: Array,
    near_gain: Array,
    step: Array,
    origin: Array,
) -> Array:
    """Return the value at which a pixel's mean with its smoothed value reaches the level."""
    level = (wide_gain * wide_heights + wide_prior * guess) / (wide_edges + wide_prior)
    level = (near_gain * near_heights + near_prior * level) / (near_edges + near_prior)
    return (level + level + base) * step + origin


def _relief(patch: Patch, size: Sequence[int], heights: Heights, box: Box) -> _Relief:
    """Smooth the patch, take its background off, and find the contrast over `box`."""
    xp, shape, near = patch.xp, patch.shape, [int(w > 1) for w in size]
    whole, counted = _blocks.whole_box(shape), patch.counted()
    taps = [_SMOOTHING if n else np.ones(1) for n in near]

    def smoothed(values: Array) -> Array:
        return patch.kernels["window_filter"](values, taps, "nearest", whole)

    if counted is None:
        smooth = floor = smoothed(heights.of(patch))
    else:
        weight = smoothed(xp.astype(counted, xp.float32))
        smooth = smoothed(xp.where(counted, heights.of(patch), 0.0)) / weight
        floor = xp.where(counted, smooth, math.inf)

    # The opening's windows may hang over the border. Beyond the length of an axis, none is new.
    radii = [min(w // 2, n // 2) for w, n in zip(size, shape, strict=True)]
    window, outer = [2 * r + 1 for r in radii], _blocks.grown(box, near, shape)
    reach = _beyond(outer, radii)
    extreme = patch.kernels["window_extreme"]
    eroded = extreme(floor, window, False, reach)
    height = smooth[outer] - extreme(eroded, window, True, _blocks.within(outer, reach))
    shown = None if counted is None else _Field(counted, whole)
    if counted is not None:
        height = xp.where(counted[outer], height, 0.0)
    across = _across(patch, _Field(height, outer), shown, box, near)
    return _Relief(_Field(smooth, whole), _Field(height, outer), shown, across)


def _across(
    patch: Patch, height: _Field, counted: _Field | None, box: Box, near: Sequence[int]
) -> list[Array]:
    """Return the heights on either side of each pixel. A missing neighbour is the pixel itself."""
    xp, reach = patch.xp, _beyond(box, near)

    def padded(field: _Field) -> _Field:
        if field.box == reach:
            return field
        inside, ones = _blocks.within(reach, field.box), [1] * len(box)
        return _Field(patch.kernels["window_extreme"](field.values, ones, True, inside), reach)

    heights, own, sides = padded(height), height.over(box), []
    shown = None
    if counted is not None:
        shown = padded(_Field(xp.astype(counted.values, xp.float32), counted.box))
    for axis, step in itertools.product(np.flatnonzero(near), (-1, 1)):
        beside = _blocks.moved(box, [step * int(k == axis) for k in range(len(box))])
        side = heights.over(beside)
        if shown is not None:
            side = xp.where(shown.over(beside) * shown.over(box) > 0, side, own)
        sides.append(side)
    if len(sides) <= 4:
        return [*sides, *[own] * (4 - len(sides))]
    # More axes are put together as the length of their differences.
    squares = sum((a - b) ** 2 for a, b in zip(sides[2::2], sides[3::2], strict=True))
    return [*sides[:2], xp.sqrt(squares), xp.zeros_like(own)]


def _beyond(box: Box, margins: Sequence[int]) -> Box:
    """Return a box with margins, which may lie outside the patch."""
    return tuple(slice(s.start - m, s.stop + m) for s, m in zip(box, margins, strict=True))
