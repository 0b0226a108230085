"""The arithmetic on tables, compiled. On a small one, NumPy spends its time between the steps."""

from __future__ import annotations

import functools
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
from numba import int64, uint64

from ..._base._rows import OneRow, Rows
from . import _scalars
from ._intrinsics import cell_values, widest_vectors
from ._jit import helper, loop, loop_around


class CompiledRow(OneRow):
    """For a table of one row."""

    def each(self, formula: Any, arrays: Sequence[np.ndarray], *columns: Any) -> np.ndarray:
        """Apply a formula to each cell."""
        out = np.empty(len(arrays[0]))
        _for_row(formula)(out, *arrays, *columns)
        return out

    def running(self, array: np.ndarray, weights: np.ndarray | None = None) -> np.ndarray:
        """Return the sum up to and including each level."""
        is_whole = array.dtype is _INT64 and (weights is None or weights.dtype is _INT64)
        if not (is_whole and array.ndim == 1):
            return super().running(array, weights)
        _running(array, weights, out := np.empty(len(array), _INT64))
        return out

    def extent(self, counts: np.ndarray) -> tuple[Any, Any, Any]:
        """Return the lowest and highest occupied level, or 0, and whether any two are adjacent."""
        return _extent(counts)

    def summit(self, score: np.ndarray, part: float) -> tuple[Any, Any]:
        """Return the lowest and the highest level whose score is at least a part of the best."""
        return _summit(score, part)

    def run_starts(self, counts: np.ndarray, below: np.ndarray) -> np.ndarray:
        """Return, for each level, the count of the nearest occupied one at or below it."""
        _carry_on(counts, out := np.empty(len(counts)))
        return out


class CompiledRows(Rows):
    """For a table of many."""

    def each(self, formula: Any, arrays: Sequence[np.ndarray], *columns: Any) -> np.ndarray:
        """Apply a formula to each cell."""
        out = np.empty(arrays[0].shape)
        numbers = [np.broadcast_to(column, (len(out), 1))[:, 0].astype(float) for column in columns]
        _for_rows(formula)(out, *map(np.ascontiguousarray, arrays), *numbers)
        return out

    def running(self, array: np.ndarray, weights: np.ndarray | None = None) -> np.ndarray:
        """Return the sum up to and including each level."""
        if array.dtype != np.int64 or array.ndim != 2 or (weights is not None and weights.ndim > 1):
            return super().running(array, weights)
        _running_rows(array, weights, out := np.empty(array.shape, np.int64))
        return out

    def extent(self, counts: np.ndarray) -> tuple[Any, Any, Any]:
        """Return the lowest and highest occupied level, or 0, and whether any two are adjacent."""
        _extents(counts, out := np.empty((3, len(counts), 1), np.int64))
        return out[0], out[1], out[2] > 0

    def summit(self, score: np.ndarray, part: float) -> tuple[Any, Any]:
        """Return the lowest and the highest level whose score is at least a part of the best."""
        _summits(score, part, out := np.empty((2, len(score), 1), np.int64))
        return out[0], out[1]


_ONE_ROW, _INT64 = CompiledRow(), np.dtype(np.int64)


def rows_for(array: np.ndarray) -> Rows:
    """Return the arithmetic for an array of a table."""
    return _ONE_ROW if array.ndim == 1 else CompiledRows(array)


@functools.cache
def _for_row(formula: Callable[..., Any]) -> Any:
    def row(out: np.ndarray, *arguments: Any) -> None:
        for j in range(uint64(out.size)):
            out[j] = formula(_scalars, *cell_values(arguments, (j,)))

    return loop_around(formula, row)


@functools.cache
def _for_rows(formula: Callable[..., Any]) -> Any:
    def rows(out: np.ndarray, *arguments: Any) -> None:
        widest_vectors()
        for i in range(uint64(len(out))):
            for j in range(uint64(out.shape[1])):
                out[i, j] = formula(_scalars, *cell_values(arguments, (i, j)))

    return loop_around(formula, rows)


@loop
def _running(array: np.ndarray, weights: np.ndarray | None, out: np.ndarray) -> None:
    total = int64(0)
    for j in range(uint64(out.size)):
        total += array[j] if weights is None else array[j] * weights[j]
        out[j] = total


@loop
def _running_rows(array: np.ndarray, weights: np.ndarray | None, out: np.ndarray) -> None:
    for i in range(len(out)):
        _running(array[i], weights, out[i])


@loop
def _extent(counts: np.ndarray) -> tuple[int, int, bool]:
    first, last = 0, counts.size - 1
    while last >= 64 and not _any(counts[last - 63 : last + 1]):
        last -= 64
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
    found = int64(0)
    for j in range(uint64(counts.size)):
        found |= counts[j]
    return found != 0


@loop
def _extents(counts: np.ndarray, out: np.ndarray) -> None:
    for i in range(len(counts)):
        out[0, i, 0], out[1, i, 0], out[2, i, 0] = _extent(counts[i])


@loop
def _summit(score: np.ndarray, part: float) -> tuple[int, int]:
    # Floats that are not negative have the order of their bits, whose maximum runs in vectors.
    bits, top, first, last = score.view(np.int64), int64(0), int64(score.size), int64(0)
    for j in range(uint64(bits.size)):
        top = max(top, bits[j])
    least = np.int64(top).view(np.float64) * part
    for j in range(uint64(bits.size)):
        first = min(first, int64(j) if score[j] >= least else int64(score.size))
        last = max(last, int64(j) if score[j] >= least else int64(0))
    return first, last


@loop
def _summits(scores: np.ndarray, part: float, out: np.ndarray) -> None:
    for i in range(len(scores)):
        out[0, i, 0], out[1, i, 0] = _summit(scores[i], part)


@loop
def _carry_on(counts: np.ndarray, out: np.ndarray) -> None:
    count = int64(0)
    for j in range(uint64(out.size)):
        count = counts[j] if counts[j] else count
        out[j] = count
