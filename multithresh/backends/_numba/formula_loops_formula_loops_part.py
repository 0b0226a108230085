"""The compiled loop that goes from planes of pixels to their thresholds in one pass.

Each row's windows are summed, and decided on while the sums are in the cache.
"""

import functools
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from .formula_loops import Needs, Row, decide, screen
from .intrinsics import ahead, moving_sum, pointer, widest_vectors
from .jit import helper, loop
from .row_loops import RESULT, Strip, along, fill_margins, join_down, slide
from .windows import Walk, strip_at

_STRETCH = 512  # pixels: so many are decided again if one of them is in doubt
_MISSES, _RETRY = 4, 8  # after so many in a row, only one row in so many is screened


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
        wide, narrow = pointer(scratch, (k, 1)), pointer(rounded, (k,))
        for j in range(strip.breadth + strip.width - 1):
            narrow[j] = wide[j]
        along(strip, None, narrow, ahead(narrow, RESULT * strip.pitch))
    squares, counts = pointer(rounded, (1, RESULT)), pointer(rounded, (2, RESULT))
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
            rule, mask = rules[plane], pointer(masks, (plane,))
            for left in range(0, out.shape[2], walk.step):
                strip = strip_at(walk, left, walk.step, summed.shape[3], scratch.shape[2])
                for y in range(strip.length):
                    values = squares = high = last = pointer(scratch, (0,))
                    for k in range(len(scratch)):
                        source = pointer(summed, (k % len(summed), plane))
                        term, rows = pointer(terms, (k, plane)), pointer(scratch, (k, 1))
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
                    top, column = strip.rows[y + strip.height // 2], strip.start + strip.width // 2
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
