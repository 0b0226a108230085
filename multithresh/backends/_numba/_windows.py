"""The window kernels. Each works on one patch, on one thread."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence

import numpy as np

from ..._base import _arrays, _blocks
from ..._base._blocks import Box
from ..._base._windows import Formula, sources
from .._portable import _formula
from . import _window_loops as loops
from ._formula_loops import formula_plane


def window_sums(block: np.ndarray, size: Sequence[int], border: str, core: Box) -> np.ndarray:
    """Return the sum over the window around each pixel of the core."""
    return _combined(loops.SUM, block, size, border, core)


def window_extreme(block: np.ndarray, size: Sequence[int], highest: bool, core: Box) -> np.ndarray:
    """Return the maximum, or else the minimum, of the window around each pixel of the core."""
    return _combined(loops.HIGHEST if highest else loops.LOWEST, block, size, "nearest", core)


def window_filter(
    block: np.ndarray, taps: Sequence[np.ndarray], border: str, core: Box
) -> np.ndarray:
    """Filter each axis by its symmetric taps, which add up to 1."""

    def along(axis: int, view: np.ndarray, source: np.ndarray, start: int, out: np.ndarray) -> None:
        weights = np.asarray(taps[axis], view.dtype)
        if view.ndim == 3:
            loops.filter_rows(view, source, weights, out)
        else:
            loops.filter_lines(view, source, start, weights, np.empty(source.size, view.dtype), out)

    return _separably(block, [len(weights) for weights in taps], border, core, along)


def fuses(image: np.ndarray, mask: np.ndarray | None) -> bool:
    """Test whether the frames of a batch take the one-pass loop of `window_formula`."""
    is_small = image.dtype.kind in "biu" and image.itemsize <= 2
    return mask is None and is_small and sum(n > 1 for n in image.shape[1:]) <= 2


def window_formula(
    block: np.ndarray,
    mask: np.ndarray | None,
    size: Sequence[int],
    border: str,
    core: Box,
    formula: Formula,
    compare: bool,
) -> np.ndarray:
    """Return the formula's threshold at each pixel of the core, or whether it is exceeded."""
    block = _arrays.native(block)
    if not fuses(block[None], mask) or math.prod(size) >= 2**30:
        return _formula.window_formula(
            block, mask, size, border, core, formula, compare, window_sums
        )
    # Axes of one pixel change no mean.
    long = [axis for axis in zip(block.shape, size, core, strict=True) if axis[0] > 1]
    shape, size, sides = zip(*[(1, 1, slice(0, 1))] * (2 - len(long)), *long, strict=True)
    down, across = (
        sources(n, side.start - width // 2, side.stop + width // 2, border)
        for n, width, side in zip(shape, size, sides, strict=True)
    )
    f, out = formula, np.empty(_blocks.box_shape(sides), bool if compare else float)
    terms = f.constant, f.mean, f.deviation, f.product, f.root, f.decay, f.rate, f.flip or 0
    formula_plane(
        block.reshape(shape),
        down,
        across,
        (sides[0].start, sides[1].start),
        np.array([*terms, 1 if f.flip is None else -1], float),
        f.needs_deviation,
        np.zeros((2, shape[1]), np.int64),
        np.zeros((2, across.size + 1), np.int64),
        np.empty(out.shape[1]),
        *((None, out) if compare else (out, None)),
    )
    return out.reshape(_blocks.box_shape(core))


def _combined(
    how: int, block: np.ndarray, size: Sequence[int], border: str, core: Box
) -> np.ndarray:
    def along(axis: int, view: np.ndarray, source: np.ndarray, start: int, out: np.ndarray) -> None:
        if view.ndim == 3:
            line = np.empty(loops.STRIP, view.dtype)
            loops.combine_rows(how, view, source, size[axis], line, out)
        else:
            lines = np.empty((2, source.size), view.dtype)
            loops.combine_lines(how, view, source, start, size[axis], lines, out)

    return _separably(block, size, border, core, along)


def _separably(
    block: np.ndarray, size: Sequence[int], border: str, core: Box, along: Callable[..., None]
) -> np.ndarray:
    for axis, (width, side) in enumerate(zip(size, core, strict=True)):
        before, length, after = block.shape[:axis], block.shape[axis], block.shape[axis + 1 :]
        start = side.start - width // 2
        source = sources(length, start, side.stop + width // 2, border)
        if width == 1:
            is_inside = side.start >= 0 and side.stop <= length
            block = block[*[slice(None)] * axis, side] if is_inside else block.take(source, axis)
            continue
        block = _arrays.native(block)
        out = np.empty((*before, side.stop - side.start, *after), block.dtype)
        shape = math.prod(before), -1, *[n for n in [math.prod(after)] if n > 1]
        along(axis, block.reshape(shape), source, start, out.reshape(shape))
        block = out
    return block
