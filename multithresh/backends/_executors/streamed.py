"""Runs tasks over a `Stored` array in this process, holding one block at a time."""

import ctypes
import functools
import itertools
import math
import sys
from collections.abc import Callable

import numpy as np
from numpy.typing import DTypeLike

from ..._base import arrays
from ..._base.arrays import Array
from ..._base.blocks import Box, box_shape, grown, within
from ..._base.stored import Chunks, Stored, joined_lengths, sides
from .chunked import Chunk, Chunked, T, Task
from .halos import Halo, Halos, Index
from .interface import Batch

_FAN_IN = 8
_MOST_READ = 2**23  # pixels in one call
_MOST_BLOCK = 2**25  # pixels with their halo, each of which takes several bytes to work on


class Streamed(Chunked):
    """The executor."""

    def adopt(self, array: Array, like: Array | None = None) -> Array:
        """Leave what is stored where it is."""
        return array if isinstance(array, Stored) else arrays.to_host(array)

    def gather(
        self, task: Task[T], combine: Callable[..., T], batch: Batch, halo: Halo | None = None
    ) -> T:
        halo = halo or Halo.around([0] * batch.image.ndim)
        halos = Halos(_fitted(batch.image.chunks, halo), halo)
        is_thin = all(max(margin) <= 1 for margin in halo.margins)
        fetchers = [_Fetcher(array, halos, is_thin) for array in batch if array is not None]
        results: list[T] = []
        for index in reversed(list(halos.indices())):
            part = Batch(*(fetch(index) for fetch in fetchers))
            results.append(task(Chunk(halos.box(index), halos.padded(index), part)))
            if len(results) == _FAN_IN:
                results = [combine(*results)]
        return combine(*results)

    def lazy(self, task: Task, dtype: DTypeLike, batch: Batch, halo: Halo | None = None) -> Array:
        halo = halo or Halo.around([0] * batch.image.ndim)

        def read(box: Box) -> np.ndarray:
            outer = grown(box, [max(margin) for margin in halo.margins], batch.image.shape)
            part = Batch(*(_read(array, outer) for array in batch if array is not None))
            return task(Chunk(box, outer, part))

        return Stored(np.dtype(dtype), _fitted(batch.image.chunks, halo), read)

    def rechunked(self, array: Array, chunks: Chunks) -> Array:
        grid = [sides(lengths) for lengths in array.chunks]

        @functools.lru_cache(maxsize=1)
        def block_at(*index: int) -> tuple[Box, np.ndarray]:
            box = tuple(axis[k] for axis, k in zip(grid, index, strict=True))
            return box, array.read(box)

        def read(box: Box) -> np.ndarray:
            out = np.empty(box_shape(box), array.dtype)
            for index in itertools.product(*map(_overlapping, grid, box)):
                own, block = block_at(*index)
                pairs = zip(own, box, strict=True)
                both = tuple(slice(max(a.start, b.start), min(a.stop, b.stop)) for a, b in pairs)
                out[within(both, box)] = block[within(both, own)]
            return out

        return Stored(array.dtype, chunks, read)

    def across_frames(
        self, function: Callable[[Array], Array], dtype: np.dtype, image: Array
    ) -> Array:
        frames = slice(0, image.shape[0])
        return Stored(dtype, image.chunks[1:], lambda box: function(image.read((frames, *box))))

    def blank(self, image: Array) -> Array:
        zero = np.zeros((), np.uint8)
        return Stored(zero.dtype, image.chunks, np.broadcast_to(zero, image.shape).__getitem__)


class _Fetcher:
    """Reads blocks with their halos, from the last to the first.

    Pairs mostly look ahead, so thin rims are kept for later, and no chunk is decoded for one row.
    """

    def __init__(self, array: Array, halos: Halos, keeps_rims: bool) -> None:
        self.array = array
        self.halos = halos
        self.keeps_rims = keeps_rims
        self.rims: dict[tuple[Index, Index], np.ndarray] = {}

    def __call__(self, index: Index) -> np.ndarray:
        halos = self.halos
        if not (self.keeps_rims and isinstance(self.array, Stored)):
            return _read(self.array, halos.padded(index))
        block = self.array.read(halos.box(index))
        pieces = {}
        for taker, rim in halos.rims(index, block).items():
            if taker < index:
                self.rims[index, taker] = rim
        for giver in halos.givers(index):
            rim = self.rims.pop((giver, index), None)
            if rim is None:
                pieces[giver] = self.array.read(halos.piece(giver, index))
            else:
                pieces[giver] = rim
        return halos.joined(index, block, pieces)


def _fitted(chunks: Chunks, halo: Halo) -> Chunks:
    """Return blocks that are neither mostly halo, nor too large with it."""
    blocks = list(_joined(chunks, halo))
    margins = [sum(margin) for margin in halo.margins]
    while max(margins) > 2:  # a thin halo adds little to what the source is stored in
        sizes = [max(lengths) for lengths in blocks]
        padded = (min(n + m, sum(b)) for n, m, b in zip(sizes, margins, blocks, strict=True))
        thick = [axis for axis, margin in enumerate(margins) if sizes[axis] > 1.5 * margin > 0]
        if math.prod(padded) <= _MOST_BLOCK or not thick:
            break
        axis = max(thick, key=lambda axis: sizes[axis] / margins[axis])
        blocks[axis] = tuple(half for n in blocks[axis] for half in (n - n // 2, n // 2) if half)
    return tuple(blocks)


def _joined(chunks: Chunks, halo: Halo) -> Chunks:
    """Join blocks that would be less than half of what is read for them, along any axis."""
    steps = [
        max(-(-sum(m) // sizes[0]), 1) if max(m) > 1 else 1
        for sizes, m in zip(chunks, halo.margins, strict=True)
    ]
    return tuple(map(joined_lengths, chunks, steps))


def _overlapping(blocks: list[slice], side: slice) -> list[int]:
    return [k for k, own in enumerate(blocks) if own.start < side.stop and side.start < own.stop]


def _read(array: Array, box: Box) -> np.ndarray:
    if not isinstance(array, Stored):
        return array[box]
    if math.prod(box_shape(box)) <= _MOST_READ:
        return array.read(box)
    block = array[box].gather()  # a chunk at a time, since decoding takes memory too
    if sys.platform == "linux" and hasattr(library := ctypes.CDLL(None), "malloc_trim"):
        library.malloc_trim(0)  # or glibc keeps, for each thread, the arrays that are gone
    return block
