"""The kernels over the window around each pixel, which take one axis after the other."""

import math
from collections.abc import Callable, Sequence
from functools import partial
from types import ModuleType

import numpy as np

from ..._base import arrays, blocks
from ..._base.array_types import AnyArray, Array
from ..._base.blocks import Box
from ..._base.per_frame import as_operand
from .._protocol import Kernels
from .._records import Formula, border_sources

_NARROW = 128  # below this width, a dozen additions are quicker than two running sums


def window_sums(block: Array, size: Sequence[int], border: str, core: Box) -> Array:
    """Return the sum of the window around each pixel of the core."""
    return _apply_separably(block, size, border, core, _sum_axis)


def window_extreme(block: Array, size: Sequence[int], highest: bool, core: Box) -> Array:
    """Return the maximum or the minimum of the window around each pixel of the core."""
    xp = arrays.namespace(block)
    pick = xp.maximum if highest else xp.minimum
    return _apply_separably(block, size, "nearest", core, partial(_extreme_axis, pick))


def window_filter(block: Array, taps: Sequence[np.ndarray], border: str, core: Box) -> Array:
    """Return the core filtered by some symmetric taps along each axis, in floats."""
    if arrays.host_dtype(block).kind != "f":
        block = arrays.cast(block, arrays.widest_float(block))
    size = [len(weights) for weights in taps]
    return _apply_separably(block, size, border, core, partial(_filter_axis, taps))


def compare_filter(
    kernels: Kernels, block: Array, taps: Sequence[np.ndarray], border: str, core: Box, shift: float
) -> Array:
    """Return which pixels of the core are above their filtered value plus a shift."""
    with arrays.on_its_device(block):
        threshold = kernels.window_filter(block, taps, border, core) + shift
        return arrays.cast(block[core], threshold.dtype) > threshold


def rounded_filter(
    kernels: Kernels, block: Array, taps: Sequence[np.ndarray], border: str, core: Box
) -> Array:
    """Return the core filtered, and rounded to the block's own dtype."""
    with arrays.on_its_device(block):
        return arrays.round_to_dtype(kernels.window_filter(block, taps, border, core), block)


def take_padded(block: Array, box: Box, border: str = "nearest") -> Array:
    """Return a box of a block, which may reach past its ends."""
    for axis, side in enumerate(box):
        block = _stretch(block, axis, side.start, side.stop, border)
    return block


def _apply_separably(
    block: Array, size: Sequence[int], border: str, core: Box, along: Callable[..., Array]
) -> Array:
    """Continue each axis past the border, and apply a function of windows along it."""
    xp = arrays.namespace(block)
    for axis, (width, side) in enumerate(zip(size, core, strict=True)):
        block = _stretch(block, axis, side.start - width // 2, side.stop + width // 2, border)
        if width > 1:
            block = along(xp, block, axis, width)
    return block


def _stretch(block: Array, axis: int, start: int, stop: int, border: str) -> Array:
    """Return a stretch of one axis, which may reach past its ends."""
    if start >= 0 and stop <= block.shape[axis]:
        return _part(block, axis, start, stop - start)
    index = arrays.to_library(border_sources(block.shape[axis], start, stop, border), block)
    return arrays.namespace(block).take(block, index, axis=axis)


def _part(array: Array, axis: int, start: int, length: int) -> Array:
    """Return so many slices along an axis."""
    return array[*[slice(None)] * axis, start : start + length, ...]


def _sum_axis(xp: ModuleType, block: Array, axis: int, width: int) -> Array:
    """Cut the axis into stretches of one window: each is the end of one and a start of the next.

    Nothing is subtracted, so an error of rounding is relative to the window's own pixels.
    """
    if width < _NARROW:
        return _narrow_sums(block, axis, width)
    before = block.shape[:axis]
    length = block.shape[axis]
    after = block.shape[axis + 1 :]
    count = length // width + 1
    device = arrays.device_of(block)
    filler = xp.zeros((*before, count * width - length, *after), dtype=block.dtype, device=device)
    cut = xp.reshape(xp.concat([block, filler], axis=axis), (*before, count, width, *after))
    inner = axis + 1
    flat = (*before, count * width, *after)
    ends = xp.flip(xp.cumulative_sum(xp.flip(cut, axis=inner), axis=inner), axis=inner)
    starts = _part(xp.cumulative_sum(cut, axis=inner, include_initial=True), inner, 0, width)
    ends = xp.reshape(ends, flat)
    starts = xp.reshape(starts, flat)
    outputs = length - width + 1
    return _part(ends, axis, 0, outputs) + _part(starts, axis, width, outputs)


def _narrow_sums(block: Array, axis: int, width: int) -> Array:
    """Double the reach at each pass, and take the sums that the width's binary digits name."""
    outputs = block.shape[axis] - width + 1
    total = _part(block, axis, 0, outputs)
    reach = 1
    done = 1
    while 2 * reach <= width:
        length = block.shape[axis] - reach
        block = _part(block, axis, 0, length) + _part(block, axis, reach, length)
        reach *= 2
        if width & reach:
            total = total + _part(block, axis, done, outputs)
            done += reach
    return total


def _extreme_axis(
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


def _filter_axis(
    taps: Sequence[np.ndarray], xp: ModuleType, block: Array, axis: int, width: int
) -> Array:
    """Weigh the differences from the centre, so that what is flat stays exactly so."""
    radius = width // 2
    length = block.shape[axis] - width + 1
    centre = _part(block, axis, radius, length)
    change: AnyArray = 0.0
    for k in range(radius):
        low = _part(block, axis, k, length)
        high = _part(block, axis, width - 1 - k, length)
        change = change + float(taps[axis][k]) * ((low - centre) + (high - centre))
    return centre + change


# A threshold from the mean and the deviation of each window, made of window sums.


def window_formula(
    kernels: Kernels,
    block: Array,
    mask: Array | None,
    size: Sequence[int],
    border: str,
    core: Box,
    formula: Formula,
    compare: bool,
    out: np.ndarray | None = None,
) -> Array:
    """Return each window's threshold by a `Formula`, or whether its pixel is above that."""
    xp = arrays.namespace(block)
    dtype = arrays.host_dtype(block)
    real = arrays.widest_float(block)
    sums = kernels.window_sums
    pixels = arrays.cast(block, real)

    # Floats are summed about an anchor and on a scale, so that sums neither cancel nor overflow.
    values = pixels
    scale = as_operand(formula.scale, pixels)
    shift = as_operand(formula.anchor * formula.scale, pixels)
    is_conditioned = np.any(formula.scale != 1) or np.any(formula.anchor)
    if is_conditioned:
        values = pixels * scale - shift

    count: AnyArray = float(math.prod(size))
    if mask is not None:
        values = xp.where(mask, values, 0.0)
        count = sums(xp.astype(mask, real), size, border, core)
    total = sums(values, size, border, core)
    mean = total / count

    # A variance that is within the rounding of the sums is 0.
    is_exact = dtype.kind != "f" and dtype.itemsize <= 2 and real == xp.float64
    noise = noise_of_sums(sum(size), float(xp.finfo(real).eps))

    deviation = None
    if formula.needs_deviation:
        squares = sums(values * values, size, border, core) * count
        spread = squares - total * total
        spread = xp.where(spread > (0.0 if is_exact else 4 * noise * squares), spread, 0.0)
        deviation = xp.sqrt(spread) / (count * scale)

    level = (mean + shift) / scale if is_conditioned else mean
    if not is_exact:  # the mean of a flat window is its value, however the sums round
        is_flat = xp.abs(mean - values[core]) <= noise * xp.abs(mean)
        level = xp.where(is_flat if mask is None else is_flat & mask[core], pixels[core], level)

    threshold = _evaluate(xp, formula, level, deviation)
    if mask is not None:
        threshold = xp.where(count > 0, threshold, -math.inf if formula.flip is None else math.inf)
    if dtype.kind == "f" and dtype.itemsize <= 4:
        threshold = xp.astype(threshold, xp.float32)
    if not compare:
        return threshold
    is_extended = dtype.itemsize > np.dtype(float).itemsize
    compared = block[core] if is_extended else arrays.cast(block[core], threshold.dtype)
    return compared > threshold


def noise_of_sums(steps: int, epsilon: float) -> float:
    """Return the relative error of a window's sum, whose sides add up to so many steps."""
    return 4 * math.sqrt(steps) * epsilon


def _evaluate(xp: ModuleType, formula: Formula, mean: Array, deviation: AnyArray) -> Array:
    """Return a formula's value, given each window's mean and deviation."""

    def own(coefficient: float) -> Array:
        return as_operand(coefficient, mean)

    # The terms are added to the mean itself, which a flip would round.
    m = mean if formula.flip is None else own(formula.flip) - mean
    factor = own(formula.mean - 1)
    if np.any(formula.product):
        factor = factor + own(formula.product) * deviation
    if np.any(formula.decay):
        factor = factor + own(formula.decay) * xp.exp(own(formula.rate) * m)
    rest = own(formula.constant) + m * factor
    if np.any(formula.deviation):
        rest = rest + own(formula.deviation) * deviation
    if np.any(formula.root):
        rest = rest + own(formula.root) * xp.hypot(m, deviation)
    return mean + rest if formula.flip is None else mean - rest


# The level that the histogram of each window gives: its median, or its best split.


_GATHERED = 2**20  # pixels of windows that are sorted at a time


def window_level(
    levels: Array, count: int, size: Sequence[int], border: str, core: Box, splits: bool
) -> Array:
    """Return each window's median level, or if it `splits`, Otsu's."""
    outer = blocks.pad_box(core, [width // 2 for width in size])
    find = _best_splits if splits else _medians
    return find(take_padded(levels, outer, border), count, size, blocks.relative_box(core, outer))


def _medians(levels: Array, count: int, size: Sequence[int], core: Box) -> Array:
    """Sort each window, which puts what is left out last."""
    xp = arrays.namespace(levels)
    shape = blocks.box_shape(core)
    flat = xp.reshape(levels, (-1,))
    places = np.arange(math.prod(levels.shape))
    places = places.reshape(levels.shape)

    # A window's pixels lie at the same flat distances from each corner.
    corners = arrays.to_library(places[blocks.whole_box(shape)].ravel(), levels)
    window = arrays.to_library(places[blocks.whole_box(size)].ravel(), levels)
    medians = []
    for (some,) in blocks.cut((math.prod(shape),), max(_GATHERED // math.prod(size), 1)):
        index = corners[some][:, None] + window[None, :]
        gathered = xp.reshape(xp.take(flat, xp.reshape(index, (-1,))), index.shape)
        pixels = xp.count_nonzero(gathered < count, axis=1, keepdims=True)
        middle = xp.maximum(pixels - 1, 0) // 2
        medians.append(xp.take_along_axis(xp.sort(gathered, stable=False), middle, axis=1))
    return xp.reshape(xp.concat(medians), shape)


def _best_splits(levels: Array, count: int, size: Sequence[int], core: Box) -> Array:
    """Try each level in all the windows at once. One value splits nothing, and is its own level."""
    xp = arrays.namespace(levels)
    real = arrays.widest_float(levels)

    def sums(terms: Array, dtype: object = xp.int32) -> Array:
        return xp.astype(window_sums(xp.astype(terms, dtype), size, "nearest", core), real)

    total = sums(levels < count)
    whole = sums(xp.where(levels < count, levels, 0), real)
    below = xp.zeros_like(total)
    mass = xp.zeros_like(total)
    most = xp.full_like(total, -1.0)
    best = xp.full_like(levels[core], count)
    occupied = np.sort(arrays.to_host(xp.unique_values(levels)))
    for level in occupied[occupied < count].tolist():
        here = sums(levels == level)
        below = below + here
        mass = mass + level * here
        gap = whole * below - mass * total
        score = gap * gap / xp.maximum(below * (total - below), 1.0)
        is_better = (here > 0) & (score > most)
        best = xp.where(is_better, level, best)
        most = xp.where(is_better, score, most)
    return best
