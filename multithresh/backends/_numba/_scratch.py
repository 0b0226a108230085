"""Rows for loops to work in."""

from __future__ import annotations

import numpy as np
from numpy.typing import DTypeLike

from ._intrinsics import VECTOR

_LANES = VECTOR // 4  # of 32 bits


def rows(count: int, length: int, dtype: DTypeLike) -> np.ndarray:
    """Return rows of zeros that each begin at a vector, and are a whole number of vectors long."""
    size = -(-length * np.dtype(dtype).itemsize // VECTOR) * VECTOR
    memory = np.zeros(count * size + VECTOR, np.uint8)
    start = -memory.ctypes.data % VECTOR
    return memory[start : start + count * size].view(dtype).reshape(count, -1)


def margin(least: int) -> int:
    """Return the least number of items before a row's pixels that leaves those at a vector."""
    return -(-least // _LANES) * _LANES
