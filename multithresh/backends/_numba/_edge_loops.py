"""The compiled loops that find edges, and spread their heights into a level for each pixel."""

from __future__ import annotations

import numpy as np
from numba import float32, int16, uint64

from ..._base._edges import GAP
from ._height_loops import repeat_ends
from ._intrinsics import as_item, running_sum, widest_vectors
from ._jit import helper, loop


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
    heights: np.ndarray,
    edges: np.ndarray,
) -> None:
    """Write 1 at each edge and its height there, and 0 elsewhere. `floors` are squared.

    `sides` has the lines before and after each line, along each axis but the last.
    """
    widest_vectors()
    count, lines_in_frame = uint64(lines.shape[1]), len(lines) // len(floors)
    before, centre, after = padded[1 - step :], padded[1:], padded[1 + step :]
    for k in range(len(lines)):
        own, floor, height, edge = lines[k], floors[k // lines_in_frame], heights[k], edges[k]
        for j in range(count):
            centre[j], squares[j] = own[j], 0
        padded[0], centre[count] = own[0], own[-1]
        for axis in range(sides.shape[1]):
            above, below = lines[sides[k, axis, 0]], lines[sides[k, axis, 1]]
            for j in range(count):
                squares[j] += _squared_step(above[j], own[j], below[j], gaps)
        for j in range(count):
            value = centre[j]
            is_edge = squares[j] + _squared_step(before[j], value, after[j], gaps) > floor
            is_edge &= value != GAP
            height[j], edge[j] = value if is_edge else int16(0), is_edge


@helper
def _slide_box(
    plane: np.ndarray, rows: np.ndarray, k: int, height: int, zeros: np.ndarray, sums: np.ndarray
) -> None:
    """Move the sums of columns on, to the `height` rows that end with the kth."""
    widest_vectors()
    entering = plane[rows[k]]
    leaving = plane[rows[k - height]] if k >= height else zeros
    for j in range(uint64(entering.size)):
        sums[j] += entering[j] - leaving[j]


@helper
def _slide_twice(
    plane: np.ndarray,
    rows: np.ndarray,
    k: int,
    height: int,
    zeros: np.ndarray,
    slopes: np.ndarray,
    sums: np.ndarray,
) -> None:
    """Do the same for a box of boxes, whose weights are a triangle with three bends."""
    widest_vectors()
    entering = plane[rows[k]]
    middle = plane[rows[k - height]] if k >= height else zeros
    leaving = plane[rows[k - 2 * height]] if k >= 2 * height else zeros
    for j in range(uint64(entering.size)):
        slope = slopes[j] + entering[j] - 2 * middle[j] + leaving[j]
        slopes[j] = slope
        sums[j] += slope


@loop
def sums_down(
    planes: np.ndarray,
    rows: np.ndarray,
    is_twice: bool,
    zeros: np.ndarray,
    scratch: np.ndarray,
    out: np.ndarray,
) -> None:
    """Write the sums down each plane's columns, of a box or a box of boxes that covers `rows`."""
    widest_vectors()
    lead, sums, slopes = rows.size - out.shape[1], scratch[0], scratch[1]
    for plane in range(len(out)):
        for j in range(uint64(sums.size)):
            sums[j] = slopes[j] = 0
        for k in range(rows.size):
            if is_twice:
                _slide_twice(planes[plane], rows, k, lead // 2 + 1, zeros, slopes, sums)
            else:
                _slide_box(planes[plane], rows, k, lead + 1, zeros, sums)
            if k >= lead:
                result = out[plane, k - lead]
                for j in range(uint64(result.size)):
                    result[j] = sums[j]


@helper
def _level_of_row(
    running: np.ndarray,
    at: int,
    widths: tuple[int, int],
    numbers: np.ndarray,
    guess: float,
    out: np.ndarray,
) -> None:
    """Write the levels from column `at` on, given running sums and running sums of those."""
    widest_vectors()
    (wide, near), (wide_gain, near_gain, wide_prior, near_prior) = widths, numbers
    heights, edges = running[0][at - wide // 2 - 1 :], running[1][at - wide // 2 - 1 :]
    near_heights, near_edges = running[2][at - near - 1 :], running[3][at - near - 1 :]
    one, two, across = uint64(near), uint64(2 * near), uint64(wide)
    for j in range(uint64(out.size)):
        total = float32(as_item(running, heights[j + across] - heights[j]))
        count = float32(as_item(running, edges[j + across] - edges[j]))
        level = (wide_gain * total + guess) / (count + wide_prior)
        bend = near_heights[j + two] - 2 * near_heights[j + one] + near_heights[j]
        total = float32(as_item(running, bend))
        count = float32(
            as_item(running, near_edges[j + two] - 2 * near_edges[j + one] + near_edges[j])
        )
        out[j] = (near_gain * total + near_prior * level) / (count + near_prior)


@loop
def level_planes(
    wide: tuple[np.ndarray, np.ndarray],
    near: tuple[np.ndarray, np.ndarray],
    zeros: tuple[np.ndarray, np.ndarray],
    wide_rows: np.ndarray,
    near_rows: np.ndarray,
    left: int,
    widths: tuple[int, int],
    numbers: np.ndarray,
    guesses: np.ndarray,
    margin: int,
    sums: np.ndarray,
    running: np.ndarray,
    out: np.ndarray,
) -> None:
    """Write each plane's levels. `wide` and `near` are the heights and counts of its edges.

    The rows of `sums` are the columns' sums of those four, and then the slopes of the last two.
    """
    widest_vectors()
    count, length = out.shape[1], wide[0].shape[2]
    wide_lead, near_lead = wide_rows.size - count, near_rows.size - count
    for plane in range(len(out)):
        for row in sums:
            for j in range(uint64(row.size)):
                row[j] = 0
        for y in range(-max(wide_lead, near_lead), count):
            k = y + wide_lead
            if k >= 0:
                _slide_box(wide[0][plane], wide_rows, k, wide_lead + 1, zeros[0], sums[0][margin:])
                _slide_box(wide[1][plane], wide_rows, k, wide_lead + 1, zeros[1], sums[1][margin:])
            k = y + near_lead
            if k >= 0:
                box = near_lead // 2 + 1
                _slide_twice(near[0][plane], near_rows, k, box, zeros[0], sums[4], sums[2][margin:])
                _slide_twice(near[1][plane], near_rows, k, box, zeros[1], sums[5], sums[3][margin:])
            if y < 0:
                continue
            for which in range(4):
                repeat_ends(sums[which], margin, length)
                running_sum(sums[which], running[which])
            running_sum(running[2], running[2])
            running_sum(running[3], running[3])
            _level_of_row(running, margin + left, widths, numbers, guesses[plane], out[plane, y])
