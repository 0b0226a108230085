"""Each frame's heights at its own scale.

A patch usually reduces its own pixels. The halo that this needs grows with the scale, and in a
large volume it would fill the memory. Such a frame is reduced once, into a temporary file.
"""

from __future__ import annotations

import math
import os
import tempfile
import weakref
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property, partial
from typing import IO, TypeAlias

import numpy as np

from ..._base import arrays, blocks
from ..._base.array_types import Array
from ..._base.blocks import Box
from ..._base.per_frame import concat_frames, select_frames
from ..._dispatch.frames import Frames, Patch, Work
from ...backends._records import GAP
from .fields import (
    Field,
    Gathered,
    Grid,
    Sizes,
    assemble_maps,
    blocks_in,
    blocks_over,
    join_gathered,
    shrunk_shape,
    split_by_frame,
)
from .height_scale import Heights

Spooled: TypeAlias = Callable[[Box], np.ndarray]  # reads a box of one array, on any thread


_MOST_PATCH = 2**25  # pixels with their halo: a frame whose patches would have more is spooled
_SLAB = 2**24  # reduced pixels that are gathered at a time


class Spool:
    """Arrays of heights in a temporary file, which has no name and goes with this object."""

    def __init__(self) -> None:
        self._file: IO[bytes] | None = None
        self._places: list[tuple[int, tuple[int, ...]]] = []  # each one's offset and shape

    def add(self, shape: tuple[int, ...], slabs: Iterable[np.ndarray]) -> Spooled:
        """Write an array, given its parts in order along the first axis."""
        if self._file is None:
            self._file = tempfile.TemporaryFile()  # noqa: SIM115
            weakref.finalize(self, self._file.close)
        offset = self._file.seek(0, os.SEEK_END)
        self._places.append((offset, shape))
        for slab in slabs:
            try:
                self._file.write(np.ascontiguousarray(slab, np.int16).data)
                self._file.flush()
            except OSError as error:
                advice = f"{error.strerror}: set TMPDIR to a folder with room for the reduced image"
                raise OSError(error.errno, advice, tempfile.gettempdir()) from error
        return partial(self._read, len(self._places) - 1)

    def _read(self, number: int, box: Box) -> np.ndarray:
        """Read a box of one of the arrays."""
        assert self._file is not None
        # It is mapped anew each time, so that what has been read does not stay resident.
        offset, shape = self._places[number]
        return np.array(np.memmap(self._file, np.int16, "r", offset, shape)[box])

    def __reduce__(self) -> tuple:
        # The workers of a cluster cannot see the file.
        return _rebuild_spool, ([self._read(number, ()) for number in range(len(self._places))],)


def _rebuild_spool(arrays: list[np.ndarray]) -> Spool:
    """Return a new spool that holds some arrays, as when one is unpickled."""
    spool = Spool()
    for array in arrays:
        spool.add(array.shape, [array])
    return spool


@dataclass(frozen=True)
class Reduced:
    """Some frames, and how each of them is reduced.

    Attributes
    ----------
    scales : ndarray
        The scale of each frame.
    grids : mapping
        The grid of each scale.
    spooled : list
        For each frame, None or a function that reads its reduced heights from the spool.
    kept : dict or None
        If there is room for them: the top-hat of each patch, which one pass leaves for the next.
    """

    heights: Heights
    scales: np.ndarray
    grids: Mapping[int, Grid]
    spooled: list[Spooled | None]
    kept: dict[object, tuple[Array, Box]] | None = None

    @classmethod
    def of(
        cls,
        frames: Frames,
        heights: Heights,
        scales: np.ndarray,
        window: Sizes,
        spool: Spool,
        keeps: bool,
    ) -> Reduced:
        """Describe some frames, and reduce at once those whose patches would be too large."""
        grids = {s: Grid.of(frames.shape, window, s) for s in np.unique(scales).tolist()}
        spooled: list[Spooled | None] = [None] * len(frames)
        for frame, scale in enumerate(scales.tolist()):
            grid = grids[scale]
            if _is_spooled(grid):
                spooled[frame] = spool.add(
                    grid.shape[1:], _reduce_in_slabs(frames, frame, heights, grid)
                )
        return cls(heights, scales, grids, spooled, {} if keeps else None)

    @classmethod
    def concat(cls, parts: Sequence[Reduced]) -> Reduced:
        """Return the frames of several, one after the other."""
        if len(parts) == 1:
            return parts[0]
        return cls(
            concat_frames([part.heights for part in parts]),
            np.concatenate([part.scales for part in parts]),
            {scale: grid for part in parts for scale, grid in part.grids.items()},
            [read for part in parts for read in part.spooled],
        )

    @cached_property
    def halo(self) -> Sizes:
        """The halo that a patch needs."""
        # What is spooled needs none. That of full size still keeps its patches from being thin.
        halos = [g.reduced_halo if _is_spooled(g) else g.halo for g in self.grids.values()]
        return self.heights.with_fringe(tuple(map(max, zip(*halos, strict=True))))

    def field(self, patch: Patch, scale: int) -> Field:
        """Return the heights around a patch's core. They hold for the frames of this scale."""
        grid = self.grids[scale]
        frames = patch.place[0]
        if not _is_spooled(grid):
            return patch.own(self.heights).of(patch).shrink(grid.factors)
        core = blocks_over(patch.place, grid.factors)
        box = blocks.grow_box(core[1:], grid.reduced_halo[1:], grid.shape[1:])
        values = np.zeros(blocks.box_shape((frames, *box)), np.int16)
        for k, read in enumerate(self.spooled[frames]):
            if read is not None and self.scales[frames][k] == scale:
                values[k] = read(box)
        has_gaps = bool(values.min() == GAP)
        return Field(arrays.to_library(values, patch.values), (frames, *box), patch, has_gaps)


def _is_spooled(grid: Grid) -> bool:
    """Test whether a patch of a grid would be too large with its halo."""
    # A patch's core is about as wide as its halo on both sides.
    sides = zip(grid.halo, grid.shape, grid.factors, strict=True)
    pixels = math.prod(min(max(4 * halo, 1), length * factor) for halo, length, factor in sides)
    return max(grid.factors) > 1 and pixels > _MOST_PATCH


def _reduce_in_slabs(
    frames: Frames, frame: int, heights: Heights, grid: Grid
) -> Iterator[np.ndarray]:
    """Yield one frame's reduced heights, in parts along its first axis."""
    own = slice(frame, frame + 1)
    length, *others = frames.shape
    halo = heights.with_fringe(tuple(factor - 1 for factor in grid.factors))
    work = Work(partial(_shrink_patch, heights, own, grid.factors), halo)
    thickness = grid.factors[1] * max(_SLAB // math.prod(grid.shape[2:]), 1)
    for start in range(0, length, thickness):
        box = own, slice(start, min(start + thickness, length)), *blocks.whole_box(others)
        shape = shrunk_shape(blocks.box_shape(box), grid.factors)
        yield assemble_maps(frames.reduce(work, join_gathered, box), 1, shape[1:])


def _shrink_patch(heights: Heights, frame: slice, factors: Sizes, patch: Patch) -> list[Gathered]:
    """Reduce a patch of one frame."""
    field = select_frames(heights, frame).of(patch).shrink(factors)
    return split_by_frame(np.zeros(1), [field], blocks_in(patch.place, factors))
