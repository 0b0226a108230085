"""Heights over a part of a batch, the grids that they lie on, and gathering them on the host."""

from __future__ import annotations

import functools
import math
from collections.abc import Sequence
from typing import NamedTuple, TypeAlias

import numpy as np

from ..._base import arrays, blocks
from ..._base.array_types import AnyArray, Array
from ..._base.blocks import Box, ceil_div
from ..._dispatch.frames import Patch
from ...backends._records import EdgeRule

Sizes: TypeAlias = tuple[int, ...]  # one for each axis of a batch, the frames first

# What depends only on a shape and the options is asked for many times in each call.
_remembered = functools.lru_cache(maxsize=32)


class Field(NamedTuple):
    """Heights, and where they lie. Every box here is measured from the corner of the batch."""

    values: AnyArray
    box: Box
    patch: Patch  # which has the kernels
    has_gaps: bool

    @classmethod
    def of(cls, patch: Patch, values: Array, has_gaps: bool) -> Field:
        """Return the field that has a value for each pixel of a patch, with its halo."""
        sides = zip(patch.place, patch.core, strict=True)
        corner = [place.start - core.start for place, core in sides]
        return cls(
            values,
            blocks.shift_box(blocks.whole_box(patch.shape), corner),
            patch,
            has_gaps,
        )

    def local(self, box: Box) -> Box:
        """Return where a box lies in `values`."""
        return blocks.relative_box(box, self.box)

    def over(self, box: Box) -> Array:
        """Return the values in a box."""
        return self.values[self.local(box)]

    def around(self, box: Box, margins: Sequence[int]) -> Box:
        """Return a box with margins, as far as the field goes."""
        grown = blocks.grow_box(self.local(box), margins, self.values.shape)
        return blocks.shift_box(grown, [side.start for side in self.box])

    def holding(self, values: AnyArray, box: Box | None = None) -> Field:
        """Return a field of other values that has the same gaps."""
        return Field(values, box or self.box, self.patch, self.has_gaps)

    def shrink(self, factors: Sizes, how: str = "mean") -> Field:
        """Return one value for each block of the frame's grid that begins in this field."""
        if max(factors) == 1:
            return self
        own_blocks = blocks_in(self.box, factors)
        ends = zip(own_blocks, factors, self.box, strict=True)
        pixels = tuple(slice(block.start * factor, side.stop) for block, factor, side in ends)
        values = self.over(pixels)
        reduced = self.patch.kernels.block_reduce(values, factors, how, self.has_gaps)
        return self.holding(reduced, own_blocks)


def blocks_in(box: Box, factors: Sizes) -> Box:
    """Return the blocks whose first pixel is in a box. So each belongs to one patch's core."""
    sides = zip(box, factors, strict=True)
    return tuple(slice(ceil_div(side.start, f), ceil_div(side.stop, f)) for side, f in sides)


def blocks_over(box: Box, factors: Sizes) -> Box:
    """Return the blocks that hold any pixel of a box."""
    sides = zip(box, factors, strict=True)
    return tuple(slice(side.start // f, ceil_div(side.stop, f)) for side, f in sides)


def shrunk_shape(shape: Sizes, factors: Sizes) -> Sizes:
    """Return the number of blocks along each axis."""
    return tuple(map(ceil_div, shape, factors))


@_remembered
def along(axes: tuple[bool, ...], width: int) -> Sizes:
    """Return a width for each of some axes, and 1 for the others."""
    return tuple(width if is_chosen else 1 for is_chosen in axes)


def is_empty(box: Box) -> bool:
    """Test for a box with nothing in it."""
    return 0 in blocks.box_shape(box)


CELL = 4  # pixels along a side of a cell, unless the frame is large
LEAST_SIDE = 16  # pixels: no axis is reduced to fewer

_MOST_CELLS = 2**20  # in a frame, since their maps are held on the host
_NEAR = 7  # pixels: the box that the last step applies twice
_PRIOR = 0.01  # the weight of the last guess, which stands where no edge is in reach
_FIRST_GUESS = 3  # least contrasts: so high that a blank page has no object
_WIDE_GAIN = 1.5  # edges lie part of the way up an object, so this fills it
_NEAR_GAIN = 0.8  # and this puts the outline a little below the edges at hand


class Grid(NamedTuple):
    """The sizes of everything along each axis of a batch of one frame, at one scale."""

    factors: Sizes  # the image's pixels in a reduced one
    shape: Sizes  # of the reduced frame
    window: Sizes  # in reduced pixels
    cell: Sizes  # likewise

    @classmethod
    @_remembered
    def of(cls, frame: Sizes, window: Sizes, scale: int) -> Grid:
        """Return the grid of a frame of that shape. An axis with a window of 1 is left alone."""
        axes = tuple(width > 1 for width in window)
        whole = (1, *frame)
        sides = zip(along(axes, scale), whole, strict=True)
        factors = tuple(max(min(factor, length // LEAST_SIDE), 1) for factor, length in sides)
        shape = shrunk_shape(whole, factors)

        # Cells grow until a frame has few enough, or one cell covers it.
        cell = CELL
        while math.prod(shrunk_shape(shape, along(axes, cell))) > _MOST_CELLS:
            if all(cell >= length for length, is_long in zip(shape, axes, strict=True) if is_long):
                break
            cell *= 2
        return cls(factors, shape, window, along(axes, cell))

    @property
    @_remembered
    def axes(self) -> tuple[bool, ...]:
        """Along which axes pixels are neighbours."""
        return tuple(width > 1 for width in self.window)

    @property
    @_remembered
    def rule(self) -> EdgeRule:
        """How edges give a level."""
        near = along(self.axes, _NEAR)
        return EdgeRule(self.window, near, _WIDE_GAIN, _NEAR_GAIN, _PRIOR, _FIRST_GUESS)

    @_remembered
    def in_cells(self, windows: float, least: int = 1) -> Sizes:
        """Return the odd number of cells that is nearest to so many windows."""
        counts = []
        for width, cell in zip(self.window, self.cell, strict=True):
            nearest_odd = int(windows * width / cell / 2) * 2 + 1
            counts.append(max(nearest_odd, least) if width > 1 else 1)
        return tuple(counts)

    @property
    @_remembered
    def reach(self) -> Sizes:
        """How far from a patch's core its top-hat is needed: to the edges, and across them."""
        return tuple(reach + 1 if reach else 0 for reach in self.rule.reach)

    @property
    @_remembered
    def reduced_halo(self) -> Sizes:
        """The reduced pixels that a patch needs around its core."""
        halo = []
        sides = zip(self.factors, self.window, self.reach, self.cell, strict=True)
        for factor, width, reach, cell in sides:
            needed = max(width + reach, cell)  # the opening and the smoothing look a window far
            if factor > 1:
                needed += 2  # the core ends inside a block, and is interpolated from the next
            halo.append(needed if width > 1 else 0)
        return tuple(halo)

    @property
    @_remembered
    def halo(self) -> Sizes:
        """The pixels of the image itself that a patch needs around its core."""
        return tuple(f * n for f, n in zip(self.factors, self.reduced_halo, strict=True))


class Gathered(NamedTuple):
    """What a pass brings to the host of one frame: some sums, and pieces of small maps."""

    sums: np.ndarray
    pieces: list[tuple[Box, np.ndarray]]  # each is its box in the frame, and the maps' values there


def split_by_frame(sums: np.ndarray, maps: Sequence[Field], box: Box) -> list[Gathered]:
    """Split a patch's sums, and a box of its maps, among its frames."""
    if not maps or is_empty(box):
        return [Gathered(own, []) for own in sums]
    xp = maps[0].patch.xp
    values = arrays.to_host(xp.stack([field.over(box) for field in maps], axis=1))
    return [Gathered(own, [(box[1:], piece)]) for own, piece in zip(sums, values, strict=True)]


def join_gathered(a: Gathered, b: Gathered) -> Gathered:
    """Put together what two patches found of one frame."""
    return Gathered(a.sums + b.sums, a.pieces + b.pieces)


def assemble_maps(frames: Sequence[Gathered], count: int, shape: Sizes) -> np.ndarray:
    """Put the pieces of some frames together into (count, frames, *shape) maps."""
    maps = np.empty((count, len(frames), *shape), np.int16)
    for frame, found in enumerate(frames):
        for box, piece in found.pieces:
            maps[:, frame][:, *box] = piece
    return maps
