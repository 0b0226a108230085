"""Arithmetic along the rows of a small table, in the table's own library and on its device."""

import operator
from collections.abc import Callable, Sequence
from typing import TypeAlias

import numpy as np

from .array_types import AnyArray, Array, Column
from .arrays import device_of, is_cupy, is_traced, namespace, read_numbers
from .per_frame import PixelFormula

_MOST_CACHED = 65536  # levels: all that a table has by default
_LEVELS = np.arange(_MOST_CACHED)
_LEVELS.flags.writeable = False


class Rows:
    """Works on (rows, levels) arrays. What it finds for each row is a (rows, 1) *column*."""

    def __init__(self, like: AnyArray) -> None:
        self.xp = namespace(like)
        self.device = device_of(like)
        self._is_traced = is_traced(like)  # by JAX, so that no value can be looked at
        self.needs_thresholds_on_host = is_cupy(like)  # where raw kernels take their arguments

    def arange(self, size: int) -> Array:
        """Return the levels from 0."""
        return self.xp.arange(size, dtype=self.xp.int64, device=self.device)

    def column(self, values: np.ndarray) -> Column:
        """Return a column, given a host array that has a value for each row or one for all."""
        return self.xp.asarray(np.array(values)[:, None], device=self.device)

    def real(self, array: AnyArray) -> AnyArray:
        """Convert to float64."""
        return self.xp.astype(array, self.xp.float64, copy=False)

    def integer(self, array: AnyArray) -> AnyArray:
        """Convert to int64."""
        return self.xp.astype(array, self.xp.int64)

    def as_thresholds(self, values: AnyArray, dtype: np.dtype) -> AnyArray:
        """Give whole numbers the image's dtype on the host. Other libraries keep them in int64."""
        return values.astype(dtype) if self.xp is np else values

    def floor(self, array: AnyArray) -> AnyArray:
        """Round floats down to int64."""
        return self.integer(self.xp.floor(array))

    def clip(self, array: AnyArray, low: Column, high: Column) -> AnyArray:
        """Keep integers between two bounds. The lower wins if they cross."""
        return self.xp.maximum(self.xp.minimum(array, high), low)

    def pick(self, flags: Column, if_true: Column, if_false: Column) -> Column:
        """Choose between two columns."""
        return self.xp.where(flags, if_true, if_false)

    def each(self, formula: PixelFormula, arrays: Sequence[Array], *columns: Column) -> Array:
        """Return ``formula(xp, *arrays, *columns)``, all in float64."""
        reals = [column if isinstance(column, float) else self.real(column) for column in columns]
        return self.real(formula(self.xp, *map(self.real, arrays), *reals))

    def running(self, array: AnyArray, weights: Array | None = None) -> Array:
        """Return the sum up to and including each level."""
        terms = array if weights is None else array * weights
        if self.xp is np:
            return terms.cumsum(-1)
        return self.xp.cumulative_sum(terms, axis=-1)

    def remaining(self, array: Array) -> Array:
        """Return the sum above each level, added from the top so that a small one is accurate."""
        flipped = self.xp.flip(array, axis=-1)
        sums = self.xp.cumulative_sum(flipped, axis=-1, include_initial=True)
        return self.xp.flip(sums[..., :-1], axis=-1)

    def differences(self, array: Array) -> Array:
        """Return each level's value less the one before it, which undoes a running sum."""
        return self.xp.concat([array[..., :1], array[..., 1:] - array[..., :-1]], axis=-1)

    def start(self, array: Array) -> Column:
        """Return the column of the first level."""
        return array[..., :1]

    def end(self, array: Array) -> Column:
        """Return the column of the last level."""
        return array[..., -1:]

    def at(self, array: Array, level: Column) -> Column:
        """Return each row's values at levels of its own, or at a 1-D array of them."""
        if level.ndim == 1:
            return self.xp.take(array, level, axis=-1)
        if self.xp is np and len(level) == len(array) <= _MOST_CACHED:  # the same, with less Python
            return array[_LEVELS[: len(array), None], level]
        return self.xp.take_along_axis(array, level, axis=-1)

    def count_at(self, counts: Array, level: Column) -> Column:
        """Return the column of integers at a column of levels."""
        return self.at(counts, level)

    def sum(self, array: Array) -> Column:
        """Return the column of sums."""
        return self.xp.sum(array, axis=-1, keepdims=True)

    def count(self, flags: Array) -> Column:
        """Return the column that says how many levels are True."""
        return self.sum(self.integer(flags))

    def round(self, array: Array) -> Array:
        """Round floats to the nearest whole ones."""
        return self.xp.round(array)

    def max(self, array: Array) -> Column:
        """Return the column of maxima."""
        return self.xp.max(array, axis=-1, keepdims=True)

    def any(self, array: Array) -> Column:
        """Return the column that says which rows have a True."""
        return self.xp.any(array, axis=-1, keepdims=True)

    def argmax(self, array: Array) -> Column:
        """Return the lowest level of each row's maximum."""
        return self.xp.argmax(array, axis=-1, keepdims=True)

    def first(self, flags: Array) -> Column:
        """Return the lowest level that is True, or 0."""
        return self.argmax(flags if self.xp is np else self.xp.astype(flags, self.xp.int8))

    def last(self, flags: Array) -> Column:
        """Return the highest level that is True, or the last."""
        return flags.shape[-1] - 1 - self.first(self.xp.flip(flags, axis=-1))

    def extent(self, counts: Array) -> tuple[Column, Column, Column]:
        """Return the lowest and highest occupied level, or 0, and whether any two are adjacent."""
        occupied = counts > 0
        last = self.last(occupied) * self.integer(self.any(occupied))
        nothing = self.xp.zeros_like(occupied[..., :1])
        follows_occupied = self.xp.concat([nothing, occupied[..., :-1]], axis=-1)
        return self.first(occupied), last, self.any(occupied & follows_occupied)

    def find_used(self, first: Column, last: Column) -> slice | None:
        """Return the levels that span all rows, or None if a device would have to be waited for."""
        if self.xp is not np:
            return None
        return slice(first.min(), last.max() + 1)

    def summit(self, score: Array, part: float) -> tuple[Column, Column]:
        """Return the lowest and the highest level whose score is at least a part of the best."""
        near = score >= self.max(score) * part
        return self.first(near), self.last(near)

    def positions(self, flags: Array, last: Column, count: Column) -> Array:
        """Return the `count` levels of each row that are True, padded with the `last` of them."""
        levels = self.xp.where(flags, self.arange(flags.shape[-1]), last)
        ordered = self.xp.sort(levels, axis=-1)
        return ordered[..., : self.most(count, ordered.shape[-1])]

    def most(self, column: Column, bound: int) -> int:
        """Return the greatest value of a column, or `bound` while JAX is tracing."""
        return bound if self._is_traced else int(self.xp.max(column))

    def run_starts(self, counts: Array, below: Array) -> Array:
        """Return, for each level, the count of the nearest occupied one at or below it."""
        xp = self.xp
        # With the rows before it added on, the running sum rises through the whole table. One
        # search then finds, for each level, the first that has the same sum.
        totals = below[..., -1:]
        rows_before = xp.cumulative_sum(totals, axis=0) - totals
        rising = xp.reshape(below + rows_before, (-1,))
        starts = xp.searchsorted(rising, rising)
        found = xp.take(xp.reshape(counts, (-1,)), starts)
        return xp.reshape(found, counts.shape)

    def may_hold(self, column: Column) -> bool:
        """Test whether any row is True, as any may be while JAX traces."""
        if self.xp is np:
            return bool(np.count_nonzero(column))  # which is several times as quick as `any`
        return self._is_traced or bool(self.xp.any(column))

    def is_worth_trying(self, column: Column) -> bool:
        """Test whether any row is True, unless a device would have to be waited for."""
        return self.xp is not np or self.may_hold(column)

    def which(self, column: Column) -> list[int]:
        """List the rows that are known to be True: none while JAX traces."""
        if self._is_traced or not self.may_hold(column):
            return []
        (found,) = self.xp.nonzero(column[:, 0])
        return read_numbers(found, np.intp).tolist()

    def replace_rows(self, column: Column, values: dict[int, int]) -> Column:
        """Return a column of integers with new values in some rows."""
        unchanged = -1
        new = np.full(column.shape[0], unchanged)
        new[list(values)] = list(values.values())
        new_column = self.column(new)
        return self.xp.where(new_column == unchanged, column, new_column)


class OneRow(Rows):
    """The arithmetic of `Rows` for a 1-D NumPy array, whose columns are scalars.

    This is several times as quick. Where it can, it names NumPy's own functions, to save a call.
    """

    sum = staticmethod(np.add.reduce)  # type: ignore[assignment]
    count = staticmethod(np.count_nonzero)  # type: ignore[assignment]
    round = staticmethod(np.rint)  # type: ignore[assignment]
    argmax = first = staticmethod(np.ndarray.argmax)  # type: ignore[assignment]
    at = staticmethod(operator.getitem)  # type: ignore[assignment]
    count_at = staticmethod(np.ndarray.item)  # type: ignore[assignment]
    start = column = staticmethod(operator.itemgetter(0))  # type: ignore[assignment]
    end = staticmethod(operator.methodcaller("item", -1))  # type: ignore[assignment]
    may_hold = is_worth_trying = staticmethod(bool)  # type: ignore[assignment]

    def real(self, array: AnyArray) -> AnyArray:
        """Convert to float64."""
        if type(array) is np.ndarray:
            return array.astype(float, copy=False)
        return np.float64(array)

    def integer(self, array: AnyArray) -> AnyArray:
        """Convert to int64."""
        if type(array) is np.ndarray:
            return array.astype(np.int64, copy=False)
        return np.int64(array)

    def arange(self, size: int) -> AnyArray:
        """Return the levels from 0."""
        return _LEVELS[:size] if size <= _MOST_CACHED else np.arange(size)

    def clip(self, array: AnyArray, low: AnyArray, high: AnyArray) -> AnyArray:
        """Keep integers between two bounds. The lower wins if they cross."""
        if type(array) is np.ndarray and array.ndim:
            return super().clip(array, low, high)
        array = high if array > high else array
        return low if array < low else array

    def pick(self, flags: AnyArray, if_true: AnyArray, if_false: AnyArray) -> AnyArray:
        """Choose between two numbers."""
        return if_true if flags else if_false

    def find_used(self, first: AnyArray, last: AnyArray) -> slice:
        """Return the levels from the first to the last."""
        return slice(first, last + 1)

    def most(self, column: AnyArray, bound: int) -> int:
        """Return the number."""
        return int(column)

    def max(self, array: AnyArray) -> AnyArray:
        """Return the maximum."""
        return array[array.argmax()]

    any = max

    def positions(self, flags: AnyArray, last: AnyArray, count: AnyArray) -> AnyArray:
        """Return the levels that are True."""
        return flags.nonzero()[0]

    def which(self, column: AnyArray) -> list[int]:
        """List the row if it is True."""
        return [0] if column else []

    def replace_rows(self, column: AnyArray, values: dict[int, int]) -> AnyArray:
        """Return the new value."""
        return np.int64(values[0])


_ONE_ROW = OneRow(_LEVELS)

# Gives the arithmetic for an array of a table. A backend may have its own, with compiled steps.
RowsFor: TypeAlias = Callable[[Array], Rows]


def select_rows(cells: Array) -> int | slice:
    """Return the index of a table's rows. For one row on the host it drops their axis.

    The columns of such a table are then scalars, which are several times as quick.
    """
    is_one_row = type(cells) is np.ndarray and len(cells) == 1
    return 0 if is_one_row else slice(None)


def rows_for(array: Array) -> Rows:
    """Return the portable arithmetic for an array of a table."""
    return _ONE_ROW if array.ndim == 1 else Rows(array)
