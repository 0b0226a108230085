"""The kernel that gives each pixel the level of the edges around it, on one thread."""

from __future__ import annotations

import math
from collections.abc import Sequence

import numpy as np

from ..._base import blocks
from ..._base.blocks import Box
from .._records_edges_part import TOP, EdgeRule
from . import jit_scratch_part
from .edges import SCRATCH_ROWS, edge_lines, level_planes
from .heights_heights_part import as_lines, lines_beside, sum_type
from .planes import Axis, frozen, walk_of
from .windows_sums_part import sums_down, window_sums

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
        before, (length, *after) = values.shape[:first], values.shape[first:]
        lines = frozen(values, (-1, length, math.prod(after)))
        axis, terms = Axis(length, size[first], box[first]), np.tile(_AS_IT_IS, (1, len(lines), 1))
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
    vectors = (box.step + 2 * max(box.width, boxes.width)) // jit_scratch_part.VECTOR + 2
    shape, length = (-1, wide[0].length, wide[1].length), vectors * jit_scratch_part.VECTOR
    summed = [
        (
            frozen(a, shape),
            frozen(b, shape),
            np.zeros(shape[2], a.dtype),
            jit_scratch_part.rows(SCRATCH_ROWS, length, dtype),
        )
        for (a, b), dtype in zip(planes, dtypes, strict=True)
    ]
    numbers = tuple(map(np.float32, (rule.wide_gain, rule.near_gain, *rule.priors)))
    level_planes(*summed, box, boxes, numbers, guesses.repeat(len(out) // len(guesses)), out)
