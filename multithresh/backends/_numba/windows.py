"""The compiled loops that sum or take extremes over the windows of planes."""

from typing import NamedTuple

import numpy as np

from .intrinsics import pointer, widest_vectors
from .jit import helper, loop
from .row_loops import Strip, along, join_down, slide


class Walk(NamedTuple):
    """How the windows of a plane's core are visited."""

    rows: np.ndarray  # which they cover, in order
    columns: np.ndarray
    height: int
    width: int
    start: int  # the column where the first begins, which may be outside the plane
    step: int  # the columns of the core in a strip


@helper
def strip_at(walk: Walk, left: int, most: int, stride: int, pitch: int) -> Strip:
    """Return the strip that begins at a column of the core, and has at most so many."""
    rows, columns, height, width, start, _ = walk
    length, rest = rows.size - height + 1, columns.size - width + 1 - left
    breadth, start = rest if rest < most else most, start + left
    first = -start if start < 0 else 0
    stop = breadth + width - 1 if start + breadth + width - 1 < stride else stride - start
    covered = pointer(rows, (0,)), pointer(columns, (left,))
    return Strip(*covered, height, width, length, breadth, start, first, stop, stride, pitch)


@loop
def over_planes(
    planes: np.ndarray,
    masks: np.ndarray | None,
    terms: np.ndarray | None,
    highest: bool | None,
    walk: Walk,
    scratch: np.ndarray,
    out: np.ndarray,
) -> None:
    """Write the sum or the extreme of each window. Any `terms` have a row for each plane."""
    widest_vectors()
    for plane in range(len(out)):
        pixels, mask = pointer(planes, (plane,)), pointer(masks, (plane,))
        term = pointer(terms, (plane,))
        for left in range(0, out.shape[2], walk.step):
            strip = strip_at(walk, left, walk.step, planes.shape[2], scratch.shape[1])
            rows = pointer(scratch, (0,))
            for y in range(strip.length):
                join_down(pixels, mask, term, highest, strip, y, rows)
                along(strip, highest, rows, pointer(out, (plane, y, left)))


@loop
def slide_planes(
    planes: np.ndarray,
    masks: np.ndarray | None,
    terms: np.ndarray,
    walk: Walk,
    top: int,
    sums: np.ndarray,
    out: np.ndarray,
) -> None:
    """Write the exact sums down the columns, for the core's rows from the `top` one on.

    `terms` has a row for each plane. So has `sums`, which carries them from one call to the next.
    """
    widest_vectors()
    for plane in range(len(out)):
        pixels, mask = pointer(planes, (plane,)), pointer(masks, (plane,))
        for left in range(0, out.shape[2], walk.step):
            strip = strip_at(walk, left, walk.step, planes.shape[2], 0)
            line = pointer(sums, (plane, left))
            for y in range(out.shape[1]):
                slide(pixels, mask, pointer(terms, (plane,)), strip, top + y, line)
                result = pointer(out, (plane, y, left))
                for j in range(strip.breadth):
                    result[j] = line[j]
