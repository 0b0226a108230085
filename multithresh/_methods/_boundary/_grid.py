"""The sizes of everything, for frames that are reduced by one scale."""

from __future__ import annotations

import math
from typing import NamedTuple

from ...backends._kernels._edges import EdgeRule
from ._field import Sizes, along, shrunk_shape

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

    def reduced_halo(self, reach: Sizes) -> Sizes:
        """Return the reduced pixels that heights need, if they are wanted so far from the core."""
        halo = []
        for factor, width, more in zip(self.factors, self.window, reach, strict=True):
            needed = width + more  # the opening looks a window less one, and smoothing one
            if factor > 1:
                needed += 2  # the core ends inside a block, and is interpolated from the next
            halo.append(needed if width > 1 else 0)
        return tuple(halo)

    def halo(self, reach: Sizes) -> Sizes:
        """Return the same in the image's own pixels."""
        return tuple(f * n for f, n in zip(self.factors, self.reduced_halo(reach), strict=True))
