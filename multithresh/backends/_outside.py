"""The kernels as docs/extending.md gives them to other packages, and takes them from those.

There a kernel goes by its name, a window kernel gets one block with no frame axis, and the function
of `elementwise` takes its arrays and its numbers as two lists. Nothing else knows of that.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Mapping, Sequence
from functools import partial
from types import SimpleNamespace
from typing import NamedTuple, TypeAlias, cast

import numpy as np

from .._base.array_types import AnyArray
from .._base.arrays import cast as cast_array
from .._base.arrays import has_dtype, host_dtype, namespace, on_its_device, to_host, widest_float
from .._base.blocks import Box
from .._base.per_frame import Math, PixelFormula, select_frames
from ._portable import pixels, windows
from ._portable.heights import edge_level as portable_edge_level
from ._protocol import KERNELS, Kernels
from ._records import EdgeRule, Formula

Kernel: TypeAlias = Callable[..., AnyArray]
ByName: TypeAlias = Mapping[str, Kernel]

_COUNTING = "value_range", "histogram", "pair_counts", "moments"
# Any other kernel is private, and may change.
DOCUMENTED = (
    *_COUNTING,
    "compare",
    "lookup",
    "interpolate",
    "compare_surface",
    "elementwise",
    "window_sums",
    "window_extreme",
    "window_filter",
    "compare_filter",
    "window_formula",
    "block_reduce",
    "smooth",
    "band_sums",
    "squared_contrast",
    "edge_level",
)


class _ListedFormula(NamedTuple):
    """One of our formulas, as another package's `elementwise` is handed it."""

    formula: PixelFormula

    def __call__(
        self, xp: Math, arrays: Sequence[AnyArray], numbers: Sequence[AnyArray]
    ) -> AnyArray:
        return self.formula(xp, *arrays, *numbers)


def overlay_kernels(base: Kernels, given: ByName) -> Kernels:
    """Return a backend's kernels with others in the place of some."""
    own = {name: getattr(base, name) for name in KERNELS}
    return cast(Kernels, SimpleNamespace(**{**own, **given}))


def adapt_kernels(base: Kernels, given: ByName) -> Kernels:
    """Put another package's kernels over a backend's, and call them as the manual promises."""
    own = dict(given)
    for name in _COUNTING:  # a table that stayed on a device would leave thresholds there
        own[name] = partial(_to_host, given.get(name, getattr(base, name)))
    for name in given.keys() & _OF_ONE_FRAME.keys():
        own[name] = partial(_frame_by_frame, given[name], _OF_ONE_FRAME[name])
    # A fused kernel of the base would pass over the backend's own.
    if "window_filter" in given and "compare_filter" not in given:
        own["compare_filter"] = partial(windows.compare_filter, overlay_kernels(base, own))
    if "window_sums" in given and "edge_level" not in given:
        sums = partial(_of_floats, own["window_sums"])
        own["edge_level"] = partial(
            portable_edge_level, overlay_kernels(base, {"window_sums": sums})
        )
    return overlay_kernels(base, own)


def offer_kernels(kernels: Kernels) -> ByName:
    """Return our kernels as other packages call them."""

    def window_formula(
        block: AnyArray,
        mask: AnyArray | None,
        size: Sequence[int],
        border: str,
        core: Box,
        formula: Formula,
        compare: bool,
        out: np.ndarray | None = None,
    ) -> AnyArray:
        if size[0] == 1 and core[0] == slice(0, block.shape[0]) and block.ndim > 1:  # a batch
            return kernels.window_formula(block, mask, size, border, core, formula, compare, out)
        block = block[None, ...]
        mask = None if mask is None else mask[None, ...]
        size = (1, *size)
        core = (slice(0, 1), *core)
        return kernels.window_formula(block, mask, size, border, core, formula, compare)[0, ...]

    def elementwise(
        function: Kernel, arrays: Sequence[AnyArray], numbers: Sequence[float], dtype: type
    ) -> AnyArray:
        def formula(xp: Math, *values: AnyArray) -> AnyArray:
            return function(xp, values[: len(arrays)], values[len(arrays) :])

        if isinstance(function, _ListedFormula):
            batch = [array[None, ...] for array in arrays]
            return kernels.elementwise(function.formula, batch, numbers, dtype)[0, ...]
        with on_its_device(arrays[0]):  # its function may use all of xp, so is not compiled
            return pixels.elementwise(formula, arrays, numbers, dtype)

    def edge_level(
        heights: AnyArray, floors: np.ndarray, rule: EdgeRule, has_gaps: bool, core: Box
    ) -> AnyArray:
        return kernels.edge_level(heights, floors, rule, has_gaps, core)

    def window_sums(block: AnyArray, size: Sequence[int], border: str, core: Box) -> AnyArray:
        return kernels.window_sums(_widen_for_sums(block, math.prod(size)), size, border, core)

    own = window_formula, window_sums, elementwise, edge_level
    wrapped = {kernel.__name__: kernel for kernel in own}
    return {name: wrapped.get(name, getattr(kernels, name)) for name in DOCUMENTED}


def _widen_for_sums(block: AnyArray, count: int) -> AnyArray:
    """Return integers in a type that holds the sum of so many. Our own callers see to that."""
    dtype = host_dtype(block)
    if dtype.kind == "f" or dtype.itemsize == 8:
        return block
    xp = namespace(block)
    if count * 256**dtype.itemsize <= 2**31:
        return cast_array(block, xp.int32)
    return cast_array(block, xp.int64 if has_dtype(block, "int64") else widest_float(block))


def _of_floats(kernel: Kernel, block: AnyArray, *rest: object) -> AnyArray:
    """Call a kernel on a block as float32."""
    return kernel(cast_array(block, namespace(block).float32), *rest)


def _to_host(kernel: Kernel, *arguments: object) -> AnyArray:
    """Call a kernel, and bring its result to the host."""
    return to_host(kernel(*arguments))


def _frame_by_frame(kernel: Kernel, of_one_frame: Kernel, *batch: AnyArray) -> AnyArray:
    """Call a kernel that takes no frame axis on each frame of a batch, and stack the results."""
    like = batch[0]
    if callable(like):  # `elementwise` takes its formula first, and then a list of arrays
        like = batch[1][0]
    results = [kernel(*of_one_frame(frame, *batch)) for frame in range(like.shape[0])]
    return namespace(results[0]).stack(results)


def _window_of_frame(
    k: int, block: AnyArray, size: Sequence[object], how: object, core: Box
) -> tuple:
    """Return the arguments of `window_sums` or `window_extreme` for frame `k`."""
    return block[k, ...], size[1:], how, core[1:]


def _filter_of_frame(
    k: int, block: AnyArray, taps: Sequence[np.ndarray], border: str, core: Box
) -> tuple:
    """Return the arguments of `window_filter` for frame `k`."""
    return (
        cast_array(block[k, ...], widest_float(block)),
        taps[1:],
        border,
        core[1:],
    )


def _formula_of_frame(k: int, block: AnyArray, mask: AnyArray | None, *rest: AnyArray) -> tuple:
    """Return the arguments of `window_formula` for frame `k`."""
    size, border, core, formula, compare, *_ = rest
    shown = None if mask is None else mask[k, ...]
    return block[k, ...], shown, size[1:], border, core[1:], select_frames(formula, k), compare


def _elementwise_of_frame(
    k: int, formula: PixelFormula, arrays: Sequence[AnyArray], numbers: Sequence[float], dtype: type
) -> tuple:
    """Return the arguments of `elementwise` for frame `k`."""
    own = [float(select_frames(number, k)) for number in numbers]
    float32 = namespace(arrays[0]).float32
    return _ListedFormula(formula), [cast_array(a[k, ...], float32) for a in arrays], own, dtype


_OF_ONE_FRAME: ByName = {
    "window_sums": _window_of_frame,
    "window_extreme": _window_of_frame,
    "window_filter": _filter_of_frame,
    "window_formula": _formula_of_frame,
    "elementwise": _elementwise_of_frame,
}
