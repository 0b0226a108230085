"""What the caller must be told of an image, so that no answer is nonsense in silence."""

from collections.abc import Callable, Mapping
from functools import partial

import numpy as np

from ..._base.arrays import Array, to_host
from ..._base.levels import Levels, empty_bounds
from ..._base.messages import Argument, NothingToCountError, warn, worded
from ..._dispatch.frames import Frames, Patch, Work
from .method import Source
from .partition import are_plainly_apart, best_split
from .table import Table, outlier_count

_NOTHING_COUNTS = (
    "no countable pixel: all are NaN, infinite or hidden by the mask "
    "(which counts where it is True)"
)
_ONLY_NOISE = "nothing stands out from the noise, as in an empty well, so only noise is split."
_REMARKS = {
    "crowded": "one extreme value has squeezed all the others into a few bins. If it stands for "
    "missing data, leave it out",
    "swamped": "a few extreme pixels have squeezed all the others into a few bins. If they are "
    "outliers, leave them out",
    "lone": "the threshold sets one single value apart from all the others. If that is padding, "
    "a rim, a hot pixel or missing data, leave it out",
    "far": "the threshold sets apart only a handful of far outliers. If they are not what you look "
    "for, leave them out",
    "pulled": "a few far outliers have pulled the threshold away from where the other pixels put "
    "it. If they are hot pixels or missing data, leave them out",
}


class NoiseWarning(UserWarning):
    """A threshold has only split the noise."""


class Remarks:
    """Collects the frames that each remark is about, from any thread, and then makes them."""

    def __init__(self, source: Source) -> None:
        self.source = source
        self.frames: dict[str, set[int]] = {}
        self.failed: dict[str, set[int]] = {}  # by the method's name
        self.stretched: set[int] = set()  # frames whose bins a few outliers may have made coarse
        self._crowds: dict[int, tuple[int, int]] = {}  # the levels that most pixels are swamped in

    def of_table(self, table: Table, first: int) -> None:
        """Look for frames, numbered from `first`, with no pixels or with squeezed ones."""
        if table.rows.may_hold(table.empty):
            self.note("empty", table.rows.which(table.empty), first)
        if table.levels.exact:
            return
        self.note("crowded", crowded(table), first)
        self.stretched.update(first + row for row in stretched(table))
        crowds = swamped(table)
        self.note("swamped", list(crowds), first)
        self._crowds |= {first + row: ends for row, ends in crowds.items()}

    def of_split(self, table: Table, level: Array, first: int, classes: int = 2) -> None:
        """Look for a split that sets apart one value from many, or only a few far pixels."""
        lone, far = lone_and_far(table, level, classes)
        self.note("lone", lone, first)
        self.note("far", far, first)

    def of_bounds(self, bounds: np.ndarray) -> np.ndarray:
        """Note the frames whose bounds are crossed, and return which those are."""
        is_empty = bounds[:, 0] > bounds[:, 1]
        self.note("empty", np.flatnonzero(is_empty).tolist(), 0)
        return is_empty

    def note(self, kind: str, rows: list[int], first: int) -> None:
        """Remember rows of a table whose first row is frame `first`."""
        if rows:
            self.frames.setdefault(kind, set()).update(first + row for row in rows)

    def make(self, levels: Levels | None = None) -> None:
        """Warn of all that was found, or refuse an image with nothing to count."""
        if not (self.frames or self.failed):
            return
        name = self.source.name
        empty = self.frames.get("empty")
        if empty:
            if len(empty) == len(self.source):
                raise NothingToCountError(f"image has {_NOTHING_COUNTS}")
            warn(f"{name(empty)} has {_NOTHING_COUNTS}. It gets no foreground.")
        told: set[int] = set()  # these remarks share their cause, so a frame gets only the first
        for kind, remark in _REMARKS.items():
            frames = self.frames.get(kind, set()) - told
            if frames and kind in ("crowded", "swamped"):
                if levels is None or not isinstance(self.source, Frames):
                    continue
                crowds = self._crowds if kind == "swamped" else {}
                frames = squeezed(self.source, levels, frames, crowds)
            if frames:
                warn(worded(f"in {name(frames)} {remark} with ", Argument("mask="), "."))
                told |= frames
        noisy = self.frames.get("noise")
        if noisy:
            warn(f"in {name(noisy)} {_ONLY_NOISE}", NoiseWarning)
        for method, failed in self.failed.items():
            warn(f"method {method!r} fails on {name(failed)}, so Otsu's threshold is used")


# Tests for the frames whose table or split a few far pixels have spoilt. Each lists the rows.


_MANY = 16  # values in a class
_STRAYS = 10  # a class is all but one value if under one in so many of its pixels have another
_BESIDE_PADDING = 1000  # the next level has so many times fewer pixels, unless noise was clipped
_CROWDED = 512  # the rest is squeezed if it spans less than this part of the levels
# A handful is 50 pixels, or more in a very large image, but never much of a small one.
_HANDFUL = 50
_LEAST_PIXELS_FOR_EACH = 200
_MOST_PIXELS_FOR_EACH = 20_000
_STRETCHED = 64  # with under this part of the levels, the rest is worth counting again
_FEW_BINS = 256.0  # the rest is squeezed if its values fill no more


def crowded(table: Table) -> list[int]:
    """Find where all values but the two outermost lie in a few bins."""
    rows = table.rows
    inner = (table.counts > 0) & (table.index > table.first) & (table.index < table.last)
    return _narrow(table, (rows.last(inner) - rows.first(inner)) * rows.integer(rows.any(inner)))


def stretched(table: Table) -> list[int]:
    """Find where a few outliers may have made the bins coarse."""
    low, high = table.inner_ends(outlier_count(table.rows.xp, table.total))
    # One bin for all the rest, and one for an outlier, look like a lattice and may be none.
    is_one_bin = (high == low) & ~table.rows.column(table.levels.exact_frames)
    is_binned = ~table.stepped | is_one_bin
    return table.rows.which((_STRETCHED * (high - low) < table.last - table.first) & is_binned)


def swamped(table: Table) -> dict[int, tuple[int, int]]:
    """Find where all but a handful of pixels lie in a few bins, and the ends of those."""
    low, high = table.inner_ends(_handful(table))
    found = _narrow(table, high - low)
    if not found:
        return {}
    lows = table.on_host(low)
    highs = table.on_host(high)
    return {row: (lows[row], highs[row]) for row in found}


def lone_and_far(table: Table, level: Array, classes: int) -> tuple[list[int], list[int]]:
    """Find the splits that set apart one value from many, and only a few far pixels."""
    rows = table.rows
    counts = table.counts
    total = table.total
    low = rows.count_at(table.below, level)
    most = total // _LEAST_PIXELS_FOR_EACH
    high = total - low
    lone = []
    far = []
    at_first = rows.count_at(counts, table.first)
    at_last = rows.count_at(counts, table.last)
    is_flat_below = low - at_first <= low // _STRAYS
    is_flat_above = high - at_last <= high // _STRAYS
    if rows.may_hold(is_flat_below) or rows.may_hold(is_flat_above):
        is_lone = ((low == at_first) & (low <= high)) | ((high == at_last) & (high <= low))
        has_many = table.distinct > _MANY * (classes - 1)
        is_wide_below = is_flat_below & (low > high) & has_many
        is_wide_above = is_flat_above & (high > low) & has_many
        if rows.may_hold(is_wide_below | is_wide_above):
            is_lone = is_lone | _hides_a_picture(table, level, is_wide_below, is_wide_above)
        lone = rows.which(is_lone & has_many)
    if rows.may_hold(low <= most) or rows.may_hold(high <= most):
        far = rows.which(_parts_outliers(table, level, low, high))
    return lone, far


def _hides_a_picture(table: Table, level: Array, is_below: Array, is_above: Array) -> Array:
    """Test for two clear classes inside wide padding, which a split has left mostly together."""
    rows = table.rows
    end = rows.pick(is_below, table.first, table.last)
    is_padding = (is_below | is_above) & (table.index == end)
    rest = table.like(table.counts * rows.integer(~is_padding))
    own_split = best_split(rest)
    low = rows.count_at(rest.below, level)
    own_low = rows.count_at(rest.below, own_split)
    high = rest.total - low
    own_high = rest.total - own_low
    is_missed = (is_below & (2 * low < own_low)) | (is_above & (2 * high < own_high))
    inwards = rows.clip(rows.pick(is_below, end + 1, end - 1), table.first, table.last)
    beside = rows.count_at(table.counts, inwards)
    is_painted = beside <= (table.total - rest.total) // _BESIDE_PADDING
    return is_painted & is_missed & are_plainly_apart(rest, own_split)


def pulled(table: Table, level: Array, decide: Callable[[Table], Array]) -> list[int]:
    """Find the splits that `decide` would put quite elsewhere, were there no outliers."""
    rows = table.rows
    xp = table.rows.xp
    if table.counts.shape[-1] <= _FEW_BINS:
        return []
    low, high = table.scale_ends()
    if not rows.which(high - low < table.last - table.first):
        return []
    is_inner = (table.index >= low) & (table.index <= high)
    plain_level = decide(table.like(table.counts * rows.integer(is_inner)))
    below = rows.at(table.below, level)
    plain_below = rows.at(table.below, plain_level)
    smaller, plain_smaller = (xp.minimum(n, table.total - n) for n in (below, plain_below))
    has_moved = 2 * xp.abs(below - plain_below) > xp.maximum(smaller, plain_smaller)
    # A split out in the gap takes the far pixels for the objects, which they may well be.
    is_near = (level > low - (high - low)) & (level < high + (high - low))
    return rows.which(has_moved & is_near)


def squeezed(
    frames: Frames, levels: Levels, suspects: set[int], crowds: Mapping[int, tuple[int, int]]
) -> set[int]:
    """Return the frames that have several values, close together, in a crowd or between their ends.

    A table cannot tell those from a clean image of two or three values.
    """
    group = slice(min(suspects), max(suspects) + 1)
    own = levels[group]
    with np.errstate(all="ignore"):
        above = own.bottom.copy()
        if own.top.dtype.kind == "f":
            up_to = np.nextafter(own.top, -np.inf)
        else:
            up_to = own.top - 1
        for frame in suspects & crowds.keys():
            low, high = crowds[frame]
            edges = levels[frame : frame + 1].upper(np.array([[max(low - 1, 0), high]]))[0]
            up_to[frame - group.start] = edges[1]
            if low > 0:
                above[frame - group.start] = edges[0]
        work = Work(partial(_bounds_between, above, up_to))
        least, greatest = np.array(frames[group].reduce(work, _widest)).T
        width = np.ldexp(_FEW_BINS, own.exponent)
        is_squeezed = (least < greatest) & ((greatest - least).astype(np.longdouble) < width)
    return {frame for frame in suspects if is_squeezed[frame - group.start]}


def _narrow(table: Table, span: Array) -> list[int]:
    return table.rows.which((_CROWDED * span < table.last - table.first) & ~table.stepped)


def _handful(table: Table) -> Array:
    xp = table.rows.xp
    total = table.total
    generous = xp.maximum(total // _MOST_PIXELS_FOR_EACH, _HANDFUL)
    return xp.minimum(generous, total // _LEAST_PIXELS_FOR_EACH)


def _parts_outliers(table: Table, level: Array, low: Array, high: Array) -> Array:
    """Test for a split whose smaller class is a handful of pixels that double the range."""
    rows = table.rows
    xp = table.rows.xp
    handful = _handful(table)
    smaller = xp.minimum(low, high)
    bottom, top = table.inner_ends(handful)
    distance = xp.where(low <= high, bottom - table.first, table.last - top)
    is_far = (smaller > 0) & (smaller <= handful) & (top > bottom) & (distance > top - bottom)
    if not table.has_pairs:
        return is_far
    # Pairs tell a small object from outliers: it has less than half of their boundary.
    return is_far & (rows.at(table.boundary, level) >= table.neighbours * smaller)


def _bounds_between(above: np.ndarray, up_to: np.ndarray, patch: Patch) -> np.ndarray:
    compare = partial(patch.kernels.compare, patch.values)
    inside = compare(patch.own(above)) & ~compare(patch.own(up_to))
    inside = inside if patch.mask is None else inside & patch.mask
    bounds = to_host(patch.kernels.value_range(patch.values, inside))
    is_empty = bounds[:, :1] > bounds[:, 1:]  # whose ends may be those of a wider dtype
    return np.where(is_empty, empty_bounds(above.dtype, 1), bounds.astype(above.dtype))


def _widest(a: np.ndarray, b: np.ndarray) -> np.ndarray:
    return np.array([min(a[0], b[0]), max(a[1], b[1])])
