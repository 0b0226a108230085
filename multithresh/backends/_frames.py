"""The dispatcher: a caller's image as a checked batch of frames, with kernels to run on it."""

from __future__ import annotations

import copy
import math
import sys
from collections.abc import Iterator
from typing import Any

import numpy as np

from .. import _checks
from . import _arrays, _blocks, _registry
from ._arrays import Array
from ._blocks import Box, Edges, Offsets
from ._levels import Bins, Levels, bin_count
from ._surface import Surface

MAX_LEVELS = 2**24
# Tables are counted and decided this many cells at a time. Lazy arrays get larger helpings,
# as each one reads the data again.
_CELLS, _LAZY_CELLS = 2**22, 2**25


class Frames:
    """An image on its backend, with the batch axis first. A single image is a batch of one.

    Algorithms see pixels only through this class: it gives them tables on the host, and
    gives the caller results in the caller's own array type.
    """

    def __init__(
        self,
        image: Array,
        mask: Array | None = None,
        batch_axis: int | None = None,
        backend: str | None = None,
        *,
        colour_warning: bool = True,
    ) -> None:
        self._source = image = _arrays.as_array("image", image)
        self.dtype = _arrays.host_dtype(image)
        self._batch_axis = _check_shape(tuple(image.shape), batch_axis)
        if colour_warning and batch_axis is None and image.ndim == 3 and image.shape[2] in (3, 4):
            _checks.warn(
                f"image of shape {tuple(image.shape)} looks like colour, but is taken as one grey "
                "volume. Convert it to grey, pick a channel, or pass batch_axis=-1 to a function "
                "that takes it to treat each channel on its own."
            )
        self._backend = _registry.choose(image, backend)
        image, self._hidden = _split_masked(image)
        self._data = self._batch_first(self._backend.adopt(image))
        self._mask = None if mask is None else self._adopt_mask(mask)
        if self._hidden is not None:
            shown = self._adopt_mask(~self._hidden)
            self._mask = shown if self._mask is None else self._mask & shown

    def __len__(self) -> int:
        return int(self._data.shape[0])

    def __getitem__(self, box: Box) -> Frames:
        """Return a part of the batch, to count."""
        if _blocks.box_shape(box) == tuple(self._data.shape[: len(box)]):
            return self
        box = (*box, ...) if len(box) < self._data.ndim else box  # type: ignore[arg-type]
        return self._with(self._data[box], None if self._mask is None else self._mask[box])

    @property
    def shape(self) -> tuple[int, ...]:
        """The shape of one frame."""
        return tuple(self._data.shape[1:])

    @property
    def batched(self) -> bool:
        """Whether the caller named a batch axis."""
        return self._batch_axis is not None

    @property
    def eight_bit(self) -> bool:
        """Whether the caller's image is uint8 or int8."""
        return _arrays.dtype_name(self._source) in ("uint8", "int8")

    @property
    def is_bool(self) -> bool:
        """Whether the caller's image is bool, which the host holds as uint8."""
        return _arrays.dtype_name(self._source) == "bool"

    # Pixels to tables

    def bounds(self) -> np.ndarray:
        """Return the (minimum, maximum) of the counted pixels of each frame."""
        bounds = self._table("value_range")
        self.require_pixels(bounds[:, 0] <= bounds[:, 1])
        return bounds

    def levels(self, max_levels: int = 65536, tiles: int = 1) -> Levels:
        """Choose the grey scale on which to count."""
        max_levels = _checks.integer("max_levels", max_levels, 2, MAX_LEVELS)
        values = 256**self.dtype.itemsize
        if self.dtype.kind != "f" and values <= min(max_levels, 65536):
            # A table for the whole dtype saves the pass that finds the range.
            affordable = _LAZY_CELLS if self._backend.lazy else math.prod(self.shape) // 64
            if values == 256 or values * tiles <= affordable:
                return Levels.of_dtype(self.dtype, len(self))
        return Levels.spanning(self.bounds(), max_levels)

    def tables(
        self, levels: Levels, offsets: Offsets | None = None
    ) -> Iterator[tuple[slice, np.ndarray]]:
        """Yield groups of frames with their histograms, or pair tables if given `offsets`."""
        edges = _blocks.single_tile(self.shape)
        for box in self._helpings((len(self),), levels.size * (1 if offsets is None else 3)):
            table = self[box]._count(levels[box[0]], edges, offsets)
            table = table.reshape(len(table), *table.shape[len(edges) + 1 :])
            pixels = table if offsets is None else table[:, 0]
            self.require_pixels(pixels.any(axis=1), box[0].start)
            yield box[0], table

    def tile_tables(
        self, levels: Levels, edges: Edges, offsets: Offsets | None = None
    ) -> Iterator[tuple[Box, np.ndarray]]:
        """Yield boxes of the (frames, *grid) of tiles, each with the tables of its tiles."""
        cells = levels.size * (1 if offsets is None else 3)
        for tiles in self._helpings((len(self), *_blocks.grid_shape(edges)), cells):
            cuts = [axis[s.start : s.stop + 1] for s, axis in zip(tiles[1:], edges, strict=True)]
            part = self[tiles[0], *(slice(axis[0], axis[-1]) for axis in cuts)]
            local = tuple(tuple(at - axis[0] for at in axis) for axis in cuts)
            yield tiles, part._count(levels[tiles[0]], local, offsets)

    def moments(self, bins: Bins, anchors: np.ndarray, scales: np.ndarray) -> np.ndarray:
        """Return the (frames, 3, bins) sums of 1, d and d², where d = (x - anchor) * scale."""
        return np.concatenate(
            [
                self[box]._table("moments", bins[box[0]], anchors[box], scales[box])
                for box in self._helpings((len(self),), 3 * bin_count(bins))
            ]
        )

    def sample(self, levels: Levels, step: int) -> np.ndarray:
        """Return the histogram of every `step`-th pixel of a single image, in C order."""

        def thin(array: Array) -> Array:
            if isinstance(array, np.ndarray):
                return array.flat[::step][None]  # a reshape might copy the whole image
            return _arrays.namespace(array).reshape(array, (1, -1))[:, ::step]

        part = self._with(thin(self._data), None if self._mask is None else thin(self._mask))
        return part._count(levels, _blocks.single_tile(part.shape), None)[0, 0]

    def unmasked(self) -> int:
        """Return the number of pixels that no mask hides."""
        if self._mask is None:
            return len(self) * math.prod(self.shape)
        tables = self._with(self._mask, None).tables(Levels.of_dtype(np.dtype("u1"), len(self)))
        return sum(int(table[:, 1].sum()) for _, table in tables)

    def require_pixels(self, has_pixels: np.ndarray | np.bool, first: int = 0) -> None:
        """Refuse a frame with nothing to count, given a flag for each frame from `first` on."""
        if not has_pixels.all():
            where = f"frame {first + np.argmin(has_pixels)} of image" if self.batched else "image"
            raise ValueError(
                f"{where} has no countable pixel: all are NaN, infinite or hidden by the mask "
                "(which counts where it is True)"
            )

    # Tables to results

    def compare(self, thresholds: np.ndarray) -> Array:
        """Return ``image > threshold``, given a threshold for each frame."""
        return self._pixels(self._run("compare", thresholds))

    def compare_surface(self, surface: Surface) -> Array:
        """Return ``image > surface``, without storing the surface."""
        return self._pixels(self._run("compare_surface", surface))

    def interpolate(self, surface: Surface) -> Array:
        """Return the surface at every pixel, with the batch first."""
        result = self._to_caller(self._run("interpolate", surface))
        return result if self.batched else result[0, ...]

    def lookup(self, bins: Bins, table: np.ndarray) -> Array:
        """Replace each pixel by its bin's entry in a (frames, bins) table."""
        return self._pixels(self._run("lookup", bins, table, False))

    def repaint(self, bins: Bins, values: np.ndarray) -> Array:
        """Like `lookup`, but in the image's own dtype, and keeping non-finite pixels."""
        if self.is_bool:
            values = values.astype(bool)
        result = self._pixels(self._run("lookup", bins, values, self.dtype.kind == "f"))
        return _arrays.cast(result, self._result_dtype())

    def export(self, table: np.ndarray) -> Array:
        """Hand the caller a small table that has the batch first."""
        return self._small(table if self.batched else table[0, ...])

    def export_thresholds(self, thresholds: np.ndarray) -> Array:
        """Hand the caller thresholds that have the batch first, in the image's dtype."""
        if self.dtype == np.float32 and _arrays.dtype_name(self._source) == "bfloat16":
            # Round down, which keeps the split: toward zero, after a nudge for negatives.
            bits = thresholds.view(np.uint32) + (thresholds < 0) * np.uint32(0xFFFF)
            thresholds = (bits & np.uint32(0xFFFF0000)).view(np.float32)
        result = _arrays.cast(self.export(thresholds), self._result_dtype())
        return result[()] if isinstance(result, np.ndarray) else result

    def _run(self, kernel: str, *arguments: Any) -> Array:
        return self._backend.kernels[kernel](self._data, *arguments)

    def _table(self, kernel: str, *arguments: Any) -> np.ndarray:
        return _arrays.to_host(self._run(kernel, self._mask, *arguments))

    def _count(self, levels: Levels, edges: Edges, offsets: Offsets | None) -> np.ndarray:
        if offsets is None:
            return self._table("histogram", levels, edges)
        return self._table("pair_counts", levels, edges, offsets)

    def _helpings(self, shape: tuple[int, ...], cells: int) -> tuple[Box, ...]:
        return _blocks.cut(shape, max((_LAZY_CELLS if self._backend.lazy else _CELLS) // cells, 1))

    def _with(self, data: Array, mask: Array | None) -> Frames:
        other = copy.copy(self)
        other._data, other._mask = data, mask
        return other

    def _result_dtype(self) -> Any:
        dtype = self._source.dtype
        return (
            dtype.newbyteorder("=") if isinstance(dtype, np.dtype) and not dtype.isnative else dtype
        )

    def _batch_first(self, array: Array) -> Array:
        if self._batch_axis is None:
            return array[None, ...]
        return _arrays.namespace(array).moveaxis(array, self._batch_axis, 0)

    def _adopt_mask(self, mask: Array) -> Array:
        mask = _arrays.as_array("mask", mask)
        if np.ma.isMaskedArray(mask):
            mask = mask.filled(False)
        name, shape = _arrays.dtype_name(mask), tuple(mask.shape)
        if not name.startswith(("bool", "int", "uint")):
            raise TypeError(f"mask must have a bool or integer dtype, got {name}")
        allowed = dict.fromkeys([tuple(self._source.shape), self.shape])
        if shape not in allowed:
            raise ValueError(f"mask must have shape {' or '.join(map(str, allowed))}, got {shape}")
        mask = self._backend.adopt(_arrays.cast(mask, _arrays.namespace(mask).bool), self._data)
        if mask.ndim == self._source.ndim:
            return self._batch_first(mask)
        return _arrays.namespace(mask).broadcast_to(mask, self._data.shape)

    def _small(self, table: np.ndarray) -> Array:
        like = self._source._meta if _arrays.is_dask(self._source) else self._source
        return _arrays.to_library(table, like)

    def _to_caller(self, result: Array) -> Array:
        return result if _arrays.is_dask(self._source) else _arrays.to_library(result, self._source)

    def _pixels(self, result: Array) -> Array:
        result = self._to_caller(result)
        if self._batch_axis is None:
            result = result[0, ...]
        else:
            result = _arrays.namespace(result).moveaxis(result, 0, self._batch_axis)
        if not np.ma.isMaskedArray(getattr(self._source, "_meta", self._source)):
            return result
        hidden = False if self._hidden is None else self._hidden.copy()
        return _masked_module(result).masked_array(result, hidden)


def _check_shape(shape: tuple[int, ...], batch_axis: int | None) -> int | None:
    if any(length is None or math.isnan(length) for length in shape):
        raise ValueError(f"image must have a known shape, got {shape}: try compute_chunk_sizes()")
    if not shape or 0 in shape:
        raise ValueError(f"image must have at least one axis and not be empty, got shape {shape}")
    if batch_axis is None:
        return None
    if len(shape) < 2:
        raise ValueError(f"batch_axis={batch_axis!r} needs at least 2 axes, got shape {shape}")
    return _checks.integer("batch_axis", batch_axis, -len(shape), len(shape) - 1) % len(shape)


def _split_masked(image: Array) -> tuple[Array, Array | None]:
    """Return the data of a `numpy.ma` array, or a Dask array of them, and where it is masked."""
    if not np.ma.isMaskedArray(getattr(image, "_meta", image)):
        return image, None
    ma = _masked_module(image)
    unmasked = ma is np.ma and image.mask is np.ma.nomask
    return ma.getdata(image), None if unmasked else ma.getmaskarray(image)


def _masked_module(array: Array) -> Any:
    return sys.modules["dask.array"].ma if _arrays.is_dask(array) else np.ma
