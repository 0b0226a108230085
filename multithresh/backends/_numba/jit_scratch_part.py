"""Rows for loops to work in."""

import ctypes

import numpy as np
from numpy.typing import DTypeLike

from .intrinsics import VECTOR


def rows(count: int, length: int, dtype: DTypeLike) -> np.ndarray:
    """Return rows of zeros that each begin at a vector, and are a whole number of vectors long."""
    itemsize = np.dtype(dtype).itemsize
    size = -(-length * itemsize // VECTOR) * VECTOR
    memory = np.zeros(count * size + VECTOR, np.uint8)
    address = ctypes.addressof(ctypes.c_char.from_buffer(memory.data))  # quicker than NumPy's
    return np.ndarray((count, size // itemsize), dtype, memory, -address % VECTOR)
