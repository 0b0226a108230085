"""The part of a batch that a local method works on at a time."""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple, TypeVar

import numpy as np

from .._base import blocks
from .._base.array_types import AnyArray, Array
from .._base.arrays import (
    cast,
    host_dtype,
    is_cupy,
    namespace,
    to_bool,
    to_library,
    to_native,
    widest_float,
)
from .._base.blocks import Box
from .._base.levels import Levels
from .._base.per_frame import PerFrame, PixelFormula, along_frames, as_operand, select_frames
from ._download import counts_to_host
from ._protocol import Kernels

T = TypeVar("T")


class Patch:
    """Some whole frames, or a part of one with as much halo as it has, and a backend's kernels.

    Its arrays, boxes and windows all have the frames as their first axis. Where the halo is cut
    short, the patch's border is the frame's, so kernels need know nothing of the rest.

    Attributes
    ----------
    core, place : Box
        The part whose result is wanted: where it lies in the patch, and in the whole batch.
    out : ndarray or None
        Where that result will be put, if that is contiguous. A kernel may write there at once.
    """

    def __init__(
        self,
        kernels: Kernels,
        values: AnyArray,
        mask: AnyArray,
        core: Box,
        place: Box,
        out: np.ndarray | None = None,
    ) -> None:
        self.kernels = kernels
        self.mask = mask
        self.core = core
        self.place = place
        self.out = out
        self._given = values
        self._values: AnyArray = None
        self.xp = namespace(values)
        self.shape = tuple(values.shape)

    @property
    def values(self) -> Array:
        """The pixels. NumPy's are contiguous, native numbers, which may take a copy."""
        if self._values is None:
            self._values = to_native(self._given) if self.xp is np else self._given
        return self._values

    def flags(self) -> Array:
        """Return which pixels are neither 0 nor masked."""
        flags = to_bool(self._given)
        return flags if self.mask is None else flags & self.mask

    def own(self, table: T) -> T:
        """Return the part of a per-frame number or table that belongs to this patch's frames."""
        return select_frames(table, self.place[0])

    def around(self, margins: Sequence[int]) -> Box:
        """Return the core with margins, as far as the patch goes."""
        return blocks.grow_box(self.core, margins, self.shape)

    @property
    def is_float(self) -> bool:
        """Whether the pixels are floats."""
        return bool(host_dtype(self.values).kind == "f")

    def find_valid(self) -> Array | None:
        """Return which pixels count, or None if all do."""
        if not self.is_float:
            return self.mask
        finite = self.xp.isfinite(self.values)
        if self.mask is not None:
            return finite & self.mask
        if isinstance(finite, np.ndarray) and finite.all():  # a device would have to be waited for
            return None
        return finite

    def real(self, array: Array, dtype: type = np.float64) -> Array:
        """Return an array as floats, as wide as `dtype` if the device has that."""
        is_narrow = dtype is np.float32
        return cast(array, self.xp.float32 if is_narrow else widest_float(array))

    def comparable(self, dtype: type) -> Array:
        """Return the pixels in a type that their library can compare with floats of `dtype`."""
        is_able = self.xp is np or is_cupy(self.values)
        return self.values if is_able else self.real(self.values, dtype)

    def where(self, flags: np.ndarray, other: AnyArray, array: AnyArray) -> Array:
        """Put a number, or another array's values, in the place of some frames of an array."""
        if not flags.any():
            return array
        flags = to_library(along_frames(flags, array.ndim), array)
        if not _is_pixels(other):
            other = as_operand(other, array)
        return self.xp.where(flags, other, array)

    def each(
        self, formula: PixelFormula, *inputs: Array | PerFrame, dtype: type = np.float32
    ) -> Array:
        """Apply ``formula(xp, *inputs)`` in one pass, in float32, to arrays and then numbers."""
        arrays = [x for x in inputs if _is_pixels(x)]
        return self.kernels.elementwise(formula, arrays, inputs[len(arrays) :], dtype)

    def histogram(self, values: Array, mask: Array | None, levels: Levels) -> np.ndarray:
        """Return the (frames, levels) histograms of an array."""
        edges = blocks.single_tile(tuple(values.shape[1:]))
        table = self.kernels.histogram(values, mask, levels, edges)
        return counts_to_host(table, self.values).reshape(-1, levels.size)


def _is_pixels(value: object) -> bool:
    """Test for an array of pixels, as opposed to a number or one number for each frame."""
    return bool(getattr(value, "ndim", 0) > 1)


class Work(NamedTuple):
    """A function of a patch, and how far it looks along each axis, if it looks around at all.

    Work that is `repeatable` gets the same patches in every pass over a batch, with few seams. It
    says for how many threads they are cut, since that may have changed by the time of a lazy pass.
    Work with a `weight` takes so many times longer than most, and is shared among threads sooner.
    """

    function: Callable[[Patch], Any]
    halo: tuple[int, ...] = ()
    repeatable: int = 0
    weight: int = 1
