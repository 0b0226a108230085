"""What the global methods share: from their decisions on tables to thresholds.

A *source* is `Frames`, or something else that gives levels and tables as they do.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import Any, TypeVar

import numpy as np

from .._base import _arrays, _checks
from .._base._arrays import Array
from .._base._levels import Levels, extremes
from .._base._table import Table
from . import _otsu
from ._model import Choice, Method, Options
from ._remarks import Remarks

T = TypeVar("T")


def one_threshold(source: Any, method: Method, options: Options, max_levels: Any) -> Array:
    """Return each frame's threshold."""
    on_device = source.stays_on_device(method.is_sequential)
    levels, remarks = source.levels(max_levels, 1, on_device), Remarks(source)

    def visit(first: int, table: Table) -> Array:
        level = solve(method, table, options, remarks, first)
        remarks.of_table(table, first)
        remarks.of_split(table, level, first)
        return in_units(table, level)

    parts = each_table(source, method, options, levels, visit, on_device)
    remarks.make(levels)
    return parts[0] if len(parts) == 1 else _arrays.namespace(parts[0]).concat(parts)


def every_threshold(
    source: Any, methods: Sequence[Method], max_levels: Any
) -> dict[str, np.ndarray]:
    """Return each method's thresholds with its defaults, from one count of the pixels."""
    levels, remarks = source.levels(max_levels), Remarks(source)
    widest = next((method for method in methods if method.count), methods[0])

    def visit(first: int, table: Table) -> list[np.ndarray]:
        remarks.of_table(table, first)
        return [in_units(table, solve(m, table, m.defaults, remarks, first)) for m in methods]

    parts = each_table(source, widest, widest.defaults, levels, visit)
    remarks.make(levels)
    return {m.name: np.concatenate([part[k] for part in parts]) for k, m in enumerate(methods)}


def several_thresholds(source: Any, method: Method, options: Options, max_levels: Any) -> Array:
    """Return the (frames, n) thresholds between at most ``options["classes"]`` classes."""
    levels, remarks, classes = source.levels(max_levels), Remarks(source), options["classes"]
    found = np.full(len(source), classes)

    def visit(first: int, table: Table) -> np.ndarray:
        chosen = np.repeat(np.reshape(table.last, (-1, 1)), classes - 1, axis=1)
        for k, (row, is_empty) in enumerate(
            zip(table.each_row(), np.ravel(table.empty), strict=True)
        ):
            picks = method.several(row, **options)  # type: ignore[misc]
            chosen[k, : len(picks)] = picks
            found[first + k] = classes if is_empty else len(picks) + 1
            for level in {*picks[:1], *picks[-1:]}:
                remarks.of_split(row, level, first + k, classes)
        remarks.of_table(table, first)
        if method.kind == "pairs":  # only its single threshold says whether all is noise
            solve(method, table, options, remarks, first)
        return _on_host(table, table.unfold(chosen))

    thresholds = np.concatenate(each_table(source, method, options, levels, visit))
    remarks.make(levels)
    if found.min() < classes and source.layout.axes:
        _checks.warn(
            f"{(found < classes).sum()} of {len(source)} frames have fewer than "
            f"classes={classes}; their thresholds are padded with the frame's maximum"
        )
    elif found.min() < classes:
        _checks.warn(f"the image has fewer than classes={classes}: found {found[0]}")
        thresholds = thresholds[:, : found[0] - 1]
    return thresholds


def each_table(
    source: Any,
    method: Method,
    options: Options,
    levels: Levels,
    visit: Callable[[int, Table], T],
    on_device: bool = False,
) -> list[T]:
    """Visit the tables that a method decides on, each with the number of its first frame."""
    if method.count is not None:
        return method.count(source, levels, visit, on_device, **options)

    def made(group: slice, counted: Array) -> T:
        return visit(group.start, Table(counted, levels[group], source.rows_for))

    return source.each_table(levels, None, made, on_device)


def solve(method: Method, table: Table, options: Options, remarks: Remarks, first: int) -> Array:
    """Return a level that splits each row, or the row's one level if nothing does."""
    rows = table.rows
    level = method.run(table, **options)
    if isinstance(level, Choice):
        remarks.note("noise", rows.which(level.is_noise), first)
        level = level.level
    if rows.may_hold(failed := level < 0):
        level = rows.xp.where(failed, _otsu.decide(table), level)
        if failures := rows.which(failed & (table.last > table.first)):
            remarks.failed.setdefault(method.name, []).extend([first + row for row in failures])
    return rows.clip(level, table.first, table.last - 1)


def in_units(table: Table, level: Array) -> Array:
    """Return the threshold above each row's level, in the table's own library if it can be."""
    rows, levels, level = table.rows, table.levels, table.unfold(level)
    if not (levels.exact and levels.top.itemsize <= 2):  # their range came to the host anyway
        found = _arrays.numbers(rows.xp.reshape(level, (-1,)), np.intp)
        return _on_host(table, found[:, None])[:, 0]
    if table.counts.ndim == 1 and not table.empty:
        return np.array((int(level) + levels.origin.item(0),), levels.top.dtype)
    value = level + rows.integer(rows.column(levels.origin))
    if rows.may_hold(table.empty):
        value = rows.xp.where(table.empty, extremes(levels.top.dtype)[1], value)
    value = rows.xp.reshape(value, (-1, 1))
    return value[:, 0].astype(levels.top.dtype) if rows.xp is np else value[:, 0]


def _on_host(table: Table, level: np.ndarray) -> np.ndarray:
    """Return the thresholds above (rows, n) of the kernel's levels. An empty row's are over all."""
    thresholds = table.levels.upper(level)
    if empty := table.rows.which(table.empty):
        is_float = thresholds.dtype.kind == "f"
        thresholds[empty] = np.inf if is_float else extremes(thresholds.dtype)[1]
    return thresholds
