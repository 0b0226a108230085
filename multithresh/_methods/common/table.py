"""What a global method decides on: counts of pixels, on the picture's own grey steps.

An 8-bit picture that is stored as ``x / 255`` or ``x * 257`` fills only every 128th or 257th level.
Those levels are a *lattice*. Folded onto it, the table is that of the 8-bit picture, and so is
every method's answer.
"""

from __future__ import annotations

import copy
from collections.abc import Iterator, Sequence
from types import ModuleType
from typing import NamedTuple

import numpy as np

from ..._base.array_types import AnyArray, Array, Column
from ..._base.arrays import read_numbers
from ..._base.levels import Levels, extremes
from ..._base.per_frame import Math
from ..._base.rows import Rows, RowsFor, rows_for, select_rows

_PIXELS_PER_OUTLIER = 10_000  # so 0.01% of the pixels, at each end, must not set an image's scale
HEADROOM = 8  # times the range of the rest: an outlier that is further off may be cut down to this

_FAMILIAR_STEPS = (1 / 255, 1.0, 257.0, 256.0)  # one grey level of 8 bits, as it is commonly stored
_LEAST_VALUES = 16  # fewer values than this may lie on some unfamiliar lattice by chance
_LEAST_ROUGH_PITCH = 7  # levels: a pitch that is not whole needs room for its rounding


class LevelTable:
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
    first_frame : int
        The number of the first row's frame in its batch.
    index : array
        The level of each cell.
    first, last, total, empty : column
        The lowest and highest occupied level, the pixels, and whether there were none.
        An empty row has been given one pixel, so that no method need think of it.
    """

    lattice: Lattice | None = None

    def __init__(
        self,
        cells: Array,
        levels: Levels,
        rows_for: RowsFor = rows_for,
        first_frame: int = 0,
        neighbours: int = 0,
        lattice_from: float = 3,
    ) -> None:
        """Take a kernel's (rows, levels) histograms, or its (rows, 3, levels) table of pairs.

        A row with `lattice_from` values or more is folded onto their lattice, if it has one.
        Two values are split alike on any scale.
        """
        self.levels = levels
        self.first_frame = first_frame
        self.neighbours = neighbours
        self._rows_for = rows_for

        row = select_rows(cells)
        if cells.ndim == 2:
            counts = cells[row, :]
            pairs = []
        else:
            counts = cells[row, 0, :]
            pairs = [cells[row, 1, :], cells[row, 2, :]]
        rows = rows_for(counts)
        self.rows = rows

        # An empty row gets one pixel at level 0, so that no method need think of it.
        first, last, is_dense = rows.extent(counts)
        self.empty = rows.count_at(counts, first) == 0
        if rows.may_hold(self.empty):
            counts = counts + rows.integer(self.empty & (rows.arange(counts.shape[-1]) == 0))

        # Data seldom fills its table, so the table is cropped wherever that costs nothing.
        self.shift = 0
        used = rows.find_used(first, last)
        if used is not None:
            self.shift = used.start
            counts = counts[..., used]
            if pairs:
                pairs = [pairs[0][..., used], pairs[1][..., used]]
            first = first - self.shift
            last = last - self.shift
        self._width = counts.shape[-1]

        # A table that is not that of an 8-bit picture already may hold one on a lattice.
        is_8_bit = levels.exact and self._width <= 256
        if not is_8_bit and lattice_from <= self._width:
            is_sparse = rows.integer(is_dense) == 0
            self.lattice = find_lattice(rows, counts, first, last, is_sparse, levels, lattice_from)
        if self.lattice is not None:
            counts = self.lattice.fold(rows, counts)
            self._unfolded = self.lattice.levels(rows, counts)
            pairs = [self.lattice.fold(rows, own) for own in pairs]
            first, last, _ = rows.extent(counts)
        self._fill(counts, pairs, first, last)

    def _fill(self, counts: Array, pairs: Sequence[Array], first: Column, last: Column) -> None:
        """Set the counts, and the running sums that methods share."""
        rows = self.rows
        self.counts = counts
        self.first = first
        self.last = last
        self.index = rows.arange(counts.shape[-1])
        self.below = rows.running(counts)
        self.total = rows.end(self.below)
        if pairs:
            # The kernel gives the boundary's first differences, and the summed contrast's second.
            boundary_steps, contrast_bends = pairs
            self.boundary = rows.running(boundary_steps)
            slope = rows.running(contrast_bends)
            self.contrast = rows.each(_mean_contrast, (rows.running(slope), slope, self.boundary))

    def like(
        self, counts: Array, pairs: Sequence[Array] = (), index: Array | None = None
    ) -> LevelTable:
        """Return a table of other counts on the same grey scale, in which no row is empty.

        With an `index`, the cells are only the occupied levels, padded with 0 at the last.
        """
        other = copy.copy(self)
        other.rows = self._rows_for(counts)
        first, last, _ = other.rows.extent(counts)
        other._fill(counts, pairs, first, last)
        if index is not None:
            other.index = index
            other.first = index[:, :1]
            other.last = index[:, -1:]
        return other

    def each_row(self) -> Iterator[LevelTable]:
        """Yield a table on the host as tables of one row, on its own levels."""
        if self.counts.ndim == 1:
            yield self
            return
        for k in range(len(self.counts)):
            row = copy.copy(self)
            row.rows = self._rows_for(self.counts[k])
            row.first_frame = self.first_frame + k
            row.first = self.first[k, 0]
            row.last = self.last[k, 0]
            row.counts = self.counts[k]
            row.below = self.below[k]
            row.total = self.total[k, 0]
            if self.has_pairs:
                row.contrast = self.contrast[k]
                row.boundary = self.boundary[k]
            yield row

    def fold(self, cells: np.ndarray) -> AnyArray:
        """Bring (n, levels) cells of a kernel's table onto the levels of this table of one row."""
        cells = cells[:, self.shift : self.shift + self._width]
        if self.lattice is None:
            return cells
        return self.lattice.fold(Rows(cells), cells)

    def nearest(self, level: np.ndarray) -> np.ndarray:
        """Return the level of this table of one row that is nearest to each kernel level."""
        level = level - self.shift
        if self.lattice is None:
            return level
        return np.rint(level / self.pitch).astype(np.intp)

    def unfold(self, level: Column) -> Column:
        """Return the kernel's levels that split the pixels as these of the table do."""
        if self.lattice is None:
            return level + self.shift
        if self._unfolded.ndim == 1:  # of one frame, whose lattice the tables of its tiles share
            return self._unfolded[level] + self.shift
        return self.rows.at(self._unfolded, level) + self.shift

    def threshold(self, level: Column) -> AnyArray:
        """Return the threshold above each row's level, in the table's own library if it can be."""
        rows = self.rows
        levels = self.levels
        dtype = self.levels.top.dtype
        # Deep frames have sent their range to the host anyway.
        if not (levels.exact and dtype.itemsize <= 2) or rows.needs_thresholds_on_host:
            return self.thresholds(self.on_host(level)[:, None])[:, 0]
        if self.counts.ndim == 1 and not self.empty:
            return np.array([int(self.unfold(level)) + levels.origin.item(0)], dtype)
        # Any other threshold is made where the table is, so that JAX can trace it.
        value = self.unfold(level) + rows.integer(rows.column(levels.origin))
        _, highest = extremes(dtype)
        value = rows.xp.where(self.empty, highest, value)
        return rows.as_thresholds(rows.xp.reshape(value, (-1,)), dtype)

    def thresholds(self, level: np.ndarray) -> np.ndarray:
        """Return the thresholds above (rows, n) kernel levels. An empty row's are above all."""
        found = self.levels.upper(level)
        empty = self.rows.which(self.empty)
        if empty:
            if found.dtype.kind == "f":
                found[empty] = np.inf
            else:
                found[empty] = extremes(found.dtype)[1]
        return found

    def on_host(self, level: Array) -> np.ndarray:
        """Return a column of levels as the kernel's, in a flat NumPy array."""
        return read_numbers(self.rows.xp.reshape(self.unfold(level), (-1,)), np.intp)

    def inner_ends(self, left_out: Column) -> tuple[Column, Column]:
        """Return the lowest and highest level once so many pixels are left out at each end."""
        rows = self.rows
        return rows.first(self.below > left_out), rows.first(self.below >= self.total - left_out)

    def scale_ends(self) -> tuple[Array, Array]:
        """Return the levels that stand for 0 and 255 in a deep picture: its ends, less outliers."""
        xp = self.rows.xp
        span = self.last - self.first
        low, high = self.inner_ends(outlier_count(xp, self.total))
        has_outliers = (span > 255) & is_inflated(span, high - low)
        return xp.where(has_outliers, low, self.first), xp.where(has_outliers, high, self.last)

    @property
    def distinct(self) -> Column:
        """The number of occupied levels."""
        return self.rows.count(self.counts > 0)

    @property
    def has_pairs(self) -> bool:
        """Whether pairs of neighbours were counted."""
        return hasattr(self, "contrast")

    @property
    def stepped(self) -> Array:
        """Whether each level is one value of the picture, rather than a bin of them."""
        return self.rows.column(self.levels.exact_frames) | (self.pitch > 1)

    @property
    def step(self) -> Array:
        """The width of a level, in the image's units."""
        with np.errstate(over="ignore", under="ignore"):
            return self.pitch * self.rows.column(np.ldexp(1.0, self.levels.exponent))

    @property
    def pitch(self) -> Column:
        """How many of the kernel's levels make one of the table's."""
        if self.lattice is None:
            return self.rows.real(self.first >= 0)
        return self.lattice.pitch

    @property
    def eight_bit(self) -> Column:
        """Whether the picture has at most 256 steps, whatever its dtype."""
        return self.stepped & (self.last - self.first <= 255)

    @property
    def unit(self) -> Array:
        """One grey level of an 8-bit picture, or else 1/255 of the range, in the table's levels."""
        low, high = self.scale_ends()
        return self.rows.xp.where(self.eight_bit, 1.0, self.rows.real(high - low) / 255)

    @property
    def zero(self) -> Column:
        """The level at which the value 0 lies, as a float."""
        origin = self.levels.origin.astype(np.float64)
        if self.levels.top.dtype.kind != "f":
            origin = np.ldexp(origin, -self.levels.exponent)
        start = self.rows.column(origin + self.shift)
        if self.lattice is not None:
            start = start + self.rows.real(self.lattice.first)
        return -start / self.pitch


def _mean_contrast(xp: Math, summed: Array, slope: Array, boundary: Array) -> Array:
    """Return the mean over a boundary. Its sum is the running sum of the slope, one level back."""
    return (summed - slope) / xp.maximum(boundary, 1.0)


class Lattice(NamedTuple):
    """For each row of a table: the level of its lowest value, and the levels in a step."""

    first: Array
    pitch: Array  # 1 in a row that has no lattice
    occupied: Array  # the levels that have pixels, padded with the last
    edges: Array  # the last level of two bins for each point: about it, and half-way to the next

    def fold(self, rows: Rows, cells: Array) -> AnyArray:
        """Add up (rows, levels) cells at each point. Those between two count half for each.

        That keeps a table of pairs exact, since a pair's midpoint is a point or half-way.
        """
        xp = rows.xp
        sums = rows.differences(rows.at(rows.running(cells), self.edges))
        between = sums[..., 1::2]
        before = xp.concat([xp.zeros_like(between[..., :1]), between[..., :-1]], axis=-1)
        return sums[..., ::2] + (between + before) // 2

    def levels(self, rows: Rows, folded: Array) -> Array:
        """Return the level of each point, given their counts: that of its pixels, if it has any."""
        has_pixels = folded > 0
        rank = rows.running(rows.integer(has_pixels)) - 1  # the first point always has some
        points = rows.real(rows.arange(folded.shape[-1]))
        nearest = self.first + rows.floor(points * self.pitch + 0.5)
        return rows.xp.where(has_pixels, rows.at(self.occupied, rank), nearest)


def find_lattice(
    rows: Rows,
    counts: Array,
    first: Array,
    last: Array,
    possible: Array,
    levels: Levels,
    least_values: float,
) -> Lattice | None:
    """Return the lattice of the occupied levels of the `possible` rows, or None if none has one."""
    is_binned = rows.column(~levels.exact_frames)
    possible = possible & (is_binned | (last - first > 255))
    if not rows.may_hold(possible):
        return None

    xp = rows.xp
    size = counts.shape[-1]
    is_occupied = counts > 0
    value_count = rows.count(is_occupied)
    occupied = rows.positions(is_occupied, last, value_count)
    points = rows.real(occupied - first)
    gaps = rows.differences(points)
    span = rows.real(last - first)
    least_gap = -rows.max(xp.where(gaps > 0, -gaps, -float(size)))
    rounding = rows.real(is_binned)  # a value may lie anywhere in its bin
    possible = possible & (value_count >= least_values)

    def try_pitch(
        pitch: Array, guess: Array, steps: Array, slack: Array, is_allowed: Array
    ) -> Array:
        """Replace a pitch by that which cuts the span into so many steps, where that fits."""
        candidate = xp.maximum(span, 1.0) / xp.maximum(steps, 1.0)
        is_as_guessed = abs(span - steps * guess) <= slack
        keeps_values_apart = 2 * least_gap > candidate
        may_fit = possible & is_allowed & is_as_guessed & keeps_values_apart & (candidate >= 2)
        if not rows.is_worth_trying(may_fit):
            return pitch
        error = rows.max(abs(points - rows.round(points / candidate) * candidate))
        is_exact = (error == 0) & (candidate == rows.round(candidate))
        is_close = (error <= slack) & (candidate >= _LEAST_ROUGH_PITCH)
        return rows.pick(may_fit & (is_exact | is_close), candidate, pitch)

    # The familiar steps in levels, within what a table could show.
    with np.errstate(over="ignore", under="ignore"):
        scaled = np.ldexp(np.array(_FAMILIAR_STEPS)[:, None], -levels.exponent)
    in_levels = np.minimum(np.maximum(scaled, 0.25), 4.0 * size)
    guesses = dict(zip(_FAMILIAR_STEPS, map(rows.column, in_levels), strict=True))

    # Later candidates overrule earlier ones. The first is whole numbers, which floats often hold.
    pitch = rows.real(xp.ones_like(first))
    has_many = value_count >= _LEAST_VALUES
    pitch = try_pitch(pitch, guesses[1.0], rows.round(span / guesses[1.0]), rounding, has_many)

    # The second is the mean of the narrowest gaps, which are each one step.
    is_single = (gaps > 0) & (gaps < 1.5 * least_gap)
    single_gaps = xp.maximum(rows.sum(rows.real(is_single) * gaps), least_gap)
    typical = single_gaps / xp.maximum(rows.real(rows.count(is_single)), 1.0)
    steps = xp.maximum(rows.sum(rows.round(gaps / typical)), 1.0)
    pitch = try_pitch(pitch, span / steps, steps, xp.maximum(typical / 8, 1.0), has_many)

    # The familiar steps of an 8-bit picture are believed on the evidence of fewer values.
    may_be_8_bit = value_count <= 256
    if rows.is_worth_trying(may_be_8_bit):
        for step in reversed(_FAMILIAR_STEPS):
            if step <= 1 and levels.exact:
                continue
            steps = rows.round(span / guesses[step])
            is_allowed = steps <= 255
            if step <= 1:
                is_allowed = is_allowed & is_binned
            pitch = try_pitch(pitch, guesses[step], steps, rounding, is_allowed)
    if not rows.may_hold(pitch > 1):
        return None

    point_count = rows.most(rows.round(span / pitch), size - 1) + 1
    halves = rows.real(rows.arange(2 * point_count)) / 2 + 0.25
    edges = xp.minimum(first + rows.integer(halves * pitch), size - 1)
    return Lattice(first, pitch, occupied, edges)


def outlier_count(xp: ModuleType, pixels: Array) -> Array:
    """Return how many of the outermost pixels at each end may be outliers: at least one."""
    return xp.maximum(pixels // _PIXELS_PER_OUTLIER, 1)


def is_inflated(span: Column, inner_span: Column) -> Column:
    """Test whether outliers more than double a range. A flat rest has no range to offer."""
    return (inner_span > 0) & (span - inner_span > inner_span)
