"""Global methods that are plain functions of a `Table`, as `register_method` takes them."""

from __future__ import annotations

import math
from collections.abc import Callable
from functools import cached_property
from types import ModuleType
from typing import Any

import numpy as np

from ..._base import arrays
from ..._base.array_types import AnyArray, Array, Column
from .method import FAILED, call_method
from .partition import is_split
from .table import LevelTable


class Table:
    """The histograms that a method's function is handed. See `register_method`.

    Each array is float64, of shape (rows, levels). A row is a frame of a batch, or a tile. Rows may
    be padded at both ends with empty levels, whose value is the row's minimum or maximum.

    Attributes
    ----------
    xp : module
        The Array API namespace of the arrays.
    values : array
        The threshold that each level stands for, in the image's units.
    counts : array
        The pixels at each level.
    boundary, contrast : array
        For a method that reads ``"pairs"``: how many pairs of neighbours each level separates, and
        their mean contrast, as `kohler_curve` has them.

    Examples
    --------
    >>> @mt.register_method("midway", reads="histogram")
    ... def midway(table):
    ...     return (table.values[:, 0] + table.values[:, -1]) / 2
    >>> int(mt.threshold([10, 11, 30], "midway"))
    20
    """

    def __init__(self, table: LevelTable) -> None:
        self._table = table
        self.xp: ModuleType = table.rows.xp

    @cached_property
    def values(self) -> AnyArray:
        """The threshold that each level stands for."""
        return self._as_rows(_find_values(self._table))

    @cached_property
    def counts(self) -> AnyArray:
        """The pixels at each level."""
        return self._as_rows(self._table.counts)

    @cached_property
    def boundary(self) -> AnyArray:
        """The number of pairs of neighbours that each level separates."""
        self._require_pairs("boundary")
        return self._as_rows(self._table.boundary)

    @cached_property
    def contrast(self) -> AnyArray:
        """The mean contrast of the pairs that each level separates, in the image's units."""
        self._require_pairs("contrast")
        return self._as_rows(self._table.contrast * self._table.step)

    def _require_pairs(self, name: str) -> None:
        if not self._table.has_pairs:
            raise AttributeError(f'a table has {name} only if its method reads "pairs"')

    def _as_rows(self, array: Array) -> Array:
        """Return an array as float64 with an axis of rows, which a table of one row may lack."""
        return self.xp.reshape(self._table.rows.real(array), (-1, array.shape[-1]))


def decide(name: str, function: Callable[..., Any], table: LevelTable, /, **options: object) -> Any:
    """Return the level that a function chooses in each row, by its scores or its threshold."""
    result, is_score = _evaluate(name, function, table, options)
    with np.errstate(all="ignore"):
        return _find_best_level(table, result) if is_score else _find_level_of(table, result)


def curves(
    name: str, function: Callable[..., Any], table: LevelTable, /, **options: object
) -> dict[str, Array]:
    """Return a function's scores for a figure, or nothing if the function gives thresholds."""
    result, is_score = _evaluate(name, function, table, options)
    if not is_score:
        return {}
    return {"score": table.rows.xp.where(_can_win(table, result), result, math.nan)}


def _evaluate(
    name: str, function: Callable[..., Any], table: LevelTable, options: dict[str, object]
) -> tuple[Array, bool]:
    """Return a function's result in the shape of the table's own rows, and whether it is scores."""
    xp = table.rows.xp
    result = call_method(name, function, Table(table), options)

    *row_axis, levels = table.counts.shape
    rows = math.prod(row_axis)
    shape = tuple(getattr(result, "shape", ()))
    if shape not in ((rows, levels), (rows,)):
        got = f"shape {shape}" if hasattr(result, "shape") else type(result).__name__
        raise ValueError(
            f"method {name!r} must return a score for each level, of shape (rows, levels) = "
            f"{(rows, levels)}, or a threshold for each row, of shape (rows,) = {(rows,)}, "
            f"and returned {got}"
        )
    result = table.rows.real(arrays.to_library(result, table.counts))
    return xp.reshape(result, (*row_axis, -1)), len(shape) == 2


def _can_win(table: LevelTable, score: Array) -> Array:
    """Return which levels have pixels on both sides, and a score that is a number."""
    return is_split(table) & ~table.rows.xp.isnan(score)


def _find_best_level(table: LevelTable, score: Array) -> Column:
    """Return the lowest of the levels with the highest score."""
    rows = table.rows
    can_win = _can_win(table, score)
    best = rows.max(rows.xp.where(can_win, score, -math.inf))
    level = rows.first(can_win & (score == best))
    return rows.xp.where(rows.any(can_win), level, FAILED)


def _find_level_of(table: LevelTable, threshold: Array) -> Column:
    """Return the highest level whose value is not above a threshold, or else the lowest level."""
    rows = table.rows
    levels_up_to = rows.sum(rows.integer(_find_values(table) <= threshold))
    level = rows.clip(levels_up_to - 1, table.first, table.last)
    return rows.xp.where(rows.any(rows.xp.isnan(threshold)), FAILED, level)


def _find_values(table: LevelTable) -> Array:
    """Return the upper edge of each level, made where the table is so that JAX can trace it.

    How far a row is padded depends on its batch and its backend. So the padding repeats the row's
    ends, and a function that reads those gets the same answer everywhere.
    """
    rows = table.rows
    levels = table.levels
    own_level = rows.clip(table.index, table.first, table.last)
    level = rows.real(table.unfold(own_level))
    with np.errstate(over="ignore", under="ignore"):
        origin = rows.column(levels.origin.astype(np.float64))
        width = rows.column(np.ldexp(1.0, levels.exponent))
        top = rows.column(levels.top.astype(np.float64))
        if levels.top.dtype.kind == "f":
            edge = (origin + level) * width
        else:
            edge = origin + (level + 1) * width - 1
    return rows.xp.minimum(edge, top)
