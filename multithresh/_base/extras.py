"""What the mathematics on small tables needs beyond the Array API, for arrays of any library.

NumPy has a function for each of these, and the other libraries get the same from standard ones.
"""

import functools
from typing import Any

import numpy as np

from .array_types import AnyArray, Array
from .arrays import device_of, namespace, to_library


class _QuickNumPy:
    """NumPy's namespace, with its methods in the place of the functions that only call them.

    On a table of a few hundred numbers, such a call takes longer than the work.
    """

    sum = staticmethod(np.ndarray.sum)
    min = staticmethod(np.ndarray.min)
    max = staticmethod(np.ndarray.max)
    any = staticmethod(np.ndarray.any)
    all = staticmethod(np.ndarray.all)
    argmax = staticmethod(np.ndarray.argmax)
    argsort = staticmethod(functools.partial(np.ndarray.argsort, kind="stable"))
    astype = staticmethod(np.ndarray.astype)
    cumulative_sum = staticmethod(np.ndarray.cumsum)
    nonzero = staticmethod(np.ndarray.nonzero)
    reshape = staticmethod(np.ndarray.reshape)
    searchsorted = staticmethod(np.ndarray.searchsorted)
    take = staticmethod(np.ndarray.take)

    @staticmethod
    def clip(array: np.ndarray, low: float, high: float) -> np.ndarray:
        return np.minimum(np.maximum(array, low), high)

    def __getattr__(self, name: str) -> Any:
        value = getattr(np, name)
        setattr(self, name, value)
        return value


_NUMPY = _QuickNumPy()


def table_namespace(array: Array) -> Any:
    """Return the Array API namespace for a small table. Its sorts are stable, as is standard."""
    return _NUMPY if type(array) is np.ndarray else namespace(array)


def sum_by_key(keys: AnyArray, terms: AnyArray, size: int) -> AnyArray:
    """Return the sum of the float terms that have each key from 0 up to `size`."""
    if type(keys) is np.ndarray:
        return np.bincount(keys, terms, size)
    order = namespace(keys).argsort(keys)
    return sum_by_ascending_key(keys[order], terms[order], size)


def sum_by_ascending_key(keys: AnyArray, terms: AnyArray, size: int) -> AnyArray:
    """Return what `sum_by_key` does, several times as quickly if the keys come in long runs."""
    xp = table_namespace(keys)
    starts = xp.searchsorted(keys, xp.arange(size + 1, device=device_of(keys)))
    if type(keys) is not np.ndarray:
        return _sum_stretches(terms, starts[:-1])
    sums = np.zeros(size)
    is_there = starts[:-1] < starts[1:]
    sums[is_there] = np.add.reduceat(terms, starts[:-1][is_there])
    return sums


def sum_runs(terms: AnyArray, starts: AnyArray) -> AnyArray:
    """Return the sum of the terms from each of some ascending starts up to the next."""
    if type(terms) is np.ndarray:
        return np.add.reduceat(terms, starts)
    return _sum_stretches(terms, starts)


def _sum_stretches(terms: Array, starts: Array) -> Array:
    """Sum from each start to the next. Adding ever longer reaches spares any subtraction."""
    xp = namespace(terms)
    length = terms.shape[0]
    ends = xp.concat([starts[1:], to_library(np.array([length]), starts)])
    if length == 0:
        return xp.zeros_like(starts, dtype=terms.dtype)

    # Each term gathers those after it in its own stretch, so the first ends up with them all.
    place = xp.arange(length, device=device_of(terms))
    own_end = ends[xp.searchsorted(starts, place, side="right") - 1]
    reach = 1
    while reach < length:
        partner = xp.minimum(place + reach, length - 1)
        terms = terms + xp.where(place + reach < own_end, terms[partner], 0.0)
        reach *= 2
    return xp.where(starts < ends, terms[xp.minimum(starts, length - 1)], 0.0)


def add_at(total: AnyArray, keys: AnyArray, terms: AnyArray) -> AnyArray:
    """Return a 1-D array with terms added at some keys, which may repeat. It may be used up."""
    if type(total) is np.ndarray:
        np.add.at(total, keys, terms)
        return total
    return total + sum_by_key(keys, terms, total.shape[0])


def set_at(array: AnyArray, keys: AnyArray, values: AnyArray) -> AnyArray:
    """Return a 1-D array with values put at some keys. The last wins, and it may be used up."""
    if type(array) is np.ndarray:
        array[keys] = values
        return array
    if keys.shape[0] == 0:
        return array
    xp = namespace(array)
    order = xp.argsort(keys)
    place = xp.arange(array.shape[0], device=device_of(array))
    last = order[xp.maximum(xp.searchsorted(keys[order], place, side="right") - 1, 0)]
    return xp.where(keys[last] == place, values[last], array)


def min_where(array: AnyArray, flags: AnyArray) -> AnyArray:
    """Return the least of the flagged floats in each row, or infinity if none is flagged."""
    if type(array) is np.ndarray:
        return array.min(axis=-1, where=flags, initial=np.inf)
    xp = namespace(array)
    return xp.min(xp.where(flags, array, np.inf), axis=-1)


def solve_least_squares(matrix: AnyArray, target: AnyArray, cutoff: float) -> AnyArray:
    """Return the shortest best solution. Singular values under a `cutoff` of the largest are 0."""
    if type(matrix) is np.ndarray:
        return np.linalg.lstsq(matrix, target, rcond=cutoff)[0]
    return namespace(matrix).linalg.pinv(matrix, rtol=cutoff) @ target


def scale_by_power_of_two(array: AnyArray, exponent: int) -> AnyArray:
    """Return ``array * 2**exponent``, also where that power is no float."""
    if type(array) is np.ndarray:
        return np.ldexp(array, exponent)
    half = exponent // 2
    return array * 2.0**half * 2.0 ** (exponent - half)
