"""The kernels that work on heights, which `_records.py` describes."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np

from ..._base import arrays
from ..._base.array_types import AnyArray, Array
from ..._base.blocks import Box, ceil_div, grow_box, pad_box, relative_box, shift_box, whole_box
from ..._base.per_frame import as_operand
from .._protocol import Kernels
from .._records import BAND, GAP, TOP, EdgeRule
from .windows import take_padded, window_sums


def block_reduce(heights: Array, factors: Sequence[int], how: str, has_gaps: bool) -> Array:
    """Return the mean, the minimum or the maximum of each block of heights."""
    xp = arrays.namespace(heights)
    counts = [
        ceil_div(length, factor) for length, factor in zip(heights.shape, factors, strict=True)
    ]

    # Each axis is filled up to whole blocks, and split into the blocks and their insides.
    filled = whole_box([n * factor for n, factor in zip(counts, factors, strict=True)])
    split = tuple(n for pair in zip(counts, factors, strict=True) for n in pair)
    blocks = xp.reshape(take_padded(heights, filled), split)
    inside = tuple(range(1, len(split), 2))
    if how == "max":
        return xp.max(blocks, axis=inside)
    if how == "min":
        if not has_gaps:
            return xp.min(blocks, axis=inside)
        lowest = xp.min(xp.where(blocks == GAP, TOP, blocks), axis=inside)
        return xp.where(xp.max(blocks, axis=inside) == GAP, GAP, lowest)
    blocks = xp.astype(blocks, _exact_type(heights, math.prod(factors)))
    count: AnyArray = math.prod(factors)
    if has_gaps:
        count = xp.sum(xp.astype(blocks != GAP, blocks.dtype), axis=inside)
        blocks = xp.maximum(blocks, 0)
    return _rounded_mean(xp.sum(blocks, axis=inside), count)


def smooth(heights: Array, axes: Sequence[bool], has_gaps: bool) -> Array:
    """Return the heights under [1 2 1] / 4 along some axes."""
    xp = arrays.namespace(heights)
    whole = whole_box(heights.shape)
    weight = 4 ** sum(axes)

    def weighted_sum(values: Array) -> Array:
        values = xp.astype(values, _exact_type(heights, weight))
        for axis in np.flatnonzero(axes).tolist():
            before, after = _neighbours(values, axis, whole)
            values = before + after + 2 * values
        return values

    if not has_gaps:
        return _rounded_mean(weighted_sum(heights), weight)
    mean = _rounded_mean(weighted_sum(xp.maximum(heights, 0)), weighted_sum(heights != GAP))
    return xp.where(heights == GAP, GAP, mean)


def band_sums(
    heights: Array, axes: Sequence[bool], has_gaps: bool, core: Box, tapers: Sequence[np.ndarray]
) -> Array:
    """Return each frame's sums of d·|d|, d² and 1 over its band d, plain and tapered."""
    xp = arrays.namespace(heights)
    size = [BAND if is_long else 1 for is_long in axes]
    exact = _exact_type(heights, math.prod(size))
    valid = heights != GAP

    def sums(values: Array) -> Array:
        return xp.astype(window_sums(xp.astype(values, exact), size, "nearest", core), xp.float32)

    if has_gaps:
        mean = sums(xp.maximum(heights, 0)) / xp.maximum(sums(valid), 1.0)
    else:
        mean = sums(heights) * float(np.float32(1 / math.prod(size)))
    weight = xp.astype(valid[core], xp.float32)
    band = (xp.astype(heights[core], xp.float32) - mean) * weight
    terms = xp.stack([band * xp.abs(band), band * band, weight], axis=1)
    terms = xp.astype(terms, arrays.widest_float(heights))
    tapered = terms
    for taper in reversed(tapers):
        tapered = xp.sum(tapered * arrays.to_library(taper, terms), axis=-1)
    return xp.stack([xp.sum(terms, axis=tuple(range(2, terms.ndim))), tapered], axis=-1)


def squared_contrast(heights: Array, axes: Sequence[bool], has_gaps: bool, core: Box) -> Array:
    """Return the sum of each pixel's squared central differences."""
    xp = arrays.namespace(heights)
    own = heights[core]
    total = xp.zeros_like(own, dtype=xp.float32)
    for axis in np.flatnonzero(axes).tolist():
        before, after = _neighbours(heights, axis, core)
        if has_gaps:
            before = xp.where(before == GAP, own, before)
            after = xp.where(after == GAP, own, after)
        difference = xp.astype(after - before, xp.float32)
        total = total + difference * difference
    return xp.where(own == GAP, 0.0, total) if has_gaps else total


def edge_level(
    kernels: Kernels,
    heights: Array,
    least_contrasts: np.ndarray,
    rule: EdgeRule,
    has_gaps: bool,
    core: Box,
) -> Array:
    """Return the level of the edges around each pixel of the core, as `EdgeRule` describes."""
    xp = arrays.namespace(heights)
    box = grow_box(core, rule.reach, heights.shape)
    contrast = squared_contrast(heights, rule.axes, has_gaps, box)
    is_edge = contrast > as_operand(np.float32(least_contrasts**2), contrast)
    exact = _exact_type(heights, max(math.prod(rule.wide), math.prod(rule.near) ** 2))
    edges = xp.astype(is_edge, exact)
    edge_heights = edges * xp.astype(heights[box], exact)

    inside = relative_box(core, box)
    around = pad_box(inside, [width // 2 for width in rule.near])

    def wide(values: Array) -> Array:
        return xp.astype(kernels.window_sums(values, rule.wide, "nearest", inside), xp.float32)

    def near(values: Array) -> Array:
        once = kernels.window_sums(values, rule.near, "nearest", around)
        twice = kernels.window_sums(once, rule.near, "nearest", relative_box(inside, around))
        return xp.astype(twice, xp.float32)

    wide_prior, near_prior = rule.priors
    level = as_operand(np.float32(rule.first_guess * least_contrasts * wide_prior), contrast)
    level = (rule.wide_gain * wide(edge_heights) + level) / (wide(edges) + wide_prior)
    return (rule.near_gain * near(edge_heights) + near_prior * level) / (near(edges) + near_prior)


def _exact_type(like: Array, count: int) -> Any:
    """Return a dtype that holds the sum of so many heights, and half as many more."""
    fits = (TOP + 1) * count < 2**31
    return arrays.namespace(like).int32 if fits else arrays.widest_float(like)


def _rounded_mean(total: Array, count: Array) -> Array:
    """Return a sum over a count as heights, rounded. Where the count is 0, that is a gap."""
    xp = arrays.namespace(total)
    if isinstance(count, int):
        return xp.astype((total + count // 2) // count, xp.int16)
    mean = (total + count // 2) // xp.maximum(count, 1)
    return xp.astype(xp.where(count > 0, mean, GAP), xp.int16)


def _neighbours(values: Array, axis: int, core: Box) -> tuple[Array, Array]:
    """Return the values before and after those of the core along an axis."""
    step = [int(k == axis) for k in range(values.ndim)]
    before = shift_box(core, [-k for k in step])
    after = shift_box(core, step)
    return take_padded(values, before), take_padded(values, after)
