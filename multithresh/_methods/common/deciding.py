"""What the global methods share: from their decisions on tables to thresholds."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import TypeVar, cast

import numpy as np

from ..._base import arrays
from ..._base.annotations import Integer
from ..._base.arrays import Array
from ..._base.levels import Levels
from ..._base.messages import Argument, warn, worded
from . import frame_warnings
from .frame_warnings import Remarks
from .inner_range import closer_levels, past_outliers
from .method import Choice, Method, Options, Source
from .partition import best_split
from .table import Table

T = TypeVar("T")


def one_threshold(source: Source, method: Method, options: Options, max_levels: Integer) -> Array:
    """Return each frame's threshold."""

    def count(levels: Levels, remarks: Remarks) -> list[Array]:
        def decide(table: Table) -> Array:
            return solve(method, table, options, Remarks(source), 0)

        def visit(first: int, table: Table) -> Array:
            level = solve(method, table, options, remarks, first)
            remarks.of_table(table, first)
            remarks.of_split(table, level, first)
            if method.outliers == "pull":
                remarks.note("pulled", frame_warnings.pulled(table, level, decide), first)
            return table.threshold(level)

        return each_table(source, method, options, levels, visit, on_host=method.is_sequential)

    levels = source.levels(max_levels)
    if method.outliers == "left out":
        parts = past_outliers(source, levels, max_levels, count)
    else:
        remarks = Remarks(source)
        parts = count(levels, remarks)
        remarks.make(levels)
    if len(parts) == 1:
        return parts[0]
    return arrays.namespace(parts[0]).concat(parts)


def every_threshold(
    source: Source, methods: Sequence[Method], max_levels: Integer
) -> dict[str, np.ndarray]:
    """Return each method's thresholds with its defaults, as a rule from one count of the pixels."""

    def count(some: Sequence[Method], levels: Levels, remarks: Remarks) -> dict[str, np.ndarray]:
        def visit(first: int, table: Table) -> list[np.ndarray]:
            remarks.of_table(table, first)
            return [table.threshold(solve(m, table, m.defaults, remarks, first)) for m in some]

        widest = next((method for method in some if method.count), some[0])
        parts = each_table(source, widest, widest.defaults, levels, visit)
        return {m.name: np.concatenate([part[k] for part in parts]) for k, m in enumerate(some)}

    levels = source.levels(max_levels)
    remarks = Remarks(source)
    found = count(methods, levels, remarks)
    closer = closer_levels(source, levels, remarks, max_levels)
    if closer is not None:
        robust = [method for method in methods if method.outliers == "left out"]
        again = Remarks(source)
        found |= count(robust, closer, again)
        for method in robust:
            remarks.failed.pop(method.name, None)
        remarks.failed |= again.failed
    remarks.make(levels)
    return found


def several_thresholds(
    source: Source, method: Method, options: Options, max_levels: Integer
) -> Array:
    """Return the (frames, n) thresholds between at most ``options["classes"]`` classes."""
    levels = source.levels(max_levels)
    remarks = Remarks(source)
    classes = cast(int, options["classes"])
    found = np.full(len(source), classes)

    def visit(first: int, table: Table) -> np.ndarray:
        assert method.several is not None
        chosen = np.repeat(np.reshape(table.last, (-1, 1)), classes - 1, axis=1)
        for k, row in enumerate(table.each_row()):
            picks = method.several(row, **options)
            chosen[k, : len(picks)] = picks
            found[first + k] = classes if np.ravel(table.empty)[k] else len(picks) + 1
            for level in {*picks[:1], *picks[-1:]}:
                remarks.of_split(row, level, first + k, classes)
        remarks.of_table(table, first)
        if method.kind == "pairs":  # only its single threshold says whether all is noise
            solve(method, table, options, remarks, first)
        return table.thresholds(table.unfold(chosen))

    thresholds = np.concatenate(each_table(source, method, options, levels, visit))
    remarks.make(levels)
    asked = Argument(f"classes={classes}")
    short = np.count_nonzero(found < classes)
    if short and source.is_batch:
        padded = "; their thresholds are padded with the frame's maximum"
        warn(worded(f"{short} of {len(source)} frames have fewer than ", asked, in_python=padded))
    elif short:
        warn(worded("the image has fewer than ", asked, f": found {found[0]}"))
        thresholds = thresholds[:, : found[0] - 1]
    return thresholds


def each_table(
    source: Source,
    method: Method,
    options: Options,
    levels: Levels,
    visit: Callable[[int, Table], T],
    on_host: bool = True,
) -> list[T]:
    """Visit the tables that a method decides on, each with the number of its first frame."""
    if method.count is not None:
        return method.count(source, levels, visit, on_host, **options)

    def made(group: slice, counted: Array) -> T:
        return visit(group.start, Table(counted, levels[group], source.rows_for))

    return source.each_table(levels, None, made, on_host)


def solve(method: Method, table: Table, options: Options, remarks: Remarks, first: int) -> Array:
    """Return a level that splits each row, or the row's one level if nothing does."""
    rows = table.rows
    level = method.run(table, **options)
    if isinstance(level, Choice):
        remarks.note("noise", rows.which(level.is_noise), first)
        level = level.level
    failed = level < 0
    if rows.may_hold(failed):
        level = rows.xp.where(failed, best_split(table), level)
        failures = rows.which(failed & (table.last > table.first))
        if failures:
            remarks.failed.setdefault(method.name, set()).update(first + row for row in failures)
    return rows.clip(level, table.first, table.last - 1)
