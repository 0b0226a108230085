"""The compiled loop that goes from planes of pixels to their thresholds in one pass.

Each row's windows are summed, and decided on while the sums are in the cache. `decide` is exact.
For a mask, `screen` first decides in float32, which is twice as wide in a vector, and only a
stretch of pixels in which one lies near a tie is decided again.
"""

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
from .planes import Walk
from .row_loops import RESULT, Strip, fill_margins, join_along, join_down, slide
from .windows import strip_at

MOST_ROUNDED = 256  # items of a row that may be added in float32, each in nine roundings at most
_ROUNDING = 2.0**-24  # of float32
_ROUNDED_SUMS = 4  # so many times more may all be off, if the sums were added in float32
_ROOT_OF_ERROR = math.sqrt(16 * _ROUNDING)  # of a variance, as a part of the pixels' size
_BELOW_FLOAT64 = 2.0**-30  # more than float64 rounds by, at 16 bits or in a float's scaled range
_HALF_WORD = 2.0**16  # the weight of a square's upper half
_FLAT = 4  # times the noise of the sums: a window with less variance is flat
_SMALL_OFFSET = 256  # grey levels: an offset below this times a window's area fits 32 bits
_OTHER_ROUNDINGS = 32  # which bound the error of all but the deviation, as `screen` explains

_STRETCH = 512  # pixels: so many are decided again if one of them is in doubt
_MISSES = 4  # after so many stretches in a row that were in doubt,
_RETRY = 8  # only one row in so many is screened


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

        # The mean of a flat window is its value, however the sums round.
        scaled_mean = total / count
        scaled_pixel = pixel * rule.scale - rule.shift
        is_flat = abs(scaled_mean - scaled_pixel) <= rule.noise * abs(scaled_mean)
        mean = pixel if is_flat else (scaled_mean + rule.shift) * unscale

        # The formula's terms are gathered into those that multiply m, and the others.
        m = rule.flip + rule.sign * mean
        factor = rule.factor
        others = 0.0
        if needs.spreads is not None:
            squares = float64(row.squares[j])
            if needs.splits is not None:
                squares += _HALF_WORD * float64(row.high_squares[j])
            energy = squares * count
            spread = energy - total * total
            spread = spread if spread > _FLAT * rule.noise * energy else 0.0
            s = np.sqrt(spread) * (unscale / count)
            factor += rule.product * s
            others = rule.deviation * s
            if needs.roots is not None:
                scaled_m = m * rule.scale  # so that their squares do not overflow
                scaled_s = s * rule.scale
                others += rule.root * unscale * np.sqrt(scaled_m * scaled_m + scaled_s * scaled_s)
        if needs.decays is not None:
            factor += rule.decay * np.exp(rule.rate * m)
        threshold = mean + rule.sign * (rule.constant + m * factor + others)

        # A window in which nothing counts has no object.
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

    # The mean less a whole offset needs no float at all.
    is_offset = rule.factor == 0 and abs(rule.constant) < _SMALL_OFFSET
    is_whole_offset = is_offset and int32(rule.constant) == rule.constant
    if needs.spreads is None and needs.counts is None and is_whole_offset:
        area = int32(rule.area)
        limit = int32(rule.sign * rule.constant * rule.area)
        for j in range(start, stop):
            row.out[j] = int32(row.pixels[j] * area - row.values[j]) > limit
        return True

    # The coefficients are put in the units of the sums, and take in the sign.
    sign = rule.sign
    scale = rule.scale
    flip = rule.flip * scale
    origin = float32(flip + sign * rule.shift)
    constant = float32(sign * rule.constant * scale)
    factor = float32(sign * rule.factor)
    deviation = float32(sign * rule.deviation)
    product = float32(sign * rule.product / scale)
    root = float32(sign * rule.root)

    # The parts of the bound on the error that all pixels share. If the threshold is the mean of
    # whole numbers, even a tie is decided exactly.
    is_mean = needs.spreads is None and rule.constant == 0 and rule.factor == 0
    least_error = float32(0 if is_mean else _BELOW_FLOAT64)
    origin_size = float32(abs(flip) + abs(rule.shift))
    mean_weight = float32(0 if needs.floats is None else 1)
    slack = 1 if needs.floats is None else _ROUNDED_SUMS
    rounding = float32(slack * _ROUNDING)
    root_of_error = float32(_ROOT_OF_ERROR * math.sqrt(slack))

    doubts = int32(0)
    for j in range(start, stop):
        if needs.counts is None:
            count = as_item(row.values, rule.area)
        else:
            count = row.counts[j]
        total = row.values[j]
        share = float32(1) / float32(count)
        mean = float32(total) * share

        # The gap is the pixel less its threshold. A whole number's distance from the mean is exact.
        gap = float32(row.pixels[j]) * float32(scale) - float32(rule.shift) - mean
        if needs.floats is None:
            shifted = int32(row.pixels[j]) - int32(rule.shift)
            gap = float32(int32(shifted * count - total)) * share
        m = origin + float32(sign) * mean
        gap -= constant + m * factor
        s = float32(0)
        bound = abs(mean)  # this is A
        if needs.spreads is not None:
            energy = float32(row.squares[j])
            if needs.splits is not None:
                energy += float32(_HALF_WORD) * float32(row.high_squares[j])
            variance = abs(energy * share - mean * mean)
            s = np.sqrt(variance)
            gap -= (deviation + m * product) * s
            if needs.roots is not None:
                gap -= root * np.sqrt(m * m + variance)
            bound += s
        if item_bits(row.pixels) == 8:  # one bound for all bytes takes the rest out of the loop
            bound = float32(256 - rule.shift)

        # The pixel is sure if the gap exceeds the error, by either bound on that of the deviation.
        m_size = origin_size + bound
        gain = m_size * abs(product) + (abs(deviation) + abs(root))  # of an error in s
        size = abs(constant) + m_size * (abs(factor) + abs(root) + mean_weight) + gain * bound
        plain_error = float32(_OTHER_ROUNDINGS) * rounding * size + least_error
        spread_error = gain * bound * root_of_error  # gain·√δ
        is_sure = abs(gap) >= plain_error + spread_error  # NaN is in doubt
        if needs.spreads is not None:
            is_sure |= abs(gap) * s > (plain_error + spread_error * root_of_error) * bound
        row.out[j] = gap > 0
        doubts = int32(doubts + int32(not is_sure))
    return doubts == 0


class Planes(NamedTuple):
    """What the loop reads of a block."""

    pixels: np.ndarray
    summed: np.ndarray  # the planes of each sum, or those that all sums share
    masks: np.ndarray | None
    terms: np.ndarray  # of each sum
    rules: np.ndarray  # a record for each plane, with the fields of a `Rule`


@helper
def _sum_along_in_float32(row: Row, strip: Strip, scratch: np.ndarray, rounded: np.ndarray) -> Row:
    """Return a row whose columns' sums have been rounded and then added up, twice as quickly."""
    widest_vectors()
    for k in range(len(scratch)):
        wide = pointer(scratch, (k, 1))
        narrow = pointer(rounded, (k,))
        for j in range(strip.breadth + strip.width - 1):
            narrow[j] = wide[j]
        join_along(strip, None, narrow, ahead(narrow, RESULT * strip.pitch))
    squares = pointer(rounded, (1, RESULT))
    counts = pointer(rounded, (2, RESULT))
    return Row(row.pixels, pointer(rounded, (0, RESULT)), squares, squares, counts, row.out)


@helper
def _point_at_row(pixels: Pointer, scratch: np.ndarray, offset: int, out: Pointer) -> Row:
    """Return a row whose sums lie `offset` items after each line of the scratch.

    The sums come in the order of a `Row`, and the counts are always the last. A sum that the
    formula does not need points at another.
    """
    last = len(scratch) - 1
    values = ahead(pointer(scratch, (0, 1)), offset)
    squares = ahead(pointer(scratch, (1 if last > 1 else last, 1)), offset)
    high_squares = ahead(pointer(scratch, (2 if last > 2 else last, 1)), offset)
    counts = ahead(pointer(scratch, (last, 1)), offset)
    return Row(pixels, values, squares, high_squares, counts, out)


@functools.cache
def formula_loop(needs: Needs, is_exact: bool, screens: bool) -> Callable[..., None]:
    """Return the loop with only these parts compiled in. Sums of floats are screened in float32."""
    screens_floats = screens and not is_exact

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
                line_length = strip.breadth + strip.width - 1
                result = RESULT * strip.pitch
                first_window = result + strip.width - 1 if is_exact else result

                for y in range(strip.length):
                    # Move each sum down to this row. Exact sums are also added along it at once.
                    for k in range(len(scratch)):
                        source = pointer(summed, (k % len(summed), plane))
                        term = pointer(terms, (k, plane))
                        line = pointer(scratch, (k, 1))
                        if is_exact:
                            slide(source, mask, term, strip, y, line)
                            fill_margins(line, strip)
                            moving_sum(line, strip.width, line_length, ahead(line, result))
                        else:
                            join_down(source, mask, term, None, strip, y, line)
                    has_sums = is_exact

                    top = strip.rows[y + strip.height // 2]
                    own = pointer(pixels, (plane, top, strip.start + strip.width // 2))
                    row = _point_at_row(own, scratch, first_window, pointer(out, (plane, y, left)))
                    if screens_floats:
                        rough = _sum_along_in_float32(row, strip, scratch, rounded)
                    else:
                        rough = row

                    for start in range(0, strip.breadth, _STRETCH):
                        rest = strip.breadth - start
                        stop = start + (_STRETCH if rest > _STRETCH else rest)
                        if screens and (misses < _MISSES or y % _RETRY == 0):
                            if screen(rough, start, stop, rule, needs):
                                misses = 0
                                continue
                            misses += 1

                        # Floats are added along the row in full only once a stretch needs that.
                        if not is_exact and not has_sums:
                            for k in range(len(scratch)):
                                line = pointer(scratch, (k, 1))
                                join_along(strip, None, line, ahead(line, result))
                            has_sums = True
                        decide(row, start, stop, rule, needs, like)

    return loop(formula_planes)
