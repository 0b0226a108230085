"""The executor for an array in memory, on the host or on a device.

A counting kernel is handed the whole batch, and shares it among threads itself. Work on windows is
cut into patches here, and `_cut_patches` says how.
"""

from __future__ import annotations

import itertools
import math
from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from typing import NamedTuple, Self, TypeVar

import numpy as np

from ..._base import arrays, blocks
from ..._base.array_types import AnyArray
from ..._base.blocks import Box, Edges, ceil_div
from ..._base.levels import Levels
from ..._base.threads import get_num_threads, map_threads
from .._outside import ByName, adapt_kernels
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
    fold_results,
    place_table,
)

T = TypeVar("T")

# Counting
_PIXELS_PER_CELL = 64  # a table's cell costs about as much as finding the range of so many pixels
_THREAD_CELLS = 2**19  # a thread takes enough frames to outweigh its Python,
_THREAD_PIXELS = 2**25  # but no more than keep their tables and their pixels within these
_SPARSE = 8  # a tile with so many levels for each pixel is sorted, and needs no table
_SORTED_PIXELS = 2**18  # the most that are sorted at a time, so that they stay in the cache
_SORTED_TILES = 2**14  # and the most tiles, so that their keys fit 32 bits

# Cutting patches
_LEAST_SHARED = 2**18  # pixels: a smaller patch is done before another thread has woken
_LEAST_HALOS = 3  # a patch is not cut further along an axis that is only so many halos long
_THICK = 8  # halos: if so many whole rows fit a patch, rows are not cut
_FEW_ROUNDS = 4  # with no more patches for each thread, one that is left over shows
_WASTEFUL = 1.5  # a patch that its halo enlarges so much is better not cut again,
_LEEWAY = 4  # and may be so many times as large as the backend likes
_GROWTH = 1.125  # of the cuts along an axis at each step: fine, and yet few steps
_ROW_START = 32  # starting on a row costs about as much as so many pixels of it
_REPEATABLE_PIXELS = 2**22  # a repeatable patch may be so large, since each seam has a cost
_REPEATABLE_SIDE = 32  # and is at least so thick
_PATCHES_AT_ONCE = 8  # for each thread, since results may be tables


class Region(NamedTuple):
    """The `core` of an array that is to be covered, and the array's `corner` in the whole batch."""

    core: Box
    corner: Sequence[int]

    @classmethod
    def whole(cls, image: AnyArray) -> Self:
        """Return the region that covers a whole batch."""
        return cls(blocks.whole_box(image.shape), (0,) * image.ndim)


class InMemory(Executor):
    """Hands a backend the whole batch to count, and cuts it into patches for windows."""

    table_cells = 2**22

    def __init__(self, backend: Backend) -> None:
        self.backend = backend
        self.kernels = backend.kernels
        self.rows_for = backend.rows_for
        self.adopt = backend.adopt

    def override(self, kernels: ByName) -> InMemory:
        # Kernels from outside are promised one caller at a time.
        own = adapt_kernels(self.kernels, kernels)
        return InMemory(replace(self.backend, kernels=own, is_threaded=False))

    def spread(self, mask: AnyArray, shape: tuple[int, ...], like: AnyArray) -> AnyArray:
        mask = self.adopt(mask, like)
        return arrays.namespace(mask).broadcast_to(mask, shape)

    def cells_worth_a_pass(self, image: AnyArray) -> float:
        if isinstance(image, np.ndarray):
            return math.prod(image.shape[1:]) // _PIXELS_PER_CELL
        # A device finds the range quickly, and a traced array has none.
        return math.inf if arrays.is_traced(image) else 0

    def each_table(
        self, batch: Batch, levels: Levels, pairs: Pairs, visit: Visit[T], on_host: bool
    ) -> list[T]:
        frame_count = batch.image.shape[0]
        frame_shape = tuple(batch.image.shape[1:])
        edges = blocks.single_tile(frame_shape)

        # A single image needs no grouping.
        if frame_count == 1:
            frames = slice(0, 1)
            table = place_table(self.table(batch, levels, edges, pairs), batch, frames, on_host)
            with arrays.on_its_device(table):
                return [visit(frames, table)]

        # With few frames, the kernel shares each frame among the threads.
        threads = self._threads()
        if not self.backend.is_threaded or frame_count < 2 * threads:
            return super().each_table(batch, levels, pairs, visit, on_host)

        # With many, each thread counts a group of frames and decides on them too.
        def count_and_visit(box: Box) -> T:
            (frames,) = box
            table = self.table(batch.part(box), levels[frames], edges, pairs)
            return visit(frames, place_table(table, batch, frames, on_host))

        cells = math.prod(Counting(levels, edges, pairs).table_shape(1))
        group_size = min(
            _THREAD_CELLS // cells,
            _THREAD_PIXELS // math.prod(frame_shape),
            frame_count // threads,
        )
        groups = blocks.cut((frame_count,), max(group_size, 1))
        return map_threads(count_and_visit, groups, threads)

    def occupied(self, batch: Batch, counting: Counting) -> OccupiedTiles:
        image = batch.image
        grid = blocks.grid_shape(counting.edges)
        tile_pixels = math.prod(image.shape[1:]) // math.prod(grid) + 1
        is_sparse = counting.pairs is None and _SPARSE * tile_pixels < counting.levels.size
        if not (is_sparse and isinstance(image, np.ndarray)):
            yield from super().occupied(batch, counting)
            return

        # The tiles' tables would be mostly empty, and sorting their pixels is quicker.
        tiles_at_once = max(min(_SORTED_PIXELS // tile_pixels, _SORTED_TILES), 1)
        for tiles in blocks.cut_frames((len(image), *grid), tiles_at_once):
            box, own = counting.of_tiles(tiles)
            yield tiles, self._count_by_sorting(batch.part(box), own.levels, own.edges), None

    def _count_by_sorting(self, batch: Batch, levels: Levels, edges: Edges) -> Occupied:
        """Count the tiles of one frame by sorting each pixel's place in their table."""
        grid = blocks.grid_shape(edges)
        identity = np.arange(levels.size, dtype=np.uint32)
        keys = self.kernels.lookup(batch.image, levels, identity[None], False)

        # A key starts as the pixel's level, and each axis adds the start of its tile's row.
        for axis, stride in enumerate(blocks.flat_strides(grid)):
            tile = blocks.tile_along(edges[axis], keys.shape[axis + 1])
            row_start = (tile * stride * levels.size).astype(np.uint32)
            later_axes = len(edges) - axis - 1
            keys += row_start.reshape(-1, *[1] * later_axes)

        valid = Patch(self.kernels, batch.image, batch.mask, core=(), place=()).find_valid()
        keys = np.ravel(keys) if valid is None else keys[valid]
        return Occupied.of_keys(keys, math.prod(grid), levels.size)

    def reduce(
        self, work: Work, combine: Combine[T], batch: Batch, region: Region | None = None
    ) -> dict[int, T]:
        if region is None and self._is_one_patch(work, batch):
            whole = blocks.whole_box(batch.image.shape)
            return dict(enumerate(self._run_on_patch(work, batch, whole, whole)))

        region = region or Region.whole(batch.image)
        threads = self._threads()
        run = partial(self._run_on_box, work, batch, region)
        boxes = list(itertools.product(*self._cut(work, batch.image, region.core)))

        # Results are combined after each round, so that few are held at a time.
        found: dict[int, T] = {}
        for (this_round,) in blocks.cut((len(boxes),), _PATCHES_AT_ONCE * threads):
            results = map_threads(run, boxes[this_round], threads)
            for box, of_each_frame in zip(boxes[this_round], results, strict=True):
                first_frame = region.corner[0] + box[0].start
                fold_results(found, enumerate(of_each_frame, first_frame), combine)
        return found

    def map(
        self, work: Work, dtype: np.dtype, batch: Batch, region: Region | None = None
    ) -> AnyArray:
        if region is None and self._is_one_patch(work, batch):
            whole = blocks.whole_box(batch.image.shape)
            return self._run_on_patch(work, batch, whole, whole)

        region = region or Region.whole(batch.image)
        sides = self._cut(work, batch.image, region.core)
        boxes = list(itertools.product(*sides))
        run = partial(self._run_on_box, work, batch, region)

        # Other libraries may not assign to an array, so their patches are joined afterwards.
        if len(boxes) == 1 or not isinstance(batch.image, np.ndarray):
            grid = [len(axis) for axis in sides]
            return _join_grid([run(box) for box in boxes], grid)

        out = np.empty(blocks.box_shape(region.core), dtype)

        def fill(box: Box) -> None:
            part = out[blocks.relative_box(box, region.core)]
            result = run(box, part if part.flags.c_contiguous else None)
            if result is not part:  # the kernel has not written there itself
                part[...] = result

        map_threads(fill, boxes, self._threads())
        return out

    def merge_frames(self, merge: Merge, dtype: np.dtype, image: AnyArray) -> AnyArray:
        if not isinstance(image, np.ndarray):
            with arrays.on_its_device(image):
                return merge(self.kernels, image, None)

        out = np.empty(image.shape[1:], dtype)

        def fill(box: Box) -> None:
            part = out[box]
            with np.errstate(all="ignore"):
                channels = arrays.widen_bfloat16(image[:, *box])
                result = merge(self.kernels, channels, part)
                if result is not part:
                    part[...] = result

        boxes = blocks.cut(out.shape, self.backend.patch_size(image))
        map_threads(fill, boxes, self._threads())
        return out

    def _is_one_patch(self, work: Work, batch: Batch) -> bool:
        """Test for a batch that is too small to be cut."""
        effort = math.prod(batch.image.shape) * work.weight
        return effort < min(2 * _LEAST_SHARED, self.backend.patch_size(batch.image))

    def _run_on_box(
        self, work: Work, batch: Batch, region: Region, box: Box, out: np.ndarray | None = None
    ) -> AnyArray:
        """Do the work on a box of the batch, with as much of its halo as there is."""
        outer = box
        if work.halo:
            outer = blocks.grow_box(box, work.halo, batch.image.shape)
        core = blocks.relative_box(box, outer)
        place = blocks.shift_box(box, region.corner)
        return self._run_on_patch(work, batch.part(outer), core, place, out)

    def _run_on_patch(
        self, work: Work, batch: Batch, core: Box, place: Box, out: np.ndarray | None = None
    ) -> AnyArray:
        """Do the work on a batch as one patch."""
        arrays.refuse_tracer(batch.image)
        with arrays.on_its_device(batch.image), np.errstate(all="ignore"):
            return work.function(Patch(self.kernels, batch.image, batch.mask, core, place, out))

    def _threads(self) -> int:
        """Return the number of threads that may work on patches."""
        return get_num_threads() if self.backend.is_threaded else 1

    def _cut(self, work: Work, image: AnyArray, core: Box) -> list[list[slice]]:
        """Return the sides of the patches along each axis."""
        patch_size = self.backend.patch_size(image)
        if work.repeatable:
            most_pixels = max(patch_size, _REPEATABLE_PIXELS)
            threads = work.repeatable if self.backend.is_threaded else 1
            return _cut_repeatably(blocks.box_shape(core), most_pixels, threads)
        counts = _cut_patches(work, image.shape, core, patch_size, self._threads())
        return [blocks.split_side(side, count) for side, count in zip(core, counts, strict=True)]


def _cut_patches(
    work: Work, image_shape: Sequence[int], core: Box, patch_size: int, threads: int
) -> list[int]:
    """Return into how many patches each axis of a core is cut.

    The core is cut ever finer, until its patches fit the backend and go round the threads, or
    would be mostly halo.
    """
    shape = blocks.box_shape(core)
    halo = work.halo or (0,) * len(shape)
    least_sizes = _least_sizes(shape, halo, patch_size)

    # One more cut along an axis costs its two halos. Along the last it also starts new rows.
    costs = [1 + 2 * margin for margin in halo]
    costs[-1] += 2 * _ROW_START

    counts = [1] * len(shape)
    while True:
        sizes = list(map(ceil_div, shape, counts))
        cuttable = [axis for axis, size in enumerate(sizes) if size > least_sizes[axis]]
        if not cuttable:
            return counts

        pixels = math.prod(sizes)
        sides = zip(sizes, halo, image_shape, strict=True)
        with_halo = math.prod(min(size + 2 * margin, length) for size, margin, length in sides)
        is_wasteful = with_halo > _WASTEFUL * pixels
        fits = with_halo <= (_LEEWAY * patch_size if is_wasteful else patch_size)

        patches = math.prod(counts)
        goes_round = patches % threads == 0 or patches > _FEW_ROUNDS * threads
        is_too_small_to_share = pixels * work.weight < 2 * _LEAST_SHARED
        if fits and (goes_round or is_too_small_to_share):
            return counts

        # Frames are parted first, since no halo lies between them.
        if 0 in cuttable:
            axis = 0
        else:
            axis = max(cuttable, key=lambda axis: sizes[axis] / costs[axis])
        counts[axis] = min(math.ceil(_GROWTH * counts[axis]), shape[axis])


def _least_sizes(shape: tuple[int, ...], halo: tuple[int, ...], patch_size: int) -> list[int]:
    """Return, for each axis, the length of a patch at which it is cut no further."""
    if len(shape) > 2:
        # Whole rows are contiguous and need no copy, so they are kept if enough of them fit.
        row_pixels = math.prod(shape[2:])
        if _THICK * max(halo[1], 1) * row_pixels <= patch_size:
            return [max(_LEAST_HALOS * halo[0], 1), max(_THICK * halo[1], 1), *shape[2:]]
    return [max(_LEAST_HALOS * margin, 1) for margin in halo]


def _cut_repeatably(shape: tuple[int, ...], most_pixels: int, threads: int) -> list[list[slice]]:
    """Return the sides of patches that are some whole frames, or a thick part of one."""
    # Every thread gets as many patches. The extra row keeps rounding from adding one more.
    pixels = math.prod(shape)
    rounds = ceil_div(pixels, most_pixels * threads)
    budget = max(ceil_div(pixels, rounds * threads) + shape[-1], 2 * _LEAST_SHARED)

    frames = max(budget // math.prod(shape[1:]), 1)
    first_box = blocks.cut(shape[1:], budget, _REPEATABLE_SIDE)[0]
    patch_shape = (frames, *blocks.box_shape(first_box))
    counts = map(ceil_div, shape, patch_shape)
    return list(map(blocks.split_side, blocks.whole_box(shape), counts))


def _join_grid(parts: list[AnyArray], grid: Sequence[int]) -> AnyArray:
    """Put together the parts of a grid, which come in C order."""
    xp = arrays.namespace(parts[0])
    with arrays.on_its_device(parts[0]):
        for axis, count in reversed(list(enumerate(grid))):
            if count > 1:
                starts = range(0, len(parts), count)
                parts = [xp.concat(parts[k : k + count], axis=axis) for k in starts]
    return parts[0]
