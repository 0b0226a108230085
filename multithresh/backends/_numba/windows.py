"""The kernels for sums and extremes. Each works on one patch, on one thread."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from ..._base.blocks import Box
from ..._base.levels import extremes
from . import jit
from .intrinsics import pointer, widest_vectors
from .jit import helper, loop
from .planes import Axis, for_core, narrowed, separably, walk_of
from .row_loops import NEUTRAL, STRIPE, Strip, along, join_down, slide


def window_sums(block: np.ndarray, size: Sequence[int], border: str, core: Box) -> np.ndarray:
    return separably(block, size, border, core, lambda planes, walk, _: joined(planes, walk))


def window_extreme(block: np.ndarray, size: Sequence[int], highest: bool, core: Box) -> np.ndarray:

    def extreme(planes: np.ndarray, walk: Walk, _: tuple[int, int]) -> np.ndarray:
        return joined(planes, walk, bool(highest))

    return separably(block, size, "nearest", core, extreme)


def joined(
    planes: np.ndarray,
    walk: Walk,
    highest: bool | None = None,
    terms: tuple[np.ndarray | None, np.ndarray] | None = None,
    out: np.ndarray | None = None,
) -> np.ndarray:
    """Return the sums or the extremes of the planes, or the sums of their (masks, terms)."""
    out = for_core(planes, walk) if out is None else out
    walk = narrowed(walk, out.itemsize)
    depth = STRIPE + min(walk.height, out.shape[1])
    scratch = jit.rows(depth, walk.step + walk.width, out.dtype)
    if highest is not None:
        if out.dtype.kind == "f":
            least = -np.inf
            most = np.inf
        else:
            least, most = extremes(out.dtype)
        scratch[NEUTRAL] = least if highest else most
    over_planes(planes, *(terms or (None, None)), highest, walk, scratch, out)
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
    walk = narrowed(walk_of(down, across, border), terms.itemsize)
    carried = np.empty((*terms.shape[:2], across.length), terms.dtype)
    for top in range(0, down.wanted, thickness):
        rows = min(thickness, down.wanted - top)
        out = np.empty((*terms.shape[:2], rows, across.length), terms.dtype)
        for k, term in enumerate(terms):
            if is_exact:
                slide_planes(planes, masks, term, walk, top, carried[k], out[k])
            else:
                part = walk._replace(rows=walk.rows[top : top + rows + walk.height - 1])
                joined(planes, part, None, (masks, term), out[k])
        yield out


# The compiled loops that sum or take extremes over the windows of planes.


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
    length = rows.size - height + 1
    rest = columns.size - width + 1 - left
    breadth = rest if rest < most else most
    start = start + left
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
