"""How the loops are compiled: serial, without the GIL, at first use, and cached if possible.

Numba's own ``parallel=True`` can abort a process that forks or calls from several threads,
so threads are this package's business and the loops know nothing of them.
"""

import ctypes
import functools
import inspect
import zlib
from collections.abc import Callable
from pathlib import Path

import numba
import numpy as np
from numba.extending import register_jitable
from numpy.typing import DTypeLike

from ..._base import blocks
from ..._base.collector import uncollected
from .. import _records
from . import cache
from .intrinsics import VECTOR

# NumPy's error model leaves out checks that block vectorising.
_OPTIONS: dict[str, object] = {"nogil": True, "error_model": "numpy"}
_SHARED = (
    Path(blocks.__file__),
    Path(_records.__file__),
    Path(_records.__file__),
)
_FILES = [*sorted(Path(__file__).parent.glob("*.py")), *_SHARED]  # that loops call
_SOURCES = zlib.crc32(b"".join(path.read_bytes() for path in _FILES))


def loop(function: Callable) -> Callable:
    """Compile a function that Python calls."""
    # Numba's cache watches one file, and a loop calls helpers in others. This names its entry.
    function.__qualname__ += f"_{_SOURCES:08x}"
    compiled = numba.njit(**_OPTIONS, **cache.LOOP_OPTIONS)(function)
    if compiled is function:  # NUMBA_DISABLE_JIT is set
        return function
    compiled.compile = uncollected()(compiled.compile)
    return cache.cached(compiled)


def loop_around(arithmetic: Callable, function: Callable) -> Callable:
    """Compile a loop that calls a function of plain arithmetic from outside this folder."""
    checksum = zlib.crc32(_inlinable(arithmetic))  # the cache must notice when it changes
    function.__qualname__ = f"{function.__name__}_{arithmetic.__name__}_{checksum:08x}"
    return loop(function)


@functools.cache
def _inlinable(arithmetic: Callable) -> bytes:
    """Let loops call a function, and the plain ones that it calls. Return all their code."""
    register_jitable(error_model="numpy")(arithmetic)
    code = arithmetic.__code__
    named = [arithmetic.__globals__.get(name) for name in code.co_names]
    constants = [value for value in named if isinstance(value, int | float)]
    called = [_inlinable(value) for value in named if inspect.isfunction(value)]
    return code.co_code + repr((code.co_consts, code.co_names, constants, called)).encode()


# For functions that loops call.
helper = numba.njit(**_OPTIONS, **cache.HELPER_OPTIONS)
# This one may multiply and add in one step, which rounds less.
contracting_helper = numba.njit(**_OPTIONS, **cache.HELPER_OPTIONS, fastmath={"contract"})
# This one may add its floats in any order, and so in vectors.
reordering_helper = numba.njit(**_OPTIONS, **cache.HELPER_OPTIONS, fastmath={"reassoc"})


# The namespace ``xp`` that a compiled formula is handed: NumPy's, for single numbers.


@helper
def where(condition: bool, if_true: float, if_false: float) -> float:
    """Choose one of two numbers. Numba's own `where` would allocate an array for the result."""
    return if_true if condition else if_false


round = np.rint
minimum = np.minimum
maximum = np.maximum
abs = np.abs
sqrt = np.sqrt
log = np.log


# Rows for loops to work in.


def rows(count: int, length: int, dtype: DTypeLike) -> np.ndarray:
    """Return rows of zeros that each begin at a vector, and are a whole number of vectors long."""
    itemsize = np.dtype(dtype).itemsize
    size = -(-length * itemsize // VECTOR) * VECTOR
    memory = np.zeros(count * size + VECTOR, np.uint8)
    address = ctypes.addressof(ctypes.c_char.from_buffer(memory.data))  # quicker than NumPy's
    return np.ndarray((count, size // itemsize), dtype, memory, -address % VECTOR)
