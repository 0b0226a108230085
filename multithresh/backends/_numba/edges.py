"""The kernel that gives each pixel the level of the edges around it, on one thread.

`edge_lines` finds the edges, and `level_planes` spreads their heights over the windows.
"""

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
from .intrinsics import VECTOR, Pointer, ahead, moving_sum, no_overlap, pointer, widest_vectors
from .jit import helper, loop
from .planes import Axis, Walk, make_walk, read_only
from .row_loops import Strip, fill_margins
from .windows import strip_at, sums_down, window_sums

_SLABS = 4  # a volume is taken in so many parts, since its sums across planes take 16 bytes a voxel
_AS_IT_IS = 1, 0, 1  # the term that only widens what is summed


def edge_level(
    heights: np.ndarray, least_contrasts: np.ndarray, rule: EdgeRule, has_gaps: bool, core: Box
) -> np.ndarray:
    """Return the level of the edges around each pixel of the core, as `EdgeRule` describes."""
    lines, last = as_lines(heights, rule.axes)
    shape = heights.shape[: last + 1]
    least_contrasts = np.broadcast_to(least_contrasts, len(heights))

    # Find the edges, and the height of each.
    edge_heights = np.empty_like(lines)
    is_edge = np.empty(lines.shape, np.uint8)
    edge_lines(
        lines,
        lines_beside(shape[:last], rule.axes[:last]),
        int(rule.axes[last]),
        (least_contrasts**2).astype(np.float32),
        has_gaps or None,
        np.empty(shape[last] + 2, np.int16),
        np.empty(shape[last], np.float32),
        edge_heights,
        is_edge,
    )

    # The near window is applied twice, and so is twice as wide.
    wide = list(map(Axis, shape, rule.wide, core))
    near = [axis._replace(width=2 * w - 1) for axis, w in zip(wide, rule.near, strict=False)]
    if last == 1:  # a signal is a plane of one row
        wide.insert(1, Axis.untouched())
        near.insert(1, Axis.untouched())
    shape = tuple(axis.length for axis in wide)
    planes = [edge_heights.reshape(shape), is_edge.reshape(shape)]
    out = np.empty([axis.wanted for axis in wide], np.float32)
    wide_prior, _ = rule.priors
    guesses = (rule.first_guess * least_contrasts[core[0]] * wide_prior).astype(np.float32)

    # Where no window reaches from one plane to the next, the planes are spread as they are.
    earlier = wide[:-2]
    if all(axis.width == 1 for axis in earlier):
        own = tuple(axis.core for axis in earlier)
        sums = [(array[own], array[own]) for array in planes]
        _spread_edges(sums, wide[-2:], near[-2:], rule, guesses, out)
        return out.reshape(blocks.box_shape(core))

    # A volume is first summed across its planes, a slab at a time.
    first = next(k for k, axis in enumerate(earlier) if axis.width > 1)
    for side in blocks.split_side(core[first], min(_SLABS, out.shape[first])):
        slab = *core[:first], side, *core[first + 1 : last + 1]
        levels = np.empty(blocks.box_shape(slab), np.float32)
        sums = [_sum_across_planes(array, rule, slab, first) for array in planes]
        _spread_edges(sums, wide[-2:], near[-2:], rule, guesses, levels)
        del sums  # before the next are made
        out[blocks.relative_box(slab, core[: last + 1])] = levels
    return out.reshape(blocks.box_shape(core))


def _sum_across_planes(
    values: np.ndarray, rule: EdgeRule, core: Box, first: int
) -> tuple[np.ndarray, np.ndarray]:
    """Return the wide and the near sums along the axes before the last two, from the `first`."""
    planes = len(core) - 2
    box = *core[:planes], *blocks.whole_box(values.shape[planes:])
    wide = [*rule.wide[:planes], 1, 1]
    near = [*rule.near[:planes], 1, 1]
    dtype = sum_type(max(math.prod(wide), math.prod(near) ** 2))

    def sums(size: list[int], box: Box) -> np.ndarray:
        # The first axis is summed exactly, into the wider dtype, and the others after it.
        before = values.shape[:first]
        length, *after = values.shape[first:]
        lines = read_only(values, (-1, length, math.prod(after)))
        axis = Axis(length, size[first], box[first])
        terms = np.tile(_AS_IT_IS, (1, len(lines), 1))
        (found,) = sums_down(lines, None, terms.astype(dtype), axis, "nearest", axis.wanted)
        found = found.reshape(*before, -1, *after)
        if first == planes - 1 and found.shape == blocks.box_shape(box):
            return found
        rest = *box[:first], slice(0, axis.wanted), *box[first + 1 :]
        size = [*size[:first], 1, *size[first + 1 :]]
        return window_sums(found, size, "nearest", rest)

    around = blocks.pad_box(box, [width // 2 for width in near])
    twice = window_sums(sums(near, around), near, "nearest", blocks.relative_box(box, around))
    return sums(wide, box), twice


def _spread_edges(
    planes: Sequence[tuple[np.ndarray, np.ndarray]],
    wide: Sequence[Axis],
    near: Sequence[Axis],
    rule: EdgeRule,
    guesses: np.ndarray,
    out: np.ndarray,
) -> None:
    """Write some planes' levels, given the wide and the near planes of heights, and of counts."""
    box, boxes = (make_walk(down, across, "nearest") for down, across in (wide, near))
    out = out.reshape(-1, *out.shape[-2:])
    most = max(math.prod(rule.wide), math.prod(rule.near) ** 2)
    dtypes = sum_type(most), np.int16 if most <= TOP else sum_type(most)
    # Rows of either dtype are then as long, in items.
    vectors = (box.step + 2 * max(box.width, boxes.width)) // VECTOR + 2
    shape = (-1, wide[0].length, wide[1].length)
    length = vectors * VECTOR
    summed = []
    for (for_wide, for_near), dtype in zip(planes, dtypes, strict=True):
        zeros = np.zeros(shape[2], for_wide.dtype)
        scratch = jit.make_rows(SCRATCH_ROWS, length, dtype)
        summed.append((read_only(for_wide, shape), read_only(for_near, shape), zeros, scratch))
    numbers = tuple(map(np.float32, (rule.wide_gain, rule.near_gain, *rule.priors)))
    guess_of_plane = guesses.repeat(len(out) // len(guesses))
    level_planes(*summed, box, boxes, numbers, guess_of_plane, out)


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
    """Return the square of the step across a pixel. A gap beside it stands for the pixel."""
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

        # Add up the squared steps across the lines, and then along this one.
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
def _sum_row(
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

    # The wide box moves down by adding the row that enters it and taking off the one that leaves.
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
                height, near_height = _sum_row(*of_heights, wide, near, y, height_rows)
                count, near_count = _sum_row(*of_counts, wide, near, y, count_rows)
                levels = pointer(out, (plane, y, left))
                for j in range(wide.breadth):
                    level = wide_gain * float32(height[j]) + guess
                    level /= float32(count[j]) + wide_prior
                    level = near_gain * float32(near_height[j]) + near_prior * level
                    levels[j] = level / (float32(near_count[j]) + near_prior)
