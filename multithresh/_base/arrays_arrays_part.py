"""What an array is: its library, its device and its dtype."""

import contextlib
import functools
import sys
from collections.abc import Callable
from types import ModuleType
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
_ANYWHERE = contextlib.nullcontext()
_DLPACK_CUDA = (2, 13)  # device and managed memory


def _is_by(test: Callable[[object], bool], array: Array) -> bool:
    try:
        return test(array)
    except AttributeError:  # the library is blocked in `sys.modules`, or still being imported
        return False


is_cupy = functools.partial(_is_by, compat.is_cupy_array)
is_dask = functools.partial(_is_by, compat.is_dask_array)
is_jax = functools.partial(_is_by, compat.is_jax_array)
is_torch = functools.partial(_is_by, compat.is_torch_array)


def is_from(array: Array, module: str, name: str) -> bool:
    """Test for a class that array-api-compat does not know, without importing its library."""
    return isinstance(array, getattr(sys.modules.get(module), name, ()))


def is_on_disk(array: Array) -> bool:
    """Test for a Zarr array or an HDF5 dataset."""
    return is_from(array, "zarr", "Array") or is_from(array, "h5py", "Dataset")


def is_traced(array: Array) -> bool:
    """Test for an array that JAX is tracing, which has a shape but no values yet."""
    return is_from(array, "jax.core", "Tracer")


def is_cpu_tensor(array: Array) -> bool:
    """Test for a PyTorch or JAX array that NumPy can view."""
    if is_torch(array):
        return bool(array.device.type == "cpu")
    is_concrete = is_jax(array) and not is_traced(array)
    return is_concrete and [d.platform for d in array.devices()] == ["cpu"]


def is_on_cuda(array: Array) -> bool:
    """Test for an array in the memory of one CUDA device."""
    try:
        return is_cupy(array) or array.__dlpack_device__()[0] in _DLPACK_CUDA
    except (AttributeError, BufferError, RuntimeError, TypeError, ValueError):
        return False


def is_masked(value: object) -> bool:
    """Test for a `numpy.ma` array."""
    return is_from(value, "numpy.ma", "MaskedArray")  # which takes long to import


def sample_of(array: Array) -> Array:
    """Return an array in memory that is like a lazy one's chunks, or any other array itself."""
    return getattr(array, "_meta", array)


def masked_module(array: Array) -> ModuleType | None:
    """Return `numpy.ma` for one of its arrays, Dask's own for chunks of them, or else None."""
    if not is_masked(sample_of(array)):
        return None
    return sys.modules["dask.array"].ma if is_dask(array) else np.ma


def namespace(array: Array) -> ModuleType:
    """Return the Array API namespace of an array."""
    return np if isinstance(array, np.ndarray) else compat.array_namespace(array)


def device_of(array: Array) -> object:
    """Return the device on which to make arrays that go with one."""
    return None if is_traced(array) else compat.device(array)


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
    return _host_dtype(dtype if isinstance(dtype, np.dtype) else dtype_name(array))


@functools.lru_cache(maxsize=64)
def _host_dtype(dtype: np.dtype | str) -> np.dtype:
    if isinstance(dtype, np.dtype) and dtype.kind in "iuf" and dtype.isbuiltin != 2:
        return np.dtype(dtype.str[1:])
    name = dtype if isinstance(dtype, str) else _numpy_name(dtype)
    if name not in _DTYPE_NAMES:
        raise TypeError(f"image must have a bool, integer or real float dtype, got {dtype}")
    return np.dtype({"bool": "uint8", "bfloat16": "float32"}.get(name, name))


def has_dtype(array: Array, name: str) -> bool:
    """Test whether an array's device has a 64-bit type, as some do not."""
    if name == "uint64":  # PyTorch can hold it, but does not list it
        name = "int64"
    info = namespace(array).__array_namespace_info__()
    return name in info.dtypes(device=device_of(array))


def widest_float(array: Array) -> object:
    """Return float64 in an array's own library, or float32 if its device lacks that."""
    xp = namespace(array)
    return xp.float64 if xp is np or has_dtype(array, "float64") else xp.float32


def on_its_device(array: Array) -> contextlib.AbstractContextManager[object]:
    """Make an array's device the current one, as CuPy computes there and not where arrays are."""
    return array.device if is_cupy(array) else _ANYWHERE


def _is_transformed(array: Array) -> bool:
    """Test for a tensor inside ``torch.vmap`` or its kin, which has no memory of its own."""
    if not is_torch(array):
        return False
    unwrap = getattr(sys.modules["torch"].func, "debug_unwrap", None)  # from PyTorch 2.7
    return unwrap is not None and unwrap(array) is not array


def refuse_tracer(array: Array) -> None:
    """Explain why a call cannot be traced by JAX, or transformed by PyTorch."""
    if _is_transformed(array):
        raise TypeError(
            "this call cannot run under torch.vmap or another transform of torch.func: it needs "
            "the pixels' values, which a transformed tensor does not give. Call it outside the "
            "transformed function; batch_axis= does the work of vmap."
        )
    if is_traced(array):
        raise TypeError(
            "this call cannot run under jax.jit, vmap or grad: it needs the pixels' values, which "
            "a traced array does not have. One global threshold, or its mask, of an 8- or 16-bit "
            "integer image can be traced if jax_enable_x64 is on and the method does not iterate. "
            "Else call it outside the traced function (batch_axis= does the work of vmap), or "
            "through jax.pure_callback."
        )
