"""The window kernels. Each works on one patch, on one thread."""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ..._base import _arrays, _blocks
from ..._base._blocks import Box
from ..._base._per_frame import of_frames
from ..._base._windows import Formula, sources
from .._portable import _formula
from . import _window_loops as loops
from ._formula_loops import PACKED_WINDOW, formula_planes

_NO_TAPS = np.ones(1)
_BAND = 2**18  # pixels for the portable formula, whose many arrays of floats must stay in the cache


class _Axis(NamedTuple):
    """One axis of a block, with its window."""

    length: int
    width: int
    core: slice
    taps: np.ndarray = _NO_TAPS

    @classmethod
    def untouched(cls, length: int = 1) -> _Axis:
        return cls(length, 1, slice(0, length))

    @property
    def is_untouched(self) -> bool:
        return self.width == 1 and self.core == slice(0, self.length)

    def sources(self, border: str) -> np.ndarray:
        """Return the pixels that the core's windows cover."""
        radius = self.width // 2
        return sources(self.length, self.core.start - radius, self.core.stop + radius, border)


def window_sums(block: np.ndarray, size: Sequence[int], border: str, core: Box) -> np.ndarray:
    """Return the sum over the window around each pixel of the core."""
    return _separably(loops.SUM, block, [_NO_TAPS] * len(size), size, border, core)


def window_extreme(block: np.ndarray, size: Sequence[int], highest: bool, core: Box) -> np.ndarray:
    """Return the maximum, or else the minimum, of the window around each pixel of the core."""
    how = loops.HIGHEST if highest else loops.LOWEST
    return _separably(how, block, [_NO_TAPS] * len(size), size, "nearest", core)


def window_filter(
    block: np.ndarray, taps: Sequence[np.ndarray], border: str, core: Box
) -> np.ndarray:
    """Filter each axis by its symmetric taps, which add up to 1."""
    return _separably(loops.FILTER, block, taps, [len(weights) for weights in taps], border, core)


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
    axes = list(map(_Axis, block.shape, size, core))
    frames = axes.pop(0).length if axes[0].is_untouched else 1
    long = [axis for axis in axes if axis.length > 1]  # an axis of one pixel changes no mean
    is_small = block.dtype.kind != "f" and block.itemsize <= 2 and math.prod(size) < 2**30
    if mask is not None or not is_small or len(long) > 2:
        return _in_bands(block, mask, size, border, core, formula, compare)

    down, across = [_Axis.untouched()] * (2 - len(long)) + long
    shape = frames, *_blocks.box_shape((down.core, across.core))
    out = np.empty(shape, bool if compare else float)
    f, columns = formula, across.sources(border)
    flip, sign = (0, 1) if f.flip is None else (f.flip, -1)
    terms = np.empty((frames, 6))
    for k, term in enumerate((f.constant, f.mean - 1, f.deviation, f.product, flip, sign)):
        terms[:, k] = term
    is_packed = f.needs_deviation and block.dtype == np.uint8 and math.prod(size) <= PACKED_WINDOW
    planes = block.reshape(frames, down.length, across.length)
    covered = down.sources(border), columns, (down.core.start, across.core.start)
    roots, decays, rates = (np.full(frames, term, float) for term in (f.root, f.decay, f.rate))
    # What is None is left out of the loop when it is compiled.
    rare = roots if roots.any() else None, (decays, rates) if decays.any() else None
    sums, running = np.empty(across.length, np.int64), np.zeros((2, columns.size + 1), np.int64)
    squares = np.empty_like(sums) if f.needs_deviation and not is_packed else None
    scratch = is_packed or None, sums, squares, running
    formula_planes(planes, *covered, terms, *rare, *scratch, out, compare or None)
    return out.reshape(_blocks.box_shape(core))


def _in_bands(
    block: np.ndarray,
    mask: np.ndarray | None,
    size: Sequence[int],
    border: str,
    core: Box,
    formula: Formula,
    compare: bool,
) -> np.ndarray:
    """Run the portable formula on the compiled sums, in parts that are several windows thick."""
    shape, radii, out = _blocks.box_shape(core), [width // 2 for width in size], None
    for band in _blocks.cut(shape, _BAND, 4 * max(size)):
        box = _blocks.moved(band, [side.start for side in core])
        outer = _blocks.grown(box, radii, block.shape)
        own = None if mask is None else mask[outer], size, border, _blocks.within(box, outer)
        terms = of_frames(formula, outer[0])
        found = _formula.window_formula(block[outer], *own, terms, compare, window_sums)
        out = np.empty(shape, found.dtype) if out is None else out
        out[band] = found
    return np.asarray(out)


def _separably(
    how: int,
    block: np.ndarray,
    taps: Sequence[np.ndarray],
    size: Sequence[int],
    border: str,
    core: Box,
) -> np.ndarray:
    """Take the last two long axes together, and each earlier one as the rows of a plane."""
    block, shape = _arrays.native(block), _blocks.box_shape(core)
    block = block if block.flags.writeable else block.copy()  # or the loop is compiled twice
    axes = list(map(_Axis, block.shape, size, core, taps))
    axes = [axis for axis in axes if axis.length > 1 or not axis.is_untouched]
    axes = [_Axis.untouched()] * (2 - len(axes)) + axes
    for k, down in enumerate(axes[:-1]):
        is_last, rest = k == len(axes) - 2, math.prod(axis.length for axis in axes[k + 1 :])
        if is_last or not down.is_untouched:
            across = axes[-1] if is_last else _Axis.untouched(rest)
            block = _over_planes(how, block.reshape(-1, down.length, rest), down, across, border)
    return block.reshape(shape)


def _over_planes(
    how: int, planes: np.ndarray, down: _Axis, across: _Axis, border: str
) -> np.ndarray:
    dtype, columns = planes.dtype, across.sources(border)
    out = np.empty((len(planes), *_blocks.box_shape((down.core, across.core))), dtype)
    # Each strip reads a window more than it writes, so it must be several windows wide.
    strip = max(loops.STRIP, 4 * across.width)
    read, start = strip + across.width, across.core.start - across.width // 2
    stripe = np.empty((min(down.width, out.shape[1]) + 1, min(across.length, read)), dtype)
    lines = np.empty((2, min(len(columns), read)), dtype)
    steps = down.sources(border), down.taps.astype(dtype), columns, across.taps.astype(dtype)
    loops.over_planes(how, planes, *steps, start, strip, stripe, lines, out)
    return out
