"""Padding, seams and caption bars: one value at an end of the range, far from all the others.

Noise and blur lead up to a value that a camera has clipped. Nothing leads up to one that a program
has painted, and such pixels have no say in what `auto` makes of the rest.
"""

from typing import NamedTuple

import numpy as np

from ..._base.arrays_arrays_part import Array
from ..common.table import Table

FRINGE = 2  # pixels around it go with it, for the sake of resampled edges and of a bar's lettering

_LEAST_SHARE = 0.002  # of the frame: a few seams
_LEAST_REST = 0.1  # of the frame
_LEAST_DISTANCE = 16  # levels from the rest's median: a dark ground of a few counts is no padding
_LEAST_VALUES = 6  # in the rest, which has noise where a drawing has none
# Within a quarter of the way to that median lie at most these parts of it, and of the rest.
_NEAR_OF_PADDING, _NEAR_OF_REST = 1 / 8, 0.03


class Padding(NamedTuple):
    """Columns of a table."""

    side: Array  # -1 if it is the lowest level, 1 if the highest, and 0 if there is none
    limit: Array  # the level beyond which pixels belong to it
    share: Array


def padding_of(table: Table) -> Padding:
    """Find the end of each row that is padding. If both could be, the larger one is."""
    rows, total = table.rows, table.total
    side, limit, most = 0 * total, 0.0 * total, 0 * total
    for outwards, end in ((-1, table.first), (1, table.last)):
        count = rows.at(table.counts, end)
        is_larger = (count > most) & (count >= _LEAST_SHARE * total)
        if not rows.may_hold(is_larger):
            continue
        rest, before = total - count, count if outwards < 0 else 0
        distance = abs(rows.first(table.below > before + rest // 2) - end)
        near = rows.sum(table.counts * (4 * abs(table.index - end) < distance)) - count
        is_apart = (near < _NEAR_OF_PADDING * count) & (near < _NEAR_OF_REST * rest)
        has_rest = (rest >= _LEAST_REST * total) & (table.distinct > _LEAST_VALUES)
        is_padding = is_larger & is_apart & has_rest & (distance >= _LEAST_DISTANCE)
        side, most = np.where(is_padding, outwards, side), np.where(is_padding, count, most)
        limit = np.where(is_padding, end - outwards * (distance // 8 + 0.5), limit)
    return Padding(side, limit, most / total)


def without(padding: Padding, table: Table) -> Table:
    """Return the table of the rest."""
    if not np.any(padding.side):
        return table
    return table.like(table.counts * (padding.side * (table.index - padding.limit) <= 0))
