"""A block of any number of axes as planes, which the loops over windows walk."""

from __future__ import annotations

import functools
import itertools
import math
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from ..._base import arrays, blocks
from ..._base.array_types import AnyArray
from ..._base.blocks import Box, ceil_div
from .._portable.windows import take_padded
from .._records import border_sources

_STRIP = 8192  # columns taken at a time
_HELD = 4096  # bytes of each row, for a loop that needs a whole window of rows in the cache


class Axis(NamedTuple):
    """One axis of a block, with its window."""

    length: int
    width: int
    core: slice

    @classmethod
    def untouched(cls, length: int = 1) -> Axis:
        """Return an axis along which nothing is done."""
        return cls(length, 1, slice(0, length))

    @property
    def wanted(self) -> int:
        """The length of the core."""
        return self.core.stop - self.core.start

    @property
    def is_untouched(self) -> bool:
        """Whether nothing is done along this axis."""
        return self.width == 1 and self.core == slice(0, self.length)

    def sources(self, border: str) -> np.ndarray:
        """Return the pixels that the core's windows cover."""
        radius = self.width // 2
        return border_sources(
            self.length, self.core.start - radius, self.core.stop + radius, border
        )


class Walk(NamedTuple):
    """How the windows of a plane's core are visited."""

    rows: np.ndarray  # which they cover, in order
    columns: np.ndarray
    height: int
    width: int
    start: int  # the column where the first begins, which may be outside the plane
    step: int  # the columns of the core in a strip


def make_walk(down: Axis, across: Axis, border: str) -> Walk:
    """Return the walk over a plane with these axes."""
    # Each strip reads a window more than it writes, so it must be several windows wide.
    strips = ceil_div(across.wanted, max(_STRIP, 4 * across.width))
    start = across.core.start - across.width // 2
    step = ceil_div(across.wanted, strips)
    return Walk(down.sources(border), across.sources(border), down.width, across.width, start, step)


def narrow_walk(walk: Walk, itemsize: int) -> Walk:
    """Return a walk in strips that suit a loop that holds a window of rows."""
    wanted = walk.columns.size - walk.width + 1
    strips = ceil_div(wanted, max(_HELD // itemsize, 4 * walk.width))
    return walk if strips == 1 else walk._replace(step=ceil_div(wanted, strips))


def list_covered(choices: Sequence[np.ndarray], shape: Sequence[int]) -> np.ndarray:
    """Return the flat indices that each position takes, given (positions, choices) per axis."""
    table = np.zeros((1, 1), np.intp)
    for along, length in zip(choices, shape, strict=True):
        both = table[:, None, :, None] * length + along.clip(0, length - 1)[None, :, None, :]
        table = both.reshape(len(table) * len(along), -1)
    return table


def read_only(array: np.ndarray, shape: tuple[int, ...]) -> np.ndarray:
    """Return a read-only view, since a loop is compiled anew for arrays that can be written."""
    view = np.ascontiguousarray(array).reshape(shape)
    view.flags.writeable = False
    return view


def make_output(planes: np.ndarray, walk: Walk, dtype: type | None = None) -> np.ndarray:
    """Return an empty array for the results of a walk."""
    shape = len(planes), walk.rows.size - walk.height + 1, walk.columns.size - walk.width + 1
    return np.empty(shape, dtype or planes.dtype)


def apply_separably(
    block: AnyArray,
    size: Sequence[int],
    border: str,
    core: Box,
    over: Callable[[np.ndarray, Walk, tuple[int, int]], np.ndarray],
) -> np.ndarray:
    """Take the last two long axes together, and each earlier one as the rows of a plane.

    `over` is also told which axes of the block its planes have, with -1 for none.
    """
    block = arrays.to_native(block)
    ends = tuple((side.start, side.stop) for side in core)  # which can be hashed
    passes = _plan_passes(block.shape, tuple(size), border, ends)
    if passes is None:
        # A window that lies wholly outside the block needs the border written out.
        outer = blocks.pad_box(core, [width // 2 for width in size])
        inner = blocks.relative_box(core, outer)
        return apply_separably(take_padded(block, outer, border), size, border, inner, over)
    for shape, walk, axes in passes:
        block = over(read_only(block, shape), walk, axes)
    return block.reshape(blocks.box_shape(core))


@functools.lru_cache(maxsize=64)
def _plan_passes(
    shape: tuple[int, ...], size: tuple[int, ...], border: str, ends: tuple[tuple[int, int], ...]
) -> list[tuple[tuple[int, int, int], Walk, tuple[int, int]]] | None:
    """Return each pass's planes, walk and axes, or None if a window does not touch the block."""
    axes = list(map(Axis, shape, size, itertools.starmap(slice, ends)))
    if any(max(-a.core.start, a.core.stop - a.length) > a.width // 2 for a in axes):
        return None

    # Each long axis but the last gets a pass, as the rows of a plane. The last pass takes both.
    long = [(k, axis) for k, axis in enumerate(axes) if axis != Axis.untouched()]
    long = [(-1, Axis.untouched())] * (2 - len(long)) + long
    passes = []
    for place, (k, down) in enumerate(long[:-1]):
        is_last = place == len(long) - 2
        rest = math.prod(a.length for _, a in long[place + 1 :])
        other, across = long[-1] if is_last else (-1, Axis.untouched(rest))
        if is_last or not down.is_untouched:
            passes.append(((-1, down.length, rest), make_walk(down, across, border), (k, other)))
    return passes
