"""Calling another package's kernels as docs/extending.md promises.

Their arguments are on the host, and a window kernel gets one block with no frame axis.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

from .._base import _arrays
from .._base._arrays import Array
from .._base._per_frame import of_frames
from ._interface import COUNTING_KERNELS, Kernels
from ._portable._heights import edge_level
from ._portable._windows import compare_filter


def adapted(own: Kernels, base: Kernels) -> Kernels:
    """Return the full set of kernels, in the form that the executors call."""
    kernels = {**base, **own}
    for name in COUNTING_KERNELS:  # a table that stayed on a device would leave thresholds there
        kernels[name] = partial(_to_host, kernels[name])
    for name in own.keys() & _OF_ONE_FRAME.keys():
        kernels[name] = partial(_frame_by_frame, own[name], _OF_ONE_FRAME[name])
    # A fused kernel of the base would pass over the backend's own.
    if "window_filter" in own and "compare_filter" not in own:
        kernels["compare_filter"] = partial(compare_filter, filtered=kernels["window_filter"])
    if "window_sums" in own and "edge_level" not in own:
        kernels["edge_level"] = partial(
            edge_level, sums=partial(_of_floats, kernels["window_sums"])
        )
    return kernels


def _of_floats(kernel: Callable[..., Array], block: Array, *rest: Any) -> Array:
    return kernel(_arrays.cast(block, _arrays.namespace(block).float32), *rest)


def _to_host(kernel: Callable[..., Array], *arguments: Any) -> Array:
    return _arrays.to_host(kernel(*arguments))


def _frame_by_frame(kernel: Callable[..., Array], pick: Callable[..., Any], *batch: Any) -> Array:
    like = batch[1][0] if callable(batch[0]) else batch[0]
    results = [kernel(*pick(frame, *batch)) for frame in range(like.shape[0])]
    return _arrays.namespace(results[0]).stack(results)


def _window(k: int, block: Array, size: Sequence[Any], how: Any, core: Any) -> Any:
    return block[k, ...], size[1:], how, core[1:]


def _filter(k: int, block: Array, *rest: Any) -> Any:
    frame, *others = _window(k, block, *rest)
    return _arrays.cast(frame, _arrays.widest_float(frame)), *others


def _formula(k: int, block: Array, mask: Array | None, *rest: Any) -> Any:
    size, border, core, formula, compare, *_ = rest
    shown = None if mask is None else mask[k, ...]
    return block[k, ...], shown, size[1:], border, core[1:], of_frames(formula, k), compare


def _elementwise(k: int, function: Any, arrays: Sequence[Array], numbers: Any, dtype: type) -> Any:
    own = [float(of_frames(number, k)) for number in numbers]
    float32 = _arrays.namespace(arrays[0]).float32
    return function, [_arrays.cast(array[k, ...], float32) for array in arrays], own, dtype


_OF_ONE_FRAME: dict[str, Callable[..., Any]] = {
    "window_sums": _window,
    "window_extreme": _window,
    "window_filter": _filter,
    "window_formula": _formula,
    "elementwise": _elementwise,
}
