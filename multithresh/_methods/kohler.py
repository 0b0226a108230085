"""The thresholds whose boundaries have the most contrast (Köhler 1981; Noyel 2017).

Two neighbours with the values lo < hi lie on the boundary of every threshold t with lo ≤ t < hi,
where their contrast is min(hi - t, t - lo). The contrast of t is the mean over its boundary.

The paper's Algorithm 1 loops over t for every pair. But as a function of t a pair's contrast is a
tent, whose second difference is +1 at lo and at hi, and -2 at their midpoint. So the kernel
`pair_counts` needs only histograms of lo, hi and lo + hi, and two running sums give the
paper's curve exactly, in O(pixels + levels).

This file goes from the pairs to the curve, from the curve to one threshold, and then to several.
"""

import itertools
import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from .._base import blocks, checks
from .._base.annotations import Integer
from .._base.array_types import Array
from .._base.blocks import Offsets
from .._base.levels import Levels
from .._base.messages import Argument, about, compose
from .._base.per_frame import Math
from .._dispatch.frames import Frames
from .common.frame_warnings import FrameWarnings
from .common.method import Choice, Option, Source
from .common.partition import are_plainly_apart, best_partition, best_split
from .common.table import LevelTable

CONTRASTS = ("linear", "log")
SELECTIONS = ("prominence", "height", "error")
SMALL_CLASS = 0.02  # the default share below which a class is marked down

# Logarithmic contrast
_LOG_TOP = 65535  # the level of the logarithm of white
_LOG_FRAMES = 64  # at a time, since their histograms are kept while their pairs are counted
_LATTICE_TOLERANCE = 0.125  # levels: a lattice whose zero is this near a point has it there

# Choosing a threshold
_OBJECT_COHESION = 0.5  # a class that holds together better than this is made of real objects
_SPECK = 8.0  # pixels that hold together: fewer are a speck
_NOISE_MARGIN = 1.2  # contrast must be this many times the usual one to stand out
_LEAST_NOISE = 0.001  # levels: a clean image has none, and the logarithm must stay finite
_LARGER = 4  # times the share of our own choice: a class so large has been passed over,
_WHOLE = 0.7  # if it also has this cohesion

# Telling noise
_SCATTERED = 0.3  # a split with less cohesion is noise, whatever its contrast
_SOLID = 0.9  # and one with more is not, even if it has no support
_FEW_TONES = 16  # with no more, most boundaries are one tone high, and so none can have support


# 1. From pairs of neighbours to the contrast of every threshold


def find_offsets(is_long: tuple[bool, ...], connectivity: object, **_: object) -> Offsets:
    """Return the paper's translations: the steps to half of a pixel's neighbours."""
    axes = len(is_long)
    if not isinstance(connectivity, str):
        steps = checks.integer("connectivity", connectivity, 1, axes)
        return blocks.neighbour_offsets(is_long, steps)
    if connectivity != "hexagonal" or axes < 2 or sum(is_long) > 2:
        allowed = f"an integer from 1 to {axes}, or 'hexagonal' for a 2-D image"
        raise ValueError(about("connectivity", f"must be {allowed}, got {connectivity!r}"))
    # Of the two diagonals, a sheared grid keeps the one that steps down and back.
    return tuple(offset for offset in blocks.neighbour_offsets(is_long, 2) if sum(offset) < 2)


def _check_connectivity(name: str, value: object, ndim: float = math.inf) -> None:
    """Check the option ``connectivity``, for an image of so many axes if that is known."""
    if value != "hexagonal":
        checks.integer(name, value, 1, ndim)


CONNECTIVITY = Option(
    1,
    "1 for 4 neighbours, 2 for 8, or hexagonal",
    screen=_check_connectivity,
    check_axes=_check_connectivity,
)


def measure_curves(
    frames: Frames, max_levels: Integer, connectivity: object, contrast: str
) -> list[tuple[np.ndarray, np.ndarray, np.ndarray]]:
    """Return each frame's thresholds, their contrast in its units, and their boundaries."""
    levels = frames.levels(max_levels)
    offsets = find_offsets(frames.is_long, connectivity)

    # A curve has every level, so no table is folded onto a lattice.
    def split_group(group: slice, cells: np.ndarray) -> list[LevelTable]:
        return [
            LevelTable(
                own[None],
                levels[frame : frame + 1],
                frames.rows_for,
                first_frame=frame,
                neighbours=len(offsets),
                lattice_from=math.inf,
            )
            for frame, own in enumerate(cells, group.start)
        ]

    tables = find_own_tables(frames, levels, offsets, contrast=contrast)
    if tables is None:
        tables = itertools.chain(*frames.each_table(levels, offsets, split_group))

    warnings = FrameWarnings(frames)
    curves = []
    for table in tables:
        warnings.note("empty", table.rows.which(table.empty), table.first_frame)
        thresholds = table.levels.upper(table.unfold(table.index)[None])
        in_units = np.ldexp(table.contrast * table.pitch, table.levels.exponent[0])
        boundary = np.array(table.boundary, np.int64)
        shown = slice(0, 0) if table.empty else slice(None)  # an empty frame has no levels
        curves.append((thresholds[:, shown], in_units[None, shown], boundary[None, shown]))
    warnings.issue()
    return curves


# 2. From the curve to one threshold
#
# The paper takes the highest contrast, and ``small_class=0`` is that rule. On real images a few
# specks then win, so by default each level gets a score, and a support that can overrule it.


class Scores(NamedTuple):
    """What each level is judged by. A level that splits nothing has no score and no support."""

    score: Array  # its contrast, marked down if one class is small
    support: Array  # how large, whole and clear of the noise its smaller class is
    cohesion: Array  # how well that class holds together
    smaller: Array  # the pixels in that class


def decide(table: LevelTable, small_class: float, **_: object) -> Array | Choice:
    """Return the level with the best score, unless it has far less support or size than another."""
    rows = table.rows
    if not small_class or table.contrast.shape[-1] == 1:  # the published rule
        return rows.argmax(table.contrast)

    scores = score_levels(table, small_class)
    level, is_otsus = _pick_level(table, scores)

    # The split is only noise if its class is scattered, or is loose and has no support.
    cohesion = rows.at(scores.cohesion, level)
    is_unsupported = (rows.at(scores.support, level) == 0) & (cohesion < _SOLID) & ~is_otsus
    is_noise = (cohesion < _SCATTERED) | is_unsupported
    if rows.may_hold(is_noise):
        tones = table.distinct
        is_posterised = (tones <= _FEW_TONES) & (cohesion > _OBJECT_COHESION)
        is_noise = is_noise & (tones > 2) & ~is_posterised
    return Choice(level, is_noise)


def score_levels(table: LevelTable, small_class: float) -> Scores:
    """Drop specks, mark down small classes, and find how well each boundary is supported."""
    each = table.rows.each
    total = table.total
    offsets = float(max(table.neighbours, 1))
    smaller = each(_smaller, (table.below,), total)
    cohesion = each(_cohesion, (smaller, table.boundary), total, offsets)

    # Specks are dropped only beside real objects. Alone, they may be what is looked for.
    has_objects = table.rows.max(each(_is_object, (smaller, cohesion), total, small_class))
    contrast = each(
        _without_specks, (table.contrast, smaller, cohesion), total, small_class, has_objects
    )

    score = each(_score, (contrast, smaller), total, small_class)
    usual = _usual_contrast(table, contrast)
    support = each(_support, (contrast, smaller, cohesion), total, usual)
    return Scores(score, support, cohesion, smaller)


def _pick_level(table: LevelTable, scores: Scores) -> tuple[Array, Array]:
    """Return the level that wins, and whether it is Otsu's split."""
    rows = table.rows

    # The best score stands, unless it has under half of the best support. Levels that split
    # nothing tie with those that score 0, and have no say.
    best_scored = rows.clip(rows.argmax(scores.score), table.first, table.last)
    best_supported = rows.argmax(scores.support)
    is_weak = 2 * rows.at(scores.support, best_scored) < rows.at(scores.support, best_supported)
    level = rows.pick(is_weak, best_supported, best_scored)

    # Noise can leave a soft edge no support at all, though it parts two plain classes. Otsu's
    # split finds those, and is tried if there is room for a class that is much larger than ours.
    ours = rows.at(scores.smaller, level)
    has_room = 2 * _LARGER * ours < rows.real(table.total)
    if not rows.may_hold(has_room):
        return level, has_room
    otsu = best_split(table)
    is_larger = rows.at(scores.smaller, otsu) > _LARGER * ours
    is_plain = is_larger & (rows.at(scores.cohesion, otsu) > _WHOLE)
    if rows.may_hold(is_plain):
        is_plain = is_plain & are_plainly_apart(table, otsu)
    return rows.pick(is_plain, otsu, level), is_plain


def _usual_contrast(table: LevelTable, contrast: Array) -> Array:
    """Return the square of the mean over the pixels of the root of the contrast at their level.

    A pixel takes the top of the curve between its level and the next occupied one. The curve has
    one peak there, so its top is where it starts, plus all that it rises.
    """
    rows = table.rows
    pixels = rows.run_starts(table.counts, table.below)
    before = contrast[..., :-1]
    after = contrast[..., 1:]
    rises = rows.each(_rise, (before, after, table.counts[..., 1:], pixels[..., 1:]))
    at_first_level = rows.start(contrast) ** 0.5 * rows.real(rows.start(pixels))
    return ((at_first_level + rows.sum(rises)) / rows.real(table.total)) ** 2


# These formulas take one level at a time, so that a backend can compile each into a loop.


def _smaller(xp: Math, below: Array, total: Array) -> Array:
    """Return the number of pixels on the smaller side of a level."""
    return xp.minimum(below, total - below)


def _cohesion(xp: Math, smaller: Array, boundary: Array, total: Array, offsets: Array) -> Array:
    """Return the cohesion κ, which is 0 for scattered pixels and near 1 for a blob."""
    scattered = 2 * offsets * smaller * (total - smaller)  # their boundary, times the total
    return 1 - boundary * total / xp.maximum(scattered, 1.0)


def _is_object(
    xp: Math, smaller: Array, cohesion: Array, total: Array, small_class: Array
) -> Array:
    """Test for a class that is not small, and holds together."""
    return (smaller / total >= small_class) & (cohesion > _OBJECT_COHESION)


def _without_specks(
    xp: Math,
    contrast: Array,
    smaller: Array,
    cohesion: Array,
    total: Array,
    small_class: Array,
    has_objects: Array,
) -> Array:
    """Return the contrast, or 0 for a class of specks in an image that has real objects."""
    is_speck = (smaller / total < small_class) & (smaller * cohesion < _SPECK)
    return xp.where(is_speck & (has_objects > 0), 0.0, contrast)


def _score(xp: Math, contrast: Array, smaller: Array, total: Array, small_class: Array) -> Array:
    """Return the contrast, marked down by the root of how far a class is too small."""
    share = smaller / total
    return contrast * xp.sqrt(xp.minimum(share / small_class, 1.0))


def _rise(xp: Math, before: Array, contrast: Array, count: Array, pixels: Array) -> Array:
    """Return what a level adds to the top of its run, for all the pixels at the run's start."""
    starts_run = count > 0
    root = xp.sqrt(contrast)
    return pixels * xp.where(starts_run, root, xp.maximum(root - xp.sqrt(before), 0.0))


def _support(
    xp: Math, contrast: Array, smaller: Array, cohesion: Array, total: Array, usual: Array
) -> Array:
    """Return the support: size and cohesion count in full, and contrast by its logarithm."""
    share = smaller / total
    noise = xp.maximum(_NOISE_MARGIN * usual, _LEAST_NOISE)
    return share * xp.maximum(cohesion, 0.0) ** 2 * xp.log(xp.maximum(contrast / noise, 1.0))


def curves(table: LevelTable, small_class: float, **_: object) -> dict[str, Array]:
    """Return the score and the contrast of one row, and the support if that overruled the score."""
    if not small_class or len(table.contrast) == 1:
        return {"contrast": table.contrast}
    scores = score_levels(table, small_class)
    lines = {"score: small classes marked down": scores.score, "contrast": table.contrast}
    level, is_otsus = _pick_level(table, scores)
    if level != np.argmax(scores.score) and not is_otsus:
        scaled = scores.support * (np.max(scores.score) / np.max(scores.support))
        lines["support, which overruled the score (scaled)"] = scaled
    return lines


# 3. Several thresholds, which are local maxima of the curve


def several(
    table: LevelTable, classes: int, small_class: float, select: str, **_: object
) -> np.ndarray:
    """Return some local maxima of the score. The single threshold is the first candidate."""
    first = table.first
    last = table.last
    if first == last:
        return np.zeros(0, np.intp)
    if small_class:
        scores = score_levels(table, small_class)
        curve = scores.score[first:last]
        winner = int(_pick_level(table, scores)[0])
    else:
        curve = table.contrast[first:last]
        winner = first + curve.argmax()

    # Rank the peaks. One that splits the pixels as the winner does would enclose an empty class,
    # which no two others can, as the contrast has only one peak between occupied levels.
    peaks = local_maxima(curve)
    merit = curve[peaks] if select == "height" else prominences(curve, peaks)
    ranked = first + peaks[np.argsort(-merit, kind="stable")]
    others = ranked[table.below[ranked] != table.below[winner]]
    candidates = np.append(winner, others)
    if select != "error":
        return np.sort(candidates[: classes - 1])

    # The stretches between the peaks are grouped into the classes with the least squared error.
    starts = np.append(0, np.sort(candidates) + 1)
    counts = np.add.reduceat(table.counts, starts)
    sums = np.add.reduceat(table.counts * table.index, starts)
    return starts[1:][best_partition(counts, sums, classes)] - 1


def local_maxima(curve: np.ndarray) -> np.ndarray:
    """Return where a curve peaks, ends included. A plateau counts once, at its start."""
    starts = np.flatnonzero(np.diff(curve, prepend=np.nan) != 0)
    heights = np.concatenate([[-np.inf], curve[starts], [-np.inf]])
    is_peak = (heights[1:-1] > heights[:-2]) & (heights[1:-1] > heights[2:])
    return starts[is_peak]


def prominences(curve: np.ndarray, peaks: np.ndarray) -> np.ndarray:
    """Return how far one must descend from each peak to reach a higher one.

    The curve is not negative, and is taken to be 0 beyond its ends.
    """
    heights = curve[peaks].tolist()
    valleys = np.minimum.reduceat(curve, peaks)[:-1].tolist()
    left = _find_bases(heights, [0.0, *valleys])
    right = _find_bases(heights[::-1], [0.0, *valleys[::-1]])[::-1]
    return curve[peaks] - np.maximum(left, right)


def _find_bases(heights: list[float], valleys_before: list[float]) -> list[float]:
    """Return the lowest point between each peak and the last higher one before it."""
    bases: list[float] = []
    unbeaten: list[tuple[float, float]] = []  # the peaks that no later one has reached, and bases
    for height, base in zip(heights, valleys_before, strict=True):
        while unbeaten and unbeaten[-1][0] <= height:
            _, earlier_base = unbeaten.pop()
            base = min(base, earlier_base)
        unbeaten.append((height, base))
        bases.append(base)
    return bases


# 4. The paper's outlook: contrast as a ratio, which does not change with the exposure


def find_own_tables(
    source: Source, levels: Levels, offsets: Offsets, contrast: str, **_: object
) -> Iterator[LevelTable] | None:
    """Return each frame's table if the contrast is logarithmic, which takes two counts."""
    if contrast != "log":
        return None
    groups = [group for (group,) in blocks.cut((len(source),), _LOG_FRAMES)]
    return itertools.chain.from_iterable(
        _count_log_contrast(source[group], levels[group], offsets, group.start) for group in groups
    )


def _count_log_contrast(
    source: Source, levels: Levels, offsets: Offsets, first_frame: int = 0
) -> list[LevelTable]:
    """Count the pairs of ln(x + 1), on 65,536 levels, and read that curve at each threshold."""
    rows = [slice(k, k + 1) for k in range(len(source))]

    # The first count gives each frame's grey steps, and so the logarithm of each of its levels.
    histograms = np.concatenate(source.each_table(levels, None, lambda _, cells: cells))
    every_level = np.arange(levels.size)
    tables = []
    scales = []
    lookups = []
    for row in rows:
        frame = first_frame + row.start
        table = LevelTable(histograms[row], levels[row], first_frame=frame, neighbours=len(offsets))
        logarithms, white = _find_logarithms(table)
        tables.append(table)
        scales.append((logarithms, white))
        lookups.append(logarithms[table.nearest(every_level).clip(0, table.last)])

    # The second counts the pairs of those logarithms.
    fine_levels = Levels.of_dtype(np.dtype(np.uint16), len(source))
    in_logarithms = source.relabel(levels, np.array(lookups))
    pairs = np.concatenate(in_logarithms.each_table(fine_levels, offsets, lambda _, cells: cells))
    for row, table, (logarithms, white) in zip(rows, tables, scales, strict=True):
        fine = LevelTable(pairs[row], fine_levels[row], lattice_from=math.inf)
        at = (logarithms - fine.shift).clip(0, fine.last)
        table.boundary = fine.boundary[at]
        # A mean ratio is shown as the difference that it would make below white.
        table.contrast = -white * np.expm1(-fine.contrast[at] * math.log(white) / _LOG_TOP)
    return tables


def _find_logarithms(table: LevelTable) -> tuple[np.ndarray, float]:
    """Return the logarithm of each level's light, on the fine levels, and the light of white."""
    zero = 0.0 if table.empty else table.zero
    if round(zero) > 0 or (table.levels.bottom[0] < 0 and not table.levels.exact):
        cause = " needs black at 0, and the image has negative values"
        raise ValueError(compose(Argument("contrast='log'"), cause))
    if abs(zero - round(zero)) < _LATTICE_TOLERANCE:
        zero = round(zero)

    light = np.maximum(table.index - zero, 0) + 1
    if table.eight_bit and light[-1] <= 256:
        white = 256
    else:
        white = max(65536, light[-1])
    logarithms = np.rint(_LOG_TOP * np.log(light) / math.log(white))
    return logarithms.astype(np.uint16), white
