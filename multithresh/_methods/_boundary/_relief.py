"""The work on each patch: how high pixels stand above their background, and where that changes."""

from __future__ import annotations

import itertools
import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from ..._base import _arrays, _blocks
from ..._base._arrays import Array
from ..._base._blocks import Box
from ..._base._levels import Levels
from ..._dispatch._frames import Patch
from .._local import finished, real
from . import _formulas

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
    inner_span: float  # the same without far outliers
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
    counted: _Field | None
    across: Sequence[Array]  # two pairs, whose differences make the contrast over the box


def halo(size: Sequence[int], is_final: bool) -> tuple[int, ...]:
    """Return how far the contrast, or the final threshold, of a pixel looks."""
    return tuple((w + 1 + is_final * max(w // 2, 2 * _NEAR)) * (w > 1) for w in size)


def counts(size: Sequence[int], scales: Sequence[Scale], patch: Patch) -> np.ndarray:
    """Return the histogram of the core's contrasts, followed by that of its least heights."""
    scale, core = scales[patch.frame], patch.core
    if not scale.span:
        return np.zeros(BINS + GRAIN_BINS, np.int64)
    relief = _relief(patch, size, scale, core)
    shown = None if relief.counted is None else relief.counted.over(core)
    edges = _blocks.single_tile(_blocks.box_shape(core))

    def histogram(function: Any, arrays: Sequence[Array], span: float, dtype: type) -> np.ndarray:
        levels = Levels.of_dtype(np.dtype(dtype), 1)
        level = patch.each(function, *arrays, levels.size / span, levels.size - 1, dtype=dtype)
        return patch.table("histogram", level, shown, levels, edges).ravel()

    contrasts = histogram(_formulas.contrast_bin, relief.across, scale.span, np.uint16)
    heights = histogram(_formulas.height_bin, [relief.height.over(core)], scale.grain, np.uint8)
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
    smooth, height, counted, across = _relief(patch, size, scale, box)
    edges = _Field(patch.each(_formulas.is_edge, *across, scale.floor**2), box)
    heights = _Field(edges.values * height.over(box), box)
    base = patch.each(_formulas.base, smooth.over(core), height.over(core))
    del smooth, height, across

    def summed(field: _Field, window: Sequence[int], where: Box) -> _Field:
        inside = _blocks.within(where, field.box)
        return _Field(patch.kernels["window_sums"](field.values, window, "nearest", inside), where)

    near = [2 * _NEAR + 1 if w > 1 else 1 for w in size]
    once, sums = patch.around([w // 2 for w in near]), []
    for field in (heights, edges):
        sums += [summed(field, size, core), summed(summed(field, near, once), near, core)]
    priors = _PRIOR * math.prod(size), _PRIOR * math.prod(near) ** 2
    # In float32, the way back to the image's units is part of the same pass.
    is_narrow = dtype is np.float32 and 1e-30 < abs(scale.step) < 1e30
    back = (scale.step, scale.origin) if is_narrow else (1.0, 0.0)
    constants = 3 * scale.floor, *priors, 1.5, 0.8, *back
    surface = patch.each(_formulas.surface, *(field.values for field in sums), base, *constants)
    if not is_narrow:
        surface = _arrays.cast(surface, real(patch, np.float64)) * scale.step + scale.origin
    if counted is not None:  # what does not count is no object
        surface = xp.where(counted.over(core), surface, math.copysign(math.inf, scale.step))
    return finished(patch, surface, compare, dtype)


def _relief(patch: Patch, size: Sequence[int], scale: Scale, box: Box) -> _Relief:
    """Smooth the patch, take its background off, and find the contrast over `box`."""
    xp, shape, near = patch.xp, tuple(patch.values.shape), [int(w > 1) for w in size]
    whole, counted = _blocks.whole_box(shape), patch.counted()
    taps = [_SMOOTHING if n else np.ones(1) for n in near]

    def smoothed(values: Array) -> Array:
        return patch.kernels["window_filter"](values, taps, "nearest", whole)

    if counted is None:
        smooth = floor = smoothed(_heights(patch, scale))
    else:
        weight = smoothed(xp.astype(counted, xp.float32))
        smooth = smoothed(xp.where(counted, _heights(patch, scale), 0.0)) / weight
        floor = xp.where(counted, smooth, math.inf)

    # The opening's windows may hang over the border. Beyond the length of an axis, none is new.
    radii = [min(w // 2, n // 2) for w, n in zip(size, shape, strict=True)]
    window, outer = [2 * r + 1 for r in radii], _blocks.grown(box, near, shape)
    reach = _beyond(outer, radii)
    extreme = patch.kernels["window_extreme"]
    background = extreme(
        extreme(floor, window, False, reach), window, True, _blocks.within(outer, reach)
    )
    height = smooth[outer] - background
    shown = None if counted is None else _Field(counted, whole)
    if counted is not None:
        height = xp.where(counted[outer], height, 0.0)
    across = _across(patch, _Field(height, outer), shown, box, near)
    return _Relief(_Field(smooth, whole), _Field(height, outer), shown, across)


def _heights(patch: Patch, scale: Scale) -> Array:
    xp, dtype = patch.xp, _arrays.host_dtype(patch.values)
    if abs(scale.step) == 1 and dtype.kind != "f" and dtype.itemsize <= 2 and xp is np:
        ends: Any = (patch.values, scale.origin)[:: int(scale.step)]
        return np.subtract(*ends, dtype=np.float32)  # the same numbers, in one pass
    values = _arrays.cast(patch.values, real(patch, np.float64))
    values = (values / 2 - scale.origin / 2) / (scale.step / 2)
    return _arrays.cast(xp.round(values) if scale.is_rounded else values, xp.float32)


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
    shown = counted and padded(_Field(xp.astype(counted.values, xp.float32), counted.box))
    for axis, step in itertools.product(np.flatnonzero(near), (-1, 1)):
        beside = _blocks.moved(box, [step * int(k == axis) for k in range(len(box))])
        side = heights.over(beside)
        sides.append(
            xp.where(shown.over(beside) * shown.over(box) > 0, side, own) if shown else side
        )
    if len(sides) <= 4:
        return [*sides, *[own] * (4 - len(sides))]
    # More axes are put together as the length of their differences.
    squares = sum((a - b) ** 2 for a, b in zip(sides[2::2], sides[3::2], strict=True))
    return [*sides[:2], xp.sqrt(squares), xp.zeros_like(own)]


def _beyond(box: Box, margins: Sequence[int]) -> Box:
    """Return a box with margins, which may lie outside the patch."""
    return tuple(slice(s.start - m, s.stop + m) for s, m in zip(box, margins, strict=True))
