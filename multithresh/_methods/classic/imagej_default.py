"""ImageJ's "Default": isodata that ignores the ends of the scale, and trims a towering peak.

t = (μ₀ + μ₁) / 2, rounded, at the lowest split that lies within 2 of that.
"""

from ..._base.array_types import Array
from ..common.method import FAILED
from ..common.partition import is_split
from ..common.table import LevelTable
from .shared import class_means, coarsen


def decide(table: LevelTable) -> Array:
    """Return the rounded midpoint of the class means, at the lowest level that comes near it."""
    rows = table.rows
    xp = rows.xp
    first = rows.real(table.first)
    last = rows.real(table.last)
    black = xp.round(table.zero)
    # An 8-bit picture has a black and a white. Of any other, the end bins stand for those.
    has_scale = table.eight_bit & (black <= first) & (last <= black + 255)
    drops_first = ~has_scale | (first == black)
    drops_last = ~has_scale | (last == black + 255)
    table, back = coarsen(table)

    # A peak that is over twice the next highest bin is cut down to one and a half times that.
    is_peak = table.index == rows.argmax(table.counts)
    second = rows.max(xp.where(is_peak, 0, table.counts))
    counts = xp.where(is_peak & (table.counts > 2 * second), 3 * second // 2, table.counts)
    counts = xp.where(drops_first & (table.index == table.first), 0, counts)
    counts = xp.where(drops_last & (table.index == table.last), 0, counts)
    rest = table.like(counts)

    # This is isodata on what is left, with ImageJ's own tolerance and rounding.
    low, high = class_means(rest)
    middle = rows.real(rest.first) + (low + high) / 2
    is_near = (middle < rows.real(rest.index + 2)) | (rest.index >= rest.last - 2)
    first_near = rows.first(is_split(rest) & is_near)
    answer = rows.floor(rows.at(middle, first_near) + 0.5)
    has_one_value = rows.sum(rows.integer(counts > 0)) < 2
    return back(xp.where(has_one_value, FAILED, answer))
