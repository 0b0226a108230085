"""Histograms that add up exactly."""

from __future__ import annotations

from typing import TypeAlias

import numpy as np

from ..._base import arrays, arrays_arrays_part, checks
from ..._base.annotations import Integer
from ..._base.levels import Levels, empty_bounds, widen_bounds
from ..._dispatch.caller_caller_part import Caller
from ..._dispatch.frames import Frames, Patch, Work
from .frame_warnings_remarks_part import Remarks
from .table import Table

_Values: TypeAlias = tuple[np.ndarray, np.ndarray]  # distinct ascending values, and their counts


class Histogram:
    """The counts of an image's levels. Get one from `histogram`.

    Those of one dtype add with ``+`` or `sum`, whatever their ranges, into exactly the histogram
    of all their pixels together. Pass one as ``hist=`` to a method that needs no more.

    Attributes
    ----------
    levels : array
        Every level from the minimum up to the maximum, in the image's dtype. A bin is named by
        its upper edge, which it includes.
    counts : array
        The pixels at each.

    Examples
    --------
    >>> both = mt.histogram([1, 1, 2]) + mt.histogram([4])
    >>> both.levels, both.counts
    (array([1, 2, 3, 4]), array([2, 1, 0, 1]))
    """

    def __init__(
        self, parts: list[_Values], bounds: np.ndarray, max_levels: int, caller: Caller
    ) -> None:
        # Floats are kept as the upper edges of their bins, which nest in any wider ones. Bins of
        # integers start at the minimum and would not, so integers are kept as they are.
        self._parts, self._bounds = parts, bounds  # with no pixel there is no part
        self._max_levels, self._caller = max_levels, caller

    @property
    def levels(self) -> np.ndarray:
        """The levels."""
        scale = self._scale(self._max_levels)
        return self._caller.thresholds(scale.upper(np.arange(self._size(scale))[None]))

    @property
    def counts(self) -> np.ndarray:
        """The pixels at each level."""
        scale = self._scale(self._max_levels)
        return self._caller.table(self._table(scale)[:, : self._size(scale)])

    def __repr__(self) -> str:
        pixels, (low, high) = sum(int(counts.sum()) for _, counts in self._parts), self._bounds[0]
        extent = f" from {low} to {high}" if pixels else ""
        return f"<Histogram: {pixels:,} pixels of {self._name}{extent}>"

    def __add__(self, other: Histogram | int) -> Histogram:
        if type(other) is int and other == 0:  # where `sum` starts
            return self
        if not isinstance(other, Histogram):
            return NotImplemented
        if self._name != other._name:
            raise TypeError(
                f"histograms must have one dtype to be added, got {self._name} and {other._name}"
            )
        if not (self._parts and other._parts):
            return self if self._parts else other
        bounds, max_levels = self._bounds.copy(), min(self._max_levels, other._max_levels)
        widen_bounds(bounds, other._bounds)
        total = Histogram(_gathered(self._parts, other._parts), bounds, max_levels, self._caller)
        if bounds.dtype.kind == "f":
            scale = total._scale(max_levels)
            total._parts = [_occupied(scale, total._table(scale)[0])]
        return total

    __radd__ = __add__

    @property
    def _name(self) -> str:
        return arrays_arrays_part.dtype_name(self._caller.image)

    def _scale(self, max_levels: int) -> Levels:
        return Levels.spanning(self._bounds, min(max_levels, self._max_levels))

    def _size(self, scale: Levels) -> int:
        return scale.size if self._parts else 0

    def _table(self, scale: Levels) -> np.ndarray:
        table, cuts = np.zeros((1, scale.size), np.int64), scale.cuts()[0]
        for values, counts in self._parts:
            np.add.at(table[0], cuts.searchsorted(values), counts)
        return table


def measure(frames: Frames, max_levels: Integer) -> Histogram:
    """Count a single image, which need have no pixel that counts."""
    max_levels = checks.max_levels(max_levels)
    is_float, remarks, caller = frames.dtype.kind == "f", Remarks(frames), frames.caller.detached()
    levels = frames.levels(max_levels if is_float else max(max_levels, 65536))
    counted = frames.tables(levels)
    if not counted.any():
        return Histogram([], empty_bounds(frames.dtype, 1), max_levels, caller)
    remarks.of_table(Table(counted, levels), 0)
    remarks.make(levels)
    if is_float or levels.exact:
        values, counts = _occupied(levels, counted[0])
    else:
        (parts,) = frames.reduce(Work(_distinct), _gathered)
        values, counts = _merged(*parts)
    bounds = np.array([[levels.bottom[0] if is_float else values[0], values[-1]]], values.dtype)
    return Histogram([(values, counts)], bounds, max_levels, caller)


def _occupied(levels: Levels, counts: np.ndarray) -> _Values:
    level = np.flatnonzero(counts)
    return levels.upper(level[None])[0], counts[level]


def _distinct(patch: Patch) -> list[list[_Values]]:
    dtype = arrays_arrays_part.host_dtype(patch.values)
    values = arrays.cast(patch.values, getattr(patch.xp, f"int{8 * dtype.itemsize}"))
    found = patch.xp.unique_counts(values if patch.mask is None else values[patch.mask])
    return [[(arrays.to_host(found.values).view(dtype), arrays.to_host(found.counts))]]


def _gathered(a: list[_Values], b: list[_Values]) -> list[_Values]:
    """Join two lists of parts, each of which is under half as long as the one before.

    Merging only parts of like length touches each value a logarithmic number of times, where
    merging all at every step would be quadratic.
    """
    parts = list(a)
    for part in b:
        while parts and len(parts[-1][0]) <= 2 * len(part[0]):
            part = _merged(parts.pop(), part)
        parts.append(part)
    return parts


def _merged(*parts: _Values) -> _Values:
    values, index = np.unique(np.concatenate([part[0] for part in parts]), return_inverse=True)
    counts = np.zeros(len(values), np.int64)
    np.add.at(counts, index, np.concatenate([part[1] for part in parts]))
    return values, counts
