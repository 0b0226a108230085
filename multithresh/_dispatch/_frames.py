"""The dispatcher: a caller's image as a checked batch of frames, with kernels to run on it."""

from __future__ import annotations

import copy
import math
from collections.abc import Callable, Iterator
from typing import Any, TypeVar

import numpy as np

from .._base import _arrays, _blocks, _checks, _threads
from .._base._arrays import Array
from .._base._blocks import Box, Edges, Offsets
from .._base._levels import Bins, Levels, bin_count
from .._base._occupied import Occupied
from .._base._stored import Stored
from .._base._surface import Surface
from ..backends import _patches, _registry
from ..backends._patches import Patch, Work
from . import _intake, _tables
from ._caller import Caller

__all__ = ["Frames", "Patch", "Work"]

T = TypeVar("T")

_FIRST = slice(0, 1)


class Frames:
    """An image on its backend, with the batch axis first. A single image is a batch of one.

    Methods see pixels only through this class, and hand results back through its `caller`.

    Attributes
    ----------
    dtype : numpy.dtype
        That in which the host holds the image's values.
    shape : tuple of int
        The shape of one frame.
    """

    def __init__(
        self,
        image: Array,
        mask: Array | None = None,
        batch_axis: Any = None,
        backend: str | None = None,
        *,
        colour_warning: bool = True,
    ) -> None:
        like = image
        if not (is_plain := type(image) is np.ndarray):
            image, like = _intake.opened("image", image)
        shape = tuple(image.shape)
        if is_plain and batch_axis is None:
            self.dtype, layout = _intake.plain(image.dtype, shape)
        else:
            self.dtype, layout = _arrays.host_dtype(image), _intake.layout_of(shape, batch_axis)
        self.layout = layout
        self.shape, self.caller = layout.frame, Caller(image, like, layout)
        if len(self.shape) == 3 and self.shape[2] in (3, 4) and colour_warning:
            _intake.warn_of_colour(shape, layout)
        self._backend = runs = _registry.choose(image, backend)
        self.rows_for = runs.rows_for
        if not is_plain:
            image, self.caller.hidden = _intake.split_masked(image)
        self._data, self._mask = layout.batch_first(runs.adopt(image)), None
        if mask is not None:
            self._mask = _intake.adopted_mask(mask, shape, layout, runs, self._data)
        if self.caller.hidden is not None:
            shown = _intake.adopted_mask(~self.caller.hidden, shape, layout, runs, self._data)
            with _arrays.on_its_device(shown):
                self._mask = shown if self._mask is None else self._mask & shown

    def __len__(self) -> int:
        return int(self._data.shape[0])

    def __getitem__(self, box: Box) -> Frames:
        """Return a part of the batch, to count."""
        shape = tuple(self._data.shape)
        if _blocks.box_shape(box) == shape[: len(box)]:
            return self
        box = *box, *_blocks.whole_box(shape[len(box) :])
        return self._with(self._data[box], None if self._mask is None else self._mask[box])

    @property
    def dtype_name(self) -> str:
        """The name of the caller's dtype, which unlike `dtype` may be bool or bfloat16."""
        return _arrays.dtype_name(self.caller.image)

    @property
    def eight_bit(self) -> bool:
        """Whether the caller's image is uint8 or int8."""
        return self.dtype_name in ("uint8", "int8")

    @property
    def is_masked(self) -> bool:
        """Whether a mask may hide pixels."""
        return self._mask is not None

    def stays_on_device(self, is_sequential: bool) -> bool:
        """Say whether a method's tables stay where the pixels are."""
        return self._backend.resident and _tables.stays_on_device(self._data, is_sequential)

    # Pixels to tables

    def bounds(self) -> np.ndarray:
        """Return the (minimum, maximum) of each frame's counted pixels, crossed if it has none."""
        return self._table("value_range")

    def levels(self, max_levels: Any = 65536, tiles: int = 1, on_device: bool = False) -> Levels:
        """Choose the grey scale on which to count."""
        if type(max_levels) is not int or max_levels != 65536:
            max_levels = _checks.integer("max_levels", max_levels, 2, _checks.MAX_LEVELS)
        values = 256**self.dtype.itemsize
        # A table for the whole dtype saves the pass that finds the range.
        is_small = values <= 65536 and values <= max_levels and self.dtype.kind != "f"
        if is_small and (values == 256 or on_device or values * tiles <= self._affordable_cells()):
            return Levels.of_dtype(self.dtype, self._data.shape[0])
        bounds = self.bounds()
        if values == 65536 <= max_levels and self.dtype.kind == "u" and len(bounds) == 1:
            # From 0, values are their own levels, which saves a pass too.
            low, high = bounds[0].tolist()
            bounds[0, 0] = 0 if 4 * low <= high and tiles == 1 else low
        return Levels.spanning(bounds, max_levels)

    def each_table(
        self,
        levels: Levels,
        offsets: Offsets | None,
        visit: Callable[[slice, Array], T],
        on_device: bool = False,
    ) -> list[T]:
        """Visit groups of frames with their histograms, or pair tables if given `offsets`.

        Each thread takes whole groups, so `visit` must be safe there.
        """
        edges = _blocks.single_tile(self.shape)
        shape = (-1, levels.size) if offsets is None else (-1, 3, levels.size)
        if self._backend.chunked:
            return [
                visit(box[0], table.reshape(shape))
                for box, table in self.tile_tables(levels, edges, offsets)
            ]

        if self._data.shape[0] == 1:
            return [
                visit(_FIRST, _tables.placed(self._count(levels, edges, offsets), shape, on_device))
            ]

        def count(box: Box) -> T:
            table = self[box]._count(levels[box[0]], edges, offsets)
            return visit(box[0], _tables.placed(table, shape, on_device))

        cells = math.prod(shape[1:])
        threads = _threads.get_num_threads() if self._backend.threaded else 0
        if 0 < 2 * threads <= len(self):
            return _threads.each(count, _tables.shares(self._data.shape, cells, threads), threads)
        return [count(box) for box in _tables.helpings((len(self),), cells)]

    def tables(self, levels: Levels, offsets: Offsets | None = None) -> np.ndarray:
        """Return the tables of all frames at once, on the host."""
        return np.concatenate(self.each_table(levels, offsets, lambda _, table: table))

    def tile_tables(
        self, levels: Levels, edges: Edges, offsets: Offsets | None = None
    ) -> Iterator[tuple[Box, np.ndarray]]:
        """Yield boxes of the (frames, *grid) of tiles, each with its tables, on the host."""
        grid, chunked = _blocks.grid_shape(edges), self._backend.chunked
        tile = (levels.size,) if offsets is None else (3, levels.size)
        cells = math.prod(grid + tile)
        if chunked and cells <= _tables.LAZY_CELLS < cells * len(self):
            for frames in _tables.passes(self._data.chunks[0], cells):
                part = self[(frames,)]
                sparse = chunked.count(part._data, part._mask, levels[frames], edges, offsets)
                for (some,) in _tables.helpings((len(part),), cells):
                    box = *_blocks.moved((some,), [frames.start]), *_blocks.whole_box(grid)
                    yield box, sparse.dense((some.stop - some.start, *grid, *tile), some.start)
            return
        for tiles in _tables.helpings((len(self), *grid), math.prod(tile), bool(chunked)):
            part, local = self._part(tiles, edges)
            yield tiles, _arrays.to_host(part._count(levels[tiles[0]], local, offsets))

    def occupied_tiles(
        self, levels: Levels, edges: Edges, offsets: Offsets | None = None
    ) -> Iterator[tuple[Box, Occupied, np.ndarray | None]]:
        """Yield boxes of tiles of one frame, their occupied levels, and any tables of pairs."""
        grid = _blocks.grid_shape(edges)
        pixels = math.prod(self.shape) // math.prod(grid) + 1
        if offsets is None and isinstance(self._data, np.ndarray) and 8 * pixels < levels.size:
            for box in _tables.sortable((len(self), *grid), pixels):
                part, local = self._part(box, edges)
                yield box, part._sorted(levels[box[0]], local), None
            return
        for box, tables in self.tile_tables(levels, edges, offsets):
            for frame, table in enumerate(tables, box[0].start):
                table = table.reshape(-1, *table.shape[len(grid) :])
                cells = Occupied.of_table(table if offsets is None else table[:, 0])
                yield (slice(frame, frame + 1), *box[1:]), cells, None if offsets is None else table

    def moments(self, bins: Bins, anchors: np.ndarray, scales: np.ndarray) -> np.ndarray:
        """Return the (frames, 3, bins) sums of 1, d and d², where d = (x - anchor) * scale."""
        boxes = _tables.helpings((len(self),), 3 * bin_count(bins), bool(self._backend.chunked))
        return np.concatenate(
            [self[box]._table("moments", bins[box[0]], anchors[box], scales[box]) for box in boxes]
        )

    def sample(self, levels: Levels, step: int) -> np.ndarray:
        """Return the histogram of every `step`-th pixel of a single image, in C order."""

        def thin(array: Array) -> Array:
            if isinstance(array, np.ndarray | Stored):
                return _arrays.to_host(array).flat[::step][None]  # a reshape might copy it whole
            with _arrays.on_its_device(array):
                return _arrays.namespace(array).reshape(array, (1, -1))[:, ::step]

        data, mask = thin(self._data), None if self._mask is None else thin(self._mask)
        part = self._with(data, mask)
        if isinstance(self._data, Stored):
            part._backend = self._backend.chunked.backend_for(data)
            part._data = part._backend.adopt(data)
            part._mask = None if mask is None else part._backend.adopt(mask, part._data)
        return part.tables(levels)[0]

    def unmasked(self) -> int:
        """Return the number of pixels that no mask hides."""
        if self._mask is None:
            return len(self) * math.prod(self.shape)
        shown = Frames(self._mask, batch_axis=0, colour_warning=False)
        return int(shown.tables(shown.levels())[:, 1].sum())

    def over_patches(self, work: Work, combine: Callable[[T, T], T]) -> list[T]:
        """Run a function on patches that cover each frame, and combine its results."""
        if self._backend.chunked:
            found = self._backend.chunked.over_patches(work, combine, self._data, self._mask)
        else:
            whole = _blocks.whole_box(self._data.shape)
            found = _patches.over_patches(
                self._backend, work, combine, self._data, self._mask, whole
            )
        return [found[frame] for frame in range(len(self))]

    # Tables to pixels, which keep the frames first

    def compare(self, thresholds: Array) -> Array:
        """Return ``image > threshold``, given a threshold for each frame."""
        return self._backend.kernels["compare"](self._data, thresholds)

    def compare_surface(self, surface: Surface) -> Array:
        """Return ``image > surface``, without storing the surface."""
        return self._backend.kernels["compare_surface"](self._data, surface)

    def interpolate(self, surface: Surface) -> Array:
        """Return the surface at every pixel."""
        return self._backend.kernels["interpolate"](self._data, surface)

    def lookup(self, bins: Bins, table: np.ndarray, keep_non_finite: bool = False) -> Array:
        """Replace each pixel by its bin's entry in a (frames, bins) table."""
        return self._backend.kernels["lookup"](self._data, bins, table, keep_non_finite)

    def map_patches(self, work: Work, dtype: Any) -> Array:
        """Return the result of a function of patches at every pixel."""
        if self._backend.chunked:
            return self._backend.chunked.map_patches(work, dtype, self._data, self._mask)
        whole = _blocks.whole_box(self._data.shape)
        return _patches.map_patches(self._backend, work, dtype, self._data, self._mask, whole)

    def inverted(self, mask: Array) -> Array:
        """Return the complement of a mask that one of the above has just made."""
        if isinstance(mask, np.ndarray):
            return np.logical_not(mask, out=mask)
        if isinstance(mask, Stored):
            return mask.mapped(np.logical_not, bool)
        with _arrays.on_its_device(mask):
            return ~mask

    def relabelled(self, levels: Levels, table: np.ndarray) -> Frames:
        """Return frames in which each pixel is its level's entry, and the same pixels count."""
        mask = self._mask
        if self.dtype.kind == "f":
            mask = self.map_patches(Work(_counted, (0,) * len(self.shape)), np.dtype(bool))
        other = self._with(self.lookup(levels, table), mask)
        other.dtype = table.dtype
        return other

    def _affordable_cells(self) -> int:
        if self._backend.finds_range:
            return 0
        return _tables.LAZY_CELLS if self._backend.chunked else math.prod(self.shape) // 64

    def _part(self, tiles: Box, edges: Edges) -> tuple[Frames, Edges]:
        """Return the pixels of a box of tiles, and their edges in it."""
        cuts = [axis[s.start : s.stop + 1] for s, axis in zip(tiles[1:], edges, strict=True)]
        part = self[tiles[0], *(slice(axis[0], axis[-1]) for axis in cuts)]
        return part, tuple(tuple(at - axis[0] for at in axis) for axis in cuts)

    def _sorted(self, levels: Levels, edges: Edges) -> Occupied:
        """Count the tiles of one frame on the host, if they have far fewer pixels than levels."""
        keys = self.lookup(levels, np.arange(levels.size, dtype=np.uint32)[None])[0]
        for axis, stride in enumerate(_blocks.flat_strides(_blocks.grid_shape(edges))):
            along = _blocks.tile_along(edges[axis], self.shape[axis]) * stride * levels.size
            keys += along.astype(np.uint32).reshape(-1, *[1] * (len(edges) - axis - 1))
        shown = None if self._mask is None else self._mask[0]
        counted = Patch(self._backend, 0, self._data[0], shown, ()).counted()
        keys = keys.ravel() if counted is None else keys[counted]
        return Occupied.of_keys(keys, math.prod(_blocks.grid_shape(edges)), levels.size)

    def _table(self, kernel: str, *arguments: Any) -> np.ndarray:
        return _arrays.to_host(self._backend.kernels[kernel](self._data, self._mask, *arguments))

    def _count(self, levels: Levels, edges: Edges, offsets: Offsets | None) -> Array:
        if offsets is None:
            return self._backend.kernels["histogram"](self._data, self._mask, levels, edges)
        return self._backend.kernels["pair_counts"](self._data, self._mask, levels, edges, offsets)

    def _with(self, data: Array, mask: Array | None) -> Frames:
        other = copy.copy(self)
        other._data, other._mask, other.shape = data, mask, tuple(data.shape[1:])
        return other


def _counted(patch: Patch) -> Array:
    counted = patch.counted()
    return patch.xp.isfinite(patch.values) if counted is None else counted
