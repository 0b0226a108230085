"""What the caller must be told of an image, so that no answer is nonsense in silence.

`FrameWarnings` collects the frames that each warning is about. The functions below it are its
tests, and each lists the rows of a table that a few far pixels have spoilt.
"""

from collections.abc import Callable, Mapping
from functools import partial

import numpy as np

from ..._base.array_types import Array
from ..._base.arrays import to_host
from ..._base.levels import Levels, empty_bounds
from ..._base.messages import Argument, NothingToCountError, compose, warn
from ..._dispatch.frames import Frames, Patch, Work
from .method import Source
from .partition import are_plainly_apart, best_split
from .table import LevelTable, outlier_count

_NOTHING_COUNTS = (
    "no countable pixel: all are NaN, infinite or hidden by the mask "
    "(which counts where it is True)"
)
_ONLY_NOISE = "nothing stands out from the noise, as in an empty well, so only noise is split."
_ABOUT_FAR_PIXELS = {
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


_MANY = 16  # values in a class
_STRAYS = 10  # a class is all but one value if under one in so many of its pixels have another
_BESIDE_PADDING = 1000  # the next level has so many times fewer pixels, unless noise was clipped
_CROWDED = 512  # the rest is squeezed if it spans less than this part of the levels
_STRETCHED = 64  # with under this part of the levels, the rest is worth counting again
_FEW_BINS = 256.0  # the rest is squeezed if its values fill no more

# A handful is 50 pixels, or more in a very large image, but never much of a small one.
_HANDFUL = 50
_LEAST_PIXELS_FOR_EACH = 200
_MOST_PIXELS_FOR_EACH = 20_000


class NoiseWarning(UserWarning):
    """A threshold has only split the noise."""


class FrameWarnings:
    """Collects the frames that each warning is about, from any thread, and issues each once."""

    def __init__(self, source: Source) -> None:
        self.source = source
        self.frames: dict[str, set[int]] = {}  # by the kind of warning
        self.failed: dict[str, set[int]] = {}  # by the name of the method
        self.stretched: set[int] = set()  # frames whose bins a few outliers may have made coarse
        self._crowds: dict[int, tuple[int, int]] = {}  # the levels that most pixels are swamped in

    def check_table(self, table: LevelTable) -> None:
        """Look for frames with no pixels, or whose pixels are squeezed into a few bins."""
        first = table.first_frame
        if table.rows.may_hold(table.empty):
            self.note("empty", table.rows.which(table.empty), first)
        if table.levels.exact:  # there are no bins to squeeze anything into
            return
        self.stretched.update(first + row for row in _find_stretched(table))
        if not table.rows.is_worth_trying(~table.stepped):
            return
        self.note("crowded", _find_crowded(table), first)
        crowds = _find_swamped(table)
        self.note("swamped", list(crowds), first)
        self._crowds |= {first + row: ends for row, ends in crowds.items()}

    def check_split(self, table: LevelTable, level: Array, classes: int = 2) -> None:
        """Look for a split that sets apart one value from many, or only a few far pixels."""
        lone, far = _find_lone_and_far(table, level, classes)
        self.note("lone", lone, table.first_frame)
        self.note("far", far, table.first_frame)

    def check_bounds(self, bounds: np.ndarray) -> np.ndarray:
        """Note the frames whose bounds are crossed as empty, and return which those are."""
        is_empty = bounds[:, 0] > bounds[:, 1]
        self.note("empty", np.flatnonzero(is_empty).tolist())
        return is_empty

    def note(self, kind: str, rows: list[int], first_frame: int = 0) -> None:
        """Remember that a kind of warning is about some rows of a table."""
        if rows:
            self.frames.setdefault(kind, set()).update(first_frame + row for row in rows)

    def issue(self, levels: Levels | None = None) -> None:
        """Warn of all that was found, or refuse an image with nothing to count."""
        if not (self.frames or self.failed):
            return
        name = self.source.name
        empty = self.frames.get("empty")
        if empty:
            if len(empty) == len(self.source):
                raise NothingToCountError(f"image has {_NOTHING_COUNTS}")
            warn(f"{name(empty)} has {_NOTHING_COUNTS}. It gets no foreground.")

        self._warn_of_far_pixels(levels)
        noisy = self.frames.get("noise")
        if noisy:
            warn(f"in {name(noisy)} {_ONLY_NOISE}", NoiseWarning)
        for method, failed in self.failed.items():
            warn(f"method {method!r} fails on {name(failed)}, so Otsu's threshold is used")

    def _warn_of_far_pixels(self, levels: Levels | None) -> None:
        """Give each frame only the first of these warnings, since they share their cause."""
        told: set[int] = set()
        for kind, text in _ABOUT_FAR_PIXELS.items():
            frames = self.frames.get(kind, set()) - told
            if frames and kind in ("crowded", "swamped"):  # only the pixels can confirm these
                if levels is None or not isinstance(self.source, Frames):
                    continue
                crowds = self._crowds if kind == "swamped" else {}
                frames = _confirm_squeezed(self.source, levels, frames, crowds)
            if frames:
                where = self.source.name(frames)
                warn(compose(f"in {where} {text} with ", Argument("mask="), "."))
                told |= frames


def _find_crowded(table: LevelTable) -> list[int]:
    """Find the rows in which all values but the two outermost lie in a few bins."""
    rows = table.rows
    inner = (table.counts > 0) & (table.index > table.first) & (table.index < table.last)
    has_inner = rows.integer(rows.any(inner))
    return _find_narrow(table, has_inner * (rows.last(inner) - rows.first(inner)))


def _find_stretched(table: LevelTable) -> list[int]:
    """Find the rows in which a few outliers may have made the bins coarse."""
    low, high = table.inner_ends(outlier_count(table.rows.xp, table.total))
    # One bin for all the rest, and one for an outlier, look like a lattice and may be none.
    is_one_bin = (high == low) & ~table.rows.column(table.levels.exact_frames)
    is_binned = ~table.stepped | is_one_bin
    is_narrow = _STRETCHED * (high - low) < table.last - table.first
    return table.rows.which(is_narrow & is_binned)


def _find_swamped(table: LevelTable) -> dict[int, tuple[int, int]]:
    """Find the rows in which all but a handful of pixels lie in a few bins, and those bins."""
    low, high = table.inner_ends(_handful(table))
    found = _find_narrow(table, high - low)
    if not found:
        return {}
    lows = table.on_host(low)
    highs = table.on_host(high)
    return {row: (lows[row], highs[row]) for row in found}


def _find_lone_and_far(
    table: LevelTable, level: Array, classes: int
) -> tuple[list[int], list[int]]:
    """Find the splits that set apart one value from many, and only a few far pixels."""
    rows = table.rows
    low = rows.count_at(table.below, level)
    high = table.total - low

    # Cheap tests come first, since nearly every image fails them.
    at_first = rows.count_at(table.counts, table.first)
    at_last = rows.count_at(table.counts, table.last)
    is_flat_below = low - at_first <= low // _STRAYS
    is_flat_above = high - at_last <= high // _STRAYS
    lone = []
    if rows.may_hold(is_flat_below) or rows.may_hold(is_flat_above):
        is_lone_below = (low == at_first) & (low <= high)
        is_lone_above = (high == at_last) & (high <= low)
        is_lone = is_lone_below | is_lone_above
        has_many = table.distinct > _MANY * (classes - 1)

        # One value that is the larger class may be a clean background, so it needs more evidence.
        is_wide_below = is_flat_below & (low > high) & has_many
        is_wide_above = is_flat_above & (high > low) & has_many
        if rows.may_hold(is_wide_below | is_wide_above):
            is_lone = is_lone | _hides_a_picture(table, level, is_wide_below, is_wide_above)
        lone = rows.which(is_lone & has_many)

    far = []
    most_outliers = table.total // _LEAST_PIXELS_FOR_EACH
    if rows.may_hold(low <= most_outliers) or rows.may_hold(high <= most_outliers):
        far = rows.which(_parts_outliers(table, level, low, high))
    return lone, far


def _hides_a_picture(table: LevelTable, level: Array, is_below: Array, is_above: Array) -> Array:
    """Test for two clear classes inside wide padding, which a split has left mostly together."""
    rows = table.rows
    end = rows.pick(is_below, table.first, table.last)
    is_padding = (is_below | is_above) & (table.index == end)
    rest = table.like(table.counts * rows.integer(~is_padding))
    own_split = best_split(rest)

    # The split has missed the picture if it finds under half of the class on the padding's side.
    low = rows.count_at(rest.below, level)
    own_low = rows.count_at(rest.below, own_split)
    high = rest.total - low
    own_high = rest.total - own_low
    is_missed = (is_below & (2 * low < own_low)) | (is_above & (2 * high < own_high))

    # Noise leads up to a value that a camera has clipped, and nothing leads up to a painted one.
    inwards = rows.clip(rows.pick(is_below, end + 1, end - 1), table.first, table.last)
    beside = rows.count_at(table.counts, inwards)
    is_painted = beside <= (table.total - rest.total) // _BESIDE_PADDING
    return is_painted & is_missed & are_plainly_apart(rest, own_split)


def find_pulled(
    table: LevelTable, level: Array, decide: Callable[[LevelTable], Array]
) -> list[int]:
    """Find the splits that `decide` would put quite elsewhere, were there no outliers."""
    rows = table.rows
    xp = rows.xp
    if table.counts.shape[-1] <= _FEW_BINS:
        return []
    low, high = table.scale_ends()
    if not rows.which(high - low < table.last - table.first):
        return []

    # Decide again without the outliers, and see how many pixels change their class.
    is_inner = (table.index >= low) & (table.index <= high)
    plain_level = decide(table.like(table.counts * rows.integer(is_inner)))
    below = rows.at(table.below, level)
    plain_below = rows.at(table.below, plain_level)
    smaller = xp.minimum(below, table.total - below)
    plain_smaller = xp.minimum(plain_below, table.total - plain_below)
    has_moved = 2 * xp.abs(below - plain_below) > xp.maximum(smaller, plain_smaller)
    # A split out in the gap takes the far pixels for the objects, which they may well be.
    is_near = (level > low - (high - low)) & (level < high + (high - low))
    return rows.which(has_moved & is_near)


def _confirm_squeezed(
    frames: Frames, levels: Levels, suspects: set[int], crowds: Mapping[int, tuple[int, int]]
) -> set[int]:
    """Return the frames that have several values, close together, in a crowd or between their ends.

    A table cannot tell those from a clean image of two or three values.
    """
    group = slice(min(suspects), max(suspects) + 1)
    own = levels[group]
    with np.errstate(all="ignore"):
        # Look at the pixels between each frame's ends, or else within its crowd.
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
        least, greatest = np.array(frames[group].reduce(work, _widen)).T
        width = np.ldexp(_FEW_BINS, own.exponent)
        is_squeezed = (least < greatest) & ((greatest - least).astype(np.longdouble) < width)
    return {frame for frame in suspects if is_squeezed[frame - group.start]}


def _find_narrow(table: LevelTable, span: Array) -> list[int]:
    """Find the binned rows in which a span of levels is a tiny part of the whole range."""
    return table.rows.which((_CROWDED * span < table.last - table.first) & ~table.stepped)


def _handful(table: LevelTable) -> Array:
    """Return how many pixels are a mere handful in each row."""
    xp = table.rows.xp
    total = table.total
    generous = xp.maximum(total // _MOST_PIXELS_FOR_EACH, _HANDFUL)
    return xp.minimum(generous, total // _LEAST_PIXELS_FOR_EACH)


def _parts_outliers(table: LevelTable, level: Array, low: Array, high: Array) -> Array:
    """Test for a split whose smaller class is a handful of pixels that double the range."""
    rows = table.rows
    xp = rows.xp
    handful = _handful(table)
    smaller = xp.minimum(low, high)
    bottom, top = table.inner_ends(handful)
    distance = xp.where(low <= high, bottom - table.first, table.last - top)
    is_handful = (smaller > 0) & (smaller <= handful)
    is_far = is_handful & (top > bottom) & (distance > top - bottom)
    if not table.has_pairs:
        return is_far
    # Pairs tell a small object from outliers: it has less than half of their boundary.
    return is_far & (rows.at(table.boundary, level) >= table.neighbours * smaller)


def _bounds_between(above: np.ndarray, up_to: np.ndarray, patch: Patch) -> np.ndarray:
    """Return each frame's least and greatest value above one limit and up to another."""
    compare = partial(patch.kernels.compare, patch.values)
    inside = compare(patch.own(above)) & ~compare(patch.own(up_to))
    if patch.mask is not None:
        inside = inside & patch.mask
    bounds = to_host(patch.kernels.value_range(patch.values, inside))
    is_empty = bounds[:, :1] > bounds[:, 1:]  # whose ends may be those of a wider dtype
    return np.where(is_empty, empty_bounds(above.dtype, 1), bounds.astype(above.dtype))


def _widen(a: np.ndarray, b: np.ndarray) -> np.ndarray:
    """Return the bounds that take in two pairs of bounds."""
    return np.array([min(a[0], b[0]), max(a[1], b[1])])
