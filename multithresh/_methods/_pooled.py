"""One threshold for many images, which are never in memory together."""

from __future__ import annotations

import operator
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any, TypeAlias, TypeVar

import numpy as np

from .._base._arrays import Array
from .._base._blocks import Box, Offsets
from .._base._levels import Levels
from .._base._rows import rows_for
from .._dispatch._frames import Frames
from . import _histogram
from ._histogram import Histogram
from ._model import Method, Options
from ._outcome import Outcome

T = TypeVar("T")
# Takes a function of (image, mask, backend), and how to combine its results. Each call reads the
# images anew.
Over: TypeAlias = Callable[..., Any]


def counted(image: Array, mask: Array | None, backend: str | None, max_levels: int) -> Histogram:
    """Return one image's part of the histogram that `pooled` takes."""
    return _histogram.measure(Frames(image, mask, None, backend), max_levels)


def pooled(
    method: Method,
    histogram: Histogram,
    ndim: int,
    over: Over,
    options: Options,
    max_levels: int,
    several: bool,
) -> Array:
    """Return the threshold, or thresholds, of the pixels and pairs of all the images."""
    source: Any = _histogram.source(histogram)
    if method.kind == "pairs":
        source = _Pool(over, histogram, (2,) * ndim, source.caller, source.layout)
    options = method.checked(options, several)
    return Outcome(method, source, options, max_levels, several).threshold()


@dataclass(frozen=True)
class _Pool:
    """Many images as one source of tables, in the place of `Frames`."""

    over: Over
    histogram: Histogram
    shape: tuple[int, ...]  # only its length matters
    caller: Any
    layout: Any
    change: Callable[[Frames], Frames] = lambda frames: frames
    rows_for = staticmethod(rows_for)

    def __len__(self) -> int:
        return 1

    def __getitem__(self, box: Box) -> _Pool:
        return self

    def stays_on_device(self, is_sequential: bool) -> bool:
        return False

    def levels(self, max_levels: int, *_: Any) -> Levels:
        return self.histogram._scale(max_levels)

    def tables(self, levels: Levels, offsets: Offsets | None = None) -> np.ndarray:
        if offsets is None:
            return self.histogram._table(levels)
        return self._all(lambda frames: frames.tables(levels, offsets), operator.add)

    def each_table(
        self, levels: Levels, offsets: Offsets | None, visit: Callable[[slice, Array], T], *_: Any
    ) -> list[T]:
        return [visit(slice(0, 1), self.tables(levels, offsets))]

    def relabelled(self, levels: Levels, table: np.ndarray) -> _Pool:
        return replace(self, change=lambda frames: frames.relabelled(levels, table))

    def _all(self, function: Callable[[Frames], T], combine: Callable[[T, T], T]) -> T:
        def run(image: Array, mask: Array | None, backend: str | None) -> T:
            return function(self.change(Frames(image, mask, None, backend)))

        return self.over(run, combine)
