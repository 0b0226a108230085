"""The kernels that filter by symmetric taps. Each works on one patch, on one thread."""

from collections.abc import Sequence
from functools import partial

import numpy as np

from ..._base import arrays
from ..._base.blocks import Box
from . import jit_scratch_part
from .filters import TAPS_AT_ONCE, decide_planes, filter_planes
from .planes import for_core, narrowed, separably
from .windows import Walk

_HEADROOM = 8  # floats that are nearer than this factor to overflow are scaled down by it
_WHOLE = np.empty(0, np.int32)
_ROUNDING = 2.0**-24  # of float32


def window_filter(
    block: np.ndarray, taps: Sequence[np.ndarray], border: str, core: Box
) -> np.ndarray:
    block, size = arrays.native(block), [len(weights) for weights in taps]
    if block.dtype.kind != "f" and block.itemsize > 2:
        block = block.astype(np.float64)
    if block.dtype.kind == "f" and np.finfo(block.dtype).max / _HEADROOM < _largest(block) < np.inf:
        return window_filter(block / _HEADROOM, taps, border, core) * _HEADROOM
    return separably(block, size, border, core, partial(_filtered, taps))


def compare_filter(
    block: np.ndarray, taps: Sequence[np.ndarray], border: str, core: Box, shift: float
) -> np.ndarray:
    block = arrays.native(block)
    if block.itemsize > 2 or _is_across_planes(block, taps):
        return block[core] > window_filter(block, taps, border, core) + shift
    return _by_planes(block, taps, border, core, float(shift))


def rounded_filter(
    block: np.ndarray, taps: Sequence[np.ndarray], border: str, core: Box
) -> np.ndarray:
    block = arrays.native(block)
    if block.itemsize > 1 or _is_across_planes(block, taps):  # float32 would seldom be sure
        return arrays.rounded(window_filter(block, taps, border, core), block)
    return _by_planes(block, taps, border, core, None)


def _earlier_axes(block: np.ndarray, taps: Sequence[np.ndarray]) -> list[int]:
    """Return the axes along which the planes are stacked."""
    return [k for k, length in enumerate(block.shape) if max(length, len(taps[k])) > 1][:-2]


def _is_across_planes(block: np.ndarray, taps: Sequence[np.ndarray]) -> bool:
    return any(len(taps[axis]) > 1 for axis in _earlier_axes(block, taps))


def _by_planes(
    block: np.ndarray, taps: Sequence[np.ndarray], border: str, core: Box, shift: float | None
) -> np.ndarray:
    earlier, size = _earlier_axes(block, taps), [len(weights) for weights in taps]
    # Each addition rounds a sum that is no larger than the largest pixel, once for each pair of
    # taps. The weights, the differences and the last steps add fewer than 32 such roundings.
    roundings = sum(width // 2 for width in size) + 32
    margin = roundings * _ROUNDING * (_largest(block) + abs(shift or 0))
    own = tuple(side if axis in earlier else slice(None) for axis, side in enumerate(core))
    core = tuple(slice(0, s.stop - s.start) if k in earlier else s for k, s in enumerate(core))
    return separably(block[own], size, border, core, partial(_decided, taps, shift, margin))


def _largest(block: np.ndarray) -> float:
    return max(float(block.max()), -float(block.min()))


def _filtered(
    taps: Sequence[np.ndarray], planes: np.ndarray, walk: Walk, axes: tuple[int, int]
) -> np.ndarray:
    dtype = np.float32 if planes.dtype == np.float32 else np.float64
    like = np.empty(0, dtype) if planes.dtype.kind == "f" else _WHOLE
    walk, out = narrowed(walk, planes.itemsize), for_core(planes, walk, dtype)
    filter_planes(planes, _outward(taps, axes).astype(dtype), like, walk, _lines(walk, dtype), out)
    return out


def _decided(
    taps: Sequence[np.ndarray],
    shift: float | None,
    margin: float,
    planes: np.ndarray,
    walk: Walk,
    axes: tuple[int, int],
) -> np.ndarray:
    walk = narrowed(walk, planes.itemsize)
    out = for_core(planes, walk, None if shift is None else bool)
    weights = _outward(taps, axes)
    both = weights.astype(np.float32), weights
    scratch = (
        _lines(walk, np.float32),
        _lines(walk, np.float64),
        jit_scratch_part.rows(2, walk.step, bool),
    )
    decide_planes(planes, both, _WHOLE, walk, shift, margin, scratch, out)
    return out


def _outward(taps: Sequence[np.ndarray], axes: tuple[int, int]) -> np.ndarray:
    """Return the taps as the loops take them."""
    halves = [np.ones(1) if axis < 0 else taps[axis][len(taps[axis]) // 2 :] for axis in axes]
    zeros = np.zeros(TAPS_AT_ONCE - 1)
    return np.concatenate([halves[0], zeros, halves[1], zeros])


def _lines(walk: Walk, dtype: type) -> np.ndarray:
    return jit_scratch_part.rows(3, walk.step + walk.width + TAPS_AT_ONCE, dtype)
