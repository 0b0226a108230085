"""Labelling by runs. The Array API has no cheap way to label, so this goes through the host."""

import math

import numpy as np

from ..._base import arrays
from ..._base.array_types import Array
from .._run_lengths import Runs, find_components, find_touching, spaced_positions


def label_runs(flags: Array, value: bool, connectivity: int) -> Runs:
    """Return the runs of the pixels that have a value, and the connected piece of each."""
    rows, starts, stops = find_run_ends(arrays.to_host(flags), value)
    shape = tuple(flags.shape)
    first = spaced_positions((*np.unravel_index(rows, shape[:-1]), starts), shape)
    links = find_touching(first, first + stops - starts, shape, connectivity)
    pieces, count = find_components(len(rows), links)
    return Runs(rows, starts, stops, pieces.astype(np.int32), count, shape)


def find_run_ends(flags: Array, value: bool) -> tuple[Array, Array, Array]:
    """Return the rows, starts and stops of the runs of a NumPy or CuPy array."""
    xp = arrays.namespace(flags)
    width = flags.shape[-1]
    lines = xp.reshape(flags if value else ~flags, (-1, width))
    outside = xp.zeros((lines.shape[0], 1), dtype=xp.bool)
    lines = xp.concat([outside, lines, outside], axis=1)
    (ends,) = xp.nonzero(xp.reshape(lines[:, 1:] != lines[:, :-1], (-1,)))
    rows = xp.astype(ends // (width + 1), xp.int32)
    columns = xp.astype(ends % (width + 1), xp.int32)
    return rows[::2], columns[::2], columns[1::2]


def paint_runs(
    runs: Runs, table: np.ndarray, background: int, out: np.ndarray | None = None
) -> Array:
    """Paint each run with its piece's entry in a table, as the running sum of steps at its ends."""
    xp = arrays.namespace(runs.rows)
    size = math.prod(runs.shape)
    signed = table.astype(f"i{table.itemsize}") - background
    rise = xp.take(arrays.to_library(signed, runs.rows), runs.pieces)
    line = xp.astype(runs.rows, xp.int64) * runs.shape[-1]
    steps = xp.zeros((size + 1,), dtype=rise.dtype)
    steps[line + runs.stops] = -rise
    steps[line + runs.starts] = steps[line + runs.starts] + rise  # a row's last run may end there
    painted = xp.cumulative_sum(steps[:-1], dtype=rise.dtype) + background
    return xp.reshape(xp.astype(painted, table.dtype, copy=False), runs.shape)
