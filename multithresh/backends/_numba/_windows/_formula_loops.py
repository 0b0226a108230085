"""The compiled loop that goes from planes of pixels to their thresholds in one pass.

Each row's windows are summed, and decided on while the sums are in the cache.
"""

import functools
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from .._compiling._intrinsics import ahead, moving_sum, pointer, widest_vectors
from .._compiling._jit import loop
from ._deciding import Needs, Row, decide, screen
from ._row_loops import RESULT, fill_margins, joined_row, slide
from ._window_loops import Walk, strip_at

_STRETCH = 512  # pixels: so many are decided again if one of them is in doubt
_MISSES, _RETRY = 4, 8  # after so many in a row, only one row in so many is screened


class Planes(NamedTuple):
    """What the loop reads."""

    pixels: np.ndarray
    summed: np.ndarray  # the planes of each sum, or those that all sums share
    masks: np.ndarray | None
    terms: np.ndarray  # of each sum
    rules: np.ndarray  # a record for each plane, with the fields of a `Rule`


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
                            joined_row(source, mask, term, None, strip, y, rows, last)
                        values = last if k == 0 else values
                        squares = last if k == 1 else squares
                        high = last if k == 2 else high
                        if rounds:
                            narrow = pointer(rounded, (k,))
                            for j in range(strip.breadth):
                                narrow[j] = last[j]
                    top, column = strip.rows[y + strip.height // 2], strip.start + strip.width // 2
                    own = pointer(pixels, (plane, top, column))
                    results = pointer(out, (plane, y, left))
                    row = Row(own, values, squares, high, last, results)
                    if rounds:
                        second, third = pointer(rounded, (1,)), pointer(rounded, (2,))
                        rough = Row(own, pointer(rounded, (0,)), second, second, third, results)
                    else:
                        rough = row
                    for start in range(0, strip.breadth, _STRETCH):
                        stop = (
                            start + _STRETCH if start + _STRETCH < strip.breadth else strip.breadth
                        )
                        if screens and (misses < _MISSES or y % _RETRY == 0):
                            is_clear = screen(rough, start, stop, rule, needs)
                            misses = 0 if is_clear else misses + 1
                            if is_clear:
                                continue
                        decide(row, start, stop, rule, needs, like)

    return loop(formula_planes)
