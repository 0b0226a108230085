"""What a device is, and whether it can run the kernels."""

from __future__ import annotations

import contextlib
from collections.abc import Iterator

import cupy

from .._protocol import BackendUnavailableError

# Atomic adds of doubles need a compute capability of 6.0. CUDA 13 compiles for nothing under 7.5.
_LEAST_WITH_CUDA_12 = (6, 0)
_LEAST_WITH_CUDA_13 = (7, 5)
_POISON = 0xA5  # a byte that is neither False, True nor a likely count


def find_obstacle(device: int) -> str | None:
    """Say why a device is too old, if it is."""
    name, capability = _identity(device)
    has_cuda_13 = cupy.cuda.runtime.runtimeGetVersion() >= 13000
    least = _LEAST_WITH_CUDA_13 if has_cuda_13 else _LEAST_WITH_CUDA_12
    if capability >= least:
        return None
    has = f"the {name} has compute capability {_dotted(capability)}"
    if capability >= _LEAST_WITH_CUDA_12:
        return f"{has}, and CUDA 13 needs {_dotted(least)}. Install the extra cuda12 in its place."
    return f"{has}, and the kernels need {_dotted(_LEAST_WITH_CUDA_12)} or more."


def require(device: int) -> None:
    """Refuse a device that is too old."""
    why = find_obstacle(device)
    if why is not None:
        raise BackendUnavailableError(f"backend 'cuda' cannot run: {why}")


def describe() -> dict[str, str]:
    """Describe the current device. The driver's version is the latest CUDA that it can run."""
    runtime = cupy.cuda.runtime
    name, capability = _identity(cupy.cuda.Device().id)
    return {
        "device": name,
        "compute_capability": _dotted(capability),
        "driver_version": _version(runtime.driverGetVersion()),
        "cuda_version": _version(runtime.runtimeGetVersion()),
        "cupy_version": cupy.__version__,
    }


def cache_bytes() -> int:
    """Return the size of the current device's second-level cache."""
    return int(cupy.cuda.Device().attributes["L2CacheSize"])


@contextlib.contextmanager
def poison_new_arrays() -> Iterator[None]:
    """Fill new arrays with rubbish. CuPy's pool may otherwise hand back an earlier right answer."""
    allocate = cupy.cuda.get_allocator()

    def allocate_poisoned(size: int) -> cupy.cuda.MemoryPointer:
        memory = allocate(size)
        memory.memset_async(_POISON, size)
        return memory

    with cupy.cuda.using_allocator(allocate_poisoned):
        yield


def _identity(device: int) -> tuple[str, tuple[int, int]]:
    """Return a device's name and its compute capability."""
    properties = cupy.cuda.runtime.getDeviceProperties(device)
    return properties["name"].decode(), (properties["major"], properties["minor"])


def _version(number: int) -> str:
    """Spell a version that CUDA gives as 1000 × major + 10 × minor."""
    return _dotted((number // 1000, number % 1000 // 10))


def _dotted(version: tuple[int, int]) -> str:
    """Spell a major and a minor version."""
    return "{}.{}".format(*version)
