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
from ..._base.array_types import AnyArray
from ..._base.blocks import Box, box_shape, ceil_div, grow_box, intersect_boxes, relative_box
from ..._base.stored import Chunks, Stored, block_sides, join_lengths
from .chunked import Chunk, Chunked, T, Task
from .halos import Halo, Halos, Index
from .interface import Batch

_FAN_IN = 8  # results that are held before they are combined
_THIN_HALO = 2  # pixels on both sides together: so little adds nothing to a stored block
_LEAST_HALOS = 1.5  # a block that is no longer than this is not halved, as it would be mostly halo
_MOST_READ = 2**23  # pixels in one call
_MOST_BLOCK = 2**25  # pixels with their halo, each of which takes several bytes to work on


class Streamed(Chunked):
    """The executor for arrays in storage."""

    def adopt(self, array: AnyArray, like: AnyArray | None = None) -> AnyArray:
        """Leave what is stored where it is."""
        return array if isinstance(array, Stored) else arrays.to_host(array)

    def gather(
        self, task: Task[T], combine: Callable[..., T], batch: Batch, halo: Halo | None = None
    ) -> T:
        halo = halo or Halo.around([0] * batch.image.ndim)
        halos = Halos(_fit_blocks(batch.image.chunks, halo), halo)
        is_thin = all(max(margin) <= 1 for margin in halo.margins)
        fetchers = [_Fetcher(array, halos, is_thin) for array in batch if array is not None]
        results: list[T] = []
        for index in reversed(list(halos.indices())):
            part = Batch(*(fetch(index) for fetch in fetchers))
            results.append(task(Chunk(halos.box(index), halos.padded(index), part)))
            if len(results) == _FAN_IN:
                results = [combine(*results)]
        return combine(*results)

    def lazy(
        self, task: Task, dtype: DTypeLike, batch: Batch, halo: Halo | None = None
    ) -> AnyArray:
        halo = halo or Halo.around([0] * batch.image.ndim)

        def read(box: Box) -> np.ndarray:
            outer = grow_box(box, [max(margin) for margin in halo.margins], batch.image.shape)
            part = Batch(*(_read(array, outer) for array in batch if array is not None))
            return task(Chunk(box, outer, part))

        return Stored(np.dtype(dtype), _fit_blocks(batch.image.chunks, halo), read)

    def rechunk(self, array: AnyArray, chunks: Chunks) -> AnyArray:
        grid = [block_sides(lengths) for lengths in array.chunks]

        @functools.lru_cache(maxsize=1)
        def block_at(*index: int) -> tuple[Box, np.ndarray]:
            box = tuple(axis[k] for axis, k in zip(grid, index, strict=True))
            return box, array.read(box)

        def read(box: Box) -> np.ndarray:
            out = np.empty(box_shape(box), array.dtype)
            for index in itertools.product(*map(_overlapping, grid, box)):
                own, block = block_at(*index)
                both = intersect_boxes(own, box)
                out[relative_box(both, box)] = block[relative_box(both, own)]
            return out

        return Stored(array.dtype, chunks, read)

    def across_frames(
        self, function: Callable[[AnyArray], AnyArray], dtype: np.dtype, image: AnyArray
    ) -> AnyArray:
        frames = slice(0, image.shape[0])
        return Stored(dtype, image.chunks[1:], lambda box: function(image.read((frames, *box))))

    def blank(self, image: AnyArray) -> AnyArray:
        zero = np.zeros((), np.uint8)
        return Stored(zero.dtype, image.chunks, np.broadcast_to(zero, image.shape).__getitem__)


class _Fetcher:
    """Reads blocks with their halos, from the last to the first.

    Pairs mostly look ahead, so thin rims are kept for later, and no chunk is decoded for one row.
    """

    def __init__(self, array: AnyArray, halos: Halos, keeps_rims: bool) -> None:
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
        return halos.add_halo(index, block, pieces)


def _fit_blocks(chunks: Chunks, halo: Halo) -> Chunks:
    """Return blocks that are neither mostly halo, nor too large with it."""
    blocks = list(_join_thin_blocks(chunks, halo))
    margins = [sum(margin) for margin in halo.margins]
    while max(margins) > _THIN_HALO:
        sizes = [max(lengths) for lengths in blocks]
        sides = zip(sizes, margins, blocks, strict=True)
        with_halo = math.prod(min(size + margin, sum(lengths)) for size, margin, lengths in sides)
        thick = [k for k, margin in enumerate(margins) if sizes[k] > _LEAST_HALOS * margin > 0]
        if with_halo <= _MOST_BLOCK or not thick:
            break

        # Halve the blocks along the axis on which that adds the least halo.
        axis = max(thick, key=lambda axis: sizes[axis] / margins[axis])
        halves = []
        for length in blocks[axis]:
            halves += [length - length // 2, length // 2]
        blocks[axis] = tuple(half for half in halves if half)
    return tuple(blocks)


def _join_thin_blocks(chunks: Chunks, halo: Halo) -> Chunks:
    """Join blocks that would be less than half of what is read for them, along any axis."""
    joined = []
    for lengths, margins in zip(chunks, halo.margins, strict=True):
        step = 1
        if max(margins) > 1:
            step = max(ceil_div(sum(margins), lengths[0]), 1)
        joined.append(join_lengths(lengths, step))
    return tuple(joined)


def _overlapping(blocks: list[slice], side: slice) -> list[int]:
    """Return the numbers of the blocks along an axis that a side touches."""
    return [k for k, own in enumerate(blocks) if own.start < side.stop and side.start < own.stop]


def _read(array: AnyArray, box: Box) -> np.ndarray:
    """Read a box of an array, in memory or in storage, with little memory to spare."""
    if not isinstance(array, Stored):
        return array[box]
    if math.prod(box_shape(box)) <= _MOST_READ:
        return array.read(box)
    block = array[box].gather()  # a chunk at a time, since decoding takes memory too
    if sys.platform == "linux":
        c_library = ctypes.CDLL(None)
        if hasattr(c_library, "malloc_trim"):
            c_library.malloc_trim(0)  # or glibc keeps, for each thread, the arrays that are gone
    return block
