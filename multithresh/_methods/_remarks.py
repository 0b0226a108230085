"""What the caller must be told of an image, so that no answer is nonsense in silence."""

from __future__ import annotations

from collections.abc import Sequence
from functools import partial
from typing import Any

import numpy as np

from .._base import _checks
from .._base._arrays import Array
from .._base._levels import Levels, empty_bounds
from .._base._table import Table
from .._dispatch._frames import Frames, Patch, Work

_MANY = 16  # values in a class
_CROWDED = 512  # the rest is squeezed if it spans less than this part of the levels


class NothingToCountError(ValueError):
    """No pixel of an image counts."""


class Remarks:
    """Collects the frames that each remark is about, from any thread, and then makes them."""

    __slots__ = ("failed", "frames", "source")

    def __init__(self, source: Any) -> None:
        self.source = source
        self.frames: dict[str, list[int]] = {}
        self.failed: dict[str, list[int]] = {}  # by the method's name

    def of_table(self, table: Table, first: int) -> None:
        """Look for frames, numbered from `first`, with no pixels or with squeezed ones."""
        rows = table.rows
        if rows.may_hold(table.empty):
            self.note("empty", rows.which(table.empty), first)
        if not table.levels.exact:
            inner = (table.counts > 0) & (table.index > table.first) & (table.index < table.last)
            span = (rows.last(inner) - rows.first(inner)) * rows.integer(rows.any(inner))
            is_crowded = (_CROWDED * span < table.last - table.first) & ~table.stepped
            self.note("crowded", rows.which(is_crowded), first)

    def of_split(self, table: Table, level: Array, first: int, classes: int = 2) -> None:
        """Look for a split that sets one value apart from many."""
        rows, counts, total = table.rows, table.counts, table.total
        low = rows.at(table.below, level)
        high = total - low
        is_first, is_last = low == rows.at(counts, table.first), high == rows.at(counts, table.last)
        if not rows.is_traced and (rows.may_hold(is_first) or rows.may_hold(is_last)):
            is_lone = (is_first & (low <= high)) | (is_last & (high <= low))
            is_lone &= rows.sum(rows.integer(table.counts > 0)) > _MANY * (classes - 1)
            self.note("lone", rows.which(is_lone), first)

    def of_bounds(self, bounds: np.ndarray) -> np.ndarray:
        """Note the frames whose bounds are crossed, and return which those are."""
        is_empty = bounds[:, 0] > bounds[:, 1]
        self.note("empty", np.flatnonzero(is_empty).tolist(), 0)
        return is_empty

    def make(self, levels: Levels | None = None) -> None:
        """Warn of all that was found, or refuse an image with nothing to count."""
        if not (self.frames or self.failed):
            return
        if empty := self.frames.get("empty", []):
            cause = (
                "no countable pixel: all are NaN, infinite or hidden by the mask "
                "(which counts where it is True)"
            )
            if len(set(empty)) == len(self.source):
                raise NothingToCountError(f"image has {cause}")
            _checks.warn(f"{self._name(empty)} has {cause}. It gets no foreground.")
        squeezed = self._squeezed(self.frames.get("crowded", []), levels)
        if squeezed:
            _checks.warn(
                f"in {self._name(squeezed)} one extreme value has squeezed all the others into a "
                "few bins. If it stands for missing data, leave it out with mask=."
            )
        if lone := list(set(self.frames.get("lone", [])) - set(squeezed)):
            _checks.warn(
                f"in {self._name(lone)} the threshold sets one single value apart from all the "
                "others. If that is a rim, a hot pixel or missing data, leave it out with mask=."
            )
        for method, frames in self.failed.items():
            _checks.warn(
                f"method {method!r} fails on {self._name(frames)}, so Otsu's threshold is used"
            )

    def note(self, kind: str, rows: list[int], first: int) -> None:
        """Remember rows of a table whose first row is frame `first`."""
        if rows:
            self.frames.setdefault(kind, []).extend([first + row for row in rows])

    def _name(self, frames: Sequence[int]) -> str:
        layout, frames = self.source.layout, sorted(set(frames))
        if not layout.axes:
            return "the image"
        listed = ", ".join(map(layout.name, frames[:8])) + ", …" * (len(frames) > 8)
        return f"frame {listed} of image" if len(frames) == 1 else f"each of frames {listed}"

    def _squeezed(self, suspects: list[int], levels: Levels | None) -> list[int]:
        """Return the frames that have several values, close together, between their extremes.

        A table cannot tell those from a clean image of two or three values.
        """
        if not suspects or levels is None or not isinstance(self.source, Frames):
            return []
        group = slice(min(suspects), max(suspects) + 1)
        own, part = levels[group], self.source[(group,)]
        is_float = own.top.dtype.kind == "f"
        with np.errstate(all="ignore"):
            below_top = np.nextafter(own.top, -np.inf) if is_float else own.top - 1
            work = Work(partial(_inner_bounds, own.bottom, below_top), (0,) * len(part.shape))
            low, high = np.array(part.over_patches(work, _widest)).T
            width = np.ldexp(256.0, own.exponent)
            is_squeezed = (low < high) & ((high - low).astype(np.longdouble) < width)
        return [frame for frame in suspects if is_squeezed[frame - group.start]]


def _inner_bounds(bottom: np.ndarray, below_top: np.ndarray, patch: Patch) -> np.ndarray:
    compare, own = partial(patch.kernels["compare"], patch.values[None, ...]), [patch.frame]
    inside = (compare(bottom[own]) & ~compare(below_top[own]))[0, ...]
    inside = inside if patch.mask is None else inside & patch.mask
    (bounds,) = patch.table("value_range", patch.values, inside)
    return (
        bounds.astype(bottom.dtype) if bounds[0] <= bounds[1] else empty_bounds(bottom.dtype, 1)[0]
    )


def _widest(a: np.ndarray, b: np.ndarray) -> np.ndarray:
    return np.array([min(a[0], b[0]), max(a[1], b[1])])
