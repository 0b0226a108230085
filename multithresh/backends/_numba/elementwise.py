"""Compiles a function of plain arithmetic into one loop, to spare NumPy's pass for each step."""

import functools
from collections.abc import Callable, Sequence

import numpy as np

from ..._base.per_frame import PerFrame, PixelFormula
from . import scalar_math
from .intrinsics import column_at, floats_at, pointer, widest_vectors
from .jit import loop_around
from .table_loops import compile_in_float64


def elementwise(
    formula: PixelFormula, arrays: Sequence[np.ndarray], numbers: Sequence[PerFrame], dtype: type
) -> np.ndarray:
    """Apply a formula to each pixel of some arrays, and to each frame's numbers, in float32."""
    out: np.ndarray = np.empty(arrays[0].shape, dtype)
    arrays = [a if a.strides[-1] == a.itemsize else np.ascontiguousarray(a) for a in arrays]

    # The loop is told where each row begins, so that it can run in vectors along any view.
    starts = np.array([a.ctypes.data + _row_offsets(a.shape[:-1], a.strides) for a in arrays])
    table = np.empty((len(numbers), len(out)), np.float32)
    for row, number in zip(table, numbers, strict=True):
        row[:] = number

    # These only tell the compiler how many there are of each, and the arrays' dtypes.
    samples = tuple(np.uint8(0) if a.dtype == bool else a.dtype.type(0) for a in arrays)
    counter = (0,) * len(numbers)
    _compile_formula(formula)(
        starts, samples, table, counter, out.reshape(len(out), -1, out.shape[-1])
    )
    return out


def evaluate(
    formula: PixelFormula, arrays: Sequence[np.ndarray], numbers: Sequence[float]
) -> np.ndarray:
    """Apply a formula to each pixel of some arrays, and to some numbers, in float64."""
    out = np.empty(arrays[0].shape)
    compile_in_float64(formula)(out.ravel(), *map(np.ravel, arrays), *map(float, numbers))
    return out


@functools.lru_cache(maxsize=32)
def _row_offsets(shape: tuple[int, ...], strides: tuple[int, ...]) -> np.ndarray:
    """Return how many bytes after an array's start each of its rows begins."""
    return np.ravel(sum(map(np.multiply, np.indices(shape, sparse=True), strides)))


@functools.cache
def _compile_formula(formula: PixelFormula) -> Callable[..., None]:
    """Return the loop that applies a formula."""

    def pixels(
        starts: np.ndarray, samples: tuple, table: np.ndarray, counter: tuple, out: np.ndarray
    ) -> None:
        widest_vectors()
        for frame in range(len(out)):
            numbers = column_at(table, frame, counter)
            for row in range(out.shape[1]):
                addresses = column_at(starts, frame * out.shape[1] + row, samples)
                line = pointer(out, (frame, row))
                for j in range(out.shape[2]):
                    line[j] = formula(scalar_math, *floats_at(addresses, samples, j), *numbers)

    return loop_around(formula, pixels)
