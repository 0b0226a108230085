"""An array that is read a block at a time, as from HDF5, Zarr or a stack of planes."""

from __future__ import annotations

import functools
import itertools
import math
import sys
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from types import ModuleType
from typing import TypeAlias

import numpy as np
from numpy.typing import DTypeLike

from .blocks import Box, box_shape, ceil_div, cut, shift_box, whole_box

Chunks: TypeAlias = tuple[tuple[int, ...], ...]  # the lengths of the blocks along each axis

BLOCK = 2**20  # pixels: smaller chunks are read together, up to this many


@dataclass(frozen=True)
class Stored:
    """Pixels that `read` fetches by box. Slicing reads nothing, and `numpy.asarray` reads all."""

    dtype: np.dtype
    chunks: Chunks
    read: Callable[[Box], np.ndarray]
    device = "cpu"

    @classmethod
    def of(
        cls,
        shape: Sequence[int],
        dtype: DTypeLike,
        read: Callable[[Box], np.ndarray],
        chunk: Sequence[int] | None = None,
        most: int = BLOCK,
    ) -> Stored:
        """Describe a source that is best read in whole multiples of `chunk`."""
        chunk = chunk or (1,) * len(shape)
        grid = tuple(map(ceil_div, shape, chunk))

        # Small chunks are read together, as many as make up `most` pixels.
        chunks_per_block = max(most // math.prod(chunk), 1)
        together = box_shape(cut(grid, chunks_per_block)[0])
        steps = (length * count for length, count in zip(chunk, together, strict=True))
        chunks = tuple(map(_even_lengths, shape, steps))
        return cls(np.dtype(dtype), chunks, read)

    @functools.cached_property
    def shape(self) -> tuple[int, ...]:
        """The length of each axis."""
        return tuple(map(sum, self.chunks))

    @property
    def ndim(self) -> int:
        """The number of axes."""
        return len(self.chunks)

    @property
    def _meta(self) -> np.ndarray:
        """An empty array that is like the blocks. Dask's arrays have one under this name."""
        return np.empty((0,) * self.ndim, self.dtype)

    def __getitem__(self, key: tuple) -> Stored:
        """Take a box, or add or drop a first axis of length 1 with ``None, ...`` or ``0, ...``."""
        if key == (None, ...):
            return Stored(self.dtype, ((1,), *self.chunks), lambda box: self.read(box[1:])[None])
        if key == (0, ...):
            first = slice(0, 1)
            return Stored(self.dtype, self.chunks[1:], lambda box: self.read((first, *box))[0])
        chunks = tuple(map(_crop_lengths, self.chunks, key))
        origin = [side.start for side in key]
        return Stored(self.dtype, chunks, lambda inner: self.read(shift_box(inner, origin)))

    def __invert__(self) -> Pixels:
        return map_pixels(np.invert, self.dtype, self)

    def __and__(self, other: Pixels) -> Pixels:
        return map_pixels(np.logical_and, bool, self, other)

    def __or__(self, other: Pixels) -> Pixels:
        return map_pixels(np.logical_or, bool, self, other)

    __rand__ = __and__
    __array_priority__ = 1  # so that NumPy leaves `array & stored` to us, and reads nothing

    def __array__(self, dtype: DTypeLike | None = None, copy: bool | None = None) -> np.ndarray:
        return self.gather()

    def __array_namespace__(self, api_version: str | None = None) -> ModuleType:
        return sys.modules[__name__]

    def boxes(self) -> Iterator[Box]:
        """Yield the blocks in C order."""
        return itertools.product(*map(block_sides, self.chunks))

    def gather(self) -> np.ndarray:
        """Read the whole array into memory."""
        whole = np.empty(self.shape, self.dtype)
        for box in self.boxes():
            whole[box] = self.read(box)
        return whole

    def slabs(self, most: int = 2**26) -> Iterator[np.ndarray]:
        """Read the array along its first axis: a row of blocks at a time, unless that is huge."""
        rest = whole_box(self.shape[1:])
        for side in block_sides(self.chunks[0]):
            step = max(most // math.prod(self.shape[1:]), 1)
            for at in range(side.start, side.stop, step):
                yield self[slice(at, min(at + step, side.stop)), *rest].gather()


# The next functions take pixels in memory or in storage, so that their callers need not ask which.

Pixels: TypeAlias = np.ndarray | Stored


def read_box(pixels: Pixels, box: Box) -> np.ndarray:
    """Return a box of some pixels. Those with fewer axes than the box go by its last ones."""
    box = box[len(box) - pixels.ndim :]
    return pixels.read(box) if isinstance(pixels, Stored) else pixels[box]


def boxes_of(pixels: Pixels) -> Iterator[Box]:
    """Yield the boxes in which some pixels are best read."""
    if isinstance(pixels, Stored):
        return pixels.boxes()
    return iter([whole_box(pixels.shape)])


def map_pixels(
    function: Callable[..., np.ndarray], dtype: DTypeLike, pixels: Pixels, *others: Pixels
) -> Pixels:
    """Apply a function of single pixels: at once, or if they are stored, as they are read."""
    if not isinstance(pixels, Stored):
        return function(pixels, *map(np.asarray, others))

    def read(box: Box) -> np.ndarray:
        return function(*(read_box(one, box) for one in (pixels, *others)))

    return Stored(np.dtype(dtype), pixels.chunks, read)


def watch_reads(pixels: Pixels, see: Callable[[Box, np.ndarray], None]) -> Pixels:
    """Return the same pixels, and show `see` each block that is read from storage."""
    if not isinstance(pixels, Stored):
        return pixels

    def read(box: Box) -> np.ndarray:
        block = pixels.read(box)
        see(box, block)
        return block

    return replace(pixels, read=read)


# The few functions of the Array API that the dispatcher needs.


def astype(array: Stored, dtype: DTypeLike) -> Pixels:
    """Convert each block as it is read."""
    return map_pixels(lambda block: block.astype(dtype), dtype, array)


def concat(arrays: Sequence[Stored]) -> Stored:
    """Join some arrays along their first axis."""
    places = block_sides([array.shape[0] for array in arrays])

    def read(box: Box) -> np.ndarray:
        blocks = []
        for array, place in zip(arrays, places, strict=True):
            start = max(box[0].start, place.start) - place.start
            stop = min(box[0].stop, place.stop) - place.start
            if start < stop:
                blocks.append(array.read((slice(start, stop), *box[1:])))
        return np.concatenate(blocks)

    lengths = tuple(length for array in arrays for length in array.chunks[0])
    return Stored(arrays[0].dtype, (lengths, *arrays[0].chunks[1:]), read)


def moveaxis(array: Stored, source: Sequence[int], destination: Sequence[int]) -> Stored:
    """Move some axes to new places."""
    order = [axis for axis in range(array.ndim) if axis not in source]
    for place, axis in sorted(zip(destination, source, strict=True)):
        order.insert(place, axis)
    if order == sorted(order):
        return array

    def read(box: Box) -> np.ndarray:
        original_box = tuple(box[axis] for axis in np.argsort(order))
        return array.read(original_box).transpose(order).copy()

    return Stored(array.dtype, tuple(array.chunks[axis] for axis in order), read)


def reshape(array: Stored, shape: Sequence[int]) -> Stored:
    """Make one axis of the first few, given ``(-1, *rest)``. No other shape can be had."""
    joined = array.ndim - len(shape) + 1
    batch = array.shape[:joined]
    if tuple(shape) != (-1, *array.shape[joined:]):
        raise NotImplementedError(f"stored pixels of shape {array.shape} cannot become {shape}")

    def read(box: Box) -> np.ndarray:
        runs = []
        frame = box[0].start
        while frame < box[0].stop:  # frames lie together only along the last of those axes
            *outer, at = map(int, np.unravel_index(frame, batch))
            count = min(batch[-1] - at, box[0].stop - frame)
            outer_sides = [slice(k, k + 1) for k in outer]
            run = array.read((*outer_sides, slice(at, at + count), *box[1:]))
            runs.append(run.reshape(count, *box_shape(box[1:])))
            frame += count
        return runs[0] if len(runs) == 1 else np.concatenate(runs)

    frames = array.chunks[joined - 1] * math.prod(batch[:-1])
    return Stored(array.dtype, (frames, *array.chunks[joined:]), read)


def block_sides(lengths: Sequence[int]) -> list[slice]:
    """Return where blocks of these lengths lie along their axis."""
    ends = itertools.accumulate(lengths, initial=0)
    return [slice(start, stop) for start, stop in itertools.pairwise(ends)]


def join_lengths(lengths: Sequence[int], step: int) -> tuple[int, ...]:
    """Return the lengths of the blocks that result from joining every `step` blocks."""
    return tuple(sum(lengths[k : k + step]) for k in range(0, len(lengths), step))


def _even_lengths(length: int, step: int) -> tuple[int, ...]:
    """Return the lengths of the blocks when an axis is cut at every `step` pixels."""
    return tuple(min(step, length - start) for start in range(0, length, step))


def _crop_lengths(lengths: Sequence[int], side: slice) -> tuple[int, ...]:
    """Return what is left of blocks in a part of their axis."""
    ends = np.clip(np.cumsum((0, *lengths)), side.start, side.stop)
    return tuple(np.diff(np.unique(ends)).tolist())
