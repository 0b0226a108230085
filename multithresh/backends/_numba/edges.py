"""The kernel that gives each pixel the level of the edges around it, on one thread."""

from __future__ import annotations

import math
from collections.abc import Sequence

import numpy as np
from numba import float32, int16

from ..._base import blocks
from ..._base.blocks import Box
from .._records import GAP, TOP, EdgeRule
from . import jit
from .heights import as_lines, lines_beside, sum_type
from .intrinsics import Pointer, ahead, moving_sum, no_overlap, pointer, widest_vectors
from .jit import helper, loop
from .planes import Axis, frozen, walk_of
from .row_loops import Strip, fill_margins
from .windows import Walk, strip_at, sums_down, window_sums

_SLABS = 4  # a volume is taken in so many parts, since its sums across planes take 16 bytes a voxel
_AS_IT_IS = 1, 0, 1  # the term that only widens what is summed


def edge_level(
    heights: np.ndarray, least_contrasts: np.ndarray, rule: EdgeRule, has_gaps: bool, core: Box
) -> np.ndarray:
    lines, last = as_lines(heights, rule.axes)
    shape = heights.shape[: last + 1]
    least_contrasts = np.broadcast_to(least_contrasts, len(heights))
    scratch = np.empty(shape[last] + 2, np.int16), np.empty(shape[last], np.float32)
    sides = lines_beside(shape[:last], rule.axes[:last])
    edges = np.empty_like(lines), np.empty(lines.shape, np.uint8)  # their heights and their count
    squared = (least_contrasts**2).astype(np.float32)
    edge_lines(lines, sides, int(rule.axes[last]), squared, has_gaps or None, *scratch, *edges)

    wide = list(map(Axis, shape, rule.wide, core))
    near = [axis._replace(width=2 * w - 1) for axis, w in zip(wide, rule.near, strict=False)]
    if last == 1:  # a signal is a plane of one row
        wide.insert(1, Axis.untouched())
        near.insert(1, Axis.untouched())
    earlier = wide[:-2]
    shape = tuple(axis.length for axis in wide)
    planes = [array.reshape(shape) for array in edges]
    out = np.empty([axis.wanted for axis in wide], np.float32)
    guesses = (rule.first_guess * least_contrasts[core[0]] * rule.priors[0]).astype(np.float32)
    if all(axis.width == 1 for axis in earlier):
        own = tuple(axis.core for axis in earlier)
        _spread(
            [(array[own], array[own]) for array in planes], wide[-2:], near[-2:], rule, guesses, out
        )
        return out.reshape(blocks.box_shape(core))

    k = next(k for k, axis in enumerate(earlier) if axis.width > 1)
    for side in blocks.split(core[k], min(_SLABS, out.shape[k])):
        slab = *core[:k], side, *core[k + 1 : last + 1]
        levels = np.empty(blocks.box_shape(slab), np.float32)
        sums = [_across_planes(array, rule, slab, k) for array in planes]
        _spread(sums, wide[-2:], near[-2:], rule, guesses, levels)
        del sums  # before the next are made
        out[blocks.within(slab, core[: last + 1])] = levels
    return out.reshape(blocks.box_shape(core))


def _across_planes(
    values: np.ndarray, rule: EdgeRule, core: Box, first: int
) -> tuple[np.ndarray, np.ndarray]:
    """Return the wide and the near sums along the axes before the last two, from the `first`."""
    planes = len(core) - 2
    box = *core[:planes], *blocks.whole_box(values.shape[planes:])
    wide, near = ([*window[:planes], 1, 1] for window in (rule.wide, rule.near))
    dtype = sum_type(max(math.prod(wide), math.prod(near) ** 2))

    def sums(size: list[int], box: Box) -> np.ndarray:
        before = values.shape[:first]
        (length, *after) = values.shape[first:]
        lines = frozen(values, (-1, length, math.prod(after)))
        axis = Axis(length, size[first], box[first])
        terms = np.tile(_AS_IT_IS, (1, len(lines), 1))
        (found,) = sums_down(lines, None, terms.astype(dtype), axis, "nearest", axis.wanted)
        found = found.reshape(*before, -1, *after)
        if first == planes - 1 and found.shape == blocks.box_shape(box):
            return found
        rest = *box[:first], slice(0, axis.wanted), *box[first + 1 :]
        size = [*size[:first], 1, *size[first + 1 :]]
        return window_sums(found, size, "nearest", rest)

    around = blocks.beyond(box, [width // 2 for width in near])
    twice = window_sums(sums(near, around), near, "nearest", blocks.within(box, around))
    return sums(wide, box), twice


def _spread(
    planes: Sequence[tuple[np.ndarray, np.ndarray]],
    wide: Sequence[Axis],
    near: Sequence[Axis],
    rule: EdgeRule,
    guesses: np.ndarray,
    out: np.ndarray,
) -> None:
    """Write some planes' levels, given the wide and the near planes of heights, and of counts."""
    box, boxes = (walk_of(down, across, "nearest") for down, across in (wide, near))
    out = out.reshape(-1, *out.shape[-2:])
    most = max(math.prod(rule.wide), math.prod(rule.near) ** 2)
    dtypes = sum_type(most), np.int16 if most <= TOP else sum_type(most)
    # Rows of either dtype are then as long, in items.
    vectors = (box.step + 2 * max(box.width, boxes.width)) // jit.VECTOR + 2
    shape = (-1, wide[0].length, wide[1].length)
    length = vectors * jit.VECTOR
    summed = [
        (
            frozen(a, shape),
            frozen(b, shape),
            np.zeros(shape[2], a.dtype),
            jit.rows(SCRATCH_ROWS, length, dtype),
        )
        for (a, b), dtype in zip(planes, dtypes, strict=True)
    ]
    numbers = tuple(map(np.float32, (rule.wide_gain, rule.near_gain, *rule.priors)))
    level_planes(*summed, box, boxes, numbers, guesses.repeat(len(out) // len(guesses)), out)


# The compiled loops that find edges, and spread their heights into a level for each pixel.


# The rows of a scratch array. Each ends in a window of zeros, which a moving sum of the next needs.
_WIDE = 1
_NEAR = 2
_SLOPES = 3
_ONCE = 4
_TWICE = 5
_BOX = 6
SCRATCH_ROWS = 7


@helper
def _squared_step(before: int, own: int, after: int, gaps: bool | None) -> float:
    if gaps is not None:
        before = own if before == GAP else before
        after = own if after == GAP else after
    step = float32(int16(after - before))
    return step * step


@loop
def edge_lines(
    lines: np.ndarray,
    sides: np.ndarray,
    step: int,
    least_contrasts: np.ndarray,
    gaps: bool | None,
    padded: np.ndarray,
    squares: np.ndarray,
    heights: np.ndarray,
    edges: np.ndarray,
) -> None:
    """Write 1 at each edge and its height there, and 0 elsewhere. `least_contrasts` are squared.

    `sides` has the lines before and after each line, along each axis but the last.
    """
    widest_vectors()
    no_overlap()
    count = lines.shape[1]
    lines_in_frame = len(lines) // len(least_contrasts)
    centre = pointer(padded, (1,))
    total = pointer(squares, (0,))
    for k in range(len(lines)):
        own = pointer(lines, (k,))
        height = pointer(heights, (k,))
        edge = pointer(edges, (k,))
        least_contrast = least_contrasts[k // lines_in_frame]
        for j in range(count):
            centre[j] = own[j]
            total[j] = 0
        centre[-1] = own[0]
        centre[count] = own[count - 1]
        for axis in range(sides.shape[1]):
            side = pointer(sides, (k, axis))
            above = pointer(lines, (side[0],))
            below = pointer(lines, (side[1],))
            for j in range(count):
                total[j] += _squared_step(above[j], own[j], below[j], gaps)
        for j in range(count):
            along = _squared_step(centre[j - step], own[j], centre[j + step], gaps)
            is_edge = (total[j] + along > least_contrast) & (own[j] != GAP)
            height[j] = own[j] if is_edge else int16(0)
            edge[j] = is_edge


@helper
def _row(plane: Pointer, zeros: Pointer, strip: Strip, k: int, first: int) -> Pointer:
    """Return the kth row that a strip's windows cover, or zeros if that is before the first."""
    if k >= 0:
        return ahead(plane, strip.rows[k] * strip.stride + strip.start + first)
    return zeros


@helper
def _sums_of_row(
    wide: Pointer, near: Pointer, zeros: Pointer, box: Strip, boxes: Strip, y: int, scratch: Pointer
) -> tuple[Pointer, Pointer]:
    """Return row y's sums in a box and in a box of boxes, given the scratch of the row above."""
    widest_vectors()
    no_overlap()
    pitch = box.pitch
    side = boxes.height // 2 + 1
    breadth = box.breadth
    if y == 0:
        for j in range(_ONCE * pitch):
            scratch[j] = 0

    first = box.first
    stop = box.stop
    line = ahead(scratch, _WIDE * pitch)
    for k in range(y + box.height - 1 if y else 0, y + box.height):
        new = _row(wide, zeros, box, k, first)
        old = _row(wide, zeros, box, k - box.height, first)
        for j in range(stop - first):
            line[first + j] += new[j] - old[j]
    fill_margins(line, box)
    moving_sum(line, box.width, breadth + box.width - 1, ahead(scratch, _BOX * pitch))

    # The weights of a box of boxes are a triangle, whose slope bends at three rows.
    first = boxes.first
    stop = boxes.stop
    line = ahead(scratch, _NEAR * pitch)
    slopes = ahead(scratch, _SLOPES * pitch)
    for k in range(y + boxes.height - 1 if y else 0, y + boxes.height):
        new = _row(near, zeros, boxes, k, first)
        middle = _row(near, zeros, boxes, k - side, first)
        old = _row(near, zeros, boxes, k - 2 * side, first)
        for j in range(stop - first):
            slope = slopes[j] + new[j] - 2 * middle[j] + old[j]
            slopes[j] = slope
            line[first + j] += slope
    fill_margins(line, boxes)
    once = ahead(scratch, _ONCE * pitch)
    twice = ahead(scratch, _TWICE * pitch)
    moving_sum(line, boxes.width // 2 + 1, breadth + boxes.width - 1, once)
    moving_sum(once, boxes.width // 2 + 1, breadth + boxes.width - 1, twice)
    return ahead(scratch, _BOX * pitch + box.width - 1), ahead(twice, boxes.width - 1)


@loop
def level_planes(
    heights: tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray],
    counts: tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray],
    box: Walk,
    boxes: Walk,
    numbers: tuple[float, float, float, float],
    guesses: np.ndarray,
    out: np.ndarray,
) -> None:
    """Write each plane's levels, given the heights of its edges and their counts.

    Each of those is the planes for the wide and for the near sums, a row of zeros, and a scratch.
    In a volume the planes hold sums across the planes.
    """
    widest_vectors()
    wide_gain, near_gain, wide_prior, near_prior = numbers
    stride = heights[0].shape[2]
    pitch = heights[3].shape[1]
    for plane in range(len(out)):
        at = (plane,)
        guess = guesses[plane]
        for left in range(0, out.shape[2], box.step):
            wide = strip_at(box, left, box.step, stride, pitch)
            near = strip_at(boxes, left, box.step, stride, pitch)
            of_heights = pointer(heights[0], at), pointer(heights[1], at), pointer(heights[2], (0,))
            of_counts = pointer(counts[0], at), pointer(counts[1], at), pointer(counts[2], (0,))
            height_rows = pointer(heights[3], (0,))
            count_rows = pointer(counts[3], (0,))
            for y in range(wide.length):
                height, near_height = _sums_of_row(*of_heights, wide, near, y, height_rows)
                count, near_count = _sums_of_row(*of_counts, wide, near, y, count_rows)
                levels = pointer(out, (plane, y, left))
                for j in range(wide.breadth):
                    level = wide_gain * float32(height[j]) + guess
                    level /= float32(count[j]) + wide_prior
                    level = near_gain * float32(near_height[j]) + near_prior * level
                    levels[j] = level / (float32(near_count[j]) + near_prior)
