"""Compiles a function of plain arithmetic into one loop, to spare NumPy's pass for each step."""

from __future__ import annotations

import functools
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
from numba import float32, intp

from ..._base._per_frame import Named
from . import _scalars
from ._intrinsics import floats_at, pointer, values_at, widest_vectors
from ._jit import loop_around


def elementwise(
    function: Callable[..., Any], arrays: Sequence[np.ndarray], numbers: Sequence[float], dtype: Any
) -> np.ndarray:
    """Return ``function(xp, arrays, numbers)`` in `dtype`, for like arrays read as float32."""
    out = np.empty(arrays[0].shape, dtype)
    arrays = [a if a.strides[-1] == a.itemsize else np.ascontiguousarray(a) for a in arrays]
    # The loop is told where each row begins, so that it can run in vectors along any view.
    rows = np.indices(out.shape[:-1], sparse=True)
    starts = tuple(np.ravel(sum(map(np.multiply, rows, a.strides), a.ctypes.data)) for a in arrays)
    frames = len(out) if out.ndim > 1 else 1
    columns = tuple(np.full(frames, number, np.float32) for number in numbers)
    samples = tuple(np.empty(0, np.uint8 if a.dtype == bool else a.dtype) for a in arrays)
    _compiled(function)(starts, samples, columns, out.reshape(frames, -1, out.shape[-1]))
    return out


@functools.cache
def _compiled(function: Callable[..., Any]) -> Any:
    is_named = isinstance(function, Named)
    formula = function.formula if isinstance(function, Named) else function

    def pixels(starts: Any, samples: Any, columns: Any, out: np.ndarray) -> None:
        widest_vectors()
        for frame in range(len(out)):
            numbers = values_at(columns, (frame,), float32)
            for row in range(out.shape[1]):
                addresses = values_at(starts, (frame * out.shape[1] + row,), intp)
                line = pointer(out, (frame, row))
                for j in range(out.shape[2]):
                    if is_named:  # which is settled when it is compiled
                        line[j] = formula(_scalars, *floats_at(addresses, samples, j), *numbers)
                    else:
                        line[j] = formula(_scalars, floats_at(addresses, samples, j), numbers)

    return loop_around(formula, pixels)
