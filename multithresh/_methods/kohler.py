"""Counting pairs of neighbours into the contrast of every threshold."""

import math
from collections.abc import Callable
from typing import NamedTuple, TypeVar

import numpy as np

from .._base import blocks, checks
from .._base.annotations import Integer
from .._base.arrays import Array
from .._base.blocks import Offsets
from .._base.levels import Levels
from .._base.messages import Argument, about, worded
from .._base.per_frame import Math
from .common.frame_warnings import Remarks
from .common.method import Choice, Source
from .common.partition import are_plainly_apart, best_partition, best_split
from .common.table import Table

T = TypeVar("T")

CONTRASTS = ("linear", "log")

_LOG_TOP = 65535  # the level of the logarithm of white
_LOG_FRAMES = 64  # at a time, since their histograms are kept while their pairs are counted
_LATTICE_TOLERANCE = 0.125  # levels: a lattice whose zero is this near a point has it there


def count(
    source: Source,
    levels: Levels,
    visit: Callable[[int, Table], T],
    on_host: bool,
    connectivity: object,
    contrast: str,
    lattice_from: float = 3,
    **_: object,
) -> list[T]:
    """Visit the tables of groups of frames, each with the number of its first."""
    offsets = _neighbours(source.is_long, connectivity)
    if contrast == "log":
        groups = (group for (group,) in blocks.cut((len(source),), _LOG_FRAMES))
        tables = (t for g in groups for t in _logarithmic(source[g], levels[g], offsets))
        return [visit(frame, table) for frame, table in enumerate(tables)]

    def made(group: slice, counted: Array) -> T:
        table = Table(counted, levels[group], source.rows_for, len(offsets), lattice_from)
        return visit(group.start, table)

    return source.each_table(levels, offsets, made, on_host)


def curve(
    source: Source, max_levels: Integer, connectivity: object, contrast: str
) -> list[np.ndarray]:
    """Return the thresholds of one image, their contrast in its units, and their boundaries."""
    levels = source.levels(max_levels)
    remarks = Remarks(source)
    (table,) = count(source, levels, lambda _, own: own, True, connectivity, contrast, math.inf)
    remarks.note("empty", table.rows.which(table.empty), 0)
    remarks.make()
    in_units = np.ldexp(table.contrast * table.pitch, levels.exponent[0])
    thresholds = levels.upper(table.unfold(table.index)[None])
    return [thresholds, in_units[None], table.boundary.astype(np.int64)[None]]


def _neighbours(is_long: tuple[bool, ...], connectivity: object) -> Offsets:
    axes = len(is_long)
    if not isinstance(connectivity, str):
        return blocks.neighbours(is_long, checks.integer("connectivity", connectivity, 1, axes))
    if connectivity != "hexagonal" or axes < 2 or sum(is_long) > 2:
        allowed = f"an integer from 1 to {axes}, or 'hexagonal' for a 2-D image"
        raise ValueError(about("connectivity", f"must be {allowed}, got {connectivity!r}"))
    # Of the two diagonals, a sheared grid keeps the one that steps down and back.
    return tuple(offset for offset in blocks.neighbours(is_long, 2) if sum(offset) < 2)


def _logarithmic(source: Source, levels: Levels, offsets: Offsets) -> list[Table]:
    """Count the pairs of ln(x + 1), on 65,536 levels, and read that curve at each threshold."""
    counted = np.concatenate(source.each_table(levels, None, lambda _, own: own))
    rows = [slice(k, k + 1) for k in range(len(source))]
    tables = [Table(counted[row], levels[row], neighbours=len(offsets)) for row in rows]
    logs, whites = zip(*map(_logarithms, tables), strict=True)
    every = np.arange(levels.size)
    entries = [own[t.nearest(every).clip(0, t.last)] for t, own in zip(tables, logs, strict=True)]
    fine_levels = Levels.of_dtype(np.dtype(np.uint16), len(source))
    relabelled = source.relabelled(levels, np.array(entries))
    counted = np.concatenate(relabelled.each_table(fine_levels, offsets, lambda _, own: own))
    for row, table, own, white in zip(rows, tables, logs, whites, strict=True):
        fine = Table(counted[row], fine_levels[row], lattice_from=math.inf)
        at = (own - fine.shift).clip(0, fine.last)
        table.boundary = fine.boundary[at]
        table.contrast = -white * np.expm1(-fine.contrast[at] * math.log(white) / _LOG_TOP)
    return tables


def _logarithms(table: Table) -> tuple[np.ndarray, float]:
    """Return the logarithm of each level's light, on the fine levels, and the light of white."""
    zero = 0.0 if table.empty else table.zero
    if round(zero) > 0 or (table.levels.bottom[0] < 0 and not table.levels.exact):
        cause = " needs black at 0, and the image has negative values"
        raise ValueError(worded(Argument("contrast='log'"), cause))
    zero = round(zero) if abs(zero - round(zero)) < _LATTICE_TOLERANCE else zero
    light = np.maximum(table.index - zero, 0) + 1
    if table.eight_bit and light[-1] <= 256:
        white = 256
    else:
        white = max(65536, light[-1])
    return np.rint(_LOG_TOP * np.log(light) / math.log(white)).astype(np.uint16), white


# From the contrast of every threshold to the one, or the few, that are kept.


SMALL_CLASS = 0.02
SELECTIONS = ("prominence", "height", "error")

_OBJECT_COHESION = 0.5  # a class that holds together better than this is made of real objects
_SPECK = 8.0  # pixels that hold together: fewer are a speck
_NOISE_MARGIN = 1.2  # contrast must be this many times the usual one to stand out
_LEAST_NOISE = 0.001  # levels: a clean image has none, and the logarithm must stay finite
_SCATTERED = 0.3  # a split with less cohesion is noise, whatever its contrast
_SOLID = 0.9  # and one with more is not, even if it has no support
_LARGER = 4  # times the share of our own choice: a class so large has been passed over
_WHOLE = 0.7  # if it also has this cohesion
_FEW_TONES = 16  # with no more, most boundaries are one tone high, and so none can have support


class Scores(NamedTuple):
    """What each level is judged by. Those that split nothing have no score and no support."""

    score: Array
    support: Array
    cohesion: Array
    smaller: Array


def scores(table: Table, small_class: float) -> Scores:
    """Drop specks, mark down small classes, and find how well each boundary is supported."""
    rows = table.rows
    total = table.total
    contrast = table.contrast
    smaller = rows.each(_smaller, (table.below,), total)
    offsets = float(max(table.neighbours, 1))
    cohesion = rows.each(_cohesion, (smaller, table.boundary), total, offsets)
    has_objects = rows.max(rows.each(_is_object, (smaller, cohesion), total, small_class))
    numbers = total, small_class, has_objects
    contrast = rows.each(_without_specks, (contrast, smaller, cohesion), *numbers)
    score = rows.each(_score, (contrast, smaller), total, small_class)
    usual = _usual_contrast(table, contrast)
    support = rows.each(_support, (contrast, smaller, cohesion), total, usual)
    return Scores(score, support, cohesion, smaller)


def _usual_contrast(table: Table, contrast: Array) -> Array:
    """Return the square of the mean over the pixels of the root of the contrast at their level.

    A pixel takes the top of the curve between its level and the next occupied one. The curve has
    one peak there, so its top is where it starts, plus all that it rises.
    """
    rows = table.rows
    pixels = table.rows.run_starts(table.counts, table.below)
    before = contrast[..., :-1]
    after = contrast[..., 1:]
    rises = rows.each(_rise, (before, after, table.counts[..., 1:], pixels[..., 1:]))
    tops = rows.start(contrast) ** 0.5 * rows.real(rows.start(pixels)) + rows.sum(rises)
    return (tops / rows.real(table.total)) ** 2


# The formulas, level by level. `smaller` is the number of pixels on the smaller side of the level.


def _smaller(xp: Math, below: Array, total: Array) -> Array:
    return xp.minimum(below, total - below)


def _cohesion(xp: Math, smaller: Array, boundary: Array, total: Array, offsets: Array) -> Array:
    """Return κ, which is 0 for scattered pixels and near 1 for a blob."""
    scattered = 2 * offsets * smaller * (total - smaller)  # their boundary, times the total
    return 1 - boundary * total / xp.maximum(scattered, 1.0)


def _is_object(
    xp: Math, smaller: Array, cohesion: Array, total: Array, small_class: Array
) -> Array:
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
    is_speck = (smaller / total < small_class) & (smaller * cohesion < _SPECK)
    return xp.where(is_speck & (has_objects > 0), 0.0, contrast)


def _score(xp: Math, contrast: Array, smaller: Array, total: Array, small_class: Array) -> Array:
    share = smaller / total
    return contrast * xp.sqrt(xp.minimum(share / small_class, 1.0))


def _rise(xp: Math, before: Array, contrast: Array, count: Array, pixels: Array) -> Array:
    starts_run = count > 0
    root = xp.sqrt(contrast)
    return pixels * xp.where(starts_run, root, xp.maximum(root - xp.sqrt(before), 0.0))


def _support(
    xp: Math, contrast: Array, smaller: Array, cohesion: Array, total: Array, usual: Array
) -> Array:
    share = smaller / total
    noise = xp.maximum(_NOISE_MARGIN * usual, _LEAST_NOISE)
    return share * xp.maximum(cohesion, 0.0) ** 2 * xp.log(xp.maximum(contrast / noise, 1.0))


def decide(table: Table, small_class: float, **_: object) -> Array | Choice:
    """Return the level with the best score, unless it has far less support or size than another."""
    rows = table.rows
    if not small_class or table.contrast.shape[-1] == 1:  # the published rule
        return rows.argmax(table.contrast)
    found = scores(table, small_class)
    level, is_plain = _winner(table, found)
    cohesion = rows.at(found.cohesion, level)
    support = rows.at(found.support, level)
    is_noise = (cohesion < _SCATTERED) | ((support == 0) & (cohesion < _SOLID) & ~is_plain)
    if rows.may_hold(is_noise):
        tones = table.distinct
        is_posterised = (tones <= _FEW_TONES) & (cohesion > _OBJECT_COHESION)
        is_noise = is_noise & (tones > 2) & ~is_posterised
    return Choice(level, is_noise)


def _winner(table: Table, found: Scores) -> tuple[Array, Array]:
    """Return the level, and whether it is Otsu's."""
    rows = table.rows
    # Levels that split nothing tie with those that score 0, and have no say.
    candidate = rows.clip(rows.argmax(found.score), table.first, table.last)
    best = rows.argmax(found.support)
    is_weak = 2 * rows.at(found.support, candidate) < rows.at(found.support, best)
    level = rows.pick(is_weak, best, candidate)
    ours = rows.at(found.smaller, level)
    is_small = 2 * _LARGER * ours < rows.real(table.total)  # since no class has over half
    if not rows.may_hold(is_small):
        return level, is_small
    # Noise can leave a soft edge no support at all, though it parts two plain classes.
    otsu = best_split(table)
    is_larger = rows.at(found.smaller, otsu) > _LARGER * ours
    is_plain = is_larger & (rows.at(found.cohesion, otsu) > _WHOLE)
    if rows.may_hold(is_plain):
        is_plain = is_plain & are_plainly_apart(table, otsu)
    return rows.pick(is_plain, otsu, level), is_plain


def curves(table: Table, small_class: float, **_: object) -> dict[str, np.ndarray]:
    """Return the score and the contrast of one row, and the support if that overruled the score."""
    if not small_class or len(table.contrast) == 1:
        return {"contrast": table.contrast}
    found = scores(table, small_class)
    lines = {"score: small classes marked down": found.score, "contrast": table.contrast}
    level, is_otsus = _winner(table, found)
    if level != found.score.argmax() and not is_otsus:
        scaled = found.support * (found.score.max() / found.support.max())
        lines["support, which overruled the score (scaled)"] = scaled
    return lines


def several(table: Table, classes: int, small_class: float, select: str, **_: object) -> np.ndarray:
    """Return local maxima of the score. The single threshold is the first candidate."""
    first = table.first
    last = table.last
    if first == last:
        return np.zeros(0, np.intp)
    if small_class:
        found = scores(table, small_class)
        curve = found.score[first:last]
        winner = int(_winner(table, found)[0])
    else:
        curve = table.contrast[first:last]
        winner = first + curve.argmax()
    peaks = local_maxima(curve)
    merit = curve[peaks] if select == "height" else prominences(curve, peaks)
    peaks = first + peaks[np.argsort(-merit, kind="stable")]
    # The contrast has one peak between occupied levels, so no others enclose an empty class.
    peaks = np.append(winner, peaks[table.below[peaks] != table.below[winner]])
    if select != "error":
        return np.sort(peaks[: classes - 1])
    starts = np.append(0, np.sort(peaks) + 1)
    counts, sums = (np.add.reduceat(x, starts) for x in (table.counts, table.counts * table.index))
    return starts[1:][best_partition(counts, sums, classes)] - 1


# The local maxima of a curve, and how far each stands out.


def local_maxima(curve: np.ndarray) -> np.ndarray:
    """Return where a curve peaks, ends included. A plateau counts once, at its start."""
    starts = np.flatnonzero(np.diff(curve, prepend=np.nan) != 0)
    heights = np.concatenate([[-np.inf], curve[starts], [-np.inf]])
    return starts[(heights[1:-1] > heights[:-2]) & (heights[1:-1] > heights[2:])]


def prominences(curve: np.ndarray, peaks: np.ndarray) -> np.ndarray:
    """Return how far one must descend from each peak to reach a higher one.

    The curve is not negative, and is taken to be 0 beyond its ends.
    """
    heights = curve[peaks].tolist()
    valleys = np.minimum.reduceat(curve, peaks)[:-1].tolist()
    left = _bases(heights, [0.0, *valleys])
    right = _bases(heights[::-1], [0.0, *valleys[::-1]])[::-1]
    return curve[peaks] - np.maximum(left, right)


def _bases(heights: list[float], valleys_before: list[float]) -> list[float]:
    """Return the lowest point between each peak and the last higher one before it."""
    bases: list[float] = []
    unbeaten: list[tuple[float, float]] = []
    for height, base in zip(heights, valleys_before, strict=True):
        while unbeaten and unbeaten[-1][0] <= height:
            base = min(base, unbeaten.pop()[1])
        unbeaten.append((height, base))
        bases.append(base)
    return bases
