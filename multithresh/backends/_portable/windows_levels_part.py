"""The level that the histogram of each window gives: its median, or its best split."""

import math
from collections.abc import Sequence

import numpy as np

from ..._base import arrays, arrays_arrays_part, blocks
from ..._base.arrays_arrays_part import Array
from ..._base.blocks import Box
from .windows import padded, window_sums

_GATHERED = 2**20  # pixels of windows that are sorted at a time


def window_level(
    levels: Array, count: int, size: Sequence[int], border: str, core: Box, splits: bool
) -> Array:
    outer = blocks.beyond(core, [width // 2 for width in size])
    find = _best_splits if splits else _medians
    return find(padded(levels, outer, border), count, size, blocks.within(core, outer))


def _medians(levels: Array, count: int, size: Sequence[int], core: Box) -> Array:
    """Sort each window, which puts what is left out last."""
    xp, shape = arrays_arrays_part.namespace(levels), blocks.box_shape(core)
    flat, places = xp.reshape(levels, (-1,)), np.arange(math.prod(levels.shape))
    corners, window = (places.reshape(levels.shape)[blocks.whole_box(s)] for s in (shape, size))
    corners, window = (arrays.to_library(at.ravel(), levels) for at in (corners, window))
    medians = []
    for (some,) in blocks.cut((math.prod(shape),), max(_GATHERED // math.prod(size), 1)):
        index = corners[some][:, None] + window[None, :]
        gathered = xp.reshape(xp.take(flat, xp.reshape(index, (-1,))), index.shape)
        counted = xp.count_nonzero(gathered < count, axis=1, keepdims=True)
        middle = xp.maximum(counted - 1, 0) // 2
        medians.append(xp.take_along_axis(xp.sort(gathered, stable=False), middle, axis=1))
    return xp.reshape(xp.concat(medians), shape)


def _best_splits(levels: Array, count: int, size: Sequence[int], core: Box) -> Array:
    """Try each level in all the windows at once. One value splits nothing, and is its own level."""
    xp, real = arrays_arrays_part.namespace(levels), arrays_arrays_part.widest_float(levels)

    def sums(terms: Array, dtype: object = xp.int32) -> Array:
        return xp.astype(window_sums(xp.astype(terms, dtype), size, "nearest", core), real)

    total, whole = sums(levels < count), sums(xp.where(levels < count, levels, 0), real)
    below, mass, most = xp.zeros_like(total), xp.zeros_like(total), xp.full_like(total, -1.0)
    best = xp.full_like(levels[core], count)
    occupied = np.sort(arrays.to_host(xp.unique_values(levels)))
    for level in occupied[occupied < count].tolist():
        here = sums(levels == level)
        below, mass = below + here, mass + level * here
        gap = whole * below - mass * total
        score = gap * gap / xp.maximum(below * (total - below), 1.0)
        is_better = (here > 0) & (score > most)
        best, most = xp.where(is_better, level, best), xp.where(is_better, score, most)
    return best
