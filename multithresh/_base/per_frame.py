"""Numbers of which each frame of a batch has its own, and the formulas that take them.

Such a number is a float that holds for all frames, or a NumPy array with a value for each. A
dataclass of them is a table with a row for each frame.
"""

from collections.abc import Callable, Sequence
from dataclasses import is_dataclass, replace
from typing import Any, Concatenate, Protocol, TypeAlias, TypeVar, cast

import numpy as np

from . import arrays
from .array_types import Array

T = TypeVar("T")
PerFrame: TypeAlias = Any  # float | np.ndarray, in a form that arithmetic type-checks on


def select_frames(table: T, frames: slice | int | np.ndarray) -> T:
    """Return some frames' part of a number, or of a dataclass of them."""
    if isinstance(table, np.ndarray):
        return cast(T, table[frames])
    columns = {}
    for name, column in getattr(table, "__dict__", {}).items():
        is_array = isinstance(column, np.ndarray)
        if is_array and type(frames) is slice and frames == slice(0, len(column)):
            return table  # all frames are wanted
        if is_array or is_dataclass(column):
            columns[name] = select_frames(column, frames)
    return replace(table, **columns) if columns else table  # type: ignore[type-var]


def concat_frames(tables: Sequence[T]) -> T:
    """Return the frames of several arrays, or dataclasses of them, one after the other."""
    if len(tables) == 1:
        return tables[0]
    if isinstance(tables[0], np.ndarray):
        return cast(T, np.concatenate(cast(list[np.ndarray], tables)))
    columns = {}
    for name in vars(tables[0]):
        columns[name] = concat_frames([getattr(table, name) for table in tables])
    return type(tables[0])(**columns)


def along_frames(values: np.ndarray, ndim: int) -> np.ndarray:
    """Give a value for each frame the shape that broadcasts against a batch of `ndim` axes."""
    return values.reshape(-1, *[1] * (ndim - 1))


def as_operand(number: PerFrame, like: Array) -> Array:
    """Return a per-frame number in a form that combines with a batch of floats or of bools."""
    values = np.ravel(number)
    if (values == values[0]).all():  # which spares a device the upload
        return values[0].item()
    column = arrays.to_library(along_frames(values, like.ndim), like)
    return column if values.dtype == bool else arrays.cast(column, like.dtype)


class Math(Protocol):
    """The ``xp`` of a formula: the functions that a backend can compile."""

    def where(
        self, condition: Array, if_true: Array | float, if_false: Array | float, /
    ) -> Array: ...
    def minimum(self, a: Array | float, b: Array | float, /) -> Array: ...
    def maximum(self, a: Array | float, b: Array | float, /) -> Array: ...
    def abs(self, x: Array, /) -> Array: ...
    def round(self, x: Array, /) -> Array: ...
    def sqrt(self, x: Array, /) -> Array: ...
    def pow(self, x: Array, exponent: float, /) -> Array: ...
    def log(self, x: Array, /) -> Array: ...


PixelFormula: TypeAlias = Callable[Concatenate[Math, ...], Array]  # of arrays, and then numbers
