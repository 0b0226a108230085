"""The even steps on which a picture's values lie, when its table has levels between them.

An 8-bit picture stored as ``x / 255`` or ``x * 257`` fills every 128th or 257th level. Folded onto
those, its table is that of the 8-bit picture, and so is every method's answer.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from ..._base.arrays_arrays_part import Array
from ..._base.levels import Levels
from ..._base.rows import Rows

# One grey level of an 8-bit picture, as it is commonly stored.
_FAMILIAR_STEPS = (1 / 255, 1.0, 257.0, 256.0)
_EVIDENCE = 16  # fewer values than this may lie on some other lattice by chance
_LEAST_ROUGH_PITCH = 7  # levels: a pitch that is not whole needs room for its rounding


class Lattice(NamedTuple):
    """For each row of a table: the level of its lowest value, and the levels in a step."""

    first: Array
    pitch: Array  # 1 in a row that has no lattice
    size: int  # how many points the rows need

    def fold(self, rows: Rows, cells: Array) -> Array:
        """Add up (rows, levels) cells at each point. Those between two count half for each.

        That keeps a table of pairs exact, since a pair's midpoint is a point or half-way.
        """
        xp = rows.xp
        halves = rows.real(rows.arange(2 * self.size)) / 2 + 0.25
        edges = rows.clip(self.first + rows.floor(halves * self.pitch), 0, cells.shape[-1] - 1)
        sums = rows.differences(rows.at(rows.running(cells), edges))
        between = sums[..., 1::2]
        before = xp.concat([xp.zeros_like(between[..., :1]), between[..., :-1]], axis=-1)
        return sums[..., ::2] + (between + before) // 2

    def levels(self, rows: Rows, counts: Array) -> Array:
        """Return the level of each point: that which its pixels have, if it has any."""
        occupied = rows.integer(counts > 0)
        found = self.fold(rows, occupied * rows.arange(counts.shape[-1]))
        nearest = self.first + rows.floor(rows.real(rows.arange(self.size)) * self.pitch + 0.5)
        return rows.xp.where(self.fold(rows, occupied) > 0, found, nearest)


def find_lattice(
    rows: Rows,
    counts: Array,
    first: Array,
    last: Array,
    possible: Array,
    levels: Levels,
    least_values: float,
) -> Lattice | None:
    """Return the lattice of the occupied levels of the `possible` rows, or None if none has one."""
    is_binned = rows.column(~levels.exact_frames)
    possible = possible & (is_binned | (last - first > 255))
    if not rows.may_hold(possible):
        return None

    xp, size, occupied = rows.xp, counts.shape[-1], counts > 0
    count = rows.sum(rows.integer(occupied))
    points = rows.real(rows.positions(occupied, last, count) - first)
    gaps, span = rows.differences(points), rows.real(last - first)
    least = -rows.max(xp.where(gaps > 0, -gaps, -float(size)))

    def tried(guess: Array, steps: Array, slack: Array) -> tuple[Array, Array]:
        pitch = xp.maximum(span, 1.0) / xp.maximum(steps, 1.0)
        error = rows.max(xp.abs(points - xp.round(points / pitch) * pitch))
        is_exact = (error == 0) & (pitch >= 2) & (pitch == xp.round(pitch))
        is_close = (error <= slack) & (pitch >= _LEAST_ROUGH_PITCH)
        fits = (is_exact | is_close) & (xp.abs(span - steps * guess) <= slack) & (2 * least > pitch)
        return pitch, fits

    def in_levels(step: float) -> Array:
        with np.errstate(over="ignore", under="ignore"):
            return rows.column(np.ldexp(step, -levels.exponent).clip(0.25, 4.0 * size))

    # Later candidates overrule earlier ones.
    rounding = rows.real(is_binned)
    whole = in_levels(1.0)
    candidates = [(*tried(whole, xp.round(span / whole), rounding), count >= _EVIDENCE)]
    single = rows.real((gaps > 0) & (gaps < 1.5 * least))
    typical = xp.maximum(rows.sum(single * gaps), least) / xp.maximum(rows.sum(single), 1.0)
    steps = xp.maximum(rows.sum(xp.round(gaps / typical)), 1.0)
    slack = xp.maximum(typical / 8, 1.0)
    candidates.append((*tried(span / steps, steps, slack), count >= _EVIDENCE))
    for step in reversed(_FAMILIAR_STEPS):
        if step > 1 or not levels.exact:
            steps = xp.round(span / (guess := in_levels(step)))
            is_plausible = (steps <= 255) if step > 1 else (steps <= 255) & is_binned
            candidates.append((*tried(guess, steps, rounding), is_plausible))

    pitch = rows.real(xp.ones_like(first))
    for found, fits, is_plausible in candidates:
        pitch = xp.where(possible & (count >= least_values) & fits & is_plausible, found, pitch)
    if not rows.may_hold(pitch > 1):
        return None
    return Lattice(first, pitch, rows.most(xp.round(span / pitch), size - 1) + 1)
