"""Compiles a function of plain arithmetic into one loop, to spare NumPy's pass for each step."""

import functools
from collections.abc import Callable, Sequence

import numpy as np
from numba import float32, intp

from ...._base._per_frame import PerFrame, PixelFormula
from .._compiling import _scalars
from .._compiling._intrinsics import floats_at, pointer, values_at, widest_vectors
from .._compiling._jit import loop_around

_Arrays = tuple[np.ndarray, ...]


def elementwise(
    formula: PixelFormula, arrays: Sequence[np.ndarray], numbers: Sequence[PerFrame], dtype: type
) -> np.ndarray:
    out: np.ndarray = np.empty(arrays[0].shape, dtype)
    arrays = [a if a.strides[-1] == a.itemsize else np.ascontiguousarray(a) for a in arrays]
    # The loop is told where each row begins, so that it can run in vectors along any view.
    rows = np.indices(out.shape[:-1], sparse=True)
    starts = tuple(np.ravel(sum(map(np.multiply, rows, a.strides), a.ctypes.data)) for a in arrays)
    columns = tuple(np.full(len(out), number, np.float32) for number in numbers)
    samples = tuple(np.empty(0, np.uint8 if a.dtype == bool else a.dtype) for a in arrays)
    _compiled(formula)(starts, samples, columns, out.reshape(len(out), -1, out.shape[-1]))
    return out


@functools.cache
def _compiled(formula: PixelFormula) -> Callable[..., None]:
    def pixels(starts: _Arrays, samples: _Arrays, columns: _Arrays, out: np.ndarray) -> None:
        widest_vectors()
        for frame in range(len(out)):
            numbers = values_at(columns, (frame,), float32)
            for row in range(out.shape[1]):
                addresses = values_at(starts, (frame * out.shape[1] + row,), intp)
                line = pointer(out, (frame, row))
                for j in range(out.shape[2]):
                    line[j] = formula(_scalars, *floats_at(addresses, samples, j), *numbers)

    return loop_around(formula, pixels)
