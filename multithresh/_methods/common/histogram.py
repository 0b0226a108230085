"""Sources of pixels that have been counted already: a histogram, or a pool of many images."""

from __future__ import annotations

import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import TypeAlias, TypeVar

import numpy as np
from numpy.typing import ArrayLike

from ..._base import arrays, checks
from ..._base.annotations import Integer
from ..._base.arrays_arrays_part import Array
from ..._base.levels import Levels
from ..._base.rows import RowsFor, rows_for
from ..._dispatch.frames import Frames, Pairs, Visit
from .histogram_histogram_part import Histogram

T = TypeVar("T")
HistLike: TypeAlias = Histogram | ArrayLike | Sequence[ArrayLike]  # what ``hist=`` takes
PoolName: TypeAlias = int | str  # a channel's number, or its name
# Reads all the images of a pool again, and adds up ``count(channel, frames)`` for each channel.
Recount: TypeAlias = Callable[
    [Callable[[PoolName, Frames], np.ndarray]], Mapping[PoolName, np.ndarray]
]

_EVEN = 0.02  # bin centres whose steps agree to this part were meant to be evenly spaced
_SHARE_BITS = 40  # of the whole counts that stand for shares


@dataclass
class Counted:
    """A `Source` with a frame for each channel's histogram. Only a pool can `recount` for pairs."""

    histograms: Mapping[PoolName, Histogram]
    hand_back: Callable[[Array], Array]
    is_long: tuple[bool, ...] = ()
    recount: Recount | None = None
    prepare: Callable[[PoolName, Frames], Frames] = lambda _, frames: frames
    rows_for: RowsFor = rows_for
    is_batch: bool = False

    def __len__(self) -> int:
        return len(self.histograms)

    def __getitem__(self, frames: slice) -> Counted:
        return replace(self, histograms=dict(list(self.histograms.items())[frames]))

    def name(self, frames: set[int]) -> str:
        channels = ", ".join(str(list(self.histograms)[frame]) for frame in sorted(frames))
        return f"channel {channels}" if self.is_batch else "the image"

    def levels(self, max_levels: Integer) -> Levels:
        each = self.histograms.values()
        most = min(checks.max_levels(max_levels), *(one._max_levels for one in each))
        return Levels.spanning(np.concatenate([one._bounds for one in each]), most)

    def relabelled(self, levels: Levels, table: np.ndarray) -> Counted:
        rows = self._rows()
        return replace(self, prepare=lambda c, one: one.relabelled(levels[rows[c]], table[rows[c]]))

    def each_table(
        self, levels: Levels, pairs: Pairs, visit: Visit[T], on_host: bool = True
    ) -> list[T]:
        rows = self._rows()

        def count(channel: PoolName, frames: Frames) -> np.ndarray:
            if channel not in rows:
                return np.zeros((), np.int64)
            return self.prepare(channel, frames).tables(levels[rows[channel]], pairs)

        if pairs is None or self.recount is None:
            tables = {c: one._table(levels[rows[c]]) for c, one in self.histograms.items()}
        else:
            tables = dict(self.recount(count))
        return [visit(slice(0, len(self)), np.concatenate([tables[c] for c in rows]))]

    def _rows(self) -> dict[PoolName, slice]:
        return {channel: slice(k, k + 1) for k, channel in enumerate(self.histograms)}


def of_hist(hist: Array) -> Counted:
    """Take a `Histogram`, or counts, or (counts, bin centres)."""
    if isinstance(hist, Histogram):
        return Counted({0: hist}, hist._caller.thresholds)
    is_pair = isinstance(hist, tuple | list) and len(hist) == 2 and np.ndim(hist[0]) > 0
    counts = _whole(_numbers("hist's counts", hist[0] if is_pair else hist))
    centres = _numbers("hist's bin centres", hist[1]) if is_pair else np.arange(len(counts))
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
    steps = np.diff(centres.astype(np.float64))
    is_even = centres.dtype.kind == "f" and np.allclose(steps, steps[:1], rtol=_EVEN, atol=0)
    values = (np.arange(len(counts)) if is_even else centres)[counts > 0]
    caller = Frames(values, backend="array_api").caller
    parts, bounds = [(values, counts[counts > 0])], values[None, [0, -1]]
    histogram = Histogram(parts, bounds, checks.MAX_LEVELS, caller)

    def centre_of(found: np.ndarray) -> Array:
        return centres[found[0] if is_even else centres.searchsorted(found[0], "right") - 1]

    hand_back = centre_of if centres.dtype.kind == "f" else caller.thresholds
    return Counted({0: histogram}, hand_back)


def _numbers(name: str, value: Array) -> np.ndarray:
    array = arrays.widen_bfloat16(arrays.to_host(arrays.as_array(name, value)))
    if array.dtype.kind not in "biuf":
        raise TypeError(f"{name} must be real numbers, got dtype {array.dtype}")
    if array.ndim != 1 or not array.size:
        raise ValueError(f"{name} must be 1-D and not empty, got shape {array.shape}")
    if not np.isfinite(array).all():
        raise ValueError(f"{name} must be finite, got {array[~np.isfinite(array)][0]}")
    return arrays.native(array)


def _whole(counts: np.ndarray) -> np.ndarray:
    """Return counts as integers. Shares are scaled by a power of two, and none becomes 0."""
    if counts.min() < 0 or not counts.any():
        raise ValueError(f"hist's counts must not be negative or all 0, got {counts.min()}")
    if counts.dtype.kind == "f" and ((counts % 1).any() or counts.max() > 2**53):
        shares = counts.astype(np.float64) / counts.max()
        counts = np.ceil(np.ldexp(shares, _SHARE_BITS - math.frexp(shares.sum())[1]))
    if counts.sum(dtype=np.float64) * len(counts) >= 2**61:
        raise ValueError("hist's counts, times its bins, must add up to less than 2**61")
    return counts.astype(np.int64)
