"""From the sums of a row's windows to its thresholds: exactly, or in float32 where that is safe.

An argument that may be None says what is compiled in.
"""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np
from numba import float32, float64, int32

from ._intrinsics import Pointer, as_item, item_bits, no_overlap, widest_vectors
from ._jit import contracting_helper, helper

_ROUNDING = 2.0**-24  # of float32
_BELOW_FLOAT64 = 2.0**-30  # more than float64 rounds a threshold of 16 bits by


class Rule(NamedTuple):
    """A `Formula` for one plane. Its threshold is ``mean + sign * rest``, as `decide` has it."""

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
    margin: float = 0.0  # the last three are those of `with_margins`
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
def decide(
    row: Row,
    start: int,
    stop: int,
    rule: Rule,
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
    unscale = 1 / rule.scale
    for j in range(start, stop):
        count = rule.area if counts is None else float64(row.counts[j])
        total, pixel = float64(row.values[j]), float64(row.pixels[j])
        mean = total / count
        if spreads is not None and item_bits(like) == 32:
            mean = total * (1 / count)  # the root needs the divider, and float32 hides the change
        # The mean of a flat window is its value, however the sums round.
        is_flat = abs(mean - (pixel * rule.scale - rule.shift)) <= rule.noise * abs(mean)
        mean = pixel if is_flat else (mean + rule.shift) * unscale
        m = rule.flip + rule.sign * mean
        factor, more = rule.factor, 0.0
        if spreads is not None:
            energy = float64(row.squares[j]) * count
            spread = energy - total * total
            s = np.sqrt(spread if spread > 4 * rule.noise * energy else 0.0) * (unscale / count)
            factor, more = factor + rule.product * s, rule.deviation * s
            if roots is not None:
                scaled_m, scaled_s = m * rule.scale, s * rule.scale  # whose squares do not overflow
                more += rule.root * unscale * np.sqrt(scaled_m * scaled_m + scaled_s * scaled_s)
        if decays is not None:
            factor += rule.decay * np.exp(rule.rate * m)
        threshold = mean + rule.sign * (rule.constant + m * factor + more)
        if counts is not None:
            threshold = threshold if count > 0 else -rule.sign * np.inf
        rounded = as_item(like, threshold)
        row.out[j] = rounded if compare is None else pixel > rounded


def with_margins(rule: Rule, largest: int) -> Rule:
    """Add the margins within which `screen` may be wrong: plain, and times its deviation.

    Let ε be the rounding of float32, and A the `largest` that a pixel is after the shift. The mean
    is then within 3εA, and the variance within δ = 12εA². So the deviation s is within √δ of the
    true one, and also within δ/s. All else is a sum of products of a few rounded numbers, which is
    within 16ε of the sum of their sizes. Near a tie, the pixel's distance from the mean is no
    greater than that sum, so twice as much covers it too.

    A threshold that is the mean plus a whole number needs no float, and is marked `is_whole`.
    """
    mean = abs(rule.flip) + abs(rule.shift) + largest
    gain = (
        mean * abs(rule.product) + abs(rule.deviation) + abs(rule.root)
    )  # of an error in the deviation
    size = abs(rule.constant) + mean * (abs(rule.factor) + abs(rule.root)) + gain * largest
    # If the threshold is the mean itself, even a tie is decided exactly.
    plain = 32 * _ROUNDING * size + _BELOW_FLOAT64 * (size > 0)
    variance = 12 * _ROUNDING * largest * largest
    margin, by_deviation = plain + gain * math.sqrt(variance), plain * largest + gain * variance
    is_whole = (rule.factor == 0) & (rule.constant % 1 == 0) & (size < largest)
    return rule._replace(margin=margin, margin_by_deviation=by_deviation, is_whole=is_whole)


@contracting_helper
def screen(
    row: Row,
    start: int,
    stop: int,
    rule: Rule,
    spreads: bool | None,
    counts: bool | None,
    roots: bool | None,
) -> bool:
    """Decide on int32 sums in float32. Return whether no pixel was near a tie."""
    widest_vectors()
    no_overlap()
    if spreads is None and counts is None and rule.is_whole:
        area, limit = int32(rule.area), int32(rule.sign * rule.constant * rule.area)
        for j in range(start, stop):
            row.out[j] = int32(row.pixels[j] * area - row.values[j]) > limit
        return True
    # The sign is taken into the coefficients, and the mean is measured from the shift.
    origin, sign, shift = (
        float32(rule.flip + rule.sign * rule.shift),
        float32(rule.sign),
        int32(rule.shift),
    )
    constant, factor = float32(rule.sign * rule.constant), float32(rule.sign * rule.factor)
    deviation, product = float32(rule.sign * rule.deviation), float32(rule.sign * rule.product)
    root, doubts = float32(rule.sign * rule.root), int32(0)
    margin, margin_by_deviation = float32(rule.margin), float32(rule.margin_by_deviation)
    for j in range(start, stop):
        count = int32(rule.area) if counts is None else row.counts[j]
        share, total = float32(1) / float32(count), row.values[j]
        mean = float32(total) * share
        m = origin + sign * mean
        above_mean = float32(int32((row.pixels[j] - shift) * count - total)) * share
        gap = above_mean - (constant + m * factor)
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
