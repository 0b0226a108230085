"""Compiles a function of plain arithmetic into one loop, to spare NumPy's pass for each step."""

from __future__ import annotations

import functools
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
from numba import uint64

from ._intrinsics import float_at as at
from ._intrinsics import widest_vectors
from ._jit import loop_around

_ARRAYS = 6


def elementwise(
    function: Callable[..., Any], arrays: Sequence[np.ndarray], numbers: Sequence[float], dtype: Any
) -> np.ndarray:
    """Return ``function(xp, arrays, numbers)`` in `dtype`, for up to six like float32 arrays."""
    out = np.empty(arrays[0].shape, dtype)
    arrays = [a if a.strides[-1] == 4 else np.ascontiguousarray(a) for a in arrays]
    # The loop is told where each row begins, so that it can run in vectors along any view.
    starts = np.empty((_ARRAYS, *out.shape[:-1]), np.intp)
    rows = np.indices(out.shape[:-1], sparse=True)
    for k, array in enumerate(arrays):
        starts[k] = sum(map(np.multiply, rows, array.strides), array.ctypes.data)
    starts[len(arrays) :] = starts[0]
    constants = tuple(map(np.float32, numbers)) or (np.float32(0),)
    _compiled(function)(starts.reshape(_ARRAYS, -1), constants, out.reshape(-1, out.shape[-1]))
    return out


@functools.cache
def _compiled(function: Callable[..., Any]) -> Any:
    def run(starts: np.ndarray, numbers: tuple[float, ...], out: np.ndarray) -> None:
        widest_vectors()
        for row in range(len(out)):
            a, b, c = starts[0, row], starts[1, row], starts[2, row]
            d, e, f, line = starts[3, row], starts[4, row], starts[5, row], out[row]
            for j in range(uint64(line.size)):
                values = at(a, j), at(b, j), at(c, j), at(d, j), at(e, j), at(f, j)
                line[j] = function(np, values, numbers)

    return loop_around(function, run)
