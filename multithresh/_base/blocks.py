"""Cutting a batch of frames into blocks whose tables add up to those of the whole."""

import functools
import itertools
import math
from bisect import bisect_left, bisect_right
from collections.abc import Sequence
from types import ModuleType
from typing import NamedTuple, TypeAlias, TypeVar

import numpy as np

from .array_types import AnyArray

Count = TypeVar("Count", int, np.ndarray)
Box: TypeAlias = tuple[slice, ...]
# For each axis of a frame, where its tiles begin and where the last one ends.
# Pixels outside them are a halo: they are neighbours, but are not counted themselves.
Edges: TypeAlias = tuple[tuple[int, ...], ...]
# Steps from a pixel to half of its neighbours, so that each pair is met once.
Offsets: TypeAlias = tuple[tuple[int, ...], ...]


_PAIR_THICKNESS = 8  # pixels: a thinner block of pairs would be too much halo


class Block(NamedTuple):
    """A part of a batch, ready to be handed to a counting kernel."""

    pixels: Box  # where it lies in the batch, its halo included
    tiles: Box  # the frames and tiles that it touches
    edges: Edges  # relative to `pixels`


def ceil_div(numerator: int, denominator: int) -> int:
    """Divide integers and round up, exactly."""
    return -(-numerator // denominator)


@functools.lru_cache(maxsize=32)
def neighbour_offsets(is_long: tuple[bool, ...], connectivity: int) -> Offsets:
    """Return the steps to half of a pixel's neighbours, given which axes are longer than 1."""
    ndim = len(is_long)
    long_axes = [axis for axis in range(ndim) if is_long[axis]]
    offsets = []
    for count in range(1, connectivity + 1):
        for axes in itertools.combinations(long_axes, count):
            # The first step is always forward, which leaves out each offset's opposite.
            for signs in itertools.product((1, -1), repeat=count - 1):
                steps = dict(zip(axes, (1, *signs), strict=True))
                offsets.append(tuple(steps.get(axis, 0) for axis in range(ndim)))
    return tuple(offsets)


@functools.lru_cache(maxsize=32)
def single_tile(shape: tuple[int, ...]) -> Edges:
    """Return the edges that make one tile of a whole frame."""
    return tuple((0, length) for length in shape)


def grid_shape(edges: Edges) -> tuple[int, ...]:
    """Return the number of tiles along each axis."""
    return tuple(len(axis) - 1 for axis in edges)


def box_shape(box: Box) -> tuple[int, ...]:
    """Return the shape of what a box selects."""
    return tuple([side.stop - side.start for side in box])


def whole_box(shape: Sequence[int]) -> Box:
    """Return the box that selects everything."""
    return _whole_box(tuple(shape))


@functools.lru_cache(maxsize=64)
def _whole_box(shape: tuple[int, ...]) -> Box:
    """Return the box of a shape, which one call asks for many times."""
    return tuple(slice(0, length) for length in shape)


def shift_box(box: Box, steps: Sequence[int]) -> Box:
    """Return a box shifted along each axis."""
    sides = zip(box, steps, strict=True)
    return tuple(slice(side.start + step, side.stop + step) for side, step in sides)


def relative_box(box: Box, outer: Box) -> Box:
    """Return a box as it is seen from the corner of an outer box."""
    corner = [-side.start for side in outer]
    return shift_box(box, corner) if any(corner) else box


def grow_box(box: Box, margins: Sequence[int], shape: Sequence[int]) -> Box:
    """Return a box with a margin on both sides of each axis, as far as `shape` goes."""
    grown = []
    for side, margin, length in zip(box, margins, shape, strict=True):
        start = max(side.start - margin, 0)
        stop = min(side.stop + margin, length)
        grown.append(slice(start, stop))
    return tuple(grown)


def pad_box(box: Box, margins: Sequence[int]) -> Box:
    """Return a box with margins, which may lie outside its array."""
    sides = zip(box, margins, strict=True)
    return tuple(slice(side.start - margin, side.stop + margin) for side, margin in sides)


def intersect_boxes(first: Box, second: Box) -> Box:
    """Return the part that two overlapping boxes share."""
    sides = zip(first, second, strict=True)
    return tuple(slice(max(a.start, b.start), min(a.stop, b.stop)) for a, b in sides)


def split_side(side: slice, parts: int) -> list[slice]:
    """Cut one side of a box into nearly equal parts."""
    length = side.stop - side.start
    ends = [side.start + k * length // parts for k in range(parts + 1)]
    return [slice(start, stop) for start, stop in itertools.pairwise(ends)]


def flat_strides(shape: Sequence[int]) -> np.ndarray:
    """Return how many cells apart neighbours along each axis lie, in C order."""
    return np.cumprod([1, *shape[:0:-1]])[::-1]


@functools.lru_cache(maxsize=32)
def cut(shape: tuple[int, ...], budget: int, thickness: int = 1) -> tuple[Box, ...]:
    """Cut a shape into boxes of about `budget` cells, in C order.

    With a `thickness` of 1 they are contiguous. Thicker boxes have less halo.
    """
    sides = []
    for axis in reversed(range(len(shape))):
        # Each axis takes what it can of the budget, and leaves the outer ones their thickness.
        length = shape[axis]
        reserved = math.prod(min(outer, thickness) for outer in shape[:axis])
        longest = max(budget // reserved, thickness)
        parts = ceil_div(length, longest)
        step = ceil_div(length, parts)
        sides.append([slice(at, min(at + step, length)) for at in range(0, length, step)])

        if parts == 1 or thickness > 1:
            budget //= step
        else:  # once an axis is cut, a contiguous box is one cell thick along the outer ones
            budget = 1
    return tuple(itertools.product(*reversed(sides)))


def cut_frames(shape: Sequence[int], budget: int) -> list[Box]:
    """Cut a batch into contiguous boxes that each lie in one frame."""
    boxes = cut(tuple(shape[1:]), budget)
    return [(slice(frame, frame + 1), *box) for frame in range(shape[0]) for box in boxes]


def cut_tiles(shape: Sequence[int], budget: int, edges: Edges, offsets: Offsets) -> list[Block]:
    """Cut the tiled part of a batch into blocks that each lie in one frame."""
    blocks = _cut_frame((1, *shape[1:]), budget, edges, offsets)
    if shape[0] == 1:
        return blocks
    frames = (slice(frame, frame + 1) for frame in range(shape[0]))
    return [
        Block((frame, *pixels[1:]), (frame, *tiles[1:]), local)
        for frame in frames
        for pixels, tiles, local in blocks
    ]


@functools.lru_cache(maxsize=32)
def _cut_frame(shape: tuple[int, ...], budget: int, edges: Edges, offsets: Offsets) -> list[Block]:
    """Cut the tiled part of a batch of one frame into blocks."""
    tiled_shape = tuple(cuts[-1] - cuts[0] for cuts in edges)
    corner = [cuts[0] for cuts in edges]
    thickness = _PAIR_THICKNESS if offsets else 1
    blocks = []
    for box in cut(tiled_shape, budget, thickness):
        in_batch = (slice(0, 1), *shift_box(box, corner))
        blocks.append(locate(in_batch, shape, edges, offsets))
    return blocks


def locate(box: Box, shape: Sequence[int], edges: Edges, offsets: Offsets) -> Block:
    """Find the tiles that a box touches, and add the halo that its pairs reach."""
    pixels = [box[0]]
    tiles = [box[0]]
    local = []
    for axis, (side, cuts) in enumerate(zip(box[1:], edges, strict=True)):
        first = bisect_right(cuts, side.start) - 1
        last = bisect_left(cuts, side.stop)
        # No pair crosses from one tile to the next.
        floor = cuts[first] if first else 0
        ceiling = cuts[last] if last < len(cuts) - 1 else shape[axis + 1]
        steps = [0, *(offset[axis] for offset in offsets)]
        start = max(side.start + min(steps), floor)
        stop = min(side.stop + max(steps), ceiling)

        pixels.append(slice(start, stop))
        tiles.append(slice(first, last))
        own_cuts = (side.start, *cuts[first + 1 : last], side.stop)
        local.append(tuple(at - start for at in own_cuts))
    return Block(tuple(pixels), tuple(tiles), tuple(local))


def tile_along(cuts: Sequence[int], length: int) -> np.ndarray:
    """Return the tile of each position on an axis. A halo belongs to the tile beside it."""
    return np.searchsorted(cuts[1:-1], np.arange(length), side="right")


def fold_pairs(counts: AnyArray, xp: ModuleType = np) -> AnyArray:
    """Turn (..., 5, levels) plain counts into the (..., 3, levels) table of `pair_counts`.

    The rows are the histograms of the pixels, of each pair's lower and higher level, and,
    over the last two, of their sum.
    """
    pixels = counts[..., 0, :]
    lower = counts[..., 1, :]
    higher = counts[..., 2, :]

    # A pair with an even sum has its midpoint on a level, and one with an odd sum between two.
    sums = xp.reshape(counts[..., 3:, :], (*counts.shape[:-2], -1))
    even = sums[..., ::2]
    odd = sums[..., 1::2]
    odd_below = xp.concat([xp.zeros_like(odd[..., :1]), odd[..., :-1]], axis=-1)

    boundary_steps = lower - higher
    contrast_bends = second_difference(lower, higher, even, odd, odd_below)
    return xp.stack([pixels, boundary_steps, contrast_bends], axis=-2)


def second_difference(
    lower: Count, higher: Count, whole: Count, half_above: Count, half_below: Count
) -> Count:
    """Return the second difference of the summed contrast at a level.

    It is made of the pairs that end there, and those whose midpoint is within half a level.
    """
    return lower + higher - 2 * whole - half_above - half_below
