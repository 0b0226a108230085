"""The kernels for sums and extremes. Each works on one patch, on one thread."""

from __future__ import annotations

from collections.abc import Iterator, Sequence

import numpy as np

from ..._base.blocks import Box
from ..._base.levels import extremes
from . import jit
from .intrinsics import pointer, widest_vectors
from .jit import helper, loop
from .planes import Axis, Walk, apply_separably, make_output, make_walk, narrow_walk
from .row_loops import NEUTRAL, STRIPE, Strip, join_along, join_down, slide


def window_sums(block: np.ndarray, size: Sequence[int], border: str, core: Box) -> np.ndarray:
    """Return the sum of the window around each pixel of the core."""
    return apply_separably(
        block, size, border, core, lambda planes, walk, _: join_windows(planes, walk)
    )


def window_extreme(block: np.ndarray, size: Sequence[int], highest: bool, core: Box) -> np.ndarray:
    """Return the maximum or the minimum of the window around each pixel of the core."""

    def extreme(planes: np.ndarray, walk: Walk, _: tuple[int, int]) -> np.ndarray:
        return join_windows(planes, walk, bool(highest))

    return apply_separably(block, size, "nearest", core, extreme)


def join_windows(
    planes: np.ndarray,
    walk: Walk,
    highest: bool | None = None,
    terms: tuple[np.ndarray | None, np.ndarray] | None = None,
    out: np.ndarray | None = None,
) -> np.ndarray:
    """Return the sums or the extremes of the planes, or the sums of their (masks, terms)."""
    if out is None:
        out = make_output(planes, walk)
    walk = narrow_walk(walk, out.itemsize)
    depth = STRIPE + min(walk.height, out.shape[1])
    scratch = jit.make_rows(depth, walk.step + walk.width, out.dtype)
    if highest is not None:
        if out.dtype.kind == "f":
            least = -np.inf
            most = np.inf
        else:
            least, most = extremes(out.dtype)
        scratch[NEUTRAL] = least if highest else most
    masks, numbers = terms or (None, None)
    over_planes(planes, masks, numbers, highest, walk, scratch, out)
    return out


def sums_down(
    planes: np.ndarray,
    masks: np.ndarray | None,
    terms: np.ndarray,
    down: Axis,
    border: str,
    thickness: int,
    is_exact: bool = True,
) -> Iterator[np.ndarray]:
    """Yield the sums of some (sums, planes, 3) terms down the columns, so many rows at a time."""
    across = Axis.untouched(planes.shape[2])
    walk = narrow_walk(make_walk(down, across, border), terms.itemsize)
    carried = np.empty((*terms.shape[:2], across.length), terms.dtype)
    for top in range(0, down.wanted, thickness):
        rows = min(thickness, down.wanted - top)
        out = np.empty((*terms.shape[:2], rows, across.length), terms.dtype)
        for k, term in enumerate(terms):
            if is_exact:
                slide_planes(planes, masks, term, walk, top, carried[k], out[k])
            else:
                part = walk._replace(rows=walk.rows[top : top + rows + walk.height - 1])
                join_windows(planes, part, None, (masks, term), out[k])
        yield out


# The compiled loops that sum or take extremes over the windows of planes.


@helper
def strip_at(walk: Walk, left: int, most: int, stride: int, pitch: int) -> Strip:
    """Return the strip that begins at a column of the core, and has at most so many."""
    rows, columns, height, width, start, _ = walk
    length = rows.size - height + 1
    rest = columns.size - width + 1 - left
    breadth = rest if rest < most else most
    start = start + left

    # Of the line that the windows cover, this part lies inside the plane.
    first = -start if start < 0 else 0
    if start + breadth + width - 1 < stride:
        stop = breadth + width - 1
    else:
        stop = stride - start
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
        pixels = pointer(planes, (plane,))
        mask = pointer(masks, (plane,))
        term = pointer(terms, (plane,))
        for left in range(0, out.shape[2], walk.step):
            strip = strip_at(walk, left, walk.step, planes.shape[2], scratch.shape[1])
            rows = pointer(scratch, (0,))
            for y in range(strip.length):
                join_down(pixels, mask, term, highest, strip, y, rows)
                join_along(strip, highest, rows, pointer(out, (plane, y, left)))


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
        pixels = pointer(planes, (plane,))
        mask = pointer(masks, (plane,))
        for left in range(0, out.shape[2], walk.step):
            strip = strip_at(walk, left, walk.step, planes.shape[2], 0)
            line = pointer(sums, (plane, left))
            for y in range(out.shape[1]):
                slide(pixels, mask, pointer(terms, (plane,)), strip, top + y, line)
                result = pointer(out, (plane, y, left))
                for j in range(strip.breadth):
                    result[j] = line[j]
