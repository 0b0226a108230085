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

_SPECK = 8.0  # pixels that hold together


class Scores(NamedTuple):
    """What each level is judged by. Those that split nothing have 0."""

    score: Array
    support: Array | None  # None under the published rule


def scores(table: Table, small_class: float) -> Scores:
    """Mark down small classes and drop specks, and find how well each boundary is supported."""
    rows, below, total, contrast = table.rows, table.below, table.total, table.contrast
    if not small_class or contrast.shape[-1] == 1:
        return Scores(contrast, None)
    shared = total, small_class, 2.0 * max(table.neighbours, 1)
    size = rows.each(_solid_size, (below, table.boundary), *shared)
    has_objects = rows.max(rows.each(_is_object, (below, size), *shared))
    contrast = rows.each(_without_specks, (below, size, contrast), *shared, has_objects, _SPECK)
    score = rows.each(_marked_down, (below, contrast), *shared)

    # Each pixel takes the top of the curve between its level and the next occupied one. The curve
    # has one peak there, so its top is where it starts, plus all that it rises.
    pixels = rows.run_starts(table.counts, below)
    later = (array[..., 1:] for array in (contrast, table.counts, pixels))
    tops = rows.sum(rows.each(_rise, (contrast[..., :-1], *later)))
    usual = (tops + rows.start(contrast) * rows.real(rows.start(pixels))) / rows.real(total)
    above_noise = rows.xp.log(rows.each(_over_noise, (contrast,), usual, 1.0))
    return Scores(score, rows.each(_by_share, (below, above_noise), total))


# The steps, cell by cell. x[0] is mostly the pixels up to the level, and k[0] all of them.


def _solid_size(xp: Any, x: Any, k: Any) -> Any:
    """Multiply the smaller class's size by its cohesion: 0 if scattered, near 1 for a blob."""
    smaller = xp.minimum(x[0], k[0] - x[0])
    return smaller - x[1] / (k[2] * (1 - smaller / k[0]))


def _is_object(xp: Any, x: Any, k: Any) -> Any:
    smaller = xp.minimum(x[0], k[0] - x[0])
    return (smaller / k[0] >= k[1]) & (2 * x[1] > smaller)


def _without_specks(xp: Any, x: Any, k: Any) -> Any:
    share = xp.minimum(x[0], k[0] - x[0]) / k[0]
    shortfall = xp.minimum(k[1] - share, k[4] - x[1]) * k[3]  # above 0 for a speck among objects
    return x[2] * (1 - xp.sign(shortfall + abs(shortfall)))


def _marked_down(xp: Any, x: Any, k: Any) -> Any:
    return x[1] * xp.sqrt(xp.minimum(xp.minimum(x[0], k[0] - x[0]) / k[0], k[1]) / k[1])


def _rise(xp: Any, x: Any, k: Any) -> Any:
    before, contrast, is_occupied, pixels = x[0], x[1], xp.sign(x[2]), x[3]
    rise = contrast - before * (1 - is_occupied)
    return (rise + abs(rise)) / 2 * pixels


def _over_noise(xp: Any, x: Any, k: Any) -> Any:
    return xp.maximum(x[0] / xp.maximum(2 * k[0], k[1]), k[1])


def _by_share(xp: Any, x: Any, k: Any) -> Any:
    return xp.minimum(x[0], k[0] - x[0]) / k[0] * x[1]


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
    return rows.xp.where(is_weak, best, candidate) if rows.may_hold(is_weak) else candidate


def several(table: Table, classes: int, small_class: float, select: str, **_: Any) -> np.ndarray:
    """Return local maxima of the score. The single threshold is the first candidate."""
    first, last = table.first, table.last
    if first == last:
        return np.zeros(0, np.intp)
    found = scores(table, small_class)
    curve, winner = found.score[first:last], max(int(_winner(table, found)), first)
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
