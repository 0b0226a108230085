"""Counting pairs of neighbours into the contrast of every threshold."""

import math
from collections.abc import Callable
from typing import TypeVar

import numpy as np

from .._base import blocks, checks
from .._base.annotations import Integer
from .._base.arrays_arrays_part import Array
from .._base.blocks import Offsets
from .._base.levels import Levels
from .._base.messages import Argument, about, worded
from .common.frame_warnings_remarks_part import Remarks
from .common.method import Source
from .common.table import Table

T = TypeVar("T")

CONTRASTS = ("linear", "log")

_LOG_TOP = 65535  # the level of the logarithm of white
_LOG_FRAMES = 64  # at a time, since their histograms are kept while their pairs are counted
_WHOLE = 0.125  # levels: a lattice whose zero is this near a point has it there


def count(
    source: Source,
    levels: Levels,
    visit: Callable[[int, Table], T],
    on_host: bool,
    connectivity: object,
    contrast: str,
    lattice_from: float = 3,
    **_: object,
) -> list[T]:
    """Visit the tables of groups of frames, each with the number of its first."""
    offsets = _neighbours(source.is_long, connectivity)
    if contrast == "log":
        groups = (group for (group,) in blocks.cut((len(source),), _LOG_FRAMES))
        tables = (t for g in groups for t in _logarithmic(source[g], levels[g], offsets))
        return [visit(frame, table) for frame, table in enumerate(tables)]

    def made(group: slice, counted: Array) -> T:
        table = Table(counted, levels[group], source.rows_for, len(offsets), lattice_from)
        return visit(group.start, table)

    return source.each_table(levels, offsets, made, on_host)


def curve(
    source: Source, max_levels: Integer, connectivity: object, contrast: str
) -> list[np.ndarray]:
    """Return the thresholds of one image, their contrast in its units, and their boundaries."""
    levels, remarks = source.levels(max_levels), Remarks(source)
    (table,) = count(source, levels, lambda _, own: own, True, connectivity, contrast, math.inf)
    remarks.note("empty", table.rows.which(table.empty), 0)
    remarks.make()
    in_units = np.ldexp(table.contrast * table.pitch, levels.exponent[0])
    thresholds = levels.upper(table.unfold(table.index)[None])
    return [thresholds, in_units[None], table.boundary.astype(np.int64)[None]]


def _neighbours(is_long: tuple[bool, ...], connectivity: object) -> Offsets:
    axes = len(is_long)
    if not isinstance(connectivity, str):
        return blocks.neighbours(is_long, checks.integer("connectivity", connectivity, 1, axes))
    if connectivity != "hexagonal" or axes < 2 or sum(is_long) > 2:
        allowed = f"an integer from 1 to {axes}, or 'hexagonal' for a 2-D image"
        raise ValueError(about("connectivity", f"must be {allowed}, got {connectivity!r}"))
    # Of the two diagonals, a sheared grid keeps the one that steps down and back.
    return tuple(offset for offset in blocks.neighbours(is_long, 2) if sum(offset) < 2)


def _logarithmic(source: Source, levels: Levels, offsets: Offsets) -> list[Table]:
    """Count the pairs of ln(x + 1), on 65,536 levels, and read that curve at each threshold."""
    counted = np.concatenate(source.each_table(levels, None, lambda _, own: own))
    rows = [slice(k, k + 1) for k in range(len(source))]
    tables = [Table(counted[row], levels[row], neighbours=len(offsets)) for row in rows]
    logs, whites = zip(*map(_logarithms, tables), strict=True)
    every = np.arange(levels.size)
    entries = [own[t.nearest(every).clip(0, t.last)] for t, own in zip(tables, logs, strict=True)]
    fine_levels = Levels.of_dtype(np.dtype(np.uint16), len(source))
    relabelled = source.relabelled(levels, np.array(entries))
    counted = np.concatenate(relabelled.each_table(fine_levels, offsets, lambda _, own: own))
    for row, table, own, white in zip(rows, tables, logs, whites, strict=True):
        fine = Table(counted[row], fine_levels[row], lattice_from=math.inf)
        at = (own - fine.shift).clip(0, fine.last)
        table.boundary = fine.boundary[at]
        table.contrast = -white * np.expm1(-fine.contrast[at] * math.log(white) / _LOG_TOP)
    return tables


def _logarithms(table: Table) -> tuple[np.ndarray, float]:
    """Return the logarithm of each level's light, on the fine levels, and the light of white."""
    zero = 0.0 if table.empty else table.zero
    if round(zero) > 0 or (table.levels.bottom[0] < 0 and not table.levels.exact):
        cause = " needs black at 0, and the image has negative values"
        raise ValueError(worded(Argument("contrast='log'"), cause))
    zero = round(zero) if abs(zero - round(zero)) < _WHOLE else zero
    light = np.maximum(table.index - zero, 0) + 1
    white = 256 if table.eight_bit and light[-1] <= 256 else max(65536, light[-1])
    return np.rint(_LOG_TOP * np.log(light) / math.log(white)).astype(np.uint16), white
