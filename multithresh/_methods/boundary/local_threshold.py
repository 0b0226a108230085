"""The last pass: from a patch's edges, and what is known of its frames, to its thresholds."""

from functools import partial
from typing import NamedTuple

import numpy as np

from ..._base import arrays
from ..._base.array_types import Array
from ..._base.blocks import Box, box_shape
from ..._base.per_frame import Math, as_operand
from ..._dispatch.frames import Patch
from ...backends._records import Surface
from ..common.local import finish_patch
from .contrast import without_gain
from .fields import Field, Sizes, blocks_over
from .height_scale import Heights
from .reducing import Reduced
from .settling import NO_LIMIT, Measured
from .top_hat import covering_box, smooth_and_top_hat

_VISIBLE_STEP = 2**-10  # of a value: no float type rounds so much away
_SAFE_DISTANCE = 1e30  # which float32 still holds


class Known(NamedTuple):
    """All that the passes before have found."""

    reduced: Reduced
    measured: Measured
    dtype: type


class _Parts(NamedTuple):
    """What a box's level is made of, as arrays of heights."""

    edges: Array  # their level above the background
    smooth: Array
    top_hat: Array
    least: Array  # that the level may be, or NO_LIMIT
    most: Array


def threshold_patch(known: Known, patch: Patch, compare: bool) -> Array:
    """Return the core's thresholds, or whether its pixels are above them."""
    heights = patch.own(known.reduced.heights)
    scales = patch.own(known.reduced.scales)
    is_bilevel = np.isfinite(heights.bilevel_split)
    is_constant = heights.span == 0
    valid = patch.find_valid()

    # The commonest case is compared in one pass, so that a GPU need not write and read a surface.
    is_plain = valid is None and not (is_bilevel | is_constant | (scales > 1)).any()
    if compare and is_plain and heights.suit_float32(patch):
        parts = _find_parts_of_core(known, patch)
        pixels = patch.values[patch.core]
        return patch.each(_is_above, pixels, *parts, heights.step, heights.origin, dtype=bool)

    surface = None
    for scale in sorted(set(scales.tolist())):
        if scale > 1:
            found = _threshold_from_reduced(known, scale, patch)
        else:
            found = _threshold_at_full_size(known, patch)
        found = patch.real(found, known.dtype)
        if surface is None:
            surface = found
        else:
            surface = patch.where(scales == scale, found, surface)

    # A bilevel frame is cut between its values. A constant one has no object, so its threshold
    # lies on the objects' side of its value, far enough to show in float32.
    surface = patch.where(is_bilevel, heights.bilevel_split, surface)
    if is_constant.any():
        distance = np.clip(abs(heights.origin) * _VISIBLE_STEP, 1, _SAFE_DISTANCE)
        beyond_all = np.copysign(distance, heights.step)
        surface = patch.where(is_constant, heights.origin + beyond_all, surface)
    if valid is not None:  # what does not count is no object
        no_object = as_operand(np.inf * heights.step, surface)
        surface = patch.xp.where(valid[patch.core], surface, no_object)
    return finish_patch(patch, surface, compare, known.dtype)


def _threshold_at_full_size(known: Known, patch: Patch) -> Array:
    """Return the core's thresholds, for frames that are not reduced."""
    heights = patch.own(known.reduced.heights)
    parts = _find_parts_of_core(known, patch)
    if heights.suit_float32(patch):
        return patch.each(_surface, *parts, heights.step, heights.origin)
    surface = patch.real(patch.each(_surface, *parts, 1.0, 0.0))
    return surface * as_operand(heights.step, surface) + as_operand(heights.origin, surface)


def _level(
    xp: Math, edges: Array, smooth: Array, top_hat: Array, least: Array, most: Array
) -> Array:
    """Return a pixel's level: its background plus the level of the edges, within its limits."""
    level = smooth - top_hat + edges
    level = xp.where(level < least, least, level)
    return xp.where((most >= 0) & (most < level), most, level)


def _surface(
    xp: Math,
    edges: Array,
    smooth: Array,
    top_hat: Array,
    least: Array,
    most: Array,
    step: Array,
    origin: Array,
) -> Array:
    """Return the value at which a pixel's mean with its smoothed value reaches the level."""
    level = _level(xp, edges, smooth, top_hat, least, most)
    return (level + level - smooth) * step + origin


def _is_above(xp: Math, value: Array, *of_surface: Array) -> Array:
    """Test whether a pixel is above its threshold."""
    return value > _surface(xp, *of_surface)


def _threshold_from_reduced(known: Known, scale: int, patch: Patch) -> Array:
    """Give each pixel the margin by which the reduced frame passes its threshold there.

    An enlarged threshold would let back in the noise that reducing took out.
    """
    grid = known.reduced.grids[scale]
    field = known.reduced.field(patch, scale)
    factors = grid.factors
    heights = patch.own(known.reduced.heights)
    box = covering_box(field, grid)
    margin = patch.each(_margin, field.over(box), *_find_parts(known, scale, field))

    # The margins lie at the centres of their blocks, and are interpolated between those.
    centres = []
    for blocks, side, factor in zip(box, patch.place, factors, strict=True):
        starts = np.arange(blocks.start, blocks.stop) * factor
        centres.append(starts + (factor - 1) / 2 - side.start)
    between = Surface(np.zeros(0, np.float32), tuple(centres))
    put = partial(_on_device, margin)
    for axis in reversed(range(len(factors))):  # the last is slowest, and so goes while it is small
        if factors[axis] > 1:
            length = patch.place[axis].stop - patch.place[axis].start
            margin = between.expand(margin, axis, length, patch.xp, put)
    return from_margin(patch, margin, heights)


def from_margin(patch: Patch, margin: Array, heights: Heights) -> Array:
    """Return the thresholds that the core's pixels pass by a margin in heights."""
    if heights.suit_float32(patch):
        return patch.each(_less_margin, patch.values[patch.core], margin, heights.step)
    pixels = patch.real(patch.values[patch.core])
    margin = patch.real(margin)
    return _less_margin(patch.xp, pixels, margin, as_operand(heights.step, margin))


def _on_device(like: Array, table: np.ndarray) -> Array:
    """Move a table to the device of an array."""
    return arrays.to_library(table, like)


def _margin(
    xp: Math, height: Array, edges: Array, smooth: Array, top_hat: Array, least: Array, most: Array
) -> Array:
    """Return how far a reduced pixel's mean with its smoothed value passes its level, doubled."""
    level = _level(xp, edges, smooth, top_hat, least, most)
    return xp.where(height < 0, level - level, height + smooth - level - level)  # 0 in a gap


def _less_margin(xp: Math, value: Array, margin: Array, step: Array) -> Array:
    """Return the threshold that a value passes by a margin in heights."""
    return value - margin * step


def _find_parts_of_core(known: Known, patch: Patch) -> _Parts:
    """Return the parts of the level over a patch's core, at full size."""
    return _find_parts(known, 1, known.reduced.field(patch, 1))


def _find_parts(known: Known, scale: int, field: Field) -> _Parts:
    """Return the parts of the level over the reduced pixels that cover a patch's core."""
    smooth, top_hat = smooth_and_top_hat(known.reduced, scale, field)
    patch = field.patch
    grid = known.reduced.grids[scale]
    box = covering_box(smooth, grid)
    own = patch.own(known.measured)

    # In a shadow the edges are strengthened to be found, and their level is weakened again.
    evened = top_hat if own.light.is_even else own.light.even_out(smooth, top_hat)
    edges = patch.kernels.edge_level(
        evened.values, own.least_contrasts, grid.rule, top_hat.has_gaps, top_hat.local(box)
    )
    if not own.light.is_even:
        pixels = edges, smooth.over(box), top_hat.over(box)
        edges = patch.each(without_gain, *pixels, own.weight, *own.light.numbers)
    elif (own.weight != 1).any():
        edges = edges * as_operand(own.weight, edges)
    least, most = _find_limits(known, scale, box, edges)
    return _Parts(edges, smooth.over(box), top_hat.over(box), least, most)


def _find_limits(known: Known, scale: int, box: Box, like: Array) -> list[Array]:
    """Return the least and the most level of each pixel of a box."""
    cell = known.reduced.grids[scale].cell
    cells = blocks_over(box, cell)
    limits = np.full((2, *box_shape(cells)), NO_LIMIT, np.int16)
    for k, frame in enumerate(range(box[0].start, box[0].stop)):
        own = known.measured.limits[frame]
        if own is not None and known.reduced.scales[frame] == scale:
            limits[:, k] = own[:, *cells[1:]]
    return [_spread_over_pixels(limit, cell, box, like) for limit in limits]


def _spread_over_pixels(limit: np.ndarray, cell: Sizes, box: Box, like: Array) -> Array:
    """Give each pixel of a box the limit of its cell."""
    xp = arrays.namespace(like)
    shape = box_shape(box)
    if (limit == NO_LIMIT).all():
        return xp.broadcast_to(_on_device(like, np.full(shape[-1], NO_LIMIT, np.int16)), shape)
    spread = _on_device(like, limit)
    for axis in reversed(range(1, len(box))):
        own_cell = np.arange(box[axis].start, box[axis].stop) // cell[axis]
        spread = xp.take(spread, _on_device(like, own_cell - own_cell[0]), axis=axis)
    return spread
