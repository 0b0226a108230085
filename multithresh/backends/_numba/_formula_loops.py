"""The compiled loop that goes from planes of pixels to their thresholds in one pass.

Each row's windows are summed, and decided on while the sums are in the cache. An argument that may
be None says what is compiled in.
"""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np
from numba import float32, float64, int32

from ..._base._per_frame import PerFrame
from ._intrinsics import (
    Pointer,
    ahead,
    as_item,
    item_bits,
    moving_sum,
    no_overlap,
    pointer,
    widest_vectors,
)
from ._jit import contracting_helper, helper, loop
from ._row_loops import RESULT, fill_margins, joined_row, slide
from ._window_loops import Walk, strip_at

_STRETCH = 512  # pixels: so many are decided again if one of them is in doubt
_ROUNDING = 2.0**-24  # of float32
_BELOW_FLOAT64 = 2.0**-30  # more than float64 rounds a threshold of 16 bits by


class Rule(NamedTuple):
    """A `Formula` for one plane. Its threshold is ``mean + sign * rest``, as `_decide` has it."""

    constant: float
    factor: float
    deviation: float
    product: float
    root: float
    decay: float
    rate: float
    flip: float
    sign: float
    shift: float  # pixels are summed as x * scale - shift
    scale: float
    noise: float  # the relative error of those sums
    area: float  # the pixels of a window
    margin: float = 0.0  # the last three are those of `screening`
    margin_by_deviation: float = 0.0
    is_whole: float = False


class Row(NamedTuple):
    """Pointers to a row's pixels, to whichever sums of their windows are needed, and to results."""

    pixels: Pointer
    values: Pointer
    squares: Pointer
    counts: Pointer
    out: Pointer


@helper
def _decide(
    row: Row,
    start: int,
    stop: int,
    t: Rule,
    spreads: bool | None,
    counts: bool | None,
    roots: bool | None,
    decays: bool | None,
    like: np.ndarray,
    compare: bool | None,
) -> None:
    """Write thresholds with the dtype of `like`, or whether the pixels are above those."""
    widest_vectors()
    no_overlap()
    unscale = 1 / t.scale
    for j in range(start, stop):
        count = t.area if counts is None else float64(row.counts[j])
        total, pixel = float64(row.values[j]), float64(row.pixels[j])
        # Division keeps an exact tie. Rounding to float32 does that too, and sooner.
        mean = total * (1 / count) if item_bits(like) == 32 else total / count
        # The mean of a flat window is its value, however the sums round.
        is_flat = abs(mean - (pixel * t.scale - t.shift)) <= t.noise * abs(mean)
        mean = pixel if is_flat else (mean + t.shift) * unscale
        m = t.flip + t.sign * mean
        factor, more = t.factor, 0.0
        if spreads is not None:
            energy = float64(row.squares[j]) * count
            spread = energy - total * total
            s = np.sqrt(spread if spread > 4 * t.noise * energy else 0.0) * (unscale / count)
            factor, more = factor + t.product * s, t.deviation * s
            if roots is not None:
                scaled_m, scaled_s = m * t.scale, s * t.scale  # whose squares do not overflow
                more += t.root * unscale * np.sqrt(scaled_m * scaled_m + scaled_s * scaled_s)
        if decays is not None:
            factor += t.decay * np.exp(t.rate * m)
        threshold = mean + t.sign * (t.constant + m * factor + more)
        if counts is not None:
            threshold = threshold if count > 0 else -t.sign * np.inf
        rounded = as_item(like, threshold)
        row.out[j] = rounded if compare is None else pixel > rounded


def screening(t: Rule, largest: int) -> tuple[PerFrame, PerFrame, PerFrame]:
    """Return the margins within which `_screen` may be wrong: plain, and times its deviation.

    Let ε be the rounding of float32, and A the `largest` that a pixel is after the shift. The mean
    is then within 3εA, and the variance within δ = 12εA². So the deviation s is within √δ of the
    true one, and also within δ/s. All else is a sum of products of a few rounded numbers, which is
    within 16ε of the sum of their sizes. Near a tie, the pixel's distance from the mean is no
    greater than that sum, so twice as much covers it too.

    A threshold that is the mean plus a whole number needs no float, which the third result says.
    """
    mean = abs(t.flip) + abs(t.shift) + largest
    gain = mean * abs(t.product) + abs(t.deviation) + abs(t.root)  # of an error in the deviation
    size = abs(t.constant) + mean * (abs(t.factor) + abs(t.root)) + gain * largest
    # If the threshold is the mean itself, even a tie is decided exactly.
    plain = 32 * _ROUNDING * size + _BELOW_FLOAT64 * (size > 0)
    variance = 12 * _ROUNDING * largest * largest
    margin, by_deviation = plain + gain * math.sqrt(variance), plain * largest + gain * variance
    is_whole = (t.factor == 0) & (t.constant % 1 == 0) & (size < largest)
    return margin, by_deviation, is_whole


@contracting_helper
def _screen(
    row: Row,
    start: int,
    stop: int,
    t: Rule,
    spreads: bool | None,
    counts: bool | None,
    roots: bool | None,
) -> bool:
    """Decide on int32 sums in float32. Return whether no pixel was near a tie."""
    widest_vectors()
    no_overlap()
    if spreads is None and counts is None and t.is_whole:
        area, limit = int32(t.area), int32(t.sign * t.constant * t.area)
        for j in range(start, stop):
            row.out[j] = int32(row.pixels[j] * area - row.values[j]) > limit
        return True
    # The sign is taken into the coefficients, and the mean is measured from the shift.
    origin, sign, shift = float32(t.flip + t.sign * t.shift), float32(t.sign), int32(t.shift)
    constant, factor = float32(t.sign * t.constant), float32(t.sign * t.factor)
    deviation, product = float32(t.sign * t.deviation), float32(t.sign * t.product)
    root, doubts = float32(t.sign * t.root), int32(0)
    margin, margin_by_deviation = float32(t.margin), float32(t.margin_by_deviation)
    for j in range(start, stop):
        count = int32(t.area) if counts is None else row.counts[j]
        share, total = float32(1) / float32(count), row.values[j]
        mean = float32(total) * share
        m = origin + sign * mean
        gap = float32(int32((row.pixels[j] - shift) * count - total)) * share - (
            constant + m * factor
        )
        is_sure = False
        if spreads is not None:
            variance = abs(float32(row.squares[j]) * share - mean * mean)
            s = np.sqrt(variance)
            gap -= (deviation + m * product) * s
            if roots is not None:
                gap -= root * np.sqrt(m * m + variance)
            is_sure = abs(gap) * s > margin_by_deviation
        is_sure |= abs(gap) >= margin  # NaN is in doubt
        row.out[j] = gap > 0
        doubts = int32(doubts + int32(not is_sure))
    return doubts == 0


@loop
def formula_planes(
    pixels: np.ndarray,
    corner: tuple[int, int],
    planes: np.ndarray,
    masks: np.ndarray | None,
    terms: np.ndarray,
    walk: Walk,
    table: np.ndarray,
    scratch: np.ndarray,
    slides: bool | None,
    joins: bool | None,
    screens: bool | None,
    spreads: bool | None,
    counts: bool | None,
    roots: bool | None,
    decays: bool | None,
    like: np.ndarray,
    compare: bool | None,
    out: np.ndarray,
) -> None:
    """Write the thresholds of the cores that start at `corner`, or which pixels are above them.

    Each sum has its `terms` and its `scratch`, and either shares the `planes` or has its own.
    `table` has a record for each plane, with the fields of a `Rule`.
    """
    widest_vectors()
    for plane in range(len(out)):
        rule, mask = table[plane], pointer(masks, (plane,))
        for left in range(0, out.shape[2], walk.step):
            strip = strip_at(walk, left, walk.step, planes.shape[3], scratch.shape[2])
            for y in range(strip.length):
                values = squares = last = pointer(scratch, (0,))
                for k in range(len(scratch)):
                    summed, term = (
                        pointer(planes, (k % len(planes), plane)),
                        pointer(terms, (k, plane)),
                    )
                    rows = pointer(scratch, (k, 1))
                    last = ahead(rows, RESULT * strip.pitch)
                    if slides is not None:
                        slide(summed, mask, term, strip, y, rows)
                        fill_margins(rows, strip)
                        moving_sum(rows, strip.width, strip.breadth + strip.width - 1, last)
                        last = ahead(last, strip.width - 1)
                    if joins is not None:
                        joined_row(summed, mask, term, None, strip, y, rows, last)
                    values = last if k == 0 else values
                    squares = last if k == 1 else squares
                own = pointer(pixels, (plane, corner[0] + y, corner[1] + left))
                row = Row(own, values, squares, last, pointer(out, (plane, y, left)))
                for start in range(0, strip.breadth, _STRETCH):
                    stop = start + _STRETCH if start + _STRETCH < strip.breadth else strip.breadth
                    is_done = False
                    if screens is not None:
                        is_done = _screen(row, start, stop, rule, spreads, counts, roots)
                    if not is_done:
                        _decide(
                            row, start, stop, rule, spreads, counts, roots, decays, like, compare
                        )
