"""The last pass: from a patch's edges, and what is known of its frames, to its thresholds."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np

from ..._base import _arrays, _blocks
from ..._base._arrays import Array
from ..._base._blocks import Box
from ..._base._edges import GAP
from ..._base._per_frame import operand
from ..._base._surface import Surface
from ..._dispatch._frames import Patch
from .._shared._local import finished
from ._field import Field, Sizes, blocks_over
from ._grid import Grid
from ._heights import Heights
from ._reducing import Reduced
from ._relief import above_ground, smoothed

NO_LIMIT = GAP


@dataclass(frozen=True)
class Plan:
    """All that the passes before have found.

    Attributes
    ----------
    floors : ndarray
        Each frame's.
    limits : mapping
        For each frame that has any: the least and the most threshold of each cell, in int16.
    """

    reduced: Reduced
    floors: np.ndarray
    limits: Mapping[int, np.ndarray]
    dtype: type


def reach_of_threshold(grid: Grid) -> Sizes:
    """Return how far from the core `threshold` needs heights: to the edges, and across them."""
    return tuple(reach + 1 if reach else 0 for reach in grid.rule.reach)


def threshold(plan: Plan, patch: Patch, compare: bool) -> Array:
    """Return the core's thresholds, or whether its pixels are above them."""
    heights, scales, surface = patch.own(plan.reduced.heights), patch.own(plan.reduced.scales), None
    for scale in np.unique(scales).tolist():
        on_grid = _enlarged if scale > 1 else _at_full_size
        found = patch.real(on_grid(plan, scale, patch, heights), plan.dtype)
        surface = found if surface is None else patch.where(scales == scale, found, surface)

    surface = patch.where(np.isfinite(heights.bilevel_split), heights.bilevel_split, surface)
    beyond_all = np.copysign(np.clip(abs(heights.origin) / 2**10, 1, 1e30), heights.step)
    surface = patch.where(heights.span == 0, heights.origin + beyond_all, surface)
    if (counted := patch.counted()) is not None:  # what does not count is no object
        no_object = operand(np.inf * heights.step, surface)
        surface = patch.xp.where(counted[patch.core], surface, no_object)
    return finished(patch, surface, compare, plan.dtype)


def _at_full_size(plan: Plan, scale: int, patch: Patch, heights: Heights) -> Array:
    smooth = smoothed(
        plan.reduced.field(patch, scale, reach_of_threshold), plan.reduced.grids[scale]
    )
    level, smooth = _level(plan, scale, smooth, patch.place), smooth.over(patch.place)
    if heights.suit_float32(patch):
        return patch.each(_surface, level, smooth, heights.step, heights.origin)
    surface = patch.real(patch.each(_surface, level, smooth, 1.0, 0.0))
    return surface * operand(heights.step, surface) + operand(heights.origin, surface)


def _surface(xp: Any, level: Array, smooth: Array, step: Array, origin: Array) -> Array:
    """Return the value at which a pixel's mean with its smoothed value reaches the level."""
    return (level + level - smooth) * step + origin


def _enlarged(plan: Plan, scale: int, patch: Patch, heights: Heights) -> Array:
    """Give each pixel the margin by which the reduced frame passes its threshold there.

    An enlarged threshold would let back in the noise that reducing took out.
    """
    grid, field = plan.reduced.grids[scale], plan.reduced.field(patch, scale, reach_of_threshold)
    factors, smooth = grid.factors, smoothed(field, grid)
    box = field.around(blocks_over(patch.place, factors), [int(f > 1) for f in factors])
    level = _level(plan, scale, smooth, box)
    margin = patch.each(_margin, field.over(box), smooth.over(box), level)
    sides = zip(box, patch.place, factors, strict=True)
    centres = tuple(
        np.arange(blocks.start, blocks.stop) * f + (f - 1) / 2 - side.start
        for blocks, side, f in sides
    )
    between, put = Surface(np.zeros(0, np.float32), centres), partial(_on_device, margin)
    for axis in reversed(range(len(factors))):  # the last is slowest, and so goes while it is small
        if factors[axis] > 1:
            length = patch.place[axis].stop - patch.place[axis].start
            margin = between.expand(margin, axis, length, patch.xp, put)
    if heights.suit_float32(patch):
        return patch.each(_less_margin, patch.values[patch.core], margin, heights.step)
    pixels, margin = patch.real(patch.values[patch.core]), patch.real(margin)
    return _less_margin(patch.xp, pixels, margin, operand(heights.step, margin))


def _on_device(like: Array, table: np.ndarray) -> Array:
    return _arrays.to_library(table, like)


def _margin(xp: Any, height: Array, smooth: Array, level: Array) -> Array:
    return xp.where(height < 0, 0 * level, height + smooth - level - level)


def _less_margin(xp: Any, value: Array, margin: Array, step: Array) -> Array:
    return value - margin * step


def _level(plan: Plan, scale: int, smooth: Field, box: Box) -> Array:
    """Return the level that objects stand above, over a box of the smoothed heights."""
    patch, grid = smooth.patch, plan.reduced.grids[scale]
    relief = above_ground(smooth, grid, smooth.around(box, reach_of_threshold(grid)))
    arguments = patch.own(plan.floors), grid.rule, relief.has_gaps, relief.local(box)
    edges = patch.kernels["edge_level"](relief.values, *arguments)
    parts = edges, smooth.over(box), relief.over(box)
    if (limits := _limits(plan, scale, box, edges)) is None:
        return patch.each(_on_ground, *parts)
    return patch.each(_within_limits, *parts, *limits)


def _on_ground(xp: Any, edges: Array, smooth: Array, height: Array) -> Array:
    return smooth - height + edges


def _within_limits(
    xp: Any, edges: Array, smooth: Array, height: Array, least: Array, most: Array
) -> Array:
    level = xp.maximum(smooth - height + edges, least)
    return xp.where(most < 0, level, xp.minimum(level, most))


def _limits(plan: Plan, scale: int, box: Box, like: Array) -> list[Array] | None:
    """Return the least and the most level of each pixel of a box, if any has a limit."""
    cell = plan.reduced.grids[scale].cell
    cells = blocks_over(box, cell)
    limits = np.full((2, *_blocks.box_shape(cells)), NO_LIMIT, np.int16)
    for k, frame in enumerate(range(box[0].start, box[0].stop)):
        if frame in plan.limits and plan.reduced.scales[frame] == scale:
            limits[:, k] = plan.limits[frame][(slice(None), *cells[1:])]
    if (limits == NO_LIMIT).all():
        return None
    xp, spread = _arrays.namespace(like), _on_device(like, limits)
    for axis in reversed(range(1, len(box))):
        own_cell = np.arange(box[axis].start, box[axis].stop) // cell[axis] - cells[axis].start
        spread = xp.take(spread, _on_device(like, own_cell), axis=axis + 1)
    return [spread[0, ...], spread[1, ...]]
