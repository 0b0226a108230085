"""From the contrast of every threshold to the one, or the few, that are kept."""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np

from ..._base._arrays import Array
from ..._base._table import Table
from .._partition import best_partition
from . import _peaks

SMALL_CLASS = 0.02
SELECTIONS = ("prominence", "height", "error")

_SPECK = 8  # pixels that hold together


class Scores(NamedTuple):
    """What each level is judged by. Those that split nothing have 0."""

    score: Array
    support: Array | None  # None under the published rule


def scores(table: Table, small_class: float) -> Scores:
    """Mark down small classes and drop specks, and find how well each boundary is supported."""
    rows, xp, contrast = table.rows, table.rows.xp, table.contrast
    if not small_class:
        return Scores(contrast, None)
    below, total = rows.real(table.below), rows.real(table.total)
    smaller = xp.minimum(below, total - below)
    share = smaller / total
    # Cohesion is 0 for scattered pixels and near 1 for a blob. This is the class's size times that.
    solid = smaller - table.boundary / (2 * max(table.neighbours, 1) * (1 - share))
    is_large = share >= small_class
    has_objects = rows.any(is_large & (solid + solid > smaller))
    contrast = contrast * rows.real(is_large | (solid >= _SPECK) | ~has_objects)
    score = contrast * xp.sqrt(xp.minimum(share, rows.constant(small_class)) / small_class)

    # Each pixel takes the top of the curve between its level and the next occupied one. The curve
    # has one peak there, so its top is where it starts, plus all that it rises.
    is_empty = rows.real(table.counts == 0)
    rise = contrast[..., 1:] - contrast[..., :-1] * is_empty[..., 1:]
    weight = rows.real(rows.run_starts(table.counts, table.below))
    tops = rows.sum(xp.maximum(rise, rows.constant(0.0)) * weight[..., 1:])
    usual = (tops + rows.start(contrast) * rows.start(weight)) / total
    noise = xp.maximum(2 * usual, rows.constant(1.0))
    return Scores(score, share * xp.log(xp.maximum(contrast / noise, rows.constant(1.0))))


def decide(table: Table, small_class: float, **_: Any) -> Array:
    """Return the level with the best score, unless another has over twice its support."""
    return _winner(table, scores(table, small_class))


def curves(table: Table, small_class: float, **_: Any) -> dict[str, np.ndarray]:
    """Return the score and the contrast of one row, and the support if that overruled the score."""
    found = scores(table, small_class)
    if found.support is None:
        return {"contrast": table.contrast}
    lines = {"score: small classes marked down": found.score, "contrast": table.contrast}
    if _winner(table, found) != found.score.argmax():
        scaled = found.support * (found.score.max() / found.support.max())
        lines["support, which overruled the score (scaled)"] = scaled
    return lines


def _winner(table: Table, found: Scores) -> Array:
    rows, candidate = table.rows, table.rows.argmax(found.score)
    if found.support is None:
        return candidate
    best = rows.argmax(found.support)
    is_weak = 2 * rows.at(found.support, candidate) < rows.at(found.support, best)
    return candidate + (best - candidate) * rows.integer(is_weak)


def several(table: Table, classes: int, small_class: float, select: str, **_: Any) -> np.ndarray:
    """Return local maxima of the score. The single threshold is the first candidate."""
    first, last = table.first, table.last
    if first == last:
        return np.zeros(0, np.intp)
    found = scores(table, small_class)
    curve, winner = found.score[first:last], max(_winner(table, found), first)
    peaks = _peaks.local_maxima(curve)
    merit = curve[peaks] if select == "height" else _peaks.prominences(curve, peaks)
    peaks = first + peaks[np.argsort(-merit, kind="stable")]
    # The contrast has one peak between occupied levels, so no others enclose an empty class.
    peaks = np.append(winner, peaks[table.below[peaks] != table.below[winner]])
    if select != "error":
        return np.sort(peaks[: classes - 1])
    starts = np.append(0, np.sort(peaks) + 1)
    counts, sums = (np.add.reduceat(x, starts) for x in (table.counts, table.counts * table.index))
    return starts[1:][best_partition(counts, sums, classes)] - 1
