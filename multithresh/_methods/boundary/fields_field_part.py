"""Heights over a part of a batch, on the grid of its pixels or on a coarser one."""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple, TypeAlias

from ..._base import blocks as blocks_module
from ..._base.arrays_arrays_part import Array
from ..._base.blocks import Box
from ..._dispatch.frames import Patch

Sizes: TypeAlias = tuple[int, ...]  # one for each axis of a batch, the frames first


class Field(NamedTuple):
    """Heights, and where they lie. Every box here is measured from the corner of the batch."""

    values: Array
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
            blocks_module.moved(blocks_module.whole_box(patch.shape), corner),
            patch,
            has_gaps,
        )

    def local(self, box: Box) -> Box:
        """Return where a box lies in `values`."""
        return blocks_module.within(box, self.box)

    def over(self, box: Box) -> Array:
        """Return the values in a box."""
        return self.values[self.local(box)]

    def around(self, box: Box, margins: Sequence[int]) -> Box:
        """Return a box with margins, as far as the field goes."""
        grown = blocks_module.grown(self.local(box), margins, self.values.shape)
        return blocks_module.moved(grown, [side.start for side in self.box])

    def holding(self, values: Array, box: Box | None = None) -> Field:
        """Return other values that have the same gaps."""
        return Field(values, box or self.box, self.patch, self.has_gaps)

    def shrunk(self, factors: Sizes, how: str = "mean") -> Field:
        """Return one value for each block of the frame's grid that begins in this field."""
        if max(factors) == 1:
            return self
        blocks = blocks_in(self.box, factors)
        ends = zip(blocks, factors, self.box, strict=True)
        values = self.over(tuple(slice(block.start * f, side.stop) for block, f, side in ends))
        reduced = self.patch.kernels.block_reduce(values, factors, how, self.has_gaps)
        return self.holding(reduced, blocks)


def blocks_in(box: Box, factors: Sizes) -> Box:
    """Return the blocks whose first pixel is in a box. So each belongs to one patch's core."""
    sides = zip(box, factors, strict=True)
    return tuple(slice(-(-side.start // f), -(-side.stop // f)) for side, f in sides)


def blocks_over(box: Box, factors: Sizes) -> Box:
    """Return the blocks that hold any pixel of a box."""
    sides = zip(box, factors, strict=True)
    return tuple(slice(side.start // f, -(-side.stop // f)) for side, f in sides)


def shrunk_shape(shape: Sizes, factors: Sizes) -> Sizes:
    """Return the number of blocks along each axis."""
    return blocks_module.box_shape(blocks_in(blocks_module.whole_box(shape), factors))


def along(axes: Sequence[bool], width: int) -> Sizes:
    """Return a width for each of some axes, and 1 for the others."""
    return tuple(width if is_chosen else 1 for is_chosen in axes)


def is_empty(box: Box) -> bool:
    """Test for a box with nothing in it."""
    return 0 in blocks_module.box_shape(box)
