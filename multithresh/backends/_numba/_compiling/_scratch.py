"""Rows for loops to work in."""

import numpy as np
from numpy.typing import DTypeLike

from ._intrinsics import VECTOR


def rows(count: int, length: int, dtype: DTypeLike) -> np.ndarray:
    """Return rows of zeros that each begin at a vector, and are a whole number of vectors long."""
    size = -(-length * np.dtype(dtype).itemsize // VECTOR) * VECTOR
    memory = np.zeros(count * size + VECTOR, np.uint8)
    start = -memory.ctypes.data % VECTOR
    return memory[start : start + count * size].view(dtype).reshape(count, -1)
