"""The window kernels' host side."""

import math
import sys
from collections.abc import Callable, Sequence
from typing import NamedTuple, Self

import cupy
import numpy as np

from ..._base import arrays
from ..._base.array_types import AnyArray
from ..._base.blocks import Box, box_shape
from ..._base.levels import extremes
from .._portable import Portable, windows
from .._records import BORDERS, Formula
from .launch import FORMULA_TYPES, SUMMED, THREADS, launch, packed, upload, words

# These five must be the same as in the kernels' sources.
_RUN = 8  # results that a thread makes one after the other
_COLUMNS = 255  # of a tile of the fused kernel
_WALKERS = 64  # threads of a block that each slide a histogram
_STRETCH = 64  # rows that each of them walks down
_BYTE = 256  # levels in such a histogram
_MOST_WIDTH = 129  # of a fused window: half of a tile is then halo
_MOST_AREA = 2**15  # whose sums of 16 bits fit an int
_MOST_LENGTH = 2**29  # of an axis, so that positions and their periods fit an int
_SUMS_BYTES = {"i": 16, "u": 16, "f": 24}


def window_sums(block: AnyArray, size: Sequence[int], border: str, core: Box) -> AnyArray:
    """Return the sum of the window around each pixel of the core."""
    if block.dtype.name not in SUMMED or is_too_long(block):
        return windows.window_sums(block, size, border, core)
    return _launch_by_axes("window_sums", [], block, size, border, core, lambda _: ())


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
    return _launch_by_axes(
        "window_extreme", [highest], block, size, "nearest", core, lambda _: neutral
    )


def window_filter(block: AnyArray, taps: Sequence[np.ndarray], border: str, core: Box) -> AnyArray:
    """Return the core filtered by some symmetric taps along each axis, in floats."""
    if is_too_long(block):
        return windows.window_filter(block, taps, border, core)
    block = block if block.dtype == np.float32 else arrays.cast(block, cupy.float64)
    size = [len(weights) for weights in taps]

    def weights(axis: int) -> list[AnyArray]:
        return [upload(taps[axis], block.dtype)]

    return _launch_by_axes("window_filter", [], block, size, border, core, weights)


class Unfused(Portable):
    """The portable kernels over our own sums, for what a fused kernel cannot take."""

    window_sums = staticmethod(window_sums)


def is_too_long(block: AnyArray) -> bool:
    """Test for an axis whose positions do not fit the kernels' ints."""
    return bool(max(block.shape) > _MOST_LENGTH)


def _launch_by_axes(
    kernel: str,
    template: list[object],
    block: AnyArray,
    size: Sequence[int],
    border: str,
    core: Box,
    more: Callable[[int], Sequence[object]],
) -> AnyArray:
    """Launch a pass for each axis that has a window or a halo. `more` gives its last arguments."""
    for axis, (width, side) in enumerate(zip(size, core, strict=True)):
        outer = block.shape[:axis]
        length, *inner = block.shape[axis:]
        if width == 1 and side == slice(0, length):
            continue
        count = side.stop - side.start
        lines = math.prod(outer) * math.prod(inner)
        out = cupy.empty((*outer, count, *inner), block.dtype)
        shape = math.prod(outer), np.int32(length), math.prod(inner)
        window = map(np.int32, (side.start, count, width, BORDERS.index(border)))
        blocks = math.ceil(lines * math.ceil(count / _RUN) / THREADS)
        arguments = packed(block), *shape, *window, *more(axis), out
        launch(kernel, [block.dtype, *template], blocks, *arguments)
        block = out
    return block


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
    if plane is None or plane.width > _MOST_WIDTH:
        return Unfused().window_formula(block, mask, size, border, core, formula, compare)

    block = _readable(block)
    real = np.float32 if block.dtype == np.float32 else np.float64
    result = cupy.empty(box_shape(core), bool if compare else real)

    # Whole numbers are screened in float32, which takes the rules in that type too.
    rules = _make_rules(formula, frames, block.dtype.kind == "f", sum(size))
    is_screened = compare and block.dtype.kind != "f"
    tables = upload(rules, np.float64), upload(rules, np.float32) if is_screened else None

    # A tile loses a window's width of its columns to the halo.
    useful = (_COLUMNS - plane.width + 1) // _RUN * _RUN
    bands = math.ceil(plane.down / _RUN)
    strips = math.ceil(plane.across / useful)
    sizes = map(np.int32, (*plane, bands, strips, useful))
    tiles = frames * bands * strips
    arguments = packed(block), packed(mask), frames, *sizes, *tables, result
    shared = _RUN * _COLUMNS * _SUMS_BYTES[block.dtype.kind]
    launch("window_formula", [block.dtype, result.dtype], tiles, *arguments, shared=shared)
    return result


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
