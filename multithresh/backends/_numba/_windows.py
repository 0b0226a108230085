"""The window kernels. Each works on one patch, on one thread."""

from __future__ import annotations

import math
from collections.abc import Sequence

import numpy as np

from ..._base import _arrays, _blocks
from ..._base._blocks import Box
from ..._base._windows import Formula, sources
from .._portable import _formula
from . import _window_loops as loops
from ._formula_loops import PACKED_WINDOW, formula_plane

_NO_TAPS = np.ones(1)
_FLAT = 1, 1, slice(0, 1), _NO_TAPS  # an axis's length, window, core and taps, if it is not there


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
    terms = f.constant, f.mean - 1, f.deviation, f.product, f.flip or 0, 1 if f.flip is None else -1
    is_packed = f.needs_deviation and block.dtype == np.uint8 and math.prod(size) <= PACKED_WINDOW
    formula_plane(
        block.reshape(shape),
        down,
        across,
        (sides[0].start, sides[1].start),
        tuple(map(float, terms)),
        float(f.root) or None,
        (float(f.decay), float(f.rate)) if f.decay else None,
        is_packed or None,
        np.zeros(shape[1], np.int64),
        np.zeros(shape[1], np.int64) if f.needs_deviation and not is_packed else None,
        np.zeros((2, across.size + 1), np.int64),
        out,
        compare or None,
    )
    return out.reshape(_blocks.box_shape(core))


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
    axes = [
        axis for axis in zip(block.shape, size, core, taps, strict=True) if axis[:3] != _FLAT[:3]
    ]
    axes = [_FLAT] * (2 - len(axes)) + axes
    lengths = [axis[0] for axis in axes]
    for k, down in enumerate(axes[:-1]):
        rest = math.prod(lengths[k + 1 :])
        across = axes[-1] if k == len(axes) - 2 else (rest, 1, slice(0, rest), _NO_TAPS)
        steps = [
            (
                sources(n, s.start - w // 2, s.stop + w // 2, border),
                np.asarray(weights, block.dtype),
            )
            for n, w, s, weights in (down, across)
        ]
        planes = block.reshape(-1, down[0], rest)
        block = np.empty((len(planes), *_blocks.box_shape((down[2], across[2]))), block.dtype)
        start = across[2].start - across[1] // 2
        # Each strip reads a window more than it writes, so it must be several windows wide.
        strip = max(loops.STRIP, 4 * across[1])
        stripe = np.empty(
            (min(down[1], block.shape[1]) + 1, min(rest, strip + across[1])), block.dtype
        )
        lines = np.empty((2, min(len(steps[1][0]), strip + across[1])), block.dtype)
        loops.over_planes(how, planes, *steps[0], *steps[1], start, strip, stripe, lines, block)
    return block.reshape(shape)
