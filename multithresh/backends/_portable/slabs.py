"""Reading an image in slabs that are small enough for 32-bit counts."""

from collections.abc import Callable

import numpy as np

from ..._base import arrays, blocks
from ..._base.array_types import AnyArray, Array
from ..._base.blocks import Box, Edges
from ..._base.levels import Bins, Levels
from .._records import Surface

SLAB = 2**18  # pixels, which stay in a CPU's cache
DEVICE_SLAB = 2**24  # and which fill a GPU
_TRACED_SLAB = 2**30  # a trace would hold a copy of the work for each slab


class SlabReader:
    """Reads slabs of an image in a dtype that every library can compare and sort."""

    def __init__(self, image: Array, mask: Array | None = None) -> None:
        self.image = image
        self.mask = mask
        self.xp = arrays.namespace(image)
        self.device = arrays.device_of(image)
        if arrays.is_traced(image):
            self.slab = _TRACED_SLAB
        else:
            self.slab = DEVICE_SLAB if arrays.is_on_cuda(image) else SLAB
        self.dtype = arrays.host_dtype(image)
        kind = self.dtype.kind
        size = self.dtype.itemsize
        self.working = np.dtype(f"{'f' if kind == 'f' else 'i'}{max(size, 4)}")
        # Libraries do little with wide unsigned types. A flipped top bit keeps their order.
        self.flip = -(2 ** (8 * size - 1)) if kind == "u" and size >= 4 else 0

    def put(self, table: np.ndarray) -> Array:
        """Move a table to the image's device."""
        return arrays.to_library(table, self.image)

    def astype(self, array: Array, dtype: np.dtype) -> Array:
        """Convert an array to the image's library's version of a NumPy dtype."""
        return arrays.cast(array, getattr(self.xp, dtype.name))

    def values(self, box: Box) -> Array:
        """Return a box of one frame in the working dtype, without its frame axis."""
        return self.flipped(self.astype(self.image[box][0, ...], self.working))

    def flipped(self, values: Array) -> AnyArray:
        """Flip the top bit of wide unsigned values, or flip it back."""
        return values ^ self.flip if self.flip else values

    def comparable(self, table: Array) -> Array:
        """Put values of the image's dtype on the device, in the form of `values`."""
        if isinstance(table, np.ndarray):
            table = self.put(table.astype(self.working))
        return self.flipped(self.astype(table, self.working))

    def find_valid(self, box: Box, values: Array) -> Array | None:
        """Return which pixels count, or None if all do."""
        shown = None if self.mask is None else self.mask[box][0, ...]
        if self.dtype.kind != "f":
            return shown
        if shown is None:
            return self.xp.isfinite(values)
        return self.xp.isfinite(values) & shown

    def bin(self, values: AnyArray, bins: Bins) -> Array:
        """Return the bin of each value, given the bins of its frame."""
        xp = self.xp
        if isinstance(bins, Levels) and bins.exact:
            low = self.comparable(bins.origin)[0]
            high = self.comparable(bins.top)[0]
            if bins.size < 256**self.dtype.itemsize:
                values = xp.minimum(xp.maximum(values, low), high)
            level = values - low if bins.origin[0] or self.flip else values
            return xp.astype(level, xp.int32, copy=False)

        if isinstance(bins, Levels) and self.dtype.kind == "f" and xp is np:
            return _scale_to_levels(values, bins)

        # Anything else is searched for among the cuts.
        cuts = bins.cuts()[0] if isinstance(bins, Levels) else bins[0]
        if isinstance(bins, Levels):  # a frame with fewer levels than others repeats its top
            cuts = cuts[cuts < bins.top[0]]
        if not cuts.size:
            return xp.zeros(values.shape, dtype=xp.int32, device=self.device)
        found = xp.searchsorted(self.comparable(cuts), self.flat(values))
        found = xp.reshape(xp.astype(found, xp.int32), values.shape)
        return xp.where(xp.isnan(values), xp.zeros_like(found), found)

    def tiles(self, edges: Edges, shape: tuple[int, ...]) -> Array:
        """Return the flat tile number of each pixel."""
        tile = self.put(np.zeros((), np.int32))
        for cuts, length in zip(edges, shape, strict=True):
            along = self.put(blocks.tile_along(cuts, length).astype(np.int32))
            tile = tile[..., None] * (len(cuts) - 1) + along
        return tile

    def count(self, keys: Array, valid: Array | None, size: int) -> Array:
        """Return how often each key below `size` is counted."""
        xp = self.xp
        if valid is not None:
            keys = xp.where(valid, xp.astype(keys, xp.int32, copy=False), size)
        keys = self.flat(keys)
        if arrays.is_jax(keys):  # only its `length` can be traced
            return xp.bincount(keys, length=size + 1)[:size]
        if hasattr(xp, "bincount"):
            return xp.bincount(keys, minlength=size + 1)[:size]
        probes = xp.arange(size + 1, dtype=keys.dtype, device=self.device)
        found = xp.searchsorted(xp.sort(keys), probes)
        return found[1:] - found[:-1]

    def flat(self, array: Array) -> Array:
        """Return an array with one axis."""
        # The copy spares libraries a strided view, which some search slowly and with a warning.
        return self.xp.reshape(array, (-1,), copy=None if self.xp is np else True)

    def assemble(self, function: Callable[[Box], Array]) -> Array:
        """Return an image made of a function's result for each slab."""
        boxes = blocks.cut_frames(self.image.shape, self.slab)
        slabs = [self.flat(function(box)) for box in boxes]
        return self.xp.reshape(self.xp.concat(slabs), self.image.shape)

    def surface(self, surface: Surface, box: Box) -> Array:
        """Return a surface over a box of one frame."""
        surface = surface[box]
        values = self.put(surface.values[0])
        for axis, length in enumerate(blocks.box_shape(box[1:])):
            values = surface.expand(values, axis, length, self.xp, self.put)
        return values


def _scale_to_levels(values: np.ndarray, levels: Levels) -> np.ndarray:
    """Return the levels of floats with no search, where nothing flushes small numbers to 0."""
    with np.errstate(all="ignore"):
        wide = values.astype(np.promote_types(values.dtype, np.float64))
        scaled = np.ceil(np.ldexp(wide, -levels.exponent[0]))
        scaled += (scaled == 0) & (values > 0)
        return np.fmin(np.fmax(scaled - levels.origin[0], 0), levels.last[0]).astype(np.int32)
