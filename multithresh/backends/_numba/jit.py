"""How the loops are compiled: serial, without the GIL, at first use, and cached if possible.

Numba's own ``parallel=True`` can abort a process that forks or calls from several threads,
so threads are this package's business and the loops know nothing of them.
"""

import ctypes
import functools
import inspect
import re
import sys
import zlib
from collections.abc import Callable
from pathlib import Path

import numba
import numpy as np
from numba.extending import register_jitable
from numpy.typing import DTypeLike

from ..._base import blocks
from ..._base.collector import pause_collector
from ..._base.version import __version__
from .. import _records
from . import cache
from .intrinsics import VECTOR

# NumPy's error model leaves out checks that block vectorising.
_OPTIONS: dict[str, object] = {"nogil": True, "error_model": "numpy"}

_FOLDER = Path(__file__).parent
_SHARED = Path(blocks.__file__), Path(_records.__file__)  # what loops use from outside this folder
_SIBLING_IMPORT = re.compile(r"^from \.(\w*) import (.*)", re.MULTILINE)


@functools.cache
def _find_sources(module: str) -> frozenset[Path]:
    """Return the file of a module in this folder, and of all that it imports from this folder."""
    path = _FOLDER / f"{module}.py"
    sources = {path}
    for sibling, names in _SIBLING_IMPORT.findall(path.read_text("utf-8")):
        for imported in [sibling] if sibling else names.split(","):
            sources |= _find_sources(imported.split()[0])
    return frozenset(sources)


@functools.cache
def _checksum_sources(module: str) -> int:
    """Return a checksum of all the code that a module's loops can call."""
    if not cache.HAS_SOURCES:
        return _checksum_program()
    sources = [*sorted(_find_sources(module)), *_SHARED]
    return zlib.crc32(b"".join(path.read_bytes() for path in sources))


def _checksum_program() -> int:
    """Return what changes with each build of a packed program, or of an archive of modules."""
    here = Path(__file__)
    holder = next(filter(Path.is_file, [here, *here.parents]), Path(sys.executable))
    status = holder.stat()
    return zlib.crc32(f"{__version__} {status.st_size} {status.st_mtime_ns}".encode())


def loop(function: Callable) -> Callable:
    """Compile a function that Python calls."""
    # Numba's cache watches one file, and a loop calls helpers in others. So the name of its entry
    # has a checksum of them all, and an edit compiles only the loops that it can affect.
    module = function.__module__.rpartition(".")[2]
    function.__qualname__ += f"_{_checksum_sources(module):08x}"
    compiled = numba.njit(**_OPTIONS, **cache.LOOP_OPTIONS)(function)
    if compiled is function:  # NUMBA_DISABLE_JIT is set
        return function
    compiled.compile = pause_collector()(compiled.compile)
    return cache.add_cache(compiled)


def loop_around(arithmetic: Callable, function: Callable) -> Callable:
    """Compile a loop that calls a function of plain arithmetic from outside this folder."""
    # The cache must notice when that function changes.
    checksum = zlib.crc32(_make_callable_by_loops(arithmetic))
    function.__qualname__ = f"{function.__name__}_{arithmetic.__name__}_{checksum:08x}"
    return loop(function)


@functools.cache
def _make_callable_by_loops(arithmetic: Callable) -> bytes:
    """Let loops call a function, and the plain ones that it calls. Return all their code."""
    register_jitable(error_model="numpy")(arithmetic)
    code = arithmetic.__code__
    named = [arithmetic.__globals__.get(name) for name in code.co_names]
    constants = [value for value in named if isinstance(value, int | float)]
    called = [_make_callable_by_loops(value) for value in named if inspect.isfunction(value)]
    return code.co_code + repr((code.co_consts, code.co_names, constants, called)).encode()


# For functions that loops call.
helper = numba.njit(**_OPTIONS, **cache.HELPER_OPTIONS)
# This one may multiply and add in one step, which rounds less.
contracting_helper = numba.njit(**_OPTIONS, **cache.HELPER_OPTIONS, fastmath={"contract"})
# This one may add its floats in any order, and so in vectors.
reordering_helper = numba.njit(**_OPTIONS, **cache.HELPER_OPTIONS, fastmath={"reassoc"})


def make_rows(count: int, length: int, dtype: DTypeLike) -> np.ndarray:
    """Return scratch rows of zeros. Each begins at a vector, and is a whole number of them long."""
    itemsize = np.dtype(dtype).itemsize
    size = blocks.ceil_div(length * itemsize, VECTOR) * VECTOR
    memory = np.zeros(count * size + VECTOR, np.uint8)
    address = ctypes.addressof(ctypes.c_char.from_buffer(memory.data))  # quicker than NumPy's
    to_next_vector = -address % VECTOR
    return np.ndarray((count, size // itemsize), dtype, memory, to_next_vector)
