"""The compiled loop that goes from planes of pixels to their thresholds in one pass.

Each row's windows are summed, and decided on while the sums are in the cache. An argument that may
be None says what is compiled in.
"""

from __future__ import annotations

import numpy as np

from ._deciding import Row, decide, screen
from ._intrinsics import ahead, moving_sum, pointer, widest_vectors
from ._jit import loop
from ._row_loops import RESULT, fill_margins, joined_row, slide
from ._window_loops import Walk, strip_at

_STRETCH = 512  # pixels: so many are decided again if one of them is in doubt
_MISSES, _RETRY = 4, 8  # after so many in a row, only one row in so many is screened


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
    rounded: np.ndarray | None,
    slides: bool | None,
    joins: bool | None,
    screens: bool | None,
    spreads: bool | None,
    splits: bool | None,
    counts: bool | None,
    roots: bool | None,
    decays: bool | None,
    like: np.ndarray,
    compare: bool | None,
    out: np.ndarray,
) -> None:
    """Write the thresholds of the cores that start at `corner`, or which pixels are above them.

    Each sum has its `terms` and its `scratch`, and either shares the `planes` or has its own.
    `table` has a record for each plane, with the fields of a `Rule`. Sums of floats are
    screened in the rows of `rounded`.
    """
    widest_vectors()
    misses = 0
    for plane in range(len(out)):
        rule, mask = table[plane], pointer(masks, (plane,))
        for left in range(0, out.shape[2], walk.step):
            strip = strip_at(walk, left, walk.step, planes.shape[3], scratch.shape[2])
            for y in range(strip.length):
                values = squares = high = last = pointer(scratch, (0,))
                for k in range(len(scratch)):
                    summed = pointer(planes, (k % len(planes), plane))
                    term = pointer(terms, (k, plane))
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
                    high = last if k == 2 else high
                    if rounded is not None:
                        narrow = pointer(rounded, (k,))
                        for j in range(strip.breadth):
                            narrow[j] = last[j]
                own = pointer(pixels, (plane, corner[0] + y, corner[1] + left))
                row = Row(own, values, squares, high, last, pointer(out, (plane, y, left)))
                for start in range(0, strip.breadth, _STRETCH):
                    stop = start + _STRETCH if start + _STRETCH < strip.breadth else strip.breadth
                    if screens is not None and (misses < _MISSES or y % _RETRY == 0):
                        is_clear = False
                        if slides is not None:
                            is_clear = screen(
                                row, start, stop, rule, spreads, splits, counts, roots, None
                            )
                        if rounded is not None:
                            first, second, third = (
                                pointer(rounded, (0,)),
                                pointer(rounded, (1,)),
                                pointer(rounded, (2,)),
                            )
                            narrow_row = Row(own, first, second, second, third, row.out)
                            is_clear = screen(
                                narrow_row, start, stop, rule, spreads, None, counts, roots, True
                            )
                        misses = 0 if is_clear else misses + 1
                        if is_clear:
                            continue
                    decide(
                        row,
                        start,
                        stop,
                        rule,
                        spreads,
                        splits,
                        counts,
                        roots,
                        decays,
                        like,
                        compare,
                    )
