"""From the sums of a row's windows to its thresholds: exactly, or in float32 where that is safe."""

import functools
import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from numba import float32, float64, int32

from .intrinsics import (
    Pointer,
    ahead,
    as_item,
    item_bits,
    moving_sum,
    no_overlap,
    pointer,
    widest_vectors,
)
from .jit import contracting_helper, helper, loop
from .row_loops import RESULT, Strip, along, fill_margins, join_down, slide
from .windows import Walk, strip_at

MOST_ROUNDED = 256  # items of a row that may be added in float32, each in nine roundings at most
_ROUNDING = 2.0**-24  # of float32
_ROUNDED_SUMS = 4  # so many times more may all be off, if the sums were added in float32
_ROOT_OF_ERROR = math.sqrt(16 * _ROUNDING)  # of a variance, as a part of the pixels' size
_BELOW_FLOAT64 = 2.0**-30  # more than float64 rounds by, at 16 bits or in a float's scaled range
_HALF_WORD = 2.0**16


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


class Row(NamedTuple):
    """Pointers to a row's pixels, to whichever sums of their windows are needed, and to results."""

    pixels: Pointer
    values: Pointer
    squares: Pointer
    high_squares: Pointer  # the upper 16 bits, if the squares are split
    counts: Pointer
    out: Pointer


class Needs(NamedTuple):
    """What a formula needs: True, or else None. The two differ in type, so None is compiled out."""

    spreads: bool | None  # the deviation
    splits: bool | None  # squares that are summed in two halves
    counts: bool | None  # the pixels that a mask shows
    roots: bool | None
    decays: bool | None
    floats: bool | None  # sums that are not exact
    compares: bool | None  # a mask, and not the thresholds


@helper
def decide(row: Row, start: int, stop: int, rule: Rule, needs: Needs, like: np.ndarray) -> None:
    """Write thresholds with the dtype of `like`, or whether the pixels are above those."""
    widest_vectors()
    no_overlap()
    unscale = 1 / rule.scale
    for j in range(start, stop):
        count = rule.area if needs.counts is None else float64(row.counts[j])
        total = float64(row.values[j])
        pixel = float64(row.pixels[j])
        mean = total / count
        # The mean of a flat window is its value, however the sums round.
        is_flat = abs(mean - (pixel * rule.scale - rule.shift)) <= rule.noise * abs(mean)
        mean = pixel if is_flat else (mean + rule.shift) * unscale
        m = rule.flip + rule.sign * mean
        factor = rule.factor
        more = 0.0
        if needs.spreads is not None:
            squares = float64(row.squares[j])
            if needs.splits is not None:
                squares += _HALF_WORD * float64(row.high_squares[j])
            energy = squares * count
            spread = energy - total * total
            s = np.sqrt(spread if spread > 4 * rule.noise * energy else 0.0) * (unscale / count)
            factor = factor + rule.product * s
            more = rule.deviation * s
            if needs.roots is not None:
                # whose squares do not overflow
                scaled_m = m * rule.scale
                scaled_s = s * rule.scale
                more += rule.root * unscale * np.sqrt(scaled_m * scaled_m + scaled_s * scaled_s)
        if needs.decays is not None:
            factor += rule.decay * np.exp(rule.rate * m)
        threshold = mean + rule.sign * (rule.constant + m * factor + more)
        if needs.counts is not None:
            threshold = threshold if count > 0 else -rule.sign * np.inf
        rounded = as_item(like, threshold)
        if needs.compares is None:
            row.out[j] = rounded
        else:
            row.out[j] = pixel > rounded


@contracting_helper
def screen(row: Row, start: int, stop: int, rule: Rule, needs: Needs) -> bool:
    """Decide on sums of 32 bits in float32. Return whether every pixel was clear of a tie.

    Let ε be the rounding of float32, and let A bound the root mean square of a window's pixels.
    The mean is then within 3εA, and the variance within δ = 16εA². So the deviation s is within √δ
    of the true one, and also within δ/s. All else is a sum of products of a few rounded numbers,
    which is within 16ε of the sum of their sizes. Near a tie, a whole number's distance from the
    mean is no greater than that sum, so twice as much covers it too. A float's distance is not
    exact, and its threshold is rounded, so the size of the mean itself is added. Its sums are
    rounded too, which leaves the mean within 11εA and the variance within 36εA².
    """
    widest_vectors()
    no_overlap()
    is_offset = rule.factor == 0 and abs(rule.constant) < 256
    is_whole = is_offset and int32(rule.constant) == rule.constant
    # The mean and a whole offset need no float.
    if needs.spreads is None and needs.counts is None and is_whole:
        area = int32(rule.area)
        limit = int32(rule.sign * rule.constant * rule.area)
        for j in range(start, stop):
            row.out[j] = int32(row.pixels[j] * area - row.values[j]) > limit
        return True
    # All is in the units of the sums, and the sign is taken into the coefficients.
    sign = rule.sign
    scale = rule.scale
    flip = rule.flip * rule.scale
    origin = float32(flip + sign * rule.shift)
    far = float32(abs(flip) + abs(rule.shift))
    constant = float32(sign * rule.constant * scale)
    factor = float32(sign * rule.factor)
    deviation = float32(sign * rule.deviation)
    product = float32(sign * rule.product / scale)
    root = float32(sign * rule.root)
    doubts = int32(0)
    # If the threshold is the mean of whole numbers, even a tie is decided exactly.
    is_mean = needs.spreads is None and rule.constant == 0 and rule.factor == 0
    least = float32(0 if is_mean else _BELOW_FLOAT64)
    own_size = float32(needs.floats is not None)
    slack = 1 if needs.floats is None else _ROUNDED_SUMS
    rounding = float32(slack * _ROUNDING)
    root_of_error = float32(_ROOT_OF_ERROR * math.sqrt(slack))
    for j in range(start, stop):
        if needs.counts is None:
            count = as_item(row.values, rule.area)
        else:
            count = row.counts[j]
        total = row.values[j]
        share = float32(1) / float32(count)
        mean = float32(total) * share
        gap = float32(row.pixels[j]) * float32(scale) - float32(rule.shift) - mean
        if needs.floats is None:
            gap = float32(int32((int32(row.pixels[j]) - int32(rule.shift)) * count - total)) * share
        m = origin + float32(sign) * mean
        gap -= constant + m * factor
        s = float32(0)
        largest = abs(mean)
        if needs.spreads is not None:
            energy = float32(row.squares[j])
            if needs.splits is not None:
                energy += float32(_HALF_WORD) * float32(row.high_squares[j])
            variance = abs(energy * share - mean * mean)
            s = np.sqrt(variance)
            gap -= (deviation + m * product) * s
            if needs.roots is not None:
                gap -= root * np.sqrt(m * m + variance)
            largest += s
        if item_bits(row.pixels) == 8:  # one bound for all bytes takes the rest out of the loop
            largest = float32(256 - rule.shift)
        gain = (far + largest) * abs(product) + (abs(deviation) + abs(root))  # of an error in s
        size = (
            abs(constant) + (far + largest) * (abs(factor) + abs(root) + own_size) + gain * largest
        )
        plain = float32(32) * rounding * size + least
        spread_error = gain * largest * root_of_error  # gain·√δ
        is_sure = abs(gap) >= plain + spread_error  # NaN is in doubt
        if needs.spreads is not None:
            is_sure |= abs(gap) * s > (plain + spread_error * root_of_error) * largest
        row.out[j] = gap > 0
        doubts = int32(doubts + int32(not is_sure))
    return doubts == 0


# The compiled loop that goes from planes of pixels to their thresholds in one pass.
#
# Each row's windows are summed, and decided on while the sums are in the cache.


_STRETCH = 512  # pixels: so many are decided again if one of them is in doubt
# after so many in a row, only one row in so many is screened
_MISSES = 4
_RETRY = 8


class Planes(NamedTuple):
    """What the loop reads."""

    pixels: np.ndarray
    summed: np.ndarray  # the planes of each sum, or those that all sums share
    masks: np.ndarray | None
    terms: np.ndarray  # of each sum
    rules: np.ndarray  # a record for each plane, with the fields of a `Rule`


@helper
def _in_float32(row: Row, strip: Strip, scratch: np.ndarray, rounded: np.ndarray) -> Row:
    """Return a row whose columns' sums have been rounded and then added up, twice as quickly."""
    widest_vectors()
    for k in range(len(scratch)):
        wide = pointer(scratch, (k, 1))
        narrow = pointer(rounded, (k,))
        for j in range(strip.breadth + strip.width - 1):
            narrow[j] = wide[j]
        along(strip, None, narrow, ahead(narrow, RESULT * strip.pitch))
    squares = pointer(rounded, (1, RESULT))
    counts = pointer(rounded, (2, RESULT))
    return Row(row.pixels, pointer(rounded, (0, RESULT)), squares, squares, counts, row.out)


@functools.cache
def formula_loop(needs: Needs, is_exact: bool, screens: bool) -> Callable[..., None]:
    """Return the loop with only these parts compiled in. Sums of floats are screened in float32."""
    rounds = screens and not is_exact

    def formula_planes(
        planes: Planes,
        walk: Walk,
        scratch: np.ndarray,
        rounded: np.ndarray,
        like: np.ndarray,
        out: np.ndarray,
    ) -> None:
        widest_vectors()
        pixels, summed, masks, terms, rules = planes
        misses = 0
        for plane in range(len(out)):
            rule = rules[plane]
            mask = pointer(masks, (plane,))
            for left in range(0, out.shape[2], walk.step):
                strip = strip_at(walk, left, walk.step, summed.shape[3], scratch.shape[2])
                for y in range(strip.length):
                    values = squares = high = last = pointer(scratch, (0,))
                    for k in range(len(scratch)):
                        source = pointer(summed, (k % len(summed), plane))
                        term = pointer(terms, (k, plane))
                        rows = pointer(scratch, (k, 1))
                        last = ahead(rows, RESULT * strip.pitch)
                        if is_exact:
                            slide(source, mask, term, strip, y, rows)
                            fill_margins(rows, strip)
                            moving_sum(rows, strip.width, strip.breadth + strip.width - 1, last)
                            last = ahead(last, strip.width - 1)
                        else:
                            join_down(source, mask, term, None, strip, y, rows)
                        values = last if k == 0 else values
                        squares = last if k == 1 else squares
                        high = last if k == 2 else high
                    top = strip.rows[y + strip.height // 2]
                    column = strip.start + strip.width // 2
                    own = pointer(pixels, (plane, top, column))
                    results = pointer(out, (plane, y, left))
                    row = Row(own, values, squares, high, last, results)
                    rough = _in_float32(row, strip, scratch, rounded) if rounds else row
                    has_sums = is_exact
                    for start in range(0, strip.breadth, _STRETCH):
                        rest = strip.breadth - start
                        stop = start + (_STRETCH if rest > _STRETCH else rest)
                        if screens and (misses < _MISSES or y % _RETRY == 0):
                            is_clear = screen(rough, start, stop, rule, needs)
                            misses = 0 if is_clear else misses + 1
                            if is_clear:
                                continue
                        if not is_exact and not has_sums:
                            for k in range(len(scratch)):
                                rows = pointer(scratch, (k, 1))
                                along(strip, None, rows, ahead(rows, RESULT * strip.pitch))
                            has_sums = True
                        decide(row, start, stop, rule, needs, like)

    return loop(formula_planes)
