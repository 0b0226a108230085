"""The dispatcher: a caller's image as a checked batch of frames, with kernels to run on it."""

from __future__ import annotations

import copy
import math
from collections.abc import Callable
from dataclasses import replace
from typing import TypeVar

import numpy as np
from numpy.typing import DTypeLike

from .._base import arrays, checks
from .._base.annotations import Axes, Integer
from .._base.array_types import Array
from .._base.blocks import Box, Edges, whole_box
from .._base.checks import DEFAULT_LEVELS
from .._base.levels import Bins, Levels
from ..backends import _registry
from ..backends._executors.interface import Batch, Counting, Merge, OccupiedTiles, Pairs, Visit
from ..backends._patch import Patch, Work
from ..backends._records import Surface
from . import caller
from .caller import Caller

__all__ = ["Frames", "Pairs", "Patch", "Visit", "Work"]

T = TypeVar("T")


class Frames:
    """An image with the batch axis first, and its executor. A single image is a batch of one.

    Methods see pixels only through this class, and hand results back through its `caller`.

    Attributes
    ----------
    dtype : numpy.dtype
        That in which the host holds the image's values.
    shape : tuple of int
        The shape of one frame.
    backend : str or None
        The one that was asked for.
    name : callable
        Gives what a warning calls some frames.
    """

    def __init__(
        self,
        image: Array,
        mask: Array | None = None,
        batch_axis: Axes | None = None,
        backend: str | None = None,
        *,
        colour_warning: bool = True,
    ) -> None:
        # A single NumPy image is the commonest input, and needs no unpacking.
        is_plain = type(image) is np.ndarray
        like = image
        if not is_plain:
            image, like = caller.open_argument("image", image)
        shape = tuple(image.shape)
        if is_plain and batch_axis is None:
            self.dtype, layout = caller.check_plain_image(image.dtype, shape)
        else:
            self.dtype = arrays.host_dtype(image)
            layout = caller.check_layout(shape, batch_axis)

        self.layout = layout
        self.shape = layout.frame
        self.is_long = layout.is_long
        self.is_batch = layout.axes != ()
        self.name = layout.name
        if colour_warning and len(self.shape) == 3 and self.shape[2] in (3, 4):
            caller.warn_of_colour(layout)

        executor = _registry.choose(image, backend)
        self._executor = executor
        self.backend = backend
        self.rows_for = executor.rows_for

        # The mask of a `numpy.ma` array is taken off, and joins the caller's own.
        values = image
        hidden = None
        if not is_plain:
            values, hidden = caller.split_masked(image)
        self.caller = Caller(image, like, layout, hidden)
        self._batch = Batch(layout.batch_first(executor.adopt(values)))
        if mask is not None:
            self._batch = self.masked(mask)._batch
        if hidden is not None:
            self._batch = self.masked(~hidden)._batch

    def __len__(self) -> int:
        return int(self._batch.image.shape[0])

    def __getitem__(self, frames: slice) -> Frames:
        return self._with(self._batch.part((frames,)))

    @property
    def image(self) -> Array:
        """The pixels, with the frames first, for a step that hands them on as they are."""
        return self._batch.image

    @property
    def dtype_name(self) -> str:
        """The name of the image's own dtype, which may also be bool or bfloat16."""
        return arrays.dtype_name(self.caller.image)

    @property
    def eight_bit(self) -> bool:
        """Whether the image is uint8 or int8."""
        return self.dtype_name in ("uint8", "int8")

    @property
    def is_small_integer(self) -> bool:
        """Whether the values have at most 16 bits, so that a table can have a level for each."""
        return self.dtype.kind != "f" and self.dtype.itemsize <= 2

    @property
    def is_lazy(self) -> bool:
        """Whether the pixels are read or computed a chunk at a time, and may not fit in memory."""
        return arrays.chunk_prototype(self._batch.image) is not self._batch.image

    @property
    def is_traced(self) -> bool:
        """Whether JAX is compiling the call, so that no value can be looked at."""
        return arrays.is_traced(self._batch.image)

    @property
    def is_masked(self) -> bool:
        """Whether a mask may hide pixels."""
        return self._batch.mask is not None

    def masked(self, mask: Array, name: str = "mask") -> Frames:
        """Return a copy of the frames in which pixels must also lie in a caller's mask to count."""
        image, earlier = self._batch
        shown = caller.adopt_argument(name, mask, self.layout, self._executor, image)
        with arrays.on_its_device(shown):
            return self.under(shown if earlier is None else earlier & shown)

    def beside(self, array: Array, name: str) -> Frames:
        """Return a copy of the frames that has a caller's numbers in the place of any mask."""
        image = self._batch.image
        executor = self._executor
        return self.under(caller.adopt_argument(name, array, self.layout, executor, image, False))

    def under(self, mask: Array | None) -> Frames:
        """Return a copy of the frames with another mask, which has its frames first already."""
        return self._with(Batch(self._batch.image, mask))

    def hand_back(self, thresholds: Array) -> Array:
        """Return each frame's thresholds in the caller's array type, shape and dtype."""
        return self.caller.thresholds(thresholds)

    # Pixels to tables

    def bounds(self, box: Box = ()) -> np.ndarray:
        """Return the (minimum, maximum) of each frame's valid pixels, crossed if it has none.

        A `box` of the batch is taken as if it were all there is.
        """
        batch = self._batch.part(box) if box else self._batch
        return arrays.to_host(self._executor.kernels.value_range(*batch))

    def levels(self, max_levels: Integer = DEFAULT_LEVELS, tiles: int = 1) -> Levels:
        """Choose the grey scale on which to count, for so many tiles in each frame."""
        max_levels = checks.max_levels(max_levels)
        image = self._batch.image

        # A level for every value of the dtype saves the pass that finds the range.
        values = 256**self.dtype.itemsize
        has_room = self.is_small_integer and values <= max_levels
        is_cheap = values == 256 or values * tiles <= self._executor.cells_worth_a_pass(image)
        if has_room and is_cheap:
            return Levels.of_dtype(self.dtype, image.shape[0])
        return Levels.spanning(self.bounds(), max_levels)

    def each_table(
        self, levels: Levels, pairs: Pairs, visit: Visit[T], on_host: bool = True
    ) -> list[T]:
        """Count groups of frames, and return ``visit(frames, counts)`` of each group.

        The counts are (frames, levels) histograms, or with `pairs` the (frames, 3, levels) table
        of those neighbours. Unless they are wanted `on_host`, they may stay on their device.
        """
        return self._executor.each_table(self._batch, levels, pairs, visit, on_host)

    def tables(self, levels: Levels, pairs: Pairs = None) -> np.ndarray:
        """Return the tables of all frames at once, on the host."""
        return np.concatenate(self.each_table(levels, pairs, lambda _, table: table))

    def occupied_tiles(self, levels: Levels, edges: Edges, pairs: Pairs) -> OccupiedTiles:
        """Yield boxes of tiles of one frame, their occupied levels, and any tables of pairs."""
        return self._executor.occupied(self._batch, Counting(levels, edges, pairs))

    def moments(self, bins: Bins, anchors: np.ndarray, scales: np.ndarray) -> np.ndarray:
        """Return the (frames, 3, bins) sums of 1, d and d², where d = (x - anchor) * scale."""
        return self._executor.moments(self._batch, bins, anchors, scales)

    def count_unmasked(self) -> int:
        """Return the number of pixels that no mask hides."""
        if self._batch.mask is None:
            return len(self) * math.prod(self.shape)
        shown = Frames(self._batch.mask, batch_axis=0, colour_warning=False)
        return int(shown.tables(shown.levels())[:, 1].sum())

    def reduce(self, work: Work, combine: Callable[[T, T], T], box: Box = ()) -> list[T]:
        """Combine, for each frame, what its patches give: a sequence with an item for each.

        A `box` of the batch is taken as if it were all there is.
        """
        found = self._executor.reduce(work, combine, self._batch.part(box))
        return [found[frame] for frame in range(len(found))]

    def on_host(self, values: np.ndarray) -> Patch:
        """Return one patch that holds a small batch which has been gathered from these frames."""
        whole = whole_box(values.shape)
        return Patch(_registry.host_kernels(self.backend), values, None, whole, whole)

    # Tables to pixels, which keep the frames first

    def compare(self, thresholds: Array) -> Array:
        """Return ``image > threshold``, given a threshold for each frame."""
        return self._executor.kernels.compare(self._batch.image, thresholds)

    def compare_surface(self, surface: Surface) -> Array:
        """Return ``image > surface``, without storing the surface."""
        return self._executor.kernels.compare_surface(self._batch.image, surface)

    def compare_given(self, name: str, thresholds: Array) -> Array:
        """Return ``image > thresholds``, for a caller's number or array of any real dtype."""
        return self.beside(thresholds, name).map(Work(_is_above_its_mask), bool)

    def interpolate(self, surface: Surface) -> Array:
        """Return the surface at every pixel."""
        return self._executor.kernels.interpolate(self._batch.image, surface)

    def lookup(self, bins: Bins, table: np.ndarray, keep_non_finite: bool = False) -> Array:
        """Replace each pixel by its bin's entry in a (frames, bins) table."""
        return self._executor.kernels.lookup(self._batch.image, bins, table, keep_non_finite)

    def map(self, work: Work, dtype: DTypeLike) -> Array:
        """Return the result of a function of patches at every pixel."""
        return self._executor.map(work, np.dtype(dtype), self._batch)

    def merge_frames(self, merge: Merge, dtype: np.dtype) -> tuple[Array, Caller]:
        """Merge all frames into one, pixel by pixel. Return that batch of one, and its caller."""
        hidden = self.caller.hidden
        layout = caller.check_layout(self.shape, None)
        if hidden is not None:
            hidden = hidden.any(axis=self.layout.axes)
        values = self._executor.merge_frames(merge, dtype, self._batch.image)
        return values[None, ...], replace(self.caller, layout=layout, hidden=hidden)

    def holding(self, values: Array, is_masked: bool = True) -> Frames:
        """Return frames that hold a step's result in the place of the pixels, in its own dtype.

        The same pixels count, unless the result is not to be masked.
        """
        dtype = arrays.host_dtype(values)
        mask = self._batch.mask if is_masked else None
        if is_masked and self.dtype.kind == "f" and dtype.kind != "f":  # which has no NaN
            mask = self.map(Work(_find_valid), bool)
        other = self._with(Batch(values, mask))
        other.dtype = dtype
        other.caller = self.caller.of_dtype(arrays.dtype_name(values))
        return other

    def relabel(self, levels: Levels, table: np.ndarray) -> Frames:
        """Return frames in which each pixel is its level's entry in a table."""
        return self.holding(self.lookup(levels, table))

    def _with(self, batch: Batch) -> Frames:
        """Return a copy of these frames that has another image and mask."""
        other = copy.copy(self)
        other._batch = batch
        return other


def _is_above_its_mask(patch: Patch) -> Array:
    """Compare a patch with the thresholds that it has been given in the place of a mask."""
    thresholds = patch.mask if patch.xp is np else patch.real(patch.mask)
    return patch.comparable(np.float64) > thresholds


def _find_valid(patch: Patch) -> Array:
    """Return which pixels of a patch of floats count."""
    valid = patch.find_valid()
    return patch.xp.isfinite(patch.values) if valid is None else valid
