"""Arithmetic along the rows of a small table, in the table's own library and on its device."""

from __future__ import annotations

import functools
from typing import Any

import numpy as np

from ._arrays import Array, device_of, is_traced, namespace


class Rows:
    """Works on (rows, levels) arrays. What it finds for each row is a (rows, 1) *column*."""

    def __init__(self, like: Array) -> None:
        self.xp: Any = namespace(like)
        self.device = device_of(like)

    def arange(self, size: int) -> Array:
        """Return the levels from 0."""
        return self.xp.arange(size, dtype=self.xp.int64, device=self.device)

    def constant(self, value: float) -> Array:
        """Return a float, or an int, in a form that any function takes."""
        dtype = self.xp.float64 if isinstance(value, float) else self.xp.int64
        return self.xp.asarray(value, dtype=dtype, device=self.device)

    def column(self, values: np.ndarray) -> Array:
        """Return a host array that has a value for each row, or one for all."""
        return self.xp.asarray(np.array(values)[:, None], device=self.device)

    def real(self, array: Array) -> Array:
        """Convert to float64."""
        return self.xp.astype(array, self.xp.float64)

    def integer(self, array: Array) -> Array:
        """Convert to int64."""
        return self.xp.astype(array, self.xp.int64)

    def floor(self, array: Array) -> Array:
        """Round floats down to int64."""
        return self.integer(self.xp.floor(array))

    def clip(self, array: Array, low: Array, high: Array) -> Array:
        """Keep integers between two bounds. The lower wins if they cross."""
        low, high = (self.constant(b) if isinstance(b, int) else b for b in (low, high))
        return self.xp.maximum(self.xp.minimum(array, high), low)

    def running(self, array: Array) -> Array:
        """Return the sum up to and including each level."""
        return self.xp.cumulative_sum(array, axis=-1)

    def remaining(self, array: Array) -> Array:
        """Return the sum above each level, added from the top so that a small one is accurate."""
        flipped = self.xp.flip(array, axis=-1)
        sums = self.xp.cumulative_sum(flipped, axis=-1, include_initial=True)
        return self.xp.flip(sums[..., :-1], axis=-1)

    def differences(self, array: Array) -> Array:
        """Undo `running`."""
        return self.xp.concat([array[..., :1], array[..., 1:] - array[..., :-1]], axis=-1)

    def start(self, array: Array) -> Array:
        """Return the column of the first level."""
        return array[..., :1]

    def end(self, array: Array) -> Array:
        """Return the column of the last level."""
        return array[..., -1:]

    def at(self, array: Array, level: Array) -> Array:
        """Return each row's values at levels of its own, or at a 1-D array of them."""
        if level.ndim == 1:
            return self.xp.take(array, level, axis=-1)
        return self.xp.take_along_axis(array, level, axis=-1)

    def sum(self, array: Array) -> Array:
        """Return the column of sums."""
        return self.xp.sum(array, axis=-1, keepdims=True)

    def max(self, array: Array) -> Array:
        """Return the column of maxima."""
        return self.xp.max(array, axis=-1, keepdims=True)

    def any(self, array: Array) -> Array:
        """Return the column that says which rows have a True."""
        return self.xp.any(array, axis=-1, keepdims=True)

    def argmax(self, array: Array) -> Array:
        """Return the lowest level of each row's maximum."""
        return self.xp.argmax(array, axis=-1, keepdims=True)

    def first(self, flags: Array) -> Array:
        """Return the lowest level that is True, or 0."""
        return self.argmax(self.xp.astype(flags, self.xp.int8))

    def last(self, flags: Array) -> Array:
        """Return the highest level that is True, or the last."""
        return flags.shape[-1] - 1 - self.first(self.xp.flip(flags, axis=-1))

    def positions(self, flags: Array, last: Array, count: Array) -> Array:
        """Return the `count` levels of each row that are True, padded with the `last` of them."""
        ordered = self.xp.sort(self.xp.where(flags, self.arange(flags.shape[-1]), last), axis=-1)
        return ordered if is_traced(count) else ordered[..., : int(self.xp.max(count))]

    def run_starts(self, counts: Array, below: Array) -> Array:
        """Return, for each level, the count of the nearest occupied one at or below it."""
        xp = self.xp
        totals = self.end(below)
        rising = xp.reshape(below + (xp.cumulative_sum(totals, axis=0) - totals), (-1,))
        found = xp.take(xp.reshape(counts, (-1,)), xp.searchsorted(rising, rising))
        return xp.reshape(found, counts.shape)

    def may_hold(self, column: Array) -> bool:
        """Test whether any row is True, as any may be while JAX traces."""
        return is_traced(column) or bool(self.xp.any(column))

    def which(self, column: Array) -> list[int]:
        """List the rows that are known to be True: none while JAX traces."""
        if is_traced(column) or not self.may_hold(column):
            return []
        (found,) = self.xp.nonzero(column[:, 0])
        return [int(found[k]) for k in range(found.shape[0])]

    def replaced(self, column: Array, values: dict[int, int]) -> Array:
        """Return a column of integers with new values in some rows."""
        new = np.full(column.shape[0], -1)
        new[list(values)] = list(values.values())
        return self.xp.where(self.column(new) >= 0, self.column(new), column)


class OneRow(Rows):
    """The same for a 1-D NumPy array, whose columns are scalars: several times as quick."""

    def __init__(self) -> None:
        self.xp, self.device = np, "cpu"

    def arange(self, size: int) -> Array:
        """Return the levels from 0."""
        return _levels()[:size] if size <= 65536 else np.arange(size)

    def constant(self, value: float) -> Array:
        """Return the number itself."""
        return value

    def column(self, values: np.ndarray) -> Array:
        """Return the one value."""
        return values[0]

    def real(self, array: Array) -> Array:
        """Convert to float64."""
        return array.astype(np.float64) if type(array) is np.ndarray else np.float64(array)

    def integer(self, array: Array) -> Array:
        """Convert to int64."""
        return array.astype(np.int64) if type(array) is np.ndarray else np.int64(array)

    def clip(self, array: Array, low: Array, high: Array) -> Array:
        """Keep integers between two bounds. The lower wins if they cross."""
        if type(array) is np.ndarray and array.ndim:
            return super().clip(array, low, high)
        return np.int64(max(min(array, high), low))

    def running(self, array: Array) -> Array:
        """Return the sum up to and including each level."""
        return np.add.accumulate(array)

    def start(self, array: Array) -> Array:
        """Return the first level's value."""
        return array[0]

    def end(self, array: Array) -> Array:
        """Return the last level's value."""
        return array[-1]

    def at(self, array: Array, level: Array) -> Array:
        """Return the values at some levels."""
        return array[level]

    def sum(self, array: Array) -> Array:
        """Return the sum."""
        return np.add.reduce(array)

    def max(self, array: Array) -> Array:
        """Return the maximum."""
        return array[array.argmax()]

    any = max

    def argmax(self, array: Array) -> Array:
        """Return the lowest level of the maximum."""
        return array.argmax()

    first = argmax

    def positions(self, flags: Array, last: Array, count: Array) -> Array:
        """Return the levels that are True."""
        return flags.nonzero()[0]

    def run_starts(self, counts: Array, below: Array) -> Array:
        """Return, for each level, the count of the nearest occupied one at or below it."""
        return counts[np.maximum.accumulate(self.arange(len(counts)) * (counts > 0))]

    def may_hold(self, column: Array) -> bool:
        """Return the flag."""
        return bool(column)

    def which(self, column: Array) -> list[int]:
        """List the row if it is True."""
        return [0] if column else []

    def replaced(self, column: Array, values: dict[int, int]) -> Array:
        """Return the new value."""
        return np.int64(values[0])


ONE_ROW = OneRow()


@functools.cache
def _levels() -> np.ndarray:
    levels = np.arange(65536)
    levels.flags.writeable = False
    return levels
