"""Running a method of the catalogue on some frames.

A global method decides on tables of counts, and this turns its decisions into thresholds and
warnings. A local method is simply handed the frames.
"""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Callable, Iterator, Sequence
from functools import partial
from typing import TypeVar, cast

import numpy as np

from ..._base import arrays, checks
from ..._base.annotations import Integer
from ..._base.array_types import Array
from ..._base.levels import Levels
from ..._base.messages import Argument, compose, warn
from ..._dispatch.frames import Frames
from ...backends._executors.interface import Pairs
from .frame_warnings import FrameWarnings, find_pulled
from .inner_range import find_closer_levels
from .method import Choice, Fit, Method, Options, Source
from .partition import best_split
from .table import LevelTable

T = TypeVar("T")


def find_threshold(source: Source, method: Method, options: Options, max_levels: Integer) -> Array:
    """Return each frame's threshold by a global method, given its checked options."""
    levels = source.levels(max_levels)
    warnings = FrameWarnings(source)
    groups = _threshold_groups(source, method, options, levels, warnings)

    # Far outliers may have made the bins too coarse. Then all is counted again on closer levels.
    if method.outliers == "left out":
        closer = find_closer_levels(source, levels, warnings, max_levels)
        if closer is not None:
            levels = closer
            warnings = FrameWarnings(source)
            groups = _threshold_groups(source, method, options, levels, warnings)

    warnings.issue(levels)
    if len(groups) == 1:
        return groups[0]
    return arrays.namespace(groups[0]).concat(groups)


def _threshold_groups(
    source: Source, method: Method, options: Options, levels: Levels, warnings: FrameWarnings
) -> list[Array]:
    """Count and threshold the frames, and return the thresholds of each group of them."""
    offsets, own_tables = _plan_tables(source, method, options, levels)
    if own_tables is not None:
        return [_threshold_table(table, method, options, warnings) for table in own_tables]

    # This runs on the thread that has counted the group, while its table is in the cache.
    def threshold_group(frames: slice, cells: Array) -> Array:
        table = LevelTable(cells, levels[frames], source.rows_for, frames.start, len(offsets or ()))
        return _threshold_table(table, method, options, warnings)

    return source.each_table(levels, offsets, threshold_group, on_host=method.is_sequential)


def _plan_tables(
    source: Source, method: Method, options: Options, levels: Levels
) -> tuple[Pairs, Iterator[LevelTable] | None]:
    """Return the pairs that a method counts, and its tables if it makes those itself."""
    if method.offsets is None:
        return None, None
    offsets = method.offsets(source.is_long, **options)
    if method.own_tables is None:
        return offsets, None
    return offsets, method.own_tables(source, levels, offsets, **options)


def _threshold_table(
    table: LevelTable, method: Method, options: Options, warnings: FrameWarnings
) -> Array:
    """Return the threshold of each row, and note whatever the caller must be told of it."""
    level = choose_level(table, method, options, warnings)
    warnings.check_table(table)
    warnings.check_split(table, level)
    if method.outliers == "pull":
        unheard = FrameWarnings(warnings.source)
        choose = partial(choose_level, method=method, options=options, warnings=unheard)
        warnings.note("pulled", find_pulled(table, level, choose), table.first_frame)
    return table.threshold(level)


def choose_level(
    table: LevelTable, method: Method, options: Options, warnings: FrameWarnings
) -> Array:
    """Return the level at which a method splits each row, or a constant row's only level."""
    rows = table.rows
    level = method.run(table, **options)
    if isinstance(level, Choice):
        warnings.note("noise", rows.which(level.is_noise), table.first_frame)
        level = level.level

    # Where a method fails, Otsu's split stands in.
    has_failed = level < 0
    if rows.may_hold(has_failed):
        level = rows.xp.where(has_failed, best_split(table), level)
        failed_rows = rows.which(has_failed & (table.last > table.first))
        if failed_rows:
            frames = warnings.failed.setdefault(method.name, set())
            frames.update(table.first_frame + row for row in failed_rows)
    highest = table.last if method.may_split_nothing else table.last - 1
    return rows.clip(level, table.first, highest)


def map_tables(
    source: Source,
    method: Method,
    options: Options,
    levels: Levels,
    function: Callable[[LevelTable], T],
) -> list[T]:
    """Apply a function, on the host, to each of the tables that a method would decide on."""
    offsets, own_tables = _plan_tables(source, method, options, levels)
    if own_tables is not None:
        return [function(table) for table in own_tables]

    def apply_to_group(frames: slice, cells: Array) -> T:
        neighbours = len(offsets or ())
        return function(
            LevelTable(cells, levels[frames], source.rows_for, frames.start, neighbours)
        )

    return source.each_table(levels, offsets, apply_to_group)


def find_thresholds(source: Source, method: Method, options: Options, max_levels: Integer) -> Array:
    """Return the (frames, n) thresholds between at most ``options["classes"]`` classes."""
    levels = source.levels(max_levels)
    warnings = FrameWarnings(source)
    classes = cast(int, options["classes"])
    classes_found = np.full(len(source), classes)

    def threshold_table(table: LevelTable) -> np.ndarray:
        assert method.several is not None
        # A row with too few classes is padded with its highest level.
        chosen = np.repeat(np.reshape(table.last, (-1, 1)), classes - 1, axis=1)
        is_empty = np.ravel(table.empty)
        for k, row in enumerate(table.each_row()):
            picks = method.several(row, **options)
            chosen[k, : len(picks)] = picks
            if not is_empty[k]:
                classes_found[row.first_frame] = len(picks) + 1
            for outer_level in {*picks[:1], *picks[-1:]}:
                warnings.check_split(row, outer_level, classes)

        warnings.check_table(table)
        if method.kind == "pairs":  # only its single threshold says whether all is noise
            choose_level(table, method, options, warnings)
        return table.thresholds(table.unfold(chosen))

    thresholds = np.concatenate(map_tables(source, method, options, levels, threshold_table))
    warnings.issue(levels)

    asked = Argument(f"classes={classes}")
    short = np.count_nonzero(classes_found < classes)
    if short and source.is_batch:
        padded = "; their thresholds are padded with the frame's maximum"
        warn(compose(f"{short} of {len(source)} frames have fewer than ", asked, in_python=padded))
    elif short:
        warn(compose("the image has fewer than ", asked, f": found {classes_found[0]}"))
        thresholds = thresholds[:, : classes_found[0] - 1]
    return thresholds


def try_methods(
    source: Source, methods: Sequence[Method], max_levels: Integer
) -> dict[str, np.ndarray]:
    """Return each method's thresholds with its defaults, as a rule from one count of the pixels."""
    levels = source.levels(max_levels)
    warnings = FrameWarnings(source)

    # Methods of pairs share a count only if they pair the same neighbours.
    by_offsets = defaultdict(list)
    usual = next((_find_pairs(source, one) for one in methods if one.offsets), None)
    for method in methods:
        by_offsets[_find_pairs(source, method) or usual].append(method)
    found: dict[str, np.ndarray] = {}
    for group in by_offsets.values():
        found |= _try_on_levels(source, group, levels, warnings)

    # The methods that leave far outliers out may need another count, on closer levels.
    closer = find_closer_levels(source, levels, warnings, max_levels)
    if closer is not None:
        robust = [method for method in methods if method.outliers == "left out"]
        again = FrameWarnings(source)
        found |= _try_on_levels(source, robust, closer, again)
        for method in robust:
            warnings.failed.pop(method.name, None)
        warnings.failed |= again.failed
    warnings.issue(levels)
    return {method.name: found[method.name] for method in methods}


def _find_pairs(source: Source, method: Method) -> Pairs:
    """Return the steps to the neighbours that a method pairs by default, if it pairs any."""
    if method.offsets is None:
        return None
    return method.offsets(source.is_long, **method.defaults)


def _try_on_levels(
    source: Source, methods: Sequence[Method], levels: Levels, warnings: FrameWarnings
) -> dict[str, np.ndarray]:
    """Count the frames once, and return the thresholds of each method."""

    def threshold_table(table: LevelTable) -> dict[str, np.ndarray]:
        warnings.check_table(table)
        thresholds = {}
        for method in methods:
            level = choose_level(table, method, method.defaults, warnings)
            thresholds[method.name] = table.threshold(level)
        return thresholds

    # A table of pairs has the histogram too, and so serves every method.
    counter = next((method for method in methods if method.kind == "pairs"), methods[0])
    groups = map_tables(source, counter, counter.defaults, levels, threshold_table)
    return {name: np.concatenate([group[name] for group in groups]) for name in groups[0]}


def fit_local(frames: Frames, method: Method, options: Options, max_levels: Integer) -> Fit:
    """Return what a local method makes of some frames, given its checked options."""
    return method.run(frames, max_levels=checks.max_levels(max_levels), **options)


def find_surface(frames: Frames, method: Method, options: Options, max_levels: Integer) -> Array:
    """Return a local method's threshold for each pixel, in the caller's array type."""
    return frames.caller.surface(fit_local(frames, method, options, max_levels).surface())
