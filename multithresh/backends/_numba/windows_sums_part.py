"""The kernels for sums and extremes. Each works on one patch, on one thread."""

from __future__ import annotations

from collections.abc import Iterator, Sequence

import numpy as np

from ..._base.blocks import Box
from ..._base.levels import extremes
from . import jit_scratch_part
from .planes import Axis, for_core, narrowed, separably, walk_of
from .row_loops import NEUTRAL, STRIPE
from .windows import Walk, over_planes, slide_planes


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
    scratch = jit_scratch_part.rows(depth, walk.step + walk.width, out.dtype)
    if highest is not None:
        least, most = (-np.inf, np.inf) if out.dtype.kind == "f" else extremes(out.dtype)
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
