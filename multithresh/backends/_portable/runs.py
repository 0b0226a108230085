"""Labelling by runs. The Array API has no cheap way to label, so this goes through the host."""

import math
from functools import partial

import numpy as np

from ..._base import arrays
from ..._base.array_types import Array
from .._protocol import Kernels
from .._run_lengths import Runs, find_components, find_touching, spaced_positions

_HEADROOM = 4  # times the greatest sum, so that sums fit the grid wherever in a binade that lies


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


def number_runs(labels: Array) -> tuple[Runs, np.ndarray]:
    """Return the runs of equal numbers other than 0, and the number of each piece."""
    shape = tuple(labels.shape)
    flat = arrays.to_native(arrays.to_host(labels)).reshape(-1)
    if flat.dtype.kind == "f":
        flat = np.where(np.isnan(flat), 0, flat)

    width = shape[-1]
    is_first = np.empty(flat.size, bool)
    np.not_equal(flat[1:], flat[:-1], out=is_first[1:])
    is_first[::width] = True
    (firsts,) = np.nonzero(is_first)
    lengths = np.diff(firsts, append=flat.size)
    is_object = flat[firsts] != 0
    firsts = firsts[is_object]

    numbers, ranks = np.unique(flat[firsts], return_inverse=True)
    frames = firsts // math.prod(shape[1:])
    keys, pieces = np.unique(frames * len(numbers) + ranks, return_inverse=True)
    rows, starts = np.divmod(firsts, width)
    columns = rows, starts, starts + lengths[is_object], pieces
    runs = Runs._make([*(column.astype(np.int32) for column in columns), len(keys), shape])
    return runs, numbers[keys % max(len(numbers), 1)]


def run_intensities(kernels: Kernels, values: Array, runs: Runs) -> Array:
    """Return the sum, the minimum, the maximum and the spread of each piece's values."""
    xp = arrays.namespace(runs.rows)
    count = runs.piece_count
    pieces = kernels.paint_runs(runs, np.arange(count, dtype=np.int32), -1)
    is_inside = pieces >= 0
    inside = arrays.widen_bfloat16(arrays.to_library(values, pieces))[is_inside]
    inside = xp.astype(inside, xp.float64)
    pieces = pieces[is_inside]

    lengths = xp.astype(runs.stops - runs.starts, xp.float64)
    sizes = kernels.fold_groups("add", lengths, runs.pieces, count)
    least = kernels.fold_groups("minimum", inside, pieces, count)
    greatest = kernels.fold_groups("maximum", inside, pieces, count)
    add = partial(_add_in_any_order, kernels, pieces, sizes)
    with np.errstate(invalid="ignore", over="ignore"):  # values may be infinite
        sums = add(inside, xp.maximum(-least, greatest))
        distances = inside - xp.take(sums / sizes, pieces)
        span = greatest - least
        spread = add(distances * distances, span * span)
    return xp.stack([sums, least, greatest, spread])


def _add_in_any_order(
    kernels: Kernels, groups: Array, sizes: Array, values: Array, bounds: Array
) -> Array:
    """Sum each group of some size, given a bound on its values' magnitudes.

    A device adds in another order in each run. So, as in Demmel and Nguyen's reproducible sum,
    values are rounded to a grid on which every partial sum is exact, and what is left to a finer.
    """
    xp = arrays.namespace(values)
    count = sizes.shape[0]
    coarse = _HEADROOM * sizes * bounds
    coarse = xp.where(xp.isfinite(coarse), coarse, 0.0)
    fine = _HEADROOM * sizes * (coarse * np.finfo(np.float64).eps.item())
    total = xp.zeros_like(sizes)
    for magnitude in (coarse, fine):
        large = xp.take(magnitude, groups)
        rounded = (values + large) - large  # which drops the bits below the last of `large`
        total = total + kernels.fold_groups("add", rounded, groups, count)
        values = xp.where(xp.isfinite(values), values - rounded, 0.0)
    return total
