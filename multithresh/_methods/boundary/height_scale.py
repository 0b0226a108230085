"""Each frame as heights: small integers in which a picture is the same in every dtype."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from ..._base import arrays, blocks
from ..._base.array_types import Array, Column
from ..._base.blocks import Box
from ..._base.levels import Levels
from ..._base.per_frame import Math, as_operand
from ..._dispatch.frames import Frames, Patch
from ...backends._records import GAP, TOP
from ..common.frame_warnings import FrameWarnings
from ..common.table import HEADROOM, LevelTable
from .fields import Field, Sizes

RIPPLE = 4.5  # steps: JPEG leaves about this much in what is flat
COARSEST_BLOCK = 12  # grey levels: the most by which JPEG parts the flat blocks of blank paper

_BULK_ENDS = 100  # one pixel in so many, at each end, is outside the bulk
_PAPER = 1 / 3  # of white: a blank frame that is lighter is a page, and a darker one a well
_SAFE_STEPS = 1e-30, 1e30  # between these, heights neither overflow nor vanish in float32


@dataclass(frozen=True)
class Heights:
    """How each frame's values map to heights, as ``(x - origin) / step``.

    Attributes
    ----------
    origin, end, step : ndarray
        The values at the heights 0 and `span`, and of one height, in the image's units.
    snap : ndarray
        Heights are rounded to a multiple of this, which is the step of any lattice.
    span, inner_span : ndarray
        The greatest height, and the range without far outliers.
    unit, grey_level : ndarray
        The least difference between heights or 0, and one grey level of 8 bits.
    clipped : ndarray
        The (frames, 2) heights that the survey clips to, so that hot pixels and debris get no more
        say than objects. They hold while bright is high.
    median, white : ndarray
        The median value without any padding, and a guess at the value of white.
    bilevel_split : ndarray
        The value between the two that a bilevel frame has, or NaN for any other frame.
    padding_side, padding_limit, padding_share : ndarray
        As in `Padding`, with the limit in the image's units.
    """

    origin: np.ndarray
    end: np.ndarray
    step: np.ndarray
    snap: np.ndarray
    span: np.ndarray
    inner_span: np.ndarray
    unit: np.ndarray
    grey_level: np.ndarray
    clipped: np.ndarray
    median: np.ndarray
    white: np.ndarray
    bilevel_split: np.ndarray
    padding_side: np.ndarray
    padding_limit: np.ndarray
    padding_share: np.ndarray

    @property
    def is_light(self) -> np.ndarray:
        """Whether most of each frame is as light as paper."""
        return self.median > _PAPER * self.white

    def turn(self, is_bright: np.ndarray) -> Heights:
        """Return heights in which the objects are high, given these, in which bright is."""
        return replace(
            self,
            origin=np.where(is_bright, self.origin, self.end),
            end=np.where(is_bright, self.end, self.origin),
            step=np.where(is_bright, self.step, -self.step),
        )

    def value_at(self, height: np.ndarray) -> np.ndarray:
        """Return the value at a height of each frame."""
        return self.origin + height * self.step

    def suit_float32(self, patch: Patch) -> bool:
        """Test whether float32 is enough to go between a patch's values and its heights."""
        least, most = _SAFE_STEPS
        is_safe = (least < abs(self.step)) & (abs(self.step) < most)
        return np.can_cast(arrays.host_dtype(patch.values), np.float32) and bool(is_safe.all())

    def with_fringe(self, halo: Sizes) -> Sizes:
        """Return the halo that `of` needs, if heights are wanted so far from the core."""
        more = FRINGE if self.padding_side.any() else 0
        return halo[0], *(margin + more for margin in halo[1:])

    def of(self, patch: Patch, is_clipped: bool = False) -> Field:
        """Return a patch's pixels as heights. These must be the heights of its own frames."""
        valid = patch.find_valid()
        values, origin, per_snap = self._scaled(patch)
        least, most = self.clipped.T if is_clipped else (np.zeros_like(self.span), self.span)
        numbers = origin, per_snap, self.snap, least, most
        heights = patch.each(_height, values, *numbers, dtype=np.int16)
        if self.padding_side.any():
            is_clear = self.padding(patch, FRINGE, blocks.whole_box(patch.shape)) == 0
            valid = is_clear if valid is None else valid & is_clear
        if valid is not None:
            heights = patch.each(_with_gaps, heights, valid, dtype=np.int16)
        return Field.of(patch, heights, valid is not None)

    def padding(self, patch: Patch, fringe: int, box: Box) -> Array:
        """Return 1 where a box of a patch is padding, or so near to it, and 0 elsewhere."""
        values, origin, per_snap = self._scaled(patch)
        limit = (self.padding_limit / 2 - self.origin / 2) / (self.step * self.snap / 2)
        numbers = origin, per_snap, limit, self.padding_side * np.sign(self.step)
        flags = patch.each(_is_beyond, values, *numbers, dtype=np.int16)
        valid = patch.find_valid()
        if valid is not None:
            flags = patch.each(_with_gaps, flags, valid, dtype=np.int16)
        size = 1, *[2 * fringe + 1] * (len(patch.shape) - 1)
        return patch.xp.maximum(patch.kernels.window_extreme(flags, size, True, box), 0)

    def _scaled(self, patch: Patch) -> tuple[Array, np.ndarray, np.ndarray]:
        """Return values that float32 can hold, their origin, and the snaps in their unit."""
        step = self.step * self.snap
        if self.suit_float32(patch):
            return patch.values, self.origin, 1 / step
        values = patch.real(patch.values)  # halved, so that no difference overflows
        values = (values / 2 - as_operand(self.origin / 2, values)) / as_operand(step / 2, values)
        return values, np.zeros_like(step), np.ones_like(step)


def _is_beyond(
    xp: Math, value: Array, origin: Array, per_snap: Array, limit: Array, side: Array
) -> Array:
    """Test whether a value lies beyond a limit, on one side."""
    return ((value - origin) * per_snap - limit) * side > 0


def _height(
    xp: Math, value: Array, origin: Array, per_snap: Array, snap: Array, least: Array, most: Array
) -> Array:
    """Return a value's height, rounded to its lattice and clipped."""
    height = xp.round((value - origin) * per_snap) * snap
    return xp.where(height > least, xp.where(height < most, height, most), least)  # NaN is least


def _with_gaps(xp: Math, height: Array, valid: Array) -> Array:
    """Put a gap wherever a pixel does not count."""
    return xp.where(valid > 0, height, GAP)


class _Spread(NamedTuple):
    """What each frame's histogram shows. Places are in steps from its least value."""

    pitch: np.ndarray  # the levels in a step
    distinct: np.ndarray
    black: np.ndarray  # the ends without far outliers
    white: np.ndarray
    last: np.ndarray
    bulk_low: np.ndarray
    bulk_high: np.ndarray
    median: np.ndarray
    padding_limit: np.ndarray
    padding_side: np.ndarray
    padding_share: np.ndarray


def measure_heights(
    frames: Frames, finds_padding: bool, levels: Levels, warnings: FrameWarnings
) -> Heights:
    """Return heights in which bright is high, for frames whose `levels` span their values."""
    spread = _measure_spread(frames, finds_padding, levels, warnings)
    low = levels.bottom.astype(float)
    high = levels.top.astype(float)
    half = high / 2 - low / 2
    width = np.ldexp(1.0, levels.exponent)
    has_lattice = spread.pitch > 1
    # On a lattice, the true ends know the step better than their bins do.
    lattice_steps = np.maximum(np.rint(half / (spread.pitch * width) * 2), 1)
    step = np.where(has_lattice, half / lattice_steps * 2, width)
    steps = np.where(has_lattice, lattice_steps, half / step * 2)
    is_whole = frames.dtype.kind != "f" and frames.dtype_name != "bool"
    unit = np.where(has_lattice, 1.0, 1 / step if is_whole else 0.0)

    # The scale of grey is that of the pixels without their far outliers.
    below = spread.black
    above = spread.last - spread.white
    inner_steps = steps - below - above
    brightest = np.maximum(-(low + below * step), high - above * step) / step
    full_scale = np.maximum(inner_steps, brightest)
    grey_level = np.where((unit == 1) & (steps < 255.5), 1.0, full_scale / 255)

    # What is left after those are cut down to the headroom is spread over the heights.
    headroom = HEADROOM * (spread.white - spread.black)
    cut_below = np.maximum(below - headroom, 0)
    cut_above = np.maximum(above - headroom, 0)
    kept = steps - cut_below - cut_above
    gain = np.exp2(np.floor(np.log2(TOP / np.where(kept > 0, kept, 1))))  # heights in a step
    gain = np.minimum(gain, np.maximum(step / np.finfo(float).tiny, 1))

    # The survey clips to the bulk of the pixels, and half as much again on each side.
    bulk = spread.bulk_high - spread.bulk_low
    margin = np.where(bulk > 0, bulk / 2, np.inf)
    clipped = np.stack([spread.bulk_low - margin, spread.bulk_high + margin]) - cut_below
    inner_high = np.where(above > 0, high - (above + 1) * step, high)  # or up to a bin less
    is_bilevel = (spread.distinct == 2) & ~_is_ripple(low, high, is_whole)
    return Heights(
        origin=low + cut_below * step,
        end=high - cut_above * step,
        step=step / gain,
        snap=np.where(has_lattice, gain, 1.0),
        span=np.rint(kept * gain),
        inner_span=inner_steps * gain,
        unit=unit * gain,
        grey_level=grey_level * gain,
        clipped=np.rint(clipped.clip(0, kept) * gain).T,
        median=low + spread.median * step,
        white=_guess_white(frames, inner_high),
        bilevel_split=np.where(is_bilevel, low / 2 + high / 2, np.nan),
        padding_side=spread.padding_side,
        padding_limit=low + spread.padding_limit * step,
        padding_share=spread.padding_share,
    )


def _measure_spread(
    frames: Frames, finds_padding: bool, levels: Levels, warnings: FrameWarnings
) -> _Spread:
    """Count the frames, and read what their histograms show."""

    def visit(group: slice, counts: np.ndarray) -> np.ndarray:
        table = LevelTable(counts, levels[group], first_frame=group.start, lattice_from=2)
        warnings.check_table(table)
        if finds_padding:
            padding = find_padding(table)
        else:
            none = 0 * table.total
            padding = Padding(none, none, none)

        rest = leave_out_padding(padding, table)
        black, white = table.scale_ends()
        bulk_low, bulk_high = rest.inner_ends(rest.total // _BULK_ENDS)
        median, _ = rest.inner_ends(rest.total // 2)
        spread = _Spread(
            pitch=table.pitch,
            distinct=table.distinct,
            black=black - table.first,
            white=white - table.first,
            last=table.last - table.first,
            bulk_low=bulk_low - table.first,
            bulk_high=bulk_high - table.first,
            median=median - table.first,
            padding_limit=padding.limit - table.first,
            padding_side=padding.side,
            padding_share=padding.share,
        )
        return np.column_stack(spread)

    return _Spread(*np.concatenate(frames.each_table(levels, None, visit)).T)


def _guess_white(frames: Frames, high: np.ndarray) -> np.ndarray:
    """Guess the value of white. Floats and wide integers hold pictures of any depth."""
    if frames.is_small_integer and frames.dtype_name != "bool":
        return np.full_like(high, np.iinfo(frames.dtype).max)
    return np.select([high <= 1, high <= 255], [1, 255], 65535)


def _is_ripple(low: np.ndarray, high: np.ndarray, is_whole: bool) -> np.ndarray:
    """Test whether two values are so close that they are blank paper, not a bilevel picture."""
    grey_level = np.maximum(np.maximum(-low, high) / 255, 1 if is_whole else 0)
    return (low != 0) & (high - low <= COARSEST_BLOCK * grey_level)


# Padding, seams and caption bars: one value at an end of the range, far from all the others.
#
# Noise and blur lead up to a value that a camera has clipped. Nothing leads up to one that a
# program has painted, and such pixels have no say in what `auto` makes of the rest.


FRINGE = 2  # pixels around it go with it, for the sake of resampled edges and of a bar's lettering

_LEAST_SHARE = 0.002  # of the frame: a few seams
_LEAST_REST = 0.1  # of the frame
_LEAST_DISTANCE = (
    16  # levels from the rest's median: a dark background of a few counts is no padding
)
_LEAST_VALUES = 6  # in the rest, which has noise where a drawing has none
# Within a quarter of the way to that median lie at most these parts of it, and of the rest.
_NEAR_OF_PADDING = 1 / 8
_NEAR_OF_REST = 0.03


class Padding(NamedTuple):
    """Each row's padding, as columns of a table."""

    side: Column  # -1 if it is the lowest level, 1 if the highest, and 0 if there is none
    limit: Column  # the level beyond which pixels belong to it
    share: Column


def find_padding(table: LevelTable) -> Padding:
    """Find the end of each row that is padding. If both could be, the larger one is."""
    rows = table.rows
    total = table.total
    side = 0 * total
    limit = 0.0 * total
    most = 0 * total
    for outwards, end in ((-1, table.first), (1, table.last)):
        count = rows.at(table.counts, end)
        is_larger = (count > most) & (count >= _LEAST_SHARE * total)
        if not rows.may_hold(is_larger):
            continue

        # Padding lies far from the median of the rest, and hardly any pixels lie near it.
        rest = total - count
        before = count if outwards < 0 else 0
        distance = abs(rows.first(table.below > before + rest // 2) - end)
        near = rows.sum(table.counts * (4 * abs(table.index - end) < distance)) - count
        is_apart = (near < _NEAR_OF_PADDING * count) & (near < _NEAR_OF_REST * rest)
        has_rest = (rest >= _LEAST_REST * total) & (table.distinct > _LEAST_VALUES)
        is_padding = is_larger & is_apart & has_rest & (distance >= _LEAST_DISTANCE)

        side = np.where(is_padding, outwards, side)
        most = np.where(is_padding, count, most)
        limit = np.where(is_padding, end - outwards * (distance // 8 + 0.5), limit)
    return Padding(side, limit, most / total)


def leave_out_padding(padding: Padding, table: LevelTable) -> LevelTable:
    """Return the table of the pixels that are no padding."""
    if not np.any(padding.side):
        return table
    return table.like(table.counts * (padding.side * (table.index - padding.limit) <= 0))
