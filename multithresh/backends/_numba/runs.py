"""Labelling by runs: the pixels are read 64 at a time, and only the runs are joined."""

import functools

import numpy as np
from numba import uint64

from ..._base.arrays import to_native
from .._run_lengths import Runs, earlier_rows
from .intrinsics import Pointer, ahead, nonzero_bits, pointer, trailing_zeros
from .jit import helper, loop, reordering_helper
from .planes import read_only

_WORD = 64  # pixels


def label_runs(flags: np.ndarray, value: bool, connectivity: int) -> Runs:
    """Return the runs of the pixels that have a value, and the connected piece of each."""
    lines = read_only(flags.view(np.uint8), (-1, flags.shape[-1]))
    marks = np.empty((len(lines), lines.shape[1] // _WORD + 1), np.uint64)
    first = np.zeros(len(lines) + 1, np.int32)
    _mark_ends(lines, value, marks, first)

    run_count = first[-1]
    rows = np.empty(run_count, np.int32)
    pieces = np.empty(run_count, np.int32)
    ends = np.empty(2 * run_count, np.int32)
    others, slacks = _find_neighbours(flags.shape, connectivity)
    count = _join(marks, first, others, slacks, rows, ends, pieces)
    return Runs(rows, ends[::2], ends[1::2], pieces, count, flags.shape)


def paint_runs(
    runs: Runs, table: np.ndarray, background: int, out: np.ndarray | None = None
) -> np.ndarray:
    """Return a block in which each run has its piece's entry in a table."""
    if out is None:
        out = np.empty(runs.shape, table.dtype)
    out.fill(background)
    _paint(runs.rows, runs.starts, runs.stops, table[runs.pieces], out.reshape(-1, out.shape[-1]))
    return out


def run_intensities(values: np.ndarray, runs: Runs) -> np.ndarray:
    """Return the sum, the minimum, the maximum and the spread of each piece's values."""
    if values.dtype.itemsize > 8:  # a long double, which no loop can read
        values = values.astype(np.float64)
    lines = read_only(to_native(values), (-1, values.shape[-1]))
    places = [np.ascontiguousarray(column) for column in runs[:4]]
    out = np.zeros((4, runs.piece_count))
    out[1] = np.inf
    out[2] = -np.inf
    _fold_intensities(lines, *places, np.zeros(runs.piece_count), out)
    return out


@functools.lru_cache(maxsize=4)
def _find_neighbours(shape: tuple[int, ...], connectivity: int) -> tuple[np.ndarray, np.ndarray]:
    """Return the earlier rows that each row touches, or -1 at the border, and the slack of each."""
    numbers = np.arange(np.prod(shape[:-1]), dtype=np.int32).reshape(shape[:-1])
    padded = np.pad(numbers, 1, constant_values=-1)
    earlier = earlier_rows(shape, connectivity)
    others = np.empty((numbers.size, len(earlier)), np.int32)
    for k, (steps, _) in enumerate(earlier):
        shifted = (slice(1 + step, 1 + step + n) for step, n in zip(steps, shape, strict=False))
        others[:, k] = padded[*shifted].ravel()
    return others, np.array([slack for _, slack in earlier], np.int32)


@loop
def _mark_ends(lines: np.ndarray, value: bool, marks: np.ndarray, first: np.ndarray) -> None:
    """Set a bit wherever a run starts or stops, and note the first run of each row."""
    flip = uint64(0) if value else ~uint64(0)
    ends = 0
    for row in range(len(lines)):
        before = uint64(0)
        for word in range(marks.shape[1]):
            pixels = pointer(lines, (row, word * _WORD))
            left = lines.shape[1] - word * _WORD
            bits = nonzero_bits(pixels) ^ flip if left >= _WORD else uint64(0)
            for j in range(left if left < _WORD else 0):
                bits |= uint64((pixels[j] != 0) == value) << uint64(j)
            changes = bits ^ (bits << uint64(1) | before)
            marks[row, word] = changes
            before = bits >> uint64(_WORD - 1)
            while changes:  # which compiles to one instruction
                changes &= changes - uint64(1)
                ends += 1
        first[row + 1] = ends // 2


@helper
def _find_root(parent: Pointer, run: int) -> int:
    """Return the root of a run's tree, and halve the path to it."""
    while parent[run] != run:
        parent[run] = parent[parent[run]]
        run = parent[run]
    return run


@loop
def _join(
    marks: np.ndarray,
    first: np.ndarray,
    others: np.ndarray,
    slacks: np.ndarray,
    rows: np.ndarray,
    ends: np.ndarray,
    pieces: np.ndarray,
) -> int:
    """Write out the runs, and join those that touch in a forest whose roots are the earliest."""
    parent = pointer(pieces, (0,))
    starts = pointer(ends, (0,))
    stops = ahead(starts, 1)  # of run k, at 2k
    for row in range(len(marks)):
        # Read the ends of this row's runs from its marks.
        at = 2 * first[row]
        for word in range(marks.shape[1]):
            changes = marks[row, word]
            while changes:
                starts[at] = word * _WORD + trailing_zeros(changes)
                changes &= changes - uint64(1)
                at += 1
        for run in range(first[row], first[row + 1]):
            rows[run] = row
            parent[run] = run

        # Walk along each earlier row beside this one, and join the runs that overlap.
        for k in range(len(slacks)):
            if others[row, k] < 0:
                continue
            other = np.intp(first[others[row, k]])
            last = first[others[row, k] + 1]
            for run in range(first[row], first[row + 1]):
                start = starts[2 * run] - slacks[k]
                stop = stops[2 * run] + slacks[k]
                while other < last and stops[2 * other] <= start:
                    other += 1
                touched = other
                own = _find_root(parent, run)
                while touched < last and starts[2 * touched] < stop:
                    theirs = _find_root(parent, touched)
                    parent[max(own, theirs)] = min(own, theirs)
                    touched += 1
                    own = min(own, theirs)

    count = 0
    for run in range(len(pieces)):  # a parent comes before its child, and so has its number already
        is_root = parent[run] == run
        parent[run] = count if is_root else parent[parent[run]]
        count += is_root
    return count


@loop
def _paint(
    rows: np.ndarray, starts: np.ndarray, stops: np.ndarray, values: np.ndarray, out: np.ndarray
) -> None:
    """Fill each run with its value."""
    for run in range(len(rows)):
        line = pointer(out, (rows[run], starts[run]))
        value = values[run]
        for j in range(stops[run] - starts[run]):
            line[j] = value


@loop
def _fold_intensities(
    lines: np.ndarray,
    rows: np.ndarray,
    starts: np.ndarray,
    stops: np.ndarray,
    pieces: np.ndarray,
    pixels: np.ndarray,
    out: np.ndarray,
) -> None:
    """Walk the runs twice: for each piece's `pixels`, sum and extremes, and then its spread."""
    sums, least, greatest, spread = out[0], out[1], out[2], out[3]
    for run in range(len(rows)):
        line = pointer(lines, (rows[run], starts[run]))
        length = stops[run] - starts[run]
        piece = pieces[run]
        total, low, high = _fold_run(line, length)
        pixels[piece] += length
        sums[piece] += total
        least[piece] = np.minimum(least[piece], np.float64(low))
        greatest[piece] = np.maximum(greatest[piece], np.float64(high))
    for run in range(len(rows)):
        line = pointer(lines, (rows[run], starts[run]))
        piece = pieces[run]
        spread[piece] += _spread_of_run(line, stops[run] - starts[run], sums[piece] / pixels[piece])


@reordering_helper
def _fold_run(line: Pointer, length: int) -> tuple[float, float, float]:
    """Return the sum, the minimum and the maximum of a run."""
    total = 0.0
    low = line[0]
    high = line[0]
    for j in range(length):
        total += line[j]
        low = np.minimum(low, line[j])
        high = np.maximum(high, line[j])
    return total, low, high


@reordering_helper
def _spread_of_run(line: Pointer, length: int, mean: float) -> float:
    """Return the sum of a run's squared distances from a mean."""
    total = 0.0
    for j in range(length):
        distance = line[j] - mean
        total += distance * distance
    return total
