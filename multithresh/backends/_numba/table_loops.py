"""The steps along a table's levels, compiled. NumPy would spend its time between the steps."""

import functools
from collections.abc import Callable, Sequence

import numpy as np
from numba import float64, int64, uint64

from ..._base.array_types import AnyArray
from ..._base.per_frame import PixelFormula
from ..._base.rows import OneRow, Rows
from . import scalar_math
from .intrinsics import values_at, widest_vectors
from .jit import helper, loop, loop_around

_INT64 = np.dtype(np.int64)
_SKIP = 64  # levels that are tested at once, since the top of a deep table is often empty


class _CompiledRows(Rows):
    """The arithmetic of `Rows` on the host, with five steps compiled for one row or many."""

    def each(
        self, formula: PixelFormula, arrays: Sequence[AnyArray], *columns: AnyArray
    ) -> np.ndarray:
        out = np.empty(arrays[0].shape)
        if out.ndim > 1:
            arrays = [np.ascontiguousarray(array) for array in arrays]
            columns = tuple(np.full((len(out), 1), column, float)[:, 0] for column in columns)
        compile_in_float64(formula)(out, *arrays, *columns)
        return out

    def running(self, array: AnyArray, weights: AnyArray | None = None) -> np.ndarray:
        if array.dtype is not _INT64 or (weights is not None and weights.ndim > 1):
            return np.add.accumulate(array if weights is None else array * weights, -1)
        out = np.empty(array.shape, _INT64)
        if array.ndim == 1:
            _running(array, weights, out)
        else:
            _running_rows(array, weights, out)
        return out

    def extent(self, counts: AnyArray) -> tuple[AnyArray, AnyArray, AnyArray]:
        if counts.ndim == 1:
            return _extent(counts)
        out = np.empty((3, len(counts), 1), np.int64)
        _extents(counts, out)
        return out[0], out[1], out[2] > 0

    def summit(self, score: AnyArray, part: float) -> tuple[AnyArray, AnyArray]:
        if score.ndim == 1:
            return _summit(score, part)
        out = np.empty((2, len(score), 1), np.int64)
        _summits(score, part, out)
        return out[0], out[1]

    def run_starts(self, counts: AnyArray, below: AnyArray) -> np.ndarray:
        out = np.empty(counts.shape)
        _carry_on(counts.ravel(), counts.shape[-1], out.ravel())
        return out


class _CompiledRow(_CompiledRows, OneRow):
    """The compiled arithmetic for a table of one row."""


_ONE_ROW = _CompiledRow(np.empty(0))


def rows_for(array: AnyArray) -> Rows:
    """Return the compiled arithmetic for an array of a table."""
    return _ONE_ROW if array.ndim == 1 else _CompiledRows(array)


@functools.cache
def compile_in_float64(formula: PixelFormula) -> Callable[..., None]:
    """Return the loop that applies a formula to each cell of a table."""

    def cells(out: np.ndarray, *arguments: AnyArray) -> None:
        if out.ndim == 1:  # which is settled when it is compiled
            for j in range(uint64(out.size)):
                out[j] = formula(scalar_math, *values_at(arguments, (j,), float64))
        else:
            widest_vectors()
            for i in range(uint64(len(out))):
                for j in range(uint64(out.shape[1])):
                    out[i, j] = formula(scalar_math, *values_at(arguments, (i, j), float64))

    return loop_around(formula, cells)


@loop
def _running(array: np.ndarray, weights: np.ndarray | None, out: np.ndarray) -> None:
    """Write the running sum of a row, perhaps with weights."""
    total = int64(0)
    for j in range(uint64(out.size)):
        total += array[j] if weights is None else array[j] * weights[j]
        out[j] = total


@loop
def _running_rows(array: np.ndarray, weights: np.ndarray | None, out: np.ndarray) -> None:
    """Write the running sum of each row."""
    for i in range(len(out)):
        _running(array[i], weights, out[i])


@loop
def _carry_on(counts: np.ndarray, width: int, out: np.ndarray) -> None:
    """Write, for each level of some flat rows, the last count at or below it that is not 0."""
    for start in range(0, out.size, width):
        count = int64(0)
        for j in range(uint64(start), uint64(start + width)):
            count = counts[j] if counts[j] else count
            out[j] = count


@loop
def _extent(counts: np.ndarray) -> tuple[int, int, bool]:
    """Return a row's lowest and highest occupied level, and whether any two are adjacent."""
    first = 0
    last = counts.size - 1
    while last >= _SKIP and not _any(counts[last + 1 - _SKIP : last + 1]):
        last -= _SKIP
    while last > 0 and not counts[uint64(last)]:
        last -= 1
    while first < last and not counts[uint64(first)]:
        first += 1
    j = first
    while j < last and not (counts[uint64(j)] and counts[uint64(j + 1)]):
        j += 1
    return first, last, j < last


@helper
def _any(counts: np.ndarray) -> bool:
    """Test for a count that is not 0, in vectors."""
    found = int64(0)
    for j in range(uint64(counts.size)):
        found |= counts[j]
    return found != 0


@loop
def _extents(counts: np.ndarray, out: np.ndarray) -> None:
    """Write the extent of each row."""
    for i in range(len(counts)):
        out[0, i, 0], out[1, i, 0], out[2, i, 0] = _extent(counts[i])


@loop
def _summit(score: np.ndarray, part: float) -> tuple[int, int]:
    """Return the lowest and the highest level whose score is at least a part of the best."""
    # Floats that are not negative have the order of their bits, whose maximum runs in vectors.
    bits = score.view(np.int64)
    top = int64(0)
    first = int64(score.size)
    last = int64(0)
    for j in range(uint64(bits.size)):
        top = max(top, bits[j])
    least = np.int64(top).view(np.float64) * part
    for j in range(uint64(bits.size)):
        first = min(first, int64(j) if score[j] >= least else int64(score.size))
        last = max(last, int64(j) if score[j] >= least else int64(0))
    return first, last


@loop
def _summits(scores: np.ndarray, part: float, out: np.ndarray) -> None:
    """Write the summit of each row."""
    for i in range(len(scores)):
        out[0, i, 0], out[1, i, 0] = _summit(scores[i], part)
