"""Which pieces of its neighbours a chunk needs for its halo."""

from __future__ import annotations

import itertools
from bisect import bisect, bisect_left
from collections.abc import Iterator, Mapping, Sequence
from typing import NamedTuple, TypeAlias

import numpy as np

from ..._base import arrays, blocks
from ..._base.array_types import AnyArray
from ..._base.blocks import Box
from ..._base.stored import Chunks, block_sides

Index: TypeAlias = tuple[int, ...]


class Halo(NamedTuple):
    """A halo's margins before and after along each axis, and how many axes it spans at once."""

    margins: Sequence[tuple[int, int]]
    reach: int

    @classmethod
    def around(cls, margins: Sequence[int]) -> Halo:
        """Return the halo of a window, which has the same margin on both sides of an axis."""
        return cls([(margin, margin) for margin in margins], len(margins))

    @classmethod
    def of_pairs(cls, offsets: blocks.Offsets, ndim: int) -> Halo:
        """Return the halo that pairs of neighbours need in a batch."""
        steps = np.array([(0,) * ndim, *((0, *offset) for offset in offsets)])
        margins = zip((-steps.min(axis=0)).tolist(), steps.max(axis=0).tolist(), strict=True)
        return cls(list(margins), int(np.count_nonzero(steps, axis=1).max()))


class Halos:
    """A grid of chunks, of which a halo may span several."""

    def __init__(self, chunks: Chunks, halo: Halo | None) -> None:
        margins, self.reach = halo or Halo.around([0] * len(chunks))
        # These have a list for each axis, with an item for each chunk along it.
        self.sides = [block_sides(lengths) for lengths in chunks]
        self.outer: list[list[slice]] = []  # its side with the halo
        self.needs: list[list[list[int]]] = []  # the chunks that its halo reaches into
        self.gives: list[list[list[int]]] = []  # the chunks whose halos reach into it
        for sides, (before, after) in zip(self.sides, margins, strict=True):
            self._link_axis(sides, before, after)

    def _link_axis(self, sides: list[slice], before: int, after: int) -> None:
        """Find which chunks along one more axis need a piece of which others."""
        starts = [side.start for side in sides]
        length = sides[-1].stop
        outer = []
        needs = []
        gives: list[list[int]] = [[] for _ in sides]
        for taker, side in enumerate(sides):
            start = max(side.start - before, 0)
            stop = min(side.stop + after, length)
            reached = range(bisect(starts, start) - 1, bisect_left(starts, stop))
            givers = [giver for giver in reached if giver != taker]
            for giver in givers:
                gives[giver].append(taker)
            outer.append(slice(start, stop))
            needs.append(givers)
        self.outer.append(outer)
        self.needs.append(needs)
        self.gives.append(gives)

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
        return blocks.intersect_boxes(self.box(giver), self.padded(taker))

    def rims(self, index: Index, chunk: AnyArray) -> dict[Index, AnyArray]:
        """Copy out what each neighbour needs of a chunk, so that none need hold all of it."""
        box = self.box(index)
        return {
            taker: chunk[blocks.relative_box(self.piece(index, taker), box)].copy()
            for taker in self._others(index, self.gives)
        }

    def add_halo(self, index: Index, chunk: AnyArray, pieces: Mapping[Index, AnyArray]) -> AnyArray:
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
                block[blocks.relative_box(self.piece(giver, index), outer)] = piece
        return block

    def _others(self, index: Index, links: Sequence[Sequence[Sequence[int]]]) -> list[Index]:
        """Return the chunks to which one is linked, along at most `reach` axes at a time."""
        found = [(index, 0)]  # each chunk, and along how many axes it differs from the first
        for axis, position in enumerate(index):
            can_move = [(other, moves) for other, moves in found if moves < self.reach]
            for linked in links[axis][position]:
                for other, moves in can_move:
                    moved = (*other[:axis], linked, *other[axis + 1 :])
                    found.append((moved, moves + 1))
        return [other for other, _ in found[1:]]
