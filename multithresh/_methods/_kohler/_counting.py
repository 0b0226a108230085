"""Counting pairs of neighbours into the contrast of every threshold."""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import Any, TypeVar

import numpy as np

from ..._base import _blocks, _checks
from ..._base._arrays import Array
from ..._base._blocks import Offsets
from ..._base._levels import Levels
from ..._base._table import Table
from .._remarks import Remarks

T = TypeVar("T")

CONTRASTS = ("linear", "log")

_LOG_LEVELS = Levels.of_dtype(np.dtype(np.uint16), 1)


def count(
    source: Any,
    levels: Levels,
    visit: Callable[[int, Table], T],
    on_device: bool,
    connectivity: Any,
    contrast: str,
    lattice_from: float = 3,
    **_: Any,
) -> list[T]:
    """Visit the tables of groups of frames, each with the number of its first."""
    offsets = _neighbours(source.shape, connectivity)
    if contrast == "log":
        groups = (slice(frame, frame + 1) for frame in range(len(source)))
        return [visit(g.start, _logarithmic(source[(g,)], levels[g], offsets)) for g in groups]

    def made(group: slice, counted: Array) -> T:
        return visit(
            group.start, Table(counted, levels[group], source.rows_for, len(offsets), lattice_from)
        )

    return source.each_table(levels, offsets, made, on_device)


def curve(source: Any, max_levels: Any, **options: Any) -> list[np.ndarray]:
    """Return the thresholds of one image, their contrast in its units, and their boundaries."""
    levels, remarks = source.levels(max_levels), Remarks(source)
    (table,) = count(
        source, levels, lambda _, table: table, False, lattice_from=math.inf, **options
    )
    remarks.note("empty", table.rows.which(table.empty), 0)
    remarks.make()
    contrast = np.ldexp(table.contrast * table.pitch, levels.exponent[0])
    thresholds = levels.upper(table.unfold(table.index)[None])
    return [thresholds, contrast[None], table.boundary.astype(np.int64)[None]]


def _neighbours(shape: tuple[int, ...], connectivity: Any) -> Offsets:
    if not isinstance(connectivity, str):
        return _blocks.neighbours(
            shape, _checks.integer("connectivity", connectivity, 1, len(shape))
        )
    if connectivity != "hexagonal" or len(shape) < 2 or sum(n > 1 for n in shape) > 2:
        raise ValueError(
            f"connectivity must be an integer from 1 to {len(shape)}, or 'hexagonal' for a 2-D "
            f"image, got {connectivity!r} for shape {shape}"
        )
    # Of the two diagonals, a sheared grid keeps the one that steps down and back.
    return tuple(offset for offset in _blocks.neighbours(shape, 2) if sum(offset) < 2)


def _logarithmic(frame: Any, levels: Levels, offsets: Offsets) -> Table:
    """Count the pairs of ln(x + 1), on 65,536 levels, and read that curve at each threshold."""
    table = Table(frame.tables(levels), levels, neighbours=len(offsets))
    zero = 0.0 if table.empty else table.zero
    if round(zero) > 0 or (levels.bottom[0] < 0 and not levels.exact):
        raise ValueError("contrast='log' needs black at 0, and the image has negative values")
    zero = round(zero) if abs(zero - round(zero)) < 0.125 else zero
    light = np.maximum(table.index - zero, 0) + 1
    scale = 256 if table.eight_bit and light[-1] <= 256 else max(65536, light[-1])
    logs = np.rint(65535 * np.log(light) / math.log(scale)).astype(np.uint16)
    entries = logs[table.nearest(np.arange(levels.size)).clip(0, table.last)]
    counted = frame.relabelled(levels, entries[None]).tables(_LOG_LEVELS, offsets)
    fine = Table(counted, _LOG_LEVELS, lattice_from=math.inf)
    at = (logs - fine.shift).clip(0, fine.last)
    table.boundary = fine.boundary[at]
    table.contrast = -scale * np.expm1(-fine.contrast[at] * math.log(scale) / 65535)
    return table
