"""The compiled loops that find edges, and spread their heights into a level for each pixel."""

from __future__ import annotations

import numpy as np
from numba import float32, int16

from ..._base._edges import GAP
from ._intrinsics import Pointer, ahead, as_item, moving_sum, no_overlap, pointer, widest_vectors
from ._jit import helper, loop
from ._row_loops import POWER, RESULT, Strip, fill_margins, inside, raised, slid_row
from ._window_loops import Walk, strip_at

# Each sum has a row of zeros, the three that `slid_row` takes, and two more for `_slid_twice`.
SCRATCH_ROWS, _SLOPES = 6, RESULT + 1


@helper
def _squared_step(before: int, own: int, after: int, gaps: bool | None) -> float:
    if gaps is not None:
        before, after = own if before == GAP else before, own if after == GAP else after
    step = float32(int16(after - before))
    return step * step


@loop
def edge_lines(
    lines: np.ndarray,
    sides: np.ndarray,
    step: int,
    floors: np.ndarray,
    gaps: bool | None,
    padded: np.ndarray,
    squares: np.ndarray,
    edges: np.ndarray,
) -> None:
    """Mark the pixels whose squared contrast exceeds their frame's entry in `floors`.

    `sides` has the lines before and after each line, along each axis but the last.
    """
    widest_vectors()
    no_overlap()
    count, lines_in_frame = lines.shape[1], len(lines) // len(floors)
    centre, total = pointer(padded, (1,)), pointer(squares, (0,))
    for k in range(len(lines)):
        own, edge, floor = pointer(lines, (k,)), pointer(edges, (k,)), floors[k // lines_in_frame]
        for j in range(count):
            centre[j], total[j] = own[j], 0
        centre[-1], centre[count] = own[0], own[count - 1]
        for axis in range(sides.shape[1]):
            side = pointer(sides, (k, axis))
            above, below = pointer(lines, (side[0],)), pointer(lines, (side[1],))
            for j in range(count):
                total[j] += _squared_step(above[j], own[j], below[j], gaps)
        for j in range(count):
            along = _squared_step(centre[j - step], own[j], centre[j + step], gaps)
            edge[j] = (total[j] + along > floor) & (own[j] != GAP)


@helper
def _slid_twice(
    pixels: Pointer, mask: Pointer, term: Pointer, strip: Strip, y: int, scratch: Pointer
) -> Pointer:
    """Do as `slid_row` for a box of boxes, whose weights are a triangle with three bends."""
    widest_vectors()
    no_overlap()
    (first, stop), power, box = inside(strip), term[POWER], strip.height // 2 + 1
    sums, slopes = ahead(scratch, first), ahead(scratch, _SLOPES * strip.pitch)
    if y == 0:
        for j in range(stop - first):
            sums[j] = slopes[j] = 0
    for k in range(y + strip.height - 1 if y else 0, y + strip.height):
        # Before the first row, a bend has no weight.
        middle_bend, last_bend = (
            as_item(sums, -1 if k >= box else 0),
            as_item(sums, -1 if k >= 2 * box else 0),
        )
        new = strip.start + first + strip.rows[k] * strip.stride
        middle = strip.start + first + strip.rows[k - box if k >= box else 0] * strip.stride
        old = strip.start + first + strip.rows[k - 2 * box if k >= 2 * box else 0] * strip.stride
        for j in range(stop - first):
            bend = raised(pixels[new + j], power, mask, new + j, sums)
            bend -= 2 * (raised(pixels[middle + j], power, mask, middle + j, sums) & middle_bend)
            bend += raised(pixels[old + j], power, mask, old + j, sums) & last_bend
            slopes[j] += bend
            sums[j] += slopes[j]
    fill_margins(scratch, strip)
    once, box = ahead(scratch, RESULT * strip.pitch), strip.width // 2 + 1
    twice = ahead(slopes, strip.pitch)
    moving_sum(scratch, box, strip.breadth + strip.width - 1, once)
    moving_sum(once, box, strip.breadth + strip.width - 1, twice)
    return ahead(twice, strip.width - 1)


@loop
def level_planes(
    wide: tuple[np.ndarray, np.ndarray],
    near: tuple[np.ndarray, np.ndarray],
    edges: np.ndarray | None,
    terms: np.ndarray,
    walks: tuple[Walk, Walk],
    numbers: tuple[float, float, float, float],
    guesses: np.ndarray,
    scratch: np.ndarray,
    out: np.ndarray,
) -> None:
    """Write each plane's levels.

    `wide` and `near` are what to sum for the heights of its edges and for their count. Those are
    either the plane itself under the mask of its `edges`, or sums across the planes of a volume.
    """
    widest_vectors()
    wide_gain, near_gain, wide_prior, near_prior = numbers
    stride, pitch = wide[0].shape[2], scratch.shape[2]
    for plane in range(len(out)):
        mask, guess = pointer(edges, (plane,)), guesses[plane]
        for left in range(0, out.shape[2], walks[0].step):
            box, boxes = (
                strip_at(walks[0], left, stride, pitch),
                strip_at(walks[1], left, stride, pitch),
            )
            for y in range(box.length):
                counts = near_counts = pointer(scratch, (0,))
                for k in range(2):  # the heights, and then the counts
                    heights, near_heights, term = counts, near_counts, pointer(terms, (k,))
                    rows, near_rows = pointer(scratch, (k, 1)), pointer(scratch, (k + 2, 1))
                    counts = slid_row(pointer(wide[k], (plane,)), mask, term, box, y, rows)
                    near_counts = _slid_twice(
                        pointer(near[k], (plane,)), mask, term, boxes, y, near_rows
                    )
                levels = pointer(out, (plane, y, left))
                for j in range(box.breadth):
                    level = wide_gain * float32(heights[j]) + guess
                    level /= float32(counts[j]) + wide_prior
                    level = near_gain * float32(near_heights[j]) + near_prior * level
                    levels[j] = level / (float32(near_counts[j]) + near_prior)
