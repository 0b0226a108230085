"""The executor for an array in memory, on the host or on a device."""

from __future__ import annotations

import itertools
import math
from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from typing import NamedTuple, TypeVar

import numpy as np

from ..._base import arrays, blocks
from ..._base.arrays import Array
from ..._base.blocks import Box, Edges
from ..._base.levels import Levels
from ..._base.threads import each, get_num_threads
from .._outside import ByName, adapted
from .._patch import Patch, Work
from .._protocol import Backend
from .interface import (
    Batch,
    Combine,
    Counting,
    Executor,
    Merge,
    Occupied,
    OccupiedTiles,
    Pairs,
    Visit,
    fold,
)

T = TypeVar("T")

_PIXELS_PER_CELL = 64  # a table's cell costs about as much as finding the range of so many
# A thread takes enough frames to outweigh its Python, during which the others may have to sleep.
_THREAD_CELLS = 2**19
_THREAD_PIXELS = 2**25
_SPARSE = 8  # a tile with so many levels for each pixel is sorted, and needs no table
# at a time
_SORTED_PIXELS = 2**18
_SORTED_TILES = 2**14
_LEAST_SHARED = 2**18  # pixels: a smaller patch is done before another thread has woken
_LEAST_HALOS = 3  # a patch is not cut further along an axis that is only so many halos long
_THICK = 8  # halos: if so many whole rows fit a patch, rows are not cut
_FEW_ROUNDS = 4  # with no more patches for each thread, one that is left over shows
# a patch that its halo enlarges so much may be so many times too large
_WASTEFUL = 1.5
_LEEWAY = 4
_GROWTH = 1.125  # of the cuts along an axis at each step: fine, and yet few steps
_ROW_START = 32  # starting on a row costs about as much as so many pixels of it
# the most pixels in a repeatable patch, and its least side
_REPEATED = 2**22
_REPEATED_SIDE = 32
_PATCHES_AT_ONCE = 8  # for each thread, since results may be tables


class Region(NamedTuple):
    """The `core` of an array that is to be covered, and the array's `corner` in the whole batch."""

    core: Box
    corner: Sequence[int]


class InMemory(Executor):
    """Hands a backend the whole batch to count, and cuts it into patches for windows."""

    table_cells = 2**22

    def __init__(self, backend: Backend) -> None:
        self.backend = backend
        self.kernels = backend.kernels
        self.rows_for = backend.rows_for
        self.adopt = backend.adopt

    def overridden(self, kernels: ByName) -> InMemory:
        # Kernels from outside are promised one caller at a time.
        own = adapted(self.kernels, kernels)
        return InMemory(replace(self.backend, kernels=own, is_threaded=False))

    def spread(self, mask: Array, shape: tuple[int, ...], like: Array) -> Array:
        mask = self.adopt(mask, like)
        return arrays.namespace(mask).broadcast_to(mask, shape)

    def cells_worth_a_pass(self, image: Array) -> float:
        if isinstance(image, np.ndarray):
            return math.prod(image.shape[1:]) // _PIXELS_PER_CELL
        # A device finds the range quickly, and a traced array has none.
        return math.inf if arrays.is_traced(image) else 0

    def each_table(self, batch: Batch, levels: Levels, pairs: Pairs, visit: Visit[T]) -> list[T]:
        shape = tuple(batch.image.shape)
        frames = shape[0]
        edges = blocks.single_tile(shape[1:])
        if frames == 1:
            return [visit(slice(0, 1), self.table(batch, levels, edges, pairs))]
        threads = self._threads()
        if not self.backend.is_threaded or frames < 2 * threads:
            return super().each_table(batch, levels, pairs, visit)

        def counted(box: Box) -> T:
            return visit(box[0], self.table(batch.part(box), levels[box[0]], edges, pairs))

        cells = math.prod(Counting(levels, edges, pairs).table_shape(1))
        fitting = min(_THREAD_CELLS // cells, _THREAD_PIXELS // math.prod(shape[1:]))
        most = min(fitting, frames // threads)
        return each(counted, blocks.cut((frames,), max(most, 1)), threads)

    def occupied(self, batch: Batch, counting: Counting) -> OccupiedTiles:
        image = batch.image
        grid = blocks.grid_shape(counting.edges)
        pixels = math.prod(image.shape[1:]) // math.prod(grid) + 1
        is_sparse = counting.pairs is None and _SPARSE * pixels < counting.levels.size
        if not (is_sparse and isinstance(image, np.ndarray)):
            yield from super().occupied(batch, counting)
            return
        at_once = max(min(_SORTED_PIXELS // pixels, _SORTED_TILES), 1)
        for tiles in blocks.cut_frames((len(image), *grid), at_once):
            box, own = counting.of_tiles(tiles)
            yield tiles, self._sorted(batch.part(box), own.levels, own.edges), None

    def _sorted(self, batch: Batch, levels: Levels, edges: Edges) -> Occupied:
        """Count the tiles of one frame by sorting each pixel's place in their table."""
        grid = blocks.grid_shape(edges)
        identity = np.arange(levels.size, dtype=np.uint32)
        keys = self.kernels.lookup(batch.image, levels, identity[None], False)
        for axis, stride in enumerate(blocks.flat_strides(grid)):
            along = blocks.tile_along(edges[axis], keys.shape[axis + 1]) * stride * levels.size
            keys += along.astype(np.uint32).reshape(-1, *[1] * (len(edges) - axis - 1))
        counted = Patch(self.kernels, *batch, (), ()).counted()
        keys = keys.ravel() if counted is None else keys[counted]
        return Occupied.of_keys(keys, math.prod(grid), levels.size)

    def reduce(
        self, work: Work, combine: Combine[T], batch: Batch, region: Region | None = None
    ) -> dict[int, T]:
        region = region or _whole(batch.image)
        threads = self._threads()
        run = partial(self._run, work, batch, region)
        boxes = list(itertools.product(*self._cut(work, batch.image, region.core)))
        found: dict[int, T] = {}
        for (some,) in blocks.cut((len(boxes),), _PATCHES_AT_ONCE * threads):
            for box, own in zip(boxes[some], each(run, boxes[some], threads), strict=True):
                fold(found, enumerate(own, region.corner[0] + box[0].start), combine)
        return found

    def map(self, work: Work, dtype: np.dtype, batch: Batch, region: Region | None = None) -> Array:
        size = math.prod(batch.image.shape) * work.weight
        if region is None and size < min(2 * _LEAST_SHARED, self.backend.patch_size(batch.image)):
            whole = blocks.whole_box(batch.image.shape)
            return self._on_patch(work, batch, whole, whole)
        region = region or _whole(batch.image)
        sides = self._cut(work, batch.image, region.core)
        boxes = list(itertools.product(*sides))
        run = partial(self._run, work, batch, region)
        if len(boxes) == 1 or not isinstance(batch.image, np.ndarray):
            return _joined([run(box) for box in boxes], [len(axis) for axis in sides])
        out = np.empty(blocks.box_shape(region.core), dtype)

        def fill(box: Box) -> None:
            part = out[blocks.within(box, region.core)]
            found = run(box, part if part.flags.c_contiguous else None)
            if found is not part:
                part[...] = found

        each(fill, boxes, self._threads())
        return out

    def merged(self, merge: Merge, dtype: np.dtype, image: Array) -> Array:
        if not isinstance(image, np.ndarray):
            with arrays.on_its_device(image):
                return merge(self.kernels, image, None)
        out = np.empty(image.shape[1:], dtype)

        def fill(box: Box) -> None:
            with np.errstate(all="ignore"):
                part = out[box]
                channels = arrays.widen_bfloat16(image[:, *box])
                found = merge(self.kernels, channels, part)
                if found is not part:
                    part[...] = found

        each(fill, blocks.cut(out.shape, self.backend.patch_size(image)), self._threads())
        return out

    def _run(
        self, work: Work, batch: Batch, region: Region, box: Box, out: np.ndarray | None = None
    ) -> Array:
        outer = box
        if work.halo:
            outer = blocks.grown(box, work.halo, batch.image.shape)
        core = blocks.within(box, outer)
        place = blocks.moved(box, region.corner)
        return self._on_patch(work, batch.part(outer), core, place, out)

    def _on_patch(
        self, work: Work, batch: Batch, core: Box, place: Box, out: np.ndarray | None = None
    ) -> Array:
        arrays.refuse_tracer(batch.image)
        with arrays.on_its_device(batch.image), np.errstate(all="ignore"):
            return work.function(Patch(self.kernels, *batch, core, place, out))

    def _threads(self) -> int:
        return get_num_threads() if self.backend.is_threaded else 1

    def _cut(self, work: Work, image: Array, core: Box) -> list[list[slice]]:
        """Return the sides of the patches along each axis.

        The core is cut finer, between frames for as long as it can be, until its parts fit the
        backend and go round the threads, or would be mostly halo.
        """
        shape = blocks.box_shape(core)
        halo = work.halo or (0,) * len(core)
        most = self.backend.patch_size(image)
        threads = self._threads()
        counts = [1] * len(core)
        if work.repeatable:
            return _thick_sides(shape, max(most, _REPEATED), work.repeatable)
        costs = [1 + 2 * margin for margin in halo]  # of one more cut, in pixels along the axis
        costs[-1] += 2 * _ROW_START
        least = [max(_LEAST_HALOS * margin, 1) for margin in halo]
        if len(shape) > 2 and _THICK * max(halo[1], 1) * math.prod(shape[2:]) <= most:
            least[1:] = max(_THICK * halo[1], 1), *shape[2:]  # whole rows need no copy
        while True:
            sizes = [-(-n // count) for n, count in zip(shape, counts, strict=True)]
            sides = zip(sizes, halo, image.shape, strict=True)
            padded = math.prod(min(size + 2 * margin, length) for size, margin, length in sides)
            is_wasteful = padded > _WASTEFUL * math.prod(sizes)
            parts = math.prod(counts)
            is_even = parts % threads == 0 or parts > _FEW_ROUNDS * threads
            is_shared = is_even or math.prod(sizes) * work.weight < 2 * _LEAST_SHARED
            long = [k for k, size in enumerate(sizes) if size > least[k]]
            if not long or (is_shared and padded <= most * (_LEEWAY if is_wasteful else 1)):
                break
            axis = 0 if 0 in long else max(long, key=lambda k: sizes[k] / costs[k])
            counts[axis] = min(math.ceil(_GROWTH * counts[axis]), shape[axis])
        return [blocks.split(side, count) for side, count in zip(core, counts, strict=True)]


def _whole(image: Array) -> Region:
    return Region(blocks.whole_box(image.shape), (0,) * image.ndim)


def _thick_sides(shape: tuple[int, ...], most: int, threads: int) -> list[list[slice]]:
    """Return the sides of patches that are some whole frames, or a thick part of one."""
    size = math.prod(shape)
    rounds = -(-size // (most * threads))
    most = max(-(-size // (rounds * threads)) + shape[-1], 2 * _LEAST_SHARED)
    frames = max(most // math.prod(shape[1:]), 1)
    steps = frames, *blocks.box_shape(blocks.cut(shape[1:], most, _REPEATED_SIDE)[0])
    return [blocks.split(slice(0, n), -(-n // step)) for n, step in zip(shape, steps, strict=True)]


def _joined(parts: list[Array], grid: Sequence[int]) -> Array:
    """Put together the parts of a grid, which come in C order."""
    xp = arrays.namespace(parts[0])
    with arrays.on_its_device(parts[0]):
        for axis, count in reversed(list(enumerate(grid))):
            if count > 1:
                starts = range(0, len(parts), count)
                parts = [xp.concat(parts[k : k + count], axis=axis) for k in starts]
    return parts[0]
