"""Telling array libraries apart, and moving data between them and the host."""

from __future__ import annotations

import contextlib
import functools
import sys
from typing import Any, TypeAlias

import array_api_compat as compat
import numpy as np

Array: TypeAlias = Any

# NumPy has no bfloat16, so a CPU tensor of it is viewed as this and widened block by block.
BFLOAT16_BITS = np.dtype([("bfloat16", np.uint16)])

_DTYPE_NAMES = (
    *("bool", "uint8", "int8", "uint16", "int16", "uint32", "int32", "uint64", "int64"),
    *("float16", "bfloat16", "float32", "float64"),
)
_DLPACK_CUDA = (2, 13)  # device and managed memory


def is_from(array: Array, module: str, name: str) -> bool:
    """Test for a library's class without importing the library."""
    return isinstance(array, getattr(sys.modules.get(module), name, ()))


def is_dask(array: Array) -> bool:
    """Test for a Dask array."""
    return is_from(array, "dask.array", "Array")


def is_cupy(array: Array) -> bool:
    """Test for a CuPy array."""
    return is_from(array, "cupy", "ndarray")


def is_cpu_tensor(array: Array) -> bool:
    """Test for a PyTorch or JAX array that NumPy can view."""
    if is_from(array, "torch", "Tensor"):
        return bool(array.device.type == "cpu")
    return is_from(array, "jax", "Array") and [d.platform for d in array.devices()] == ["cpu"]


def is_on_cuda(array: Array) -> bool:
    """Test for an array in the memory of one CUDA device."""
    try:
        return is_cupy(array) or array.__dlpack_device__()[0] in _DLPACK_CUDA
    except (AttributeError, BufferError, ValueError):
        return False


def as_array(name: str, value: Any) -> Array:
    """Return an argument as an array, in its own library if it has one."""
    if isinstance(value, np.ndarray):
        return value if np.ma.isMaskedArray(value) else np.asarray(value)
    refuse_tracer(value)
    if is_from(value, "torch", "Tensor"):
        return value.detach()
    is_standard = hasattr(value, "__array_namespace__") and not isinstance(value, np.generic)
    if is_standard or is_cupy(value) or is_dask(value):
        return value
    try:
        return np.asarray(value)
    except ValueError as error:
        raise ValueError(f"{name} must be a rectangular array of numbers: {error}") from None


def namespace(array: Array) -> Any:
    """Return the Array API namespace of an array."""
    return np if isinstance(array, np.ndarray) else compat.array_namespace(array)


def dtype_name(array: Array) -> str:
    """Return NumPy's name for the dtype of an array from any library."""
    dtype = array.dtype
    if isinstance(dtype, np.dtype):
        return _numpy_name(dtype)
    xp = namespace(array)
    known = (name for name in _DTYPE_NAMES if hasattr(xp, name) and dtype == getattr(xp, name))
    return next(known, str(dtype))


@functools.lru_cache(maxsize=32)
def _numpy_name(dtype: np.dtype) -> str:
    return "bfloat16" if dtype == BFLOAT16_BITS else dtype.name  # which is slow to compute


def host_dtype(array: Array) -> np.dtype:
    """Return the native NumPy dtype in which the host holds an image's values."""
    dtype = array.dtype
    if isinstance(dtype, np.dtype) and dtype.kind in "iuf" and dtype.isbuiltin != 2:
        return np.dtype(dtype.str[1:])
    name = dtype_name(array)
    if name not in _DTYPE_NAMES:
        raise TypeError(f"image must have a bool, integer or real float dtype, got {dtype}")
    return np.dtype({"bool": "uint8", "bfloat16": "float32"}.get(name, name))


def to_host(array: Array) -> np.ndarray:
    """Return an array as NumPy's, without a copy if it is in host memory.

    This is the one place where data leaves a device.
    """
    if isinstance(array, np.ndarray | np.generic):
        return np.asarray(array)
    refuse_tracer(array)
    if is_dask(array):
        return to_host(array.compute())
    if is_cupy(array):
        return array.get()
    if is_from(array, "torch", "Tensor"):
        array = array.detach().cpu()
        if dtype_name(array) == "bfloat16":
            return array.view(sys.modules["torch"].int16).numpy().view(BFLOAT16_BITS)
        return array.numpy(force=True)
    if is_from(array, "jax", "Array") or not hasattr(array, "__dlpack__"):
        return np.asarray(array)
    return np.from_dlpack(array, device="cpu")


def widen_bfloat16(array: np.ndarray) -> np.ndarray:
    """Return bfloat16 values as float32, and any other array as it is."""
    if array.dtype.kind != "V":
        return array
    bits = array.view(np.uint16).astype(np.uint32)
    bits <<= 16
    return bits.view(np.float32)


def to_library(array: Array, like: Array) -> Array:
    """Return an array in the library and on the device of `like`."""
    if isinstance(like, np.ndarray):
        return to_host(array)
    xp, device = namespace(like), compat.device(like)
    if not isinstance(array, np.ndarray):
        if namespace(array) is xp and compat.device(array) == device:
            return array
        if is_cupy(array) and is_on_cuda(like) and not is_cupy(like):
            return xp.from_dlpack(array)
    host = to_host(array)
    if host.dtype.itemsize == 8 and not has_dtype(like, host.dtype.name):
        # A count too large for the device's integers is rounded, rather than wrapped around.
        fits = host.dtype.kind == "f" or host.max(initial=0) < 2**31
        host = host.astype(f"{host.dtype.kind}4" if fits else "f4")
    return xp.asarray(np.require(host, requirements=["C", "W"]), device=device)


def has_dtype(array: Array, name: str) -> bool:
    """Test whether an array's device has a 64-bit type, as some do not."""
    if name == "uint64":  # PyTorch can hold it, but does not list it
        name = "int64"
    info = namespace(array).__array_namespace_info__()
    return name in info.dtypes(device=compat.device(array))


def cast(array: Array, dtype: Any) -> Array:
    """Return an array in one of its own library's dtypes."""
    if array.dtype == dtype:
        return array
    with array.device if is_cupy(array) else contextlib.nullcontext():
        return namespace(array).astype(array, dtype)


def refuse_tracer(array: Array) -> None:
    """Explain why an array that JAX is tracing cannot be thresholded."""
    if is_from(array, "jax.core", "Tracer"):
        raise TypeError(
            "multithresh cannot run under jax.jit, vmap or grad: it decides on the pixels' "
            "values, which a traced array does not have. Call it outside the traced function "
            "(batch_axis= does the work of vmap), or through jax.pure_callback."
        )
