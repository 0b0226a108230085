"""The kernel that gives each pixel the level of the edges around it, on one thread."""

from __future__ import annotations

import math
from collections.abc import Sequence

import numpy as np

from ..._base import _blocks
from ..._base._blocks import Box
from ..._base._edges import EdgeRule
from . import _scratch
from ._edge_loops import SCRATCH_ROWS, edge_lines, level_planes
from ._heights import as_lines, lines_beside, sum_type
from ._planes import Axis, frozen, walk_of
from ._windows import joined, window_sums

_SLABS = 4  # a volume is taken in so many parts, since its sums across planes take 16 bytes a voxel
_HEIGHT, _COUNT = (1, 0, 1), (0, 0, 1)  # the terms to sum over the edges


def edge_level(
    heights: np.ndarray, floors: np.ndarray, rule: EdgeRule, has_gaps: bool, core: Box
) -> np.ndarray:
    """Return the float32 level of the edges around each pixel of the core."""
    lines, last = as_lines(heights, rule.axes)
    shape, floors = heights.shape[: last + 1], np.broadcast_to(floors, len(heights))
    scratch = np.empty(shape[last] + 2, np.int16), np.empty(shape[last], np.float32)
    sides, edges = lines_beside(shape[:last], rule.axes[:last]), np.empty(lines.shape, bool)
    squared = (floors**2).astype(np.float32)
    edge_lines(lines, sides, int(rule.axes[last]), squared, has_gaps or None, *scratch, edges)

    wide = list(map(Axis, shape, rule.wide, core))
    near = [axis._replace(width=2 * w - 1) for axis, w in zip(wide, rule.near, strict=False)]
    if last == 1:  # a signal is a plane of one row
        wide.insert(1, Axis.untouched())
        near.insert(1, Axis.untouched())
    earlier = wide[:-2]
    shape = tuple(axis.length for axis in wide)
    lines, edges = lines.reshape(shape), edges.reshape(shape)
    out = np.empty([axis.wanted for axis in wide], np.float32)
    guesses = (rule.first_guess * floors[core[0]] * rule.priors[0]).astype(np.float32)
    if all(axis.width == 1 for axis in earlier):
        own = tuple(axis.core for axis in earlier)
        planes = [lines[own]] * 2
        _spread(planes, planes, edges[own], wide[-2:], near[-2:], rule, guesses, out)
        return out.reshape(_blocks.box_shape(core))

    k = next(k for k, axis in enumerate(earlier) if axis.width > 1)
    for side in _blocks.split(core[k], min(_SLABS, out.shape[k])):
        slab = *core[:k], side, *core[k + 1 : last + 1]
        levels = np.empty(_blocks.box_shape(slab), np.float32)
        sums = _across_planes(lines, edges, rule, slab, k)
        _spread(*sums, None, wide[-2:], near[-2:], rule, guesses, levels)
        del sums  # before the next are made
        out[_blocks.within(slab, core[: last + 1])] = levels
    return out.reshape(_blocks.box_shape(core))


def _across_planes(
    heights: np.ndarray, edges: np.ndarray, rule: EdgeRule, core: Box, first: int
) -> tuple[list[np.ndarray], list[np.ndarray]]:
    """Return the wide and the near sums of the edges' heights and counts, across the planes."""
    planes = len(core) - 2
    box = *core[:planes], *_blocks.whole_box(heights.shape[planes:])
    wide, near = ([*window[:planes], 1, 1] for window in (rule.wide, rule.near))
    dtype = sum_type(max(math.prod(wide), math.prod(near) ** 2))
    around = _blocks.beyond(box, [width // 2 for width in near])

    def sums(term: tuple[int, ...], size: list[int], box: Box) -> np.ndarray:
        before, (length, *after) = heights.shape[:first], heights.shape[first:]
        shape, axis = (-1, length, math.prod(after)), Axis(length, size[first], box[first])
        walk = walk_of(axis, Axis.untouched(shape[2]), "nearest")
        found: np.ndarray = np.empty((math.prod(before), axis.wanted, shape[2]), dtype)
        terms = frozen(edges, shape), np.tile(term, (len(found), 1)).astype(found.dtype)
        joined(frozen(heights, shape), walk, None, terms, found)
        rest = (*box[:first], slice(0, axis.wanted), *box[first + 1 :])
        size = [*size[:first], 1, *size[first + 1 :]]
        return window_sums(found.reshape(*before, -1, *after), size, "nearest", rest)

    inside = _blocks.within(box, around)
    twice = [
        window_sums(sums(term, near, around), near, "nearest", inside) for term in (_HEIGHT, _COUNT)
    ]
    return [sums(term, wide, box) for term in (_HEIGHT, _COUNT)], twice


def _spread(
    wide: Sequence[np.ndarray],
    near: Sequence[np.ndarray],
    edges: np.ndarray | None,
    wide_axes: Sequence[Axis],
    near_axes: Sequence[Axis],
    rule: EdgeRule,
    guesses: np.ndarray,
    out: np.ndarray,
) -> None:
    """Write the levels of some planes, given what `level_planes` takes."""
    shape, out = (-1, *wide[0].shape[-2:]), out.reshape(-1, *out.shape[-2:])
    planes = [tuple(frozen(array, shape) for array in pair) for pair in (wide, near)]
    mask = None if edges is None else frozen(edges, shape)
    dtype = sum_type(max(math.prod(rule.wide), math.prod(rule.near) ** 2))
    terms: np.ndarray = np.array([_HEIGHT, _HEIGHT if edges is None else _COUNT], dtype)
    box, boxes = (walk_of(down, across, "nearest") for down, across in (wide_axes, near_axes))
    length = box.step + max(box.width, boxes.width) + _scratch.VECTOR
    scratch = _scratch.rows(4 * SCRATCH_ROWS, length, dtype).reshape(4, SCRATCH_ROWS, -1)
    numbers = tuple(map(np.float32, (rule.wide_gain, rule.near_gain, *rule.priors)))
    walks, guesses = (box, boxes._replace(step=box.step)), guesses.repeat(len(out) // len(guesses))
    level_planes(*planes, mask, terms, walks, numbers, guesses, scratch, out)
