"""The window kernels' host side."""

import math
import sys
from collections.abc import Sequence
from typing import NamedTuple, Self

import cupy
import numpy as np

from ..._base import arrays
from ..._base.array_types import AnyArray
from ..._base.blocks import Box, box_shape, whole_box
from ..._base.levels import extremes
from .._portable import Portable, windows
from .._records import BORDERS, Formula
from .launch import FORMULA_TYPES, SUMMED, THREADS, launch, packed, upload, words

# These five must be the same as in the kernels' sources.
RUN = 8  # results that a thread makes one after the other
COLUMNS = 255  # of a tile of a fused kernel
_WALKERS = 64  # threads of a block that each slide a histogram
_STRETCH = 64  # rows that each of them walks down
_BYTE = 256  # levels in such a histogram
MOST_WIDTH = 129  # of a fused window: half of a tile is then halo
_MOST_AREA = 2**15  # whose sums of 16 bits fit an int
_MOST_LENGTH = 2**29  # of an axis, so that positions and their periods fit an int
_SUMS_BYTES = {"i": 16, "u": 16, "f": 24}


def window_sums(block: AnyArray, size: Sequence[int], border: str, core: Box) -> AnyArray:
    """Return the sum of the window around each pixel of the core."""
    if block.dtype.name not in SUMMED or is_too_long(block):
        return windows.window_sums(block, size, border, core)
    for axis in _axes_to_pass(block, size, core):
        along = _Pass(axis, size[axis], border, core[axis])
        block = along.launch("window_sums", [block.dtype], block, block.dtype)
    return block


def window_extreme(block: AnyArray, size: Sequence[int], highest: bool, core: Box) -> AnyArray:
    """Return the maximum or the minimum of the window around each pixel of the core."""
    if block.dtype.name not in FORMULA_TYPES or is_too_long(block):
        return windows.window_extreme(block, size, highest, core)
    if block.dtype.kind == "f":
        least = -np.inf
        most = np.inf
    else:
        least, most = extremes(block.dtype)
    neutral = words(np.array([least if highest else most], block.dtype)).tolist()
    for axis in _axes_to_pass(block, size, core):
        along = _Pass(axis, size[axis], "nearest", core[axis])
        block = along.launch("window_extreme", [block.dtype, highest], block, block.dtype, *neutral)
    return block


def window_filter(block: AnyArray, taps: Sequence[np.ndarray], border: str, core: Box) -> AnyArray:
    """Return the core filtered by some symmetric taps along each axis, in floats."""
    if is_too_long(block):
        return windows.window_filter(block, taps, border, core)
    if block.dtype.name not in FORMULA_TYPES:
        block = arrays.cast(block, cupy.float64)
    return _filter(block, taps, border, core, _real_type(block))


def rounded_filter(block: AnyArray, taps: Sequence[np.ndarray], border: str, core: Box) -> AnyArray:
    """Return the core filtered, and rounded to the block's own dtype."""
    if block.dtype.name not in FORMULA_TYPES or is_too_long(block):
        return arrays.round_to_dtype(window_filter(block, taps, border, core), block)
    return _filter(block, taps, border, core, block.dtype)


def _filter(
    block: AnyArray, taps: Sequence[np.ndarray], border: str, core: Box, dtype: np.dtype
) -> AnyArray:
    """Filter in floats. The first pass reads the block as it is, and the last writes `dtype`."""
    real = _real_type(block)
    size = [len(weights) for weights in taps]
    axes = _axes_to_pass(block, size, core) or [0]  # so that the result is a new array
    for axis in axes:
        written = dtype if axis == axes[-1] else real
        along = _Pass(axis, size[axis], border, core[axis])
        weights = upload(taps[axis], real)
        block = along.launch("window_filter", [block.dtype, written], block, written, weights)
    return block


def _real_type(block: AnyArray) -> np.dtype:
    """Return the floats in which windows of a block are worked out."""
    return np.dtype(np.float32 if block.dtype == np.float32 else np.float64)


class Unfused(Portable):
    """The portable kernels over our own sums, for what a fused kernel cannot take."""

    window_sums = staticmethod(window_sums)


def is_too_long(block: AnyArray) -> bool:
    """Test for an axis whose positions do not fit the kernels' ints."""
    return bool(max(block.shape) > _MOST_LENGTH)


def _axes_to_pass(block: AnyArray, size: Sequence[int], core: Box) -> list[int]:
    """Return the axes that have a window or a halo."""
    whole = whole_box(block.shape)
    return [axis for axis in range(block.ndim) if size[axis] > 1 or core[axis] != whole[axis]]


class _Pass(NamedTuple):
    """The windows along one axis, for the kernels of ``separable.cu``."""

    axis: int
    width: int
    border: str
    side: slice  # of the results

    def launch(
        self, kernel: str, template: list[object], block: AnyArray, dtype: np.dtype, *more: object
    ) -> AnyArray:
        """Return the result of a kernel in a dtype. Its last arguments are `more`."""
        outer = block.shape[: self.axis]
        length, *inner = block.shape[self.axis :]
        count = self.side.stop - self.side.start
        lines = math.prod(outer) * math.prod(inner)
        out = cupy.empty((*outer, count, *inner), dtype)
        shape = math.prod(outer), np.int32(length), math.prod(inner)
        window = map(np.int32, (self.side.start, count, self.width, BORDERS.index(self.border)))
        blocks = math.ceil(lines * math.ceil(count / RUN) / THREADS)
        launch(kernel, template, blocks, packed(block), *shape, *window, *more, out)
        return out


class _Plane(NamedTuple):
    """What a kernel over planes is told of its frames, their core and the window."""

    rows: int
    columns: int
    top: int
    left: int
    down: int
    across: int
    height: int
    width: int
    border: int

    @classmethod
    def of(cls, block: AnyArray, size: Sequence[int], border: str, core: Box) -> Self | None:
        """Describe a block, unless its frames are volumes or its numbers too great for ints."""
        axes = zip(block.shape[1:], size[1:], core[1:], strict=True)
        long = [axis for axis in axes if axis[0] > 1]  # an axis of one pixel changes no window
        padded = [(1, 1, slice(0, 1))] * (2 - len(long)) + long
        *earlier, (rows, height, down), (columns, width, across) = padded
        if earlier or height * width > _MOST_AREA or is_too_long(block):
            return None
        box = down.start, across.start, down.stop - down.start, across.stop - across.start
        return cls(rows, columns, *box, height, width, BORDERS.index(border))


def window_level(
    levels: AnyArray, count: int, size: Sequence[int], border: str, core: Box, splits: bool
) -> AnyArray:
    """Return each window's median level, or if it `splits`, Otsu's."""
    plane = _Plane.of(levels, size, border, core)
    if count > _BYTE or plane is None:
        return windows.window_level(levels, count, size, border, core, splits)
    out = cupy.empty(box_shape(core), np.int32)
    frames = levels.shape[0]
    blocks = math.ceil(frames * math.ceil(plane.down / _STRETCH) * plane.across / _WALKERS)
    arguments = packed(levels), frames, *map(np.int32, (count, *plane)), out
    launch("window_level", [splits], blocks, *arguments, shared=2 * _BYTE * _WALKERS)
    return out


def window_formula(
    block: AnyArray,
    mask: AnyArray | None,
    size: Sequence[int],
    border: str,
    core: Box,
    formula: Formula,
    compare: bool,
    out: np.ndarray | None = None,
) -> AnyArray:
    """Return each window's threshold by a `Formula`, or whether its pixel is above that."""
    plane = _Plane.of(block, size, border, core)
    frames = block.shape[0]
    if plane is None or plane.width > MOST_WIDTH:
        return Unfused().window_formula(block, mask, size, border, core, formula, compare)

    block = _readable(block)
    result = cupy.empty(box_shape(core), bool if compare else _real_type(block))

    # Whole numbers are screened in float32, which takes the rules in that type too.
    rules = _make_rules(formula, frames, block.dtype.kind == "f", sum(size))
    is_screened = compare and block.dtype.kind != "f"
    tables = upload(rules, np.float64), upload(rules, np.float32) if is_screened else None

    useful = useful_columns(plane.width // 2)
    bands = math.ceil(plane.down / RUN)
    strips = math.ceil(plane.across / useful)
    sizes = map(np.int32, (*plane, bands, strips, useful))
    tiles = frames * bands * strips
    arguments = packed(block), packed(mask), frames, *sizes, *tables, result
    shared = RUN * COLUMNS * _SUMS_BYTES[block.dtype.kind]
    launch("window_formula", [block.dtype, result.dtype], tiles, *arguments, shared=shared)
    return result


def useful_columns(halo: int) -> int:
    """Return how many columns of a fused kernel's tile give results, in whole runs."""
    return (COLUMNS - 2 * halo) // RUN * RUN


def _readable(block: AnyArray) -> AnyArray:
    """Return a block in a dtype that the fused kernel has an instance for."""
    if block.dtype.name in FORMULA_TYPES:
        return block
    wider = {"bool": cupy.uint8, "float16": cupy.float32}.get(block.dtype.name, cupy.float64)
    return arrays.cast(block, wider)


def _make_rules(formula: Formula, frames: int, is_float: bool, steps: int) -> np.ndarray:
    """Return each frame's ``Rule``."""
    turning = (0, 1) if formula.flip is None else (formula.flip, -1)
    noise = windows.noise_of_sums(steps, sys.float_info.epsilon)
    summing = (formula.anchor * formula.scale, formula.scale, noise) if is_float else (0, 1, 0)
    coefficients = (
        formula.constant,
        formula.mean - 1,
        formula.deviation,
        formula.product,
        formula.root,
        formula.decay,
        formula.rate,
    )
    columns = [np.broadcast_to(number, frames) for number in (*coefficients, *turning, *summing)]
    return np.stack(columns, axis=1)
