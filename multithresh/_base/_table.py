"""What a global method decides on: counts of pixels, on the picture's own grey steps."""

from __future__ import annotations

import copy
from collections.abc import Iterator, Sequence

import numpy as np

from ._arrays import Array
from ._lattice import Lattice, find_lattice
from ._levels import Levels
from ._rows import ONE_ROW, Rows


class Table:
    """The histograms of some frames or tiles, in whichever library and device holds them.

    Attributes
    ----------
    rows : Rows
        The arithmetic on these arrays, with their namespace as ``rows.xp``.
    counts, below : array
        The pixels at each level, and up to it.
    boundary, contrast : array
        If pairs of neighbours were counted: how many each level separates, and their mean
        distance from it, taken on the nearer side.
    neighbours : int
        How many pairs each pixel begins.
    index : array
        The level of each cell.
    first, last, total, empty : column
        The lowest and highest occupied level, the pixels, and whether there were none.
        An empty row has been given one pixel, so that no method need think of it.
    """

    lattice: Lattice | None = None

    def __init__(
        self, counted: Array, levels: Levels, neighbours: int = 0, lattice_from: float = 3
    ) -> None:
        """Take a kernel's (rows, levels) histograms, or its (rows, 3, levels) table of pairs.

        A row with `lattice_from` values or more is folded onto their lattice, if it has one.
        Two values are split alike on any scale.
        """
        self.levels, self.neighbours, self.shift = levels, neighbours, 0
        if type(counted) is np.ndarray and len(counted) == 1:
            self.rows: Rows = ONE_ROW
            counts, *pairs = counted[0] if counted.ndim == 3 else (counted[0],)
        else:
            self.rows = Rows(counted)
            parts = [counted[:, k, :] for k in range(3)] if counted.ndim == 3 else [counted]
            counts, *pairs = parts
        rows, occupied = self.rows, counts > 0
        first, last = rows.first(occupied), rows.last(occupied)
        self.empty = ~rows.at(occupied, first)
        if rows.may_hold(self.empty):
            counts = counts + rows.integer(self.empty & (rows.arange(counts.shape[-1]) == 0))
            occupied, last = counts > 0, last * rows.integer(~self.empty)
        if type(counts) is np.ndarray:  # data seldom fills its table
            low, high = (first, last) if rows is ONE_ROW else (first.min(), last.max())
            used = ..., slice(low, high + 1)
            counts, occupied, pairs = counts[used], occupied[used], [p[used] for p in pairs]
            self.shift, first, last = low, first - low, last - low

        self._width = counts.shape[-1]
        if not (levels.exact and self._width <= 256) and lattice_from <= self._width:
            self.lattice = lattice = find_lattice(rows, occupied, first, last, levels, lattice_from)
            if lattice is not None:
                self._unfolded = lattice.levels(rows, counts)
                counts, *pairs = (lattice.fold(rows, cells) for cells in (counts, *pairs))
                first, last = rows.xp.zeros_like(first), rows.last(counts > 0)
        self._fill(counts, pairs, first, last)

    def _fill(self, counts: Array, pairs: Sequence[Array], first: Array, last: Array) -> None:
        rows, self.counts, self.first, self.last = self.rows, counts, first, last
        self.index, self.below = rows.arange(counts.shape[-1]), rows.running(counts)
        self.total = rows.end(self.below)
        if pairs:
            self.boundary, slope = (rows.real(rows.running(cells)) for cells in pairs)
            at_least_one = rows.xp.maximum(self.boundary, rows.constant(1.0))
            self.contrast = (rows.running(slope) - slope) / at_least_one

    def like(self, counts: Array, pairs: Sequence[Array] = (), index: Array = None) -> Table:
        """Return other counts on the same grey scale. No row is empty.

        With an `index`, the cells are only the occupied levels, padded with 0 at the last.
        """
        other = copy.copy(self)
        other.rows = rows = self.rows if counts.ndim == self.counts.ndim else Rows(counts)
        other._fill(counts, pairs, rows.first(counts > 0), rows.last(counts > 0))
        if index is not None:
            other.index, other.first, other.last = index, index[:, :1], index[:, -1:]
        return other

    def each_row(self) -> Iterator[Table]:
        """Yield a table on the host as tables of one row, on its own levels."""
        if self.rows is ONE_ROW:
            yield self
            return
        for k in range(len(self.counts)):
            row = copy.copy(self)
            row.rows, row.first, row.last = ONE_ROW, self.first[k, 0], self.last[k, 0]
            row.counts, row.below, row.total = self.counts[k], self.below[k], self.total[k, 0]
            if hasattr(self, "contrast"):
                row.contrast, row.boundary = self.contrast[k], self.boundary[k]
            yield row

    def fold(self, cells: np.ndarray) -> np.ndarray:
        """Bring (n, levels) cells of a kernel's table onto the levels of this one row."""
        cells = cells[:, self.shift : self.shift + self._width]
        return cells if self.lattice is None else self.lattice.fold(Rows(cells), cells)

    def nearest(self, level: np.ndarray) -> np.ndarray:
        """Return the level of this one row that is nearest to each of the kernel's."""
        level = level - self.shift
        return level if self.lattice is None else np.rint(level / self.pitch).astype(np.intp)

    def unfold(self, level: Array) -> Array:
        """Return the kernel's levels that split the pixels as these of the table do."""
        return (level if self.lattice is None else self.rows.at(self._unfolded, level)) + self.shift

    @property
    def stepped(self) -> Array:
        """Whether each level is one value of the picture, rather than a bin of them."""
        return self.pitch > (0 if self.levels.exact else 1)

    @property
    def pitch(self) -> Array:
        """How many of the kernel's levels make one of the table's."""
        return self.rows.real(self.first >= 0) if self.lattice is None else self.lattice.pitch

    @property
    def eight_bit(self) -> Array:
        """Whether the picture has at most 256 steps, whatever its dtype."""
        return self.stepped & (self.last - self.first <= 255)

    @property
    def unit(self) -> Array:
        """One grey level of an 8-bit picture, or else 1/255 of the range, in the table's levels."""
        return self.rows.xp.where(self.eight_bit, 1.0, self.rows.real(self.last - self.first) / 255)

    @property
    def zero(self) -> Array:
        """The level at which the value 0 lies, as a float."""
        origin = self.levels.origin.astype(np.float64)
        if self.levels.top.dtype.kind != "f":
            origin = np.ldexp(origin, -self.levels.exponent)
        start = self.rows.column(origin + self.shift)
        if self.lattice is not None:
            start = start + self.rows.real(self.lattice.first)
        return -start / self.pitch
