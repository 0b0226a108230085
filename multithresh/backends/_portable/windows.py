"""Sums, extremes and filters over the window around each pixel, one axis after the other."""

from collections.abc import Callable, Sequence
from functools import partial
from types import ModuleType

import numpy as np

from ..._base import arrays, arrays_arrays_part
from ..._base.arrays_arrays_part import Array
from ..._base.blocks import Box
from .._protocol import Kernels
from .._records_formula_part import sources

_NARROW = 128  # below this width, a dozen additions are quicker than two running sums


def window_sums(block: Array, size: Sequence[int], border: str, core: Box) -> Array:
    return _separably(block, size, border, core, _sums)


def window_extreme(block: Array, size: Sequence[int], highest: bool, core: Box) -> Array:
    xp = arrays_arrays_part.namespace(block)
    pick = xp.maximum if highest else xp.minimum
    return _separably(block, size, "nearest", core, partial(_extremes, pick))


def window_filter(block: Array, taps: Sequence[np.ndarray], border: str, core: Box) -> Array:
    if arrays_arrays_part.host_dtype(block).kind != "f":
        block = arrays.cast(block, arrays_arrays_part.widest_float(block))
    size = [len(weights) for weights in taps]
    return _separably(block, size, border, core, partial(_filtered, taps))


def compare_filter(
    kernels: Kernels, block: Array, taps: Sequence[np.ndarray], border: str, core: Box, shift: float
) -> Array:
    with arrays_arrays_part.on_its_device(block):
        threshold = kernels.window_filter(block, taps, border, core) + shift
        return arrays.cast(block[core], threshold.dtype) > threshold


def rounded_filter(
    kernels: Kernels, block: Array, taps: Sequence[np.ndarray], border: str, core: Box
) -> Array:
    with arrays_arrays_part.on_its_device(block):
        return arrays.rounded(kernels.window_filter(block, taps, border, core), block)


def padded(block: Array, box: Box, border: str = "nearest") -> Array:
    """Return a box of a block, which may reach past its ends."""
    for axis, side in enumerate(box):
        block = _stretch(block, axis, side.start, side.stop, border)
    return block


def _separably(
    block: Array, size: Sequence[int], border: str, core: Box, along: Callable[..., Array]
) -> Array:
    xp = arrays_arrays_part.namespace(block)
    for axis, (width, side) in enumerate(zip(size, core, strict=True)):
        block = _stretch(block, axis, side.start - width // 2, side.stop + width // 2, border)
        if width > 1:
            block = along(xp, block, axis, width)
    return block


def _stretch(block: Array, axis: int, start: int, stop: int, border: str) -> Array:
    if start >= 0 and stop <= block.shape[axis]:
        return _part(block, axis, start, stop - start)
    index = arrays.to_library(sources(block.shape[axis], start, stop, border), block)
    return arrays_arrays_part.namespace(block).take(block, index, axis=axis)


def _part(array: Array, axis: int, start: int, length: int) -> Array:
    return array[*[slice(None)] * axis, start : start + length, ...]


def _sums(xp: ModuleType, block: Array, axis: int, width: int) -> Array:
    """Cut the axis into stretches of one window: each is the end of one and a start of the next.

    Nothing is subtracted, so an error of rounding is relative to the window's own pixels.
    """
    if width < _NARROW:
        return _narrow_sums(block, axis, width)
    before, length, after = block.shape[:axis], block.shape[axis], block.shape[axis + 1 :]
    count, device = length // width + 1, arrays_arrays_part.device_of(block)
    filler = xp.zeros((*before, count * width - length, *after), dtype=block.dtype, device=device)
    cut = xp.reshape(xp.concat([block, filler], axis=axis), (*before, count, width, *after))
    inner, flat = axis + 1, (*before, count * width, *after)
    ends = xp.flip(xp.cumulative_sum(xp.flip(cut, axis=inner), axis=inner), axis=inner)
    starts = _part(xp.cumulative_sum(cut, axis=inner, include_initial=True), inner, 0, width)
    ends, starts, outputs = xp.reshape(ends, flat), xp.reshape(starts, flat), length - width + 1
    return _part(ends, axis, 0, outputs) + _part(starts, axis, width, outputs)


def _narrow_sums(block: Array, axis: int, width: int) -> Array:
    """Double the reach at each pass, and take the sums that the width's binary digits name."""
    outputs = block.shape[axis] - width + 1
    total, reach, done = _part(block, axis, 0, outputs), 1, 1
    while 2 * reach <= width:
        length = block.shape[axis] - reach
        block = _part(block, axis, 0, length) + _part(block, axis, reach, length)
        reach *= 2
        if width & reach:
            total, done = total + _part(block, axis, done, outputs), done + reach
    return total


def _extremes(
    pick: Callable[[Array, Array], Array], xp: ModuleType, block: Array, axis: int, width: int
) -> Array:
    """Double the reach at each pass, since the standard has no running maximum."""
    reach = 1
    while reach < width:
        step = min(reach, width - reach)
        length = block.shape[axis] - step
        block = pick(_part(block, axis, 0, length), _part(block, axis, step, length))
        reach += step
    return block


def _filtered(
    taps: Sequence[np.ndarray], xp: ModuleType, block: Array, axis: int, width: int
) -> Array:
    """Weigh the differences from the centre, so that what is flat stays exactly so."""
    radius, length = width // 2, block.shape[axis] - width + 1
    centre = _part(block, axis, radius, length)
    change: Array = 0.0
    for k in range(radius):
        low, high = _part(block, axis, k, length), _part(block, axis, width - 1 - k, length)
        change = change + float(taps[axis][k]) * ((low - centre) + (high - centre))
    return centre + change
