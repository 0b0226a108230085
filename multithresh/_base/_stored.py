"""An array that is read a block at a time, as from HDF5, Zarr or a stack of planes."""

from __future__ import annotations

import functools
import itertools
import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from typing import Any, TypeAlias

import numpy as np

from ._blocks import Box, box_shape, cut, moved, whole_box

Chunks: TypeAlias = tuple[tuple[int, ...], ...]  # the lengths of the blocks along each axis

BLOCK = 2**20  # pixels: smaller chunks are read together, up to this many


@dataclass(frozen=True)
class Stored:
    """Pixels that `read` fetches by box. Slicing reads nothing."""

    dtype: np.dtype
    chunks: Chunks
    read: Callable[[Box], np.ndarray]

    @classmethod
    def of(
        cls,
        shape: Sequence[int],
        dtype: Any,
        read: Callable[[Box], Any],
        chunk: Sequence[int] | None = None,
        most: int = BLOCK,
    ) -> Stored:
        """Describe a source that is best read in whole multiples of `chunk`."""
        chunk = chunk or (1,) * len(shape)
        grid = tuple(-(-n // c) for n, c in zip(shape, chunk, strict=True))
        together = box_shape(cut(grid, max(most // math.prod(chunk), 1))[0])
        steps = (length * count for length, count in zip(chunk, together, strict=True))
        chunks = tuple(map(_lengths, shape, steps))
        return cls(np.dtype(dtype), chunks, read)

    @functools.cached_property
    def shape(self) -> tuple[int, ...]:
        """The length of each axis."""
        return tuple(map(sum, self.chunks))

    @property
    def ndim(self) -> int:
        """The number of axes."""
        return len(self.chunks)

    def __getitem__(self, box: Box) -> Stored:
        chunks = tuple(map(_cropped, self.chunks, box))
        origin = [side.start for side in box]
        return Stored(self.dtype, chunks, lambda inner: self.read(moved(inner, origin)))

    def boxes(self) -> Iterator[Box]:
        """Yield the blocks in C order."""
        return itertools.product(*map(sides, self.chunks))

    def gather(self) -> np.ndarray:
        """Read all of it into memory."""
        whole = np.empty(self.shape, self.dtype)
        for box in self.boxes():
            whole[box] = self.read(box)
        return whole

    def slabs(self, most: int = 2**26) -> Iterator[np.ndarray]:
        """Read it in order along the first axis: a row of blocks at a time, if that is not huge."""
        rest = whole_box(self.shape[1:])
        for side in sides(self.chunks[0]):
            step = max(most // math.prod(self.shape[1:]), 1)
            for at in range(side.start, side.stop, step):
                yield self[slice(at, min(at + step, side.stop)), *rest].gather()

    def mapped(self, function: Callable[[np.ndarray], np.ndarray], dtype: Any) -> Stored:
        """Return a view to whose every block a function of single pixels is applied."""
        return Stored(np.dtype(dtype), self.chunks, lambda box: function(self.read(box)))

    def batch_first(self, axes: tuple[int, ...]) -> Stored:
        """Return a view with some axes, or none, made into one that comes first."""
        kept = tuple(sizes for axis, sizes in enumerate(self.chunks) if axis not in axes)
        if not axes:
            return Stored(self.dtype, ((1,), *kept), lambda box: self.read(box[1:])[None])
        batch = [self.shape[axis] for axis in axes]

        def read(box: Box) -> np.ndarray:
            runs, frame = [], box[0].start
            while frame < box[0].stop:  # frames lie together only along the last batch axis
                *outer, at = map(int, np.unravel_index(frame, batch))
                count = min(batch[-1] - at, box[0].stop - frame)
                named = [*(slice(k, k + 1) for k in outer), slice(at, at + count)]
                others = iter(box[1:])
                whole = (named[axes.index(a)] if a in axes else next(others) for a in range(ndim))
                run = np.moveaxis(self.read(tuple(whole)), axes, range(len(axes)))
                runs.append(run.reshape(count, *box_shape(box[1:])))
                frame += count
            return runs[0] if len(runs) == 1 else np.concatenate(runs)

        ndim = self.ndim
        return Stored(self.dtype, (self.chunks[axes[-1]] * math.prod(batch[:-1]), *kept), read)

    def only_frame(self) -> Stored:
        """Undo ``batch_first(())``."""
        return Stored(self.dtype, self.chunks[1:], lambda box: self.read((slice(0, 1), *box))[0])


def read_box(array: Any, box: Box) -> np.ndarray:
    """Return a box of an array, whether it is stored or in memory."""
    return array.read(box) if isinstance(array, Stored) else array[box]


def sides(lengths: Sequence[int]) -> list[slice]:
    """Return where blocks of these lengths lie along their axis."""
    return [slice(*ends) for ends in itertools.pairwise(itertools.accumulate(lengths, initial=0))]


def _lengths(length: int, step: int) -> tuple[int, ...]:
    return tuple(min(step, length - start) for start in range(0, length, step))


def _cropped(lengths: Sequence[int], side: slice) -> tuple[int, ...]:
    """Return what is left of blocks in a part of their axis."""
    ends = np.clip(np.cumsum((0, *lengths)), side.start, side.stop)
    return tuple(np.diff(np.unique(ends)).tolist())
