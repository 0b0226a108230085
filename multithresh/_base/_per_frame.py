"""Numbers that each frame of a batch has its own of.

One is a float that holds for all frames, or a NumPy array with a value for each. A dataclass of
them is a table with a row for each frame.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any, NamedTuple, TypeAlias

import numpy as np

from . import _arrays
from ._arrays import Array

PerFrame: TypeAlias = Any  # float | np.ndarray, in a form that arithmetic type-checks on


def of_frames(table: Any, frames: slice | int | np.ndarray) -> Any:
    """Return some frames' part of a number, or of a dataclass of them."""
    if isinstance(table, np.ndarray):
        return table[frames]
    fields = getattr(table, "__dict__", {}).items()
    columns = {name: column[frames] for name, column in fields if isinstance(column, np.ndarray)}
    return replace(table, **columns) if columns else table


def operand(number: PerFrame, like: Array) -> Array:
    """Return a number in the form to combine with a batch of floats, or of flags if it is one."""
    values = np.ravel(number)
    if (values == values[0]).all():  # which spares a device the upload
        return values[0].item()
    column = _arrays.to_library(values.reshape(-1, *[1] * (like.ndim - 1)), like)
    return column if values.dtype == bool else _arrays.cast(column, like.dtype)


class Named(NamedTuple):
    """Adapts ``formula(xp, *arrays, *numbers)`` to what the `elementwise` kernel takes."""

    formula: Callable[..., Array]

    def __call__(self, xp: Any, arrays: Sequence[Array], numbers: Sequence[Array]) -> Array:
        """Give the formula each value under its own name."""
        return self.formula(xp, *arrays, *numbers)
