"""Runs tasks over a `Stored` array in this process, holding one block at a time."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import numpy as np

from ..._base import _arrays, _blocks
from ..._base._arrays import Array
from ..._base._blocks import Box
from ..._base._stored import Chunks, Stored
from ._chunked import Chunk, Chunked, Task
from ._halos import Halos, Index, Margins

_FAN_IN = 8


class Streamed(Chunked):
    """The executor."""

    def adopt(self, array: Array, like: Array | None = None) -> Array:
        """Leave what is stored where it is."""
        return array if isinstance(array, Stored) else _arrays.to_host(array)

    def gather(
        self,
        task: Task,
        combine: Callable[..., Any],
        image: Array,
        mask: Array | None,
        margins: Margins | None = None,
        reach: int = 0,
    ) -> Any:
        margins = margins or [(0, 0)] * image.ndim
        halos = Halos(_joined(image.chunks, margins), margins, reach)
        is_thin = all(max(margin) <= 1 for margin in margins)
        fetch, fetch_mask = _Fetcher(image, halos, is_thin), _Fetcher(mask, halos, is_thin)
        results: list[Any] = []
        for index in reversed(list(halos.indices())):
            pixels, shown = fetch(index), None if mask is None else fetch_mask(index)
            results.append(task(Chunk(halos.box(index), halos.padded(index), pixels, shown)))
            if len(results) == _FAN_IN:
                results = [combine(*results)]
        return combine(*results)

    def lazy(
        self, task: Task, dtype: Any, image: Array, mask: Array | None, margins: Margins | None
    ) -> Array:
        """Return an array that runs the task on whatever is read of it."""
        margins = margins or [(0, 0)] * image.ndim
        halo = [max(margin) for margin in margins]

        def read(box: Box) -> np.ndarray:
            outer = _blocks.grown(box, halo, image.shape)
            shown = None if mask is None else _read(mask, outer)
            return task(Chunk(box, outer, image.read(outer), shown))

        return Stored(np.dtype(dtype), _joined(image.chunks, margins), read)

    def blank(self, image: Array) -> Array:
        zero = np.zeros((), np.uint8)
        return Stored(zero.dtype, image.chunks, np.broadcast_to(zero, image.shape).__getitem__)


class _Fetcher:
    """Reads blocks with their halos, from the last to the first.

    Pairs mostly look ahead, so thin rims are kept for later, and no chunk is decoded for one row.
    """

    def __init__(self, array: Array, halos: Halos, keeps_rims: bool) -> None:
        self.array, self.halos, self.keeps_rims = array, halos, keeps_rims
        self.rims: dict[tuple[Index, Index], np.ndarray] = {}

    def __call__(self, index: Index) -> np.ndarray:
        halos = self.halos
        if not (self.keeps_rims and isinstance(self.array, Stored)):
            return _read(self.array, halos.padded(index))
        block, pieces = self.array.read(halos.box(index)), {}
        for taker, rim in halos.rims(index, block).items():
            if taker < index:
                self.rims[index, taker] = rim
        for giver in halos.givers(index):
            rim = self.rims.pop((giver, index), None)
            pieces[giver] = self.array.read(halos.piece(giver, index)) if rim is None else rim
        return halos.joined(index, block, pieces)


def _joined(chunks: Chunks, margins: Margins) -> Chunks:
    """Join blocks that would be less than half of what is read for them, along any axis."""
    steps = [
        max(-(-sum(m) // sizes[0]), 1) if max(m) > 1 else 1
        for sizes, m in zip(chunks, margins, strict=True)
    ]
    return tuple(
        tuple(sum(sizes[k : k + step]) for k in range(0, len(sizes), step))
        for sizes, step in zip(chunks, steps, strict=True)
    )


def _read(array: Array, box: Box) -> np.ndarray:
    return array.read(box) if isinstance(array, Stored) else array[box]
