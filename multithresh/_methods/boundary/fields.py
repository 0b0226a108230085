"""The sizes of everything, for frames that are reduced by one scale."""

from __future__ import annotations

import math
from typing import NamedTuple

from ...backends._records_edges_part import EdgeRule
from .fields_field_part import Sizes, along, shrunk_shape

CELL = 4  # pixels along a side of a cell, unless the frame is large
LEAST_SIDE = 16  # pixels: no axis is reduced to fewer

_MOST_CELLS = 2**20  # in a frame, since their maps are held on the host
_NEAR = 7  # pixels: the box that the last step applies twice
_PRIOR = 0.01  # the weight of the last guess, which stands where no edge is in reach
_FIRST_GUESS = 3  # least contrasts: so high that a blank page has no object
_WIDE_GAIN = 1.5  # edges lie part of the way up an object, so this fills it
_NEAR_GAIN = 0.8  # and this puts the outline a little below the edges at hand


class Grid(NamedTuple):
    """Sizes along each axis of a batch of one frame."""

    factors: Sizes  # the image's pixels in a reduced one
    shape: Sizes  # of the reduced frame
    window: Sizes  # in reduced pixels
    cell: Sizes  # likewise

    @classmethod
    def of(cls, frame: Sizes, window: Sizes, scale: int) -> Grid:
        """Return the grid of a frame of that shape. An axis with a window of 1 is left alone."""
        axes, whole = [width > 1 for width in window], (1, *frame)
        sides = zip(along(axes, scale), whole, strict=True)
        factors = tuple(max(min(factor, length // LEAST_SIDE), 1) for factor, length in sides)
        shape, cell = shrunk_shape(whole, factors), CELL
        while math.prod(shrunk_shape(shape, along(axes, cell))) > _MOST_CELLS:
            if all(cell >= length for length, is_long in zip(shape, axes, strict=True) if is_long):
                break
            cell *= 2
        return cls(factors, shape, window, along(axes, cell))

    @property
    def axes(self) -> tuple[bool, ...]:
        """Along which axes pixels are neighbours."""
        return tuple(width > 1 for width in self.window)

    @property
    def rule(self) -> EdgeRule:
        """How edges give a level."""
        near = along(self.axes, _NEAR)
        return EdgeRule(self.window, near, _WIDE_GAIN, _NEAR_GAIN, _PRIOR, _FIRST_GUESS)

    def in_cells(self, windows: float, least: int = 1) -> Sizes:
        """Return the odd number of cells that is nearest to so many windows."""
        sides = zip(self.window, self.cell, strict=True)
        return tuple(max(int(windows * w / c / 2) * 2 + 1, least) if w > 1 else 1 for w, c in sides)

    @property
    def reach(self) -> Sizes:
        """How far from a patch's core its top-hat is needed: to the edges, and across them."""
        return tuple(reach + 1 if reach else 0 for reach in self.rule.reach)

    @property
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
    def halo(self) -> Sizes:
        """The same in the image's own pixels."""
        return tuple(f * n for f, n in zip(self.factors, self.reduced_halo, strict=True))
