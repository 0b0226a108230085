"""Which pieces of its neighbours a chunk needs for its halo."""

from __future__ import annotations

import itertools
from bisect import bisect, bisect_left
from collections.abc import Iterator, Mapping, Sequence
from typing import NamedTuple, TypeAlias

import numpy as np

from ..._base import arrays, blocks
from ..._base.arrays import Array
from ..._base.blocks import Box
from ..._base.stored import Chunks, sides

Index: TypeAlias = tuple[int, ...]


class Halo(NamedTuple):
    """The margins before and after along each axis, and along how many it reaches at a time."""

    margins: Sequence[tuple[int, int]]
    reach: int

    @classmethod
    def around(cls, margins: Sequence[int]) -> Halo:
        """Return that of a window."""
        return cls([(margin, margin) for margin in margins], len(margins))

    @classmethod
    def of_pairs(cls, offsets: blocks.Offsets, ndim: int) -> Halo:
        """Return that which pairs of neighbours need in a batch."""
        steps = np.array([(0,) * ndim, *((0, *offset) for offset in offsets)])
        margins = zip((-steps.min(axis=0)).tolist(), steps.max(axis=0).tolist(), strict=True)
        return cls(list(margins), int(np.count_nonzero(steps, axis=1).max()))


class Halos:
    """A grid of chunks, of which a halo may span several."""

    def __init__(self, chunks: Chunks, halo: Halo | None) -> None:
        margins, self.reach = halo or Halo.around([0] * len(chunks))
        self.sides = [sides(lengths) for lengths in chunks]
        self.outer = []
        self.needs = []
        self.gives: list[list[list[int]]] = [[[] for _ in axis] for axis in chunks]
        for axis, (own, (before, after)) in enumerate(zip(self.sides, margins, strict=True)):
            starts = [side.start for side in own]
            end = own[-1].stop
            outer = [slice(max(s.start - before, 0), min(s.stop + after, end)) for s in own]
            spans = [range(bisect(starts, s.start) - 1, bisect_left(starts, s.stop)) for s in outer]
            self.outer.append(outer)
            self.needs.append([[j for j in span if j != i] for i, span in enumerate(spans)])
            for i, others in enumerate(self.needs[-1]):
                for j in others:
                    self.gives[axis][j].append(i)

    def indices(self) -> Iterator[Index]:
        """Yield the chunks in C order."""
        return itertools.product(*(range(len(axis)) for axis in self.sides))

    def box(self, index: Index) -> Box:
        """Return where a chunk lies."""
        return tuple(axis[k] for axis, k in zip(self.sides, index, strict=True))

    def padded(self, index: Index) -> Box:
        """Return where a chunk lies with its halo."""
        return tuple(axis[k] for axis, k in zip(self.outer, index, strict=True))

    def givers(self, index: Index) -> list[Index]:
        """Return the chunks of which this one needs a piece."""
        return self._others(index, self.needs)

    def piece(self, giver: Index, taker: Index) -> Box:
        """Return where the piece lies that one chunk needs of another."""
        pairs = zip(self.box(giver), self.padded(taker), strict=True)
        return tuple(slice(max(a.start, b.start), min(a.stop, b.stop)) for a, b in pairs)

    def rims(self, index: Index, chunk: Array) -> dict[Index, Array]:
        """Copy out what each neighbour needs of a chunk, so that none need hold all of it."""
        box = self.box(index)
        return {
            taker: chunk[blocks.within(self.piece(index, taker), box)].copy()
            for taker in self._others(index, self.gives)
        }

    def joined(self, index: Index, chunk: Array, pieces: Mapping[Index, Array]) -> Array:
        """Return a chunk in its halo.

        Corners out of reach repeat the chunk's first pixel, so that they widen no range.
        """
        if not pieces:
            return chunk
        outer = self.padded(index)
        xp = arrays.namespace(chunk)
        with arrays.on_its_device(chunk):
            block = xp.empty(blocks.box_shape(outer), dtype=chunk.dtype)
            block[...] = chunk[(slice(1),) * chunk.ndim]
            for giver, piece in {index: chunk, **pieces}.items():
                block[blocks.within(self.piece(giver, index), outer)] = piece
        return block

    def _others(self, index: Index, links: Sequence[Sequence[Sequence[int]]]) -> list[Index]:
        found = [(index, 0)]
        for axis, k in enumerate(index):
            found += [
                ((*at[:axis], j, *at[axis + 1 :]), moves + 1)
                for j in links[axis][k]
                for at, moves in found
                if moves < self.reach
            ]
        return [at for at, _ in found[1:]]
