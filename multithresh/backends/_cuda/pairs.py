"""The host side of the kernels that count Köhler's pairs. ``pairs.cuh`` says what they count."""

import math

import cupy
import numpy as np

from ..._base import blocks
from ..._base.array_types import AnyArray
from ..._base.blocks import Edges, Offsets, ceil_div
from ..._base.levels import Levels
from .._portable import counting
from .launch import (
    COUNT_BYTES,
    SHARED_BYTES,
    SMALL,
    THREADS,
    VECTOR_BYTES,
    describe_scale,
    for_each_tile,
    launch,
    packed,
    parts_of,
    upload,
)

# These five must be the same as in the kernels' sources.
_PLAIN_ROWS = 5  # of a tile's counts before they are folded
_DEEP_CELLS = 3  # that a block keeps for each level of its window
_PACK = 16  # cells that a thread bins at a time
_GROUP = 8  # cells that a thread counts at a time
_MOST_OFFSETS = 2**12  # whose pairs of one group fit half a word
_MOST_LENGTH = 2**29  # so that a line, the cells between neighbours, and all the packs fit an int

_FEWER_DEEP_BLOCKS = 4  # since each hands in a large table. This leaves two for each multiprocessor
SLAB = 2**26  # cells that are binned at a time, which is 256 MB


def pair_counts(
    image: AnyArray, mask: AnyArray | None, levels: Levels, edges: Edges, offsets: Offsets
) -> AnyArray:
    """Count the levels of each tile, and its pairs of neighbours."""
    grid = image.shape[0], *blocks.grid_shape(edges)
    tables = math.prod(grid)
    plain = cupy.zeros((tables, _PLAIN_ROWS, levels.size), np.uint64)
    if mask is None and _is_common_case(image, levels, edges, offsets):
        _count_planes(packed(image), levels, edges, plain)
    else:
        boxes = _Boxes(image.shape[1:], edges, offsets)
        if not boxes.fit_the_kernels(tables):
            return counting.pair_counts(image, mask, levels, edges, offsets)
        _count_in_boxes(packed(image), packed(mask), levels, boxes, plain)

    out = cupy.empty((*grid, 3, levels.size), np.int64)
    arguments = plain, tables, np.int32(levels.size), np.int32(2 * len(offsets)), out
    launch("fold_pairs", ["int64"], ceil_div(tables * levels.size, THREADS), *arguments)
    return out


class _BlockCounts:
    """How a block holds its counts in shared memory: for all levels, or deep ones for a window."""

    def __init__(self, size: int, offsets: int, is_deep: bool = False) -> None:
        neighbours = 2 * offsets
        shallow_cells = (2 * neighbours + 1) + 3  # for each sum of signs, two sums and the ends
        self.offsets = offsets
        self.is_deep = is_deep or COUNT_BYTES * shallow_cells * size > SHARED_BYTES
        cells = _DEEP_CELLS if self.is_deep else shallow_cells
        self.width = min(size, SHARED_BYTES // (COUNT_BYTES * cells))
        self.shared_bytes = COUNT_BYTES * cells * self.width

    def parts_of(self, tables: int, pixels: int) -> int:
        """Return among how many blocks the pixels of each table are shared."""
        if self.is_deep:
            tables *= _FEWER_DEEP_BLOCKS
        return parts_of(tables, pixels, self.offsets)


def _is_common_case(image: AnyArray, levels: Levels, edges: Edges, offsets: Offsets) -> bool:
    """Test for what `plane_pairs` takes: whole rows of one tile, and four neighbours."""
    if image.dtype.name not in SMALL or sorted(offsets) != [(0, 1), (1, 0)] or not levels.exact:
        return False
    has_every_byte = (levels.top.astype(int) - levels.bottom == 255).all()
    is_rows = len(edges[0]) == 2 and edges[1] == (0, image.shape[2]) and image.shape[2] < 2**31
    return bool(is_rows and (image.dtype.itemsize == 2 or has_every_byte))


def _count_planes(image: AnyArray, levels: Levels, edges: Edges, plain: AnyArray) -> None:
    """Count planes of small integers straight from their pixels."""
    frames, height, columns = image.shape
    top, stop = edges[0]
    counts = _BlockCounts(levels.size, offsets=2, is_deep=image.dtype.itemsize > 1)
    parts = counts.parts_of(frames, (stop - top) * columns)
    row_bytes = columns * image.dtype.itemsize
    is_aligned = image.data.ptr % VECTOR_BYTES == 0 and row_bytes % VECTOR_BYTES == 0
    launch(
        "plane_pairs",
        [image.dtype, is_aligned],
        frames * parts,
        *(image, frames, height, np.uint32(columns), top, stop, parts),
        *describe_scale(image, levels),
        *(np.int32(levels.size), np.int32(counts.width), plain),
        shared=counts.shared_bytes,
    )


class _Boxes:
    """The boxes of cells in which tiles are laid out. All have one shape, with room for a halo."""

    def __init__(self, frame: tuple[int, ...], edges: Edges, offsets: Offsets) -> None:
        self.frame = frame
        self.edges = edges
        steps = np.array(offsets, np.int64).reshape(-1, len(edges))
        self.margins = steps.any(axis=0).astype(int).tolist()
        longest = [int(np.diff(cuts).max()) for cuts in edges]
        self.shape = [n + 2 * margin for n, margin in zip(longest, self.margins, strict=True)]
        self.shape[-1] = ceil_div(self.shape[-1], _PACK) * _PACK
        self.packs = math.prod(self.shape) // _PACK
        self.distances = steps @ blocks.flat_strides(self.shape)
        self.reach = ceil_div(int(abs(self.distances).max(initial=0)), _PACK)  # in packs

    def fit_the_kernels(self, count: int) -> bool:
        """Test whether the kernels' 32-bit numbers serve for so many boxes."""
        longest = max(*self.shape, self.reach * _PACK, count * self.packs // 2)
        return longest <= _MOST_LENGTH and len(self.distances) <= _MOST_OFFSETS

    def describe_sides(self) -> np.ndarray:
        """Return a ``Side`` for each tile and axis."""
        of_axes = []
        for axis, stride in enumerate(blocks.flat_strides(self.frame)):
            cuts = np.array(self.edges[axis])
            margin = self.margins[axis]
            corner = cuts[:-1] - margin
            start = np.full(len(corner), margin)
            stop = cuts[1:] - corner

            # No pair crosses from one tile to the next, so only the outer tiles have a halo.
            first = start.copy()
            end = stop.copy()
            first[0] -= min(margin, cuts[0])
            end[-1] += min(margin, self.frame[axis] - cuts[-1])
            columns = corner * stride, stride, self.shape[axis], first, start, stop, end
            of_axes.append(np.stack(np.broadcast_arrays(*columns), axis=1))
        return for_each_tile(of_axes)


def _count_in_boxes(
    image: AnyArray, mask: AnyArray | None, levels: Levels, boxes: _Boxes, plain: AnyArray
) -> None:
    """Bin any image into a box of cells for each tile, and count those, a slab at a time."""
    all_tables = plain.shape[0]
    size = np.int32(levels.size)
    offsets = len(boxes.distances)
    distances = upload(boxes.distances, np.int32) if offsets else None
    binning = (
        *(image, mask, math.prod(boxes.frame), *describe_scale(image, levels), size),
        *(upload(boxes.describe_sides(), np.int64), np.int32(len(boxes.frame))),
        *map(np.uint32, (all_tables // image.shape[0], boxes.packs, all_tables * boxes.packs)),
    )
    counts = _BlockCounts(levels.size, offsets)

    # A slab has a margin at both ends for its neighbours, and is never less than those.
    slab_packs = max(SLAB // _PACK, 2 * boxes.reach)
    for tables, packs in blocks.cut((all_tables, boxes.packs), slab_packs):
        table_count, pack_count = blocks.box_shape((tables, packs))
        first = tables.start * boxes.packs + packs.start - boxes.reach
        count = table_count * pack_count + 2 * boxes.reach
        cells = cupy.empty(count * _PACK, np.int32)
        slab = np.int32(first), np.int32(count), cells
        launch("pad_levels", [image.dtype], ceil_div(count, THREADS), *binning, *slab)

        length = pack_count * _PACK
        parts = counts.parts_of(table_count, length)
        launch(
            "pair_counts",
            [counts.is_deep],
            table_count * parts,
            *(cells[boxes.reach * _PACK :], table_count, length // _GROUP, parts),
            *(distances, np.int32(offsets)),
            *(size, np.int32(counts.width), plain[tables]),
            shared=counts.shared_bytes,
        )
