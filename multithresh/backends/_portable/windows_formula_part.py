"""A threshold from the mean and the deviation of each window, made of window sums."""

import math
from collections.abc import Sequence
from types import ModuleType

import numpy as np

from ..._base import arrays, arrays_arrays_part
from ..._base.arrays_arrays_part import Array
from ..._base.blocks import Box
from ..._base.per_frame import operand
from .._protocol import Kernels
from .._records_formula_part import Formula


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
    xp, dtype = arrays_arrays_part.namespace(block), arrays_arrays_part.host_dtype(block)
    real, sums = arrays_arrays_part.widest_float(block), kernels.window_sums
    values = pixels = arrays.cast(block, real)
    scale, shift = operand(formula.scale, pixels), operand(formula.anchor * formula.scale, pixels)
    is_conditioned = np.any(formula.scale != 1) or np.any(formula.anchor)
    if is_conditioned:
        values = pixels * scale - shift
    count: Array = float(math.prod(size))
    if mask is not None:
        values = xp.where(mask, values, 0.0)
        count = sums(xp.astype(mask, real), size, border, core)
    total = sums(values, size, border, core)
    mean = total / count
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

    threshold = _evaluated(xp, formula, level, deviation)
    if mask is not None:
        threshold = xp.where(count > 0, threshold, -math.inf if formula.flip is None else math.inf)
    if dtype.kind == "f" and dtype.itemsize <= 4:
        threshold = xp.astype(threshold, xp.float32)
    if not compare:
        return threshold
    is_extended = dtype.itemsize > np.dtype(float).itemsize
    return (block[core] if is_extended else arrays.cast(block[core], threshold.dtype)) > threshold


def noise_of_sums(steps: int, epsilon: float) -> float:
    """Return the relative error of a window's sum, whose sides add up to so many steps."""
    return 4 * math.sqrt(steps) * epsilon


def _evaluated(xp: ModuleType, formula: Formula, mean: Array, deviation: Array) -> Array:
    def own(coefficient: float) -> Array:
        return operand(coefficient, mean)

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
