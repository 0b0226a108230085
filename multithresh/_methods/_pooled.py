"""One threshold for many images, which are never in memory together."""

from __future__ import annotations

import operator
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any, TypeAlias, TypeVar

import numpy as np

from .._base._arrays import Array
from .._base._blocks import Box, Offsets
from .._base._levels import Levels, widen_bounds
from .._base._rows import rows_for
from .._dispatch._frames import Frames
from . import _histogram
from ._model import Method, Options
from ._outcome import Outcome

T = TypeVar("T")
# Takes a function of (image, mask, backend), and how to combine its results; with a third
# argument it stops at the first image. Each call reads the images anew.
Over: TypeAlias = Callable[..., Any]


def pooled(method: Method, over: Over, options: Options, max_levels: int, several: bool) -> Array:
    """Return the threshold, or thresholds, of the pixels and pairs of all the images."""
    options = method.checked(options, several)
    if method.kind == "histogram":

        def counted(image: Array, mask: Array | None, backend: str | None) -> Any:
            return _histogram.measure(Frames(image, mask, None, backend), max_levels)

        source: Any = _histogram.source(over(counted, operator.add))
    else:
        source = _Pool(over, *over(_described, None, 1))
    return Outcome(method, source, options, max_levels, several).threshold()


def _described(image: Array, mask: Array | None, backend: str | None) -> tuple[Any, ...]:
    frames = Frames(image, backend="array_api", colour_warning=False)
    return frames.dtype, (2,) * len(frames.shape), frames.caller.detached(), frames.layout


@dataclass(frozen=True)
class _Pool:
    """Many images as one source of tables, in the place of `Frames`."""

    over: Over
    dtype: np.dtype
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
        if self.dtype.kind != "f" and 256**self.dtype.itemsize <= min(max_levels, 65536):
            return Levels.of_dtype(self.dtype, 1)
        # The midpoints of pairs do not nest in wider bins, so the range has to come first.
        return Levels.spanning(self._all(Frames.bounds, _widened), max_levels)

    def tables(self, levels: Levels, offsets: Offsets | None = None) -> np.ndarray:
        def count(frames: Frames) -> np.ndarray:
            if len(frames.shape) != len(self.shape):
                raise ValueError("pairs cannot be pooled from both planes and volumes")
            return frames.tables(levels, offsets)

        return self._all(count, operator.add)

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


def _widened(bounds: np.ndarray, other: np.ndarray) -> np.ndarray:
    widen_bounds(bounds, other)
    return bounds
