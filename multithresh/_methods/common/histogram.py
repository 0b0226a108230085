"""Histograms that add up exactly, and the source by which a method decides on them alone."""

from __future__ import annotations

import itertools
import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any, TypeAlias, TypeVar

import numpy as np
from numpy.typing import ArrayLike

from ..._base import arrays, checks
from ..._base.annotations import Integer
from ..._base.array_types import AnyArray, Array
from ..._base.levels import Levels, empty_bounds, widen_bounds
from ..._base.rows import RowsFor, rows_for
from ..._dispatch.caller import Caller, check_layout
from ..._dispatch.frames import Frames, Pairs, Patch, Visit, Work
from .frame_warnings import FrameWarnings
from .method import Source
from .table import LevelTable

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
        self._parts = parts  # of which there is none if no pixel was counted
        self._bounds = bounds
        self._max_levels = max_levels
        self._caller = caller

    @property
    def levels(self) -> np.ndarray:
        """Every level from the minimum up to the maximum, in the image's dtype."""
        scale = self._scale(self._max_levels)
        return self._caller.thresholds(scale.upper(np.arange(self._size(scale))[None]))

    @property
    def counts(self) -> np.ndarray:
        """The pixels at each level."""
        scale = self._scale(self._max_levels)
        return self._caller.table(self._table(scale)[:, : self._size(scale)])

    def __repr__(self) -> str:
        pixels = sum(int(counts.sum()) for _, counts in self._parts)
        low, high = self._bounds[0]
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
        bounds = self._bounds.copy()
        max_levels = min(self._max_levels, other._max_levels)
        widen_bounds(bounds, other._bounds)
        total = Histogram(_join_parts(self._parts, other._parts), bounds, max_levels, self._caller)
        if bounds.dtype.kind == "f":
            scale = total._scale(max_levels)
            total._parts = [_list_occupied(scale, total._table(scale)[0])]
        return total

    __radd__ = __add__

    def __getstate__(self) -> dict[str, Any]:
        """Return plain arrays and numbers, so that a pickle names no private class."""
        return {
            "_parts": self._parts,
            "_bounds": self._bounds,
            "_max_levels": self._max_levels,
            "_like": self._caller.image,  # an empty array of the image's type and dtype
        }

    def __setstate__(self, state: dict[str, Any]) -> None:
        """Take what this or any earlier release pickled."""
        if "_parts" in state:
            self._parts = state["_parts"]
        elif len(state["_values"]):  # 0.2.0 had one part
            self._parts = [(state["_values"], state["_counts"])]
        else:
            self._parts = []
        like = state["_like"] if "_like" in state else state["_caller"].image  # up to 0.4.0
        self._bounds = state["_bounds"]
        self._max_levels = state["_max_levels"]
        self._caller = Caller(like, like, check_layout((1,), None))

    @property
    def _name(self) -> str:
        """The name of the image's dtype."""
        return arrays.dtype_name(self._caller.image)

    def _scale(self, max_levels: int) -> Levels:
        """Return the finest levels that span the values, within a limit and the histogram's own."""
        return Levels.spanning(self._bounds, min(max_levels, self._max_levels))

    def _size(self, scale: Levels) -> int:
        """Return how many levels of a scale are shown: none for an empty histogram."""
        return scale.size if self._parts else 0

    def _table(self, scale: Levels) -> np.ndarray:
        """Return the (1, levels) counts on a scale."""
        table = np.zeros((1, scale.size), np.int64)
        cuts = scale.cuts()[0]
        for values, counts in self._parts:
            np.add.at(table[0], cuts.searchsorted(values), counts)
        return table


def count_histograms(frames: Frames, max_levels: Integer) -> list[Histogram]:
    """Count each frame, in one pass over them all. A frame need have no pixel that counts."""
    max_levels = checks.max_levels(max_levels)
    is_float = frames.dtype.kind == "f"
    warnings = FrameWarnings(frames)
    caller = frames.caller.detached()
    # Integers are counted exactly where that is cheap, and are binned only when they are shown.
    levels = frames.levels(max_levels if is_float else max(max_levels, checks.DEFAULT_LEVELS))

    def list_group(group: slice, counts: np.ndarray) -> list[_Values]:
        occupied = []
        for frame, row in enumerate(counts, group.start):
            own_levels = levels[frame : frame + 1]
            if row.any():
                warnings.check_table(LevelTable(row[None], own_levels, first_frame=frame))
            occupied.append(_list_occupied(own_levels, row))
        return occupied

    parts = list(itertools.chain(*frames.each_table(levels, None, list_group)))
    warnings.issue(levels)
    if not (is_float or levels.exact):
        parts = [_merge_parts(*own) for own in frames.reduce(Work(_count_distinct), _join_parts)]

    histograms = []
    for frame, (values, counts) in enumerate(parts):
        if len(values) == 0:
            histograms.append(Histogram([], empty_bounds(frames.dtype, 1), max_levels, caller))
            continue
        least = levels.bottom[frame] if is_float else values[0]
        bounds = np.array([[least, values[-1]]], values.dtype)
        histograms.append(Histogram([(values, counts)], bounds, max_levels, caller))
    return histograms


def _list_occupied(levels: Levels, counts: np.ndarray) -> _Values:
    """Return the upper edges of the occupied levels, and their counts."""
    level = np.flatnonzero(counts)
    return levels.upper(level[None])[0], counts[level]


def _count_distinct(patch: Patch) -> list[list[_Values]]:
    """Count each value in each frame of a patch of wide integers, sorted as signed ones."""
    dtype = arrays.host_dtype(patch.values)
    signed = arrays.cast(patch.values, getattr(patch.xp, f"int{8 * dtype.itemsize}"))
    frames = []
    for frame in range(patch.shape[0]):
        values = signed[frame, ...]
        found = patch.xp.unique_counts(
            values if patch.mask is None else values[patch.mask[frame, ...]]
        )
        frames.append([(arrays.to_host(found.values).view(dtype), arrays.to_host(found.counts))])
    return frames


def _join_parts(a: list[_Values], b: list[_Values]) -> list[_Values]:
    """Join two lists of parts, each of which is under half as long as the one before.

    Merging only parts of like length touches each value a logarithmic number of times, where
    merging all at every step would be quadratic.
    """
    parts = list(a)
    for part in b:
        while parts and len(parts[-1][0]) <= 2 * len(part[0]):
            part = _merge_parts(parts.pop(), part)
        parts.append(part)
    return parts


def _merge_parts(*parts: _Values) -> _Values:
    """Return one part that has the counts of several."""
    values, index = np.unique(np.concatenate([part[0] for part in parts]), return_inverse=True)
    counts = np.zeros(len(values), np.int64)
    np.add.at(counts, index, np.concatenate([part[1] for part in parts]))
    return values, counts


# Sources of pixels that have been counted already: a histogram, or a pool of many images.


T = TypeVar("T")
HistLike: TypeAlias = Histogram | ArrayLike | Sequence[ArrayLike]  # what ``hist=`` takes
PoolName: TypeAlias = int | str  # a channel's number, or its name
Total = TypeVar("Total", Histogram, np.ndarray)
PoolCounter: TypeAlias = Callable[[PoolName, Frames], Total]  # takes a pool, and one of its frames
# Reads all the images again, and adds up what a counter gives for each pool.
Recount: TypeAlias = Callable[[PoolCounter[np.ndarray]], Mapping[PoolName, np.ndarray]]

_EVEN = 0.02  # bin centres whose steps agree to this part were meant to be evenly spaced
_SHARE_BITS = 40  # of the whole counts that stand for shares


@dataclass
class HistogramSource:
    """A `Source` with a frame for each histogram. Only a pool can `recount` for pairs."""

    histograms: Mapping[PoolName, Histogram]
    hand_back: Callable[[Array], Array]
    is_long: tuple[bool, ...] = ()
    recount: Recount | None = None
    prepare: Callable[[PoolName, Frames], Frames] = lambda _, frames: frames
    rows_for: RowsFor = rows_for
    is_batch: bool = False

    def __len__(self) -> int:
        return len(self.histograms)

    def __getitem__(self, frames: slice) -> HistogramSource:
        return replace(self, histograms=dict(list(self.histograms.items())[frames]))

    def name(self, frames: set[int]) -> str:
        channels = ", ".join(str(list(self.histograms)[frame]) for frame in sorted(frames))
        return f"channel {channels}" if self.is_batch else "the image"

    def levels(self, max_levels: Integer) -> Levels:
        each = self.histograms.values()
        most = min(checks.max_levels(max_levels), *(one._max_levels for one in each))
        return Levels.spanning(np.concatenate([one._bounds for one in each]), most)

    def relabel(self, levels: Levels, table: np.ndarray) -> HistogramSource:
        rows = self._rows()

        def prepare(channel: PoolName, frames: Frames) -> Frames:
            row = rows[channel]
            return frames.relabel(levels[row], table[row])

        return replace(self, prepare=prepare)

    def each_table(
        self, levels: Levels, pairs: Pairs, visit: Visit[T], on_host: bool = True
    ) -> list[T]:
        rows = self._rows()

        def count(channel: PoolName, frames: Frames) -> np.ndarray:
            if channel not in rows:
                return np.zeros((), np.int64)
            return self.prepare(channel, frames).tables(levels[rows[channel]], pairs)

        if pairs is None or self.recount is None:
            tables = {name: self.histograms[name]._table(levels[row]) for name, row in rows.items()}
        else:
            tables = dict(self.recount(count))
        cells = np.concatenate([tables[name] for name in rows])
        return [visit(slice(0, len(self)), cells)]

    def _rows(self) -> dict[PoolName, slice]:
        """Return the frame of each channel."""
        return {channel: slice(k, k + 1) for k, channel in enumerate(self.histograms)}


def source_of_hist(hist: AnyArray, keeps_units: bool = False) -> HistogramSource:
    """Check ``hist=``, which is a `Histogram`, or counts, or (counts, bin centres).

    A method that reads the values themselves needs a source that `keeps_units`.
    """
    if isinstance(hist, Histogram):
        return HistogramSource({0: hist}, hist._caller.thresholds)
    is_pair = isinstance(hist, tuple | list) and len(hist) == 2 and np.ndim(hist[0]) > 0
    counts = _to_whole_counts(_check_numbers("hist's counts", hist[0] if is_pair else hist))
    if is_pair:
        centres = _check_numbers("hist's bin centres", hist[1])
    else:
        centres = np.arange(len(counts))
    if len(centres) != len(counts):
        are_edges = len(centres) == len(counts) + 1
        advice = ": numpy.histogram gives edges, so pass their midpoints" if are_edges else ""
        raise ValueError(
            f"hist must have a bin centre for each of its {len(counts)} counts, got {len(centres)}"
            + advice
        )
    if (centres[1:] < centres[:-1]).any():
        raise ValueError("hist's bin centres must ascend")
    # Bins that are finer than their dtype share a name, as those of a float16 `Histogram` do.
    centres, starts = np.unique(centres, return_index=True)
    counts = np.add.reduceat(counts, starts)

    # Evenly spaced floats are counted as the levels 0, 1, 2 and so on, and named again afterwards.
    steps = np.diff(centres.astype(np.float64))
    may_renumber = centres.dtype.kind == "f" and not keeps_units
    is_even = may_renumber and np.allclose(steps, steps[:1], rtol=_EVEN, atol=0)
    values = (np.arange(len(counts)) if is_even else centres)[counts > 0]
    caller = Frames(values, backend="array_api").caller
    parts = [(values, counts[counts > 0])]
    bounds = values[None, [0, -1]]
    histogram = Histogram(parts, bounds, checks.MAX_LEVELS, caller)

    def centre_of(found: AnyArray) -> Array:
        (threshold,) = found
        if is_even:
            return centres[threshold]
        return centres[centres.searchsorted(threshold, "right") - 1]

    hand_back = centre_of if centres.dtype.kind == "f" else caller.thresholds
    return HistogramSource({0: histogram}, hand_back)


def _check_numbers(name: str, value: Array) -> np.ndarray:
    """Return an argument as a 1-D NumPy array of finite numbers."""
    array = arrays.widen_bfloat16(arrays.to_host(arrays.as_array(name, value)))
    if array.dtype.kind not in "biuf":
        raise TypeError(f"{name} must be real numbers, got dtype {array.dtype}")
    if array.ndim != 1 or not array.size:
        raise ValueError(f"{name} must be 1-D and not empty, got shape {array.shape}")
    if not np.isfinite(array).all():
        raise ValueError(f"{name} must be finite, got {array[~np.isfinite(array)][0]}")
    return arrays.to_native(array)


def _to_whole_counts(counts: np.ndarray) -> np.ndarray:
    """Return counts as integers. Shares are scaled by a power of two, and none becomes 0."""
    if counts.min() < 0 or not counts.any():
        raise ValueError(f"hist's counts must not be negative or all 0, got {counts.min()}")
    if counts.dtype.kind == "f" and ((counts % 1).any() or counts.max() > 2**53):
        shares = counts.astype(np.float64) / counts.max()
        counts = np.ceil(np.ldexp(shares, _SHARE_BITS - math.frexp(shares.sum())[1]))
    if counts.sum(dtype=np.float64) * len(counts) >= 2**61:
        raise ValueError("hist's counts, times its bins, must add up to less than 2**61")
    return counts.astype(np.int64)


def threshold_pools(
    histograms: Mapping[PoolName, Histogram],
    ndim: int,
    recount: Recount,
    find: Callable[[Source], np.ndarray],
) -> dict[PoolName, np.ndarray]:
    """Return each pool's thresholds, as `find` gives them. A method of pairs has to `recount`."""
    is_long = (True,) * ndim
    source = HistogramSource(histograms, np.asarray, is_long, recount, is_batch=len(histograms) > 1)
    thresholds = {}
    for (name, histogram), found in zip(histograms.items(), find(source), strict=True):
        if np.ndim(found) == 0:
            thresholds[name] = np.ravel(found)
        else:  # a pool with too few classes has been padded with its maximum
            thresholds[name] = found[found < histogram._bounds[0, 1]]
    return thresholds
