"""Compiling the ``.cu`` files beside this one, and launching their kernels."""

from __future__ import annotations

import functools
import zlib
from pathlib import Path
from typing import Any

import cupy
import numpy as np

from ..._base._arrays import Array

SOURCES = Path(__file__).parent
THREADS = 256
_BLOCKS_PER_PROCESSOR = 8

C_TYPES = {
    "bool": "Flag",
    "uint8": "unsigned char",
    "int8": "signed char",
    "uint16": "unsigned short",
    "int16": "short",
    "uint32": "unsigned int",
    "int32": "int",
    "uint64": "unsigned long long",
    "int64": "long long",
    "float16": "Half",
    "float32": "float",
    "float64": "double",
}


def options() -> tuple[str, ...]:
    """Return the compiler's options."""
    # CuPy's cache does not look into headers, so a change to them must show here.
    headers = zlib.crc32(b"".join(path.read_bytes() for path in sorted(SOURCES.glob("*.cuh"))))
    return "--std=c++17", "--fmad=false", f"-I{SOURCES}", f"-DMULTITHRESH_HEADERS={headers}"


def most_blocks() -> int:
    """Return how many blocks fill the current device."""
    return _most_blocks(cupy.cuda.Device().id)


def launch(
    file: str, name: str, dtypes: list[np.dtype], blocks: int, *arguments: Any, shared: int = 0
) -> None:
    """Run one instance of a kernel template on the current device and stream.

    CuPy checks no argument: a Python int goes as ``long long``, so an ``int`` needs `np.int32`.
    """
    kernel = _kernel(
        file, f"{name}<{', '.join(C_TYPES[dtype.name] for dtype in dtypes)}>", cupy.cuda.Device().id
    )
    kernel((min(blocks, most_blocks()),), (THREADS,), arguments, shared_mem=shared)


def packed(array: Array | None) -> Array | None:
    """Return an array without strides, which raw kernels ignore. Alignment is their own concern."""
    return None if array is None else cupy.ascontiguousarray(array)


@functools.cache
def _most_blocks(device: int) -> int:
    return int(cupy.cuda.Device(device).attributes["MultiProcessorCount"]) * _BLOCKS_PER_PROCESSOR


@functools.cache
def _kernel(file: str, instance: str, device: int) -> Any:
    code = (SOURCES / file).read_text(encoding="utf-8")
    module = cupy.RawModule(code=code, options=options(), name_expressions=[instance])
    return module.get_function(instance)
