"""Arrays of any library: telling their device and dtype, and moving them between libraries."""

import contextlib
import functools
import math
import sys
from collections.abc import Callable, Iterator, Sequence
from types import ModuleType

import array_api_compat as compat
import numpy as np
from numpy.typing import DTypeLike

from .array_types import AnyArray
from .blocks import cut

# NumPy has no bfloat16, so a CPU tensor of it is viewed as this and widened block by block.
BFLOAT16_BITS = np.dtype([("bfloat16", np.uint16)])

_INTEGER_NAMES = ("uint8", "int8", "uint16", "int16", "uint32", "int32", "uint64", "int64")
_FLOAT_NAMES = ("float16", "bfloat16", "float32", "float64")
_DTYPE_NAMES = ("bool", *_INTEGER_NAMES, *_FLOAT_NAMES)

_ANY_DEVICE = contextlib.nullcontext()
_DLPACK_CUDA = (2, 13)  # DLPack's codes for CUDA's device memory and its managed memory
_USER_DEFINED = 2  # the value of `dtype.isbuiltin` for a type that another package has added

_PIECE_PIXELS = 2**22  # enough that each read costs little beside its pixels
_MOST_PIECE_PIXELS = 2**26  # a row of chunks that is larger is cut, and so computed again
_FEW_NUMBERS = 8  # reading so many scalars one by one is quicker than copying their array


def _passes_test(test: Callable[[object], bool], array: AnyArray) -> bool:
    """Apply one of array-api-compat's tests, which look up the library in `sys.modules`."""
    try:
        return test(array)
    except AttributeError:  # the library is blocked in `sys.modules`, or still being imported
        return False


is_cupy = functools.partial(_passes_test, compat.is_cupy_array)
is_dask = functools.partial(_passes_test, compat.is_dask_array)
is_jax = functools.partial(_passes_test, compat.is_jax_array)
is_torch = functools.partial(_passes_test, compat.is_torch_array)


def is_from(array: AnyArray, module: str, name: str) -> bool:
    """Test for a class that array-api-compat does not know, without importing its library."""
    return isinstance(array, getattr(sys.modules.get(module), name, ()))


def is_on_disk(array: AnyArray) -> bool:
    """Test for a Zarr array or an HDF5 dataset."""
    return is_from(array, "zarr", "Array") or is_from(array, "h5py", "Dataset")


def is_traced(array: AnyArray) -> bool:
    """Test for an array that JAX is tracing, which has a shape but no values yet."""
    return is_from(array, "jax.core", "Tracer")


def is_cpu_tensor(array: AnyArray) -> bool:
    """Test for a PyTorch or JAX array that NumPy can view."""
    if is_torch(array):
        return bool(array.device.type == "cpu")
    if not is_jax(array) or is_traced(array):
        return False
    return [device.platform for device in array.devices()] == ["cpu"]


def is_on_cuda(array: AnyArray) -> bool:
    """Test for an array in the memory of one CUDA device."""
    try:
        return is_cupy(array) or array.__dlpack_device__()[0] in _DLPACK_CUDA
    except (AttributeError, BufferError, RuntimeError, TypeError, ValueError):
        return False


def is_masked(value: object) -> bool:
    """Test for a `numpy.ma` array."""
    return is_from(value, "numpy.ma", "MaskedArray")  # which takes long to import


def chunk_prototype(array: AnyArray) -> AnyArray:
    """Return an empty array that is like a lazy array's chunks, or any other array itself."""
    return getattr(array, "_meta", array)


def find_masked_module(array: AnyArray) -> ModuleType | None:
    """Return `numpy.ma` for one of its arrays, Dask's own for chunks of them, or else None."""
    if not is_masked(chunk_prototype(array)):
        return None
    return sys.modules["dask.array"].ma if is_dask(array) else np.ma


def namespace(array: AnyArray) -> ModuleType:
    """Return the Array API namespace of an array."""
    if isinstance(array, np.ndarray):
        return np
    return compat.array_namespace(array)


def device_of(array: AnyArray) -> object:
    """Return the device on which to create arrays that are to be combined with this array."""
    if type(array) is np.ndarray:
        return "cpu"
    return None if is_traced(array) else compat.device(array)


def dtype_name(array: AnyArray) -> str:
    """Return NumPy's name for the dtype of an array from any library."""
    dtype = array.dtype
    if isinstance(dtype, np.dtype):
        return _numpy_name(dtype)
    xp = namespace(array)
    for name in _DTYPE_NAMES:
        if hasattr(xp, name) and dtype == getattr(xp, name):
            return name
    return str(dtype)


@functools.lru_cache(maxsize=32)
def _numpy_name(dtype: np.dtype) -> str:
    """Return the name of a dtype, which NumPy is slow to compute."""
    return "bfloat16" if dtype == BFLOAT16_BITS else dtype.name


def host_dtype(array: AnyArray) -> np.dtype:
    """Return the native NumPy dtype in which the host holds an image's values."""
    dtype = array.dtype
    return _host_dtype(dtype if isinstance(dtype, np.dtype) else dtype_name(array))


@functools.lru_cache(maxsize=64)
def _host_dtype(dtype: np.dtype | str) -> np.dtype:
    if isinstance(dtype, np.dtype) and dtype.kind in "iuf" and dtype.isbuiltin != _USER_DEFINED:
        without_byte_order = dtype.str[1:]
        return np.dtype(without_byte_order)
    name = dtype if isinstance(dtype, str) else _numpy_name(dtype)
    if name not in _DTYPE_NAMES:
        raise TypeError(f"image must have a bool, integer or real float dtype, got {dtype}")
    stand_ins = {"bool": "uint8", "bfloat16": "float32"}
    return np.dtype(stand_ins.get(name, name))


def has_dtype(array: AnyArray, name: str) -> bool:
    """Test whether an array's device has a 64-bit type, as some do not."""
    if name == "uint64":  # PyTorch can hold it, but does not list it
        name = "int64"
    info = namespace(array).__array_namespace_info__()
    return name in info.dtypes(device=device_of(array))


def widest_float(array: AnyArray) -> object:
    """Return float64 in an array's own library, or float32 if its device lacks that."""
    xp = namespace(array)
    return xp.float64 if xp is np or has_dtype(array, "float64") else xp.float32


def on_its_device(array: AnyArray) -> contextlib.AbstractContextManager[object]:
    """Make an array's device the current one, as CuPy computes there and not where arrays are."""
    return array.device if is_cupy(array) else _ANY_DEVICE


def _is_transformed(array: AnyArray) -> bool:
    """Test for a tensor inside ``torch.vmap`` or its kin, which has no memory of its own."""
    if not is_torch(array):
        return False
    unwrap = getattr(sys.modules["torch"].func, "debug_unwrap", None)  # from PyTorch 2.7
    return unwrap is not None and unwrap(array) is not array


def refuse_tracer(array: AnyArray) -> None:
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


# Moving arrays between libraries, devices and dtypes.


def as_array(name: str, value: AnyArray) -> AnyArray:
    """Return an argument as an array, in its own library if it has one."""
    if isinstance(value, np.ndarray):
        return value if is_masked(value) else np.asarray(value)
    if is_torch(value):
        return value.detach()
    is_standard = hasattr(value, "__array_namespace__") and not isinstance(value, np.generic)
    if is_standard or is_cupy(value) or is_dask(value):
        return value
    try:
        value = _keep_meaning(value)
        return value if is_masked(value) else np.asarray(value)
    except ValueError as error:
        raise ValueError(f"{name} must be a rectangular array of numbers: {error}") from None


def _keep_meaning(value: AnyArray) -> AnyArray:
    """Keep what `numpy.asarray` would lose: a palette, and the masks of a list's items."""
    if is_from(value, "PIL.Image", "Image") and value.mode in ("P", "PA", "LA"):
        return value.convert("RGBA").convert("L")
    if not isinstance(value, list | tuple) or set(map(type, value)) <= {int, float, bool}:
        return value
    items = [_keep_meaning(item) for item in value]
    return np.ma.stack(items) if any(map(is_masked, items)) else items


def to_host(array: AnyArray) -> np.ndarray:
    """Return an array as NumPy's, without a copy if it is in host memory.

    This is the one place where data leaves a device.
    """
    if isinstance(array, np.ndarray | np.generic):
        return np.asarray(array)
    refuse_tracer(array)
    if is_dask(array):
        return to_host(array.compute())
    if is_cupy(array):
        with array.device:  # the copy waits for the current device's stream, and for no other
            return array.get()
    if is_torch(array):
        array = array.detach().cpu()
        refuse_tracer(array)  # inside a transform, even a plain tensor's view is wrapped
        if dtype_name(array) == "bfloat16":
            return array.view(sys.modules["torch"].int16).numpy().view(BFLOAT16_BITS)
        return array.numpy(force=True)
    if is_jax(array) or not hasattr(array, "__dlpack__"):
        return np.asarray(array)
    return np.from_dlpack(array, device="cpu")


def iter_pieces(array: AnyArray) -> Iterator[np.ndarray]:
    """Yield an array on the host as flat pieces, in C order, so that a lazy one is never whole."""
    shape = tuple(array.shape)
    chunk_height = getattr(array, "chunksize", (1,))[0]
    slab_pixels = chunk_height * math.prod(shape[1:])

    boxes: Sequence[tuple]
    if slab_pixels <= _MOST_PIECE_PIXELS:
        # A piece holds whole rows of chunks, so that each chunk is computed once.
        step = chunk_height * max(_PIECE_PIXELS // slab_pixels, 1)
        boxes = [(slice(top, min(top + step, shape[0])), ...) for top in range(0, shape[0], step)]
    else:
        boxes = cut(shape, _MOST_PIECE_PIXELS)
    for box in boxes:
        yield np.ascontiguousarray(to_host(array[box])).ravel()


def read_numbers(array: AnyArray, dtype: DTypeLike) -> np.ndarray:
    """Return the few numbers of a 1-D array on the host, read as plain scalars."""
    if isinstance(array, np.ndarray) or array.shape[0] > _FEW_NUMBERS:
        return to_host(array).astype(dtype, copy=False)
    refuse_tracer(array)
    read = float if np.dtype(dtype).kind == "f" else int
    with on_its_device(array):
        return np.array([read(array[k]) for k in range(array.shape[0])], dtype)


def to_native(block: np.ndarray) -> np.ndarray:
    """Return a block as contiguous, aligned, native numbers, copying only if it is not."""
    block = widen_bfloat16(block)
    block = block.astype(_native_dtype(block.dtype), order="C", copy=False)
    return block if block.flags.aligned else block.copy()


@functools.lru_cache(maxsize=32)
def _native_dtype(dtype: np.dtype) -> np.dtype:
    """Return the dtype in which compiled loops read a dtype. They have no bool or float16."""
    code = f"{dtype.kind}{dtype.itemsize}"
    return np.dtype({"b1": "u1", "f2": "f4"}.get(code, code))


def widen_bfloat16(array: np.ndarray) -> np.ndarray:
    """Return bfloat16 values as float32, and any other array as it is."""
    if array.dtype.kind != "V":
        return array
    bits = array.view(np.uint16).astype(np.uint32)
    bits <<= 16  # a bfloat16 is the upper half of a float32
    return bits.view(np.float32)


def to_library(array: AnyArray, like: AnyArray) -> AnyArray:
    """Return an array in the library and on the device of `like`."""
    if isinstance(like, np.ndarray):
        return to_host(array)
    xp = namespace(like)
    device = device_of(like)
    if not isinstance(array, np.ndarray):
        is_placeless = is_traced(array) or device is None
        if namespace(array) is xp and (is_placeless or device == device_of(array)):
            return array
        if is_cupy(array) and is_on_cuda(like) and not is_cupy(like):
            with array.device:  # the taker waits for the current device's stream
                return xp.from_dlpack(array)

    # Any other pair of libraries goes through the host.
    host = to_host(array)
    if host.dtype.itemsize == 8 and not has_dtype(like, host.dtype.name):
        # A count too large for the device's integers is rounded, rather than wrapped around.
        fits = host.dtype.kind == "f" or host.max(initial=0) < 2**31
        host = host.astype(f"{host.dtype.kind}4" if fits else "f4")
    return xp.asarray(np.require(host, requirements=["C", "W"]), device=device)


def cast(array: AnyArray, dtype: object) -> AnyArray:
    """Return an array in one of its own library's dtypes."""
    if array.dtype == dtype:
        return array
    with on_its_device(array):
        return namespace(array).astype(array, dtype)


def round_to_dtype(values: AnyArray, like: AnyArray) -> AnyArray:
    """Return floats as the nearest values of another array's dtype."""
    xp = namespace(values)
    dtype = host_dtype(like)
    if dtype.kind == "f":
        return cast(values, like.dtype)

    # The maximum of a wide integer type is no float, so take the last float below it.
    real = host_dtype(values).type
    limits = np.iinfo(dtype)
    lowest = float(limits.min)
    highest = float(np.floor(np.nextafter(real(limits.max + 1), real(0))))
    clipped = xp.maximum(xp.minimum(values, highest), lowest)
    return cast(xp.round(clipped), like.dtype)


def to_bool(mask: AnyArray) -> AnyArray:
    """Return where a mask is not 0. NaN is outside, as it counts nowhere else."""
    xp = namespace(mask)
    if isinstance(mask, np.ndarray):
        mask = widen_bfloat16(mask)
    if "float" not in dtype_name(mask):
        return cast(mask, xp.bool)
    with on_its_device(mask):
        shown = (mask > 0) | (mask < 0)
    return np.asarray(shown) if xp is np else shown  # NumPy gives a scalar for no axes


def invert_mask(mask: AnyArray) -> AnyArray:
    """Return the complement of a mask that nothing else refers to."""
    if isinstance(mask, np.ndarray):
        return np.logical_not(mask, out=mask)
    with on_its_device(mask):
        return ~mask


def to_native_order(array: AnyArray) -> AnyArray:
    """Return a CuPy array with its bytes swapped if need be, as CuPy reads any order as native."""
    if not is_cupy(array) or array.dtype.isnative:
        return array
    cupy = sys.modules["cupy"]
    size = array.dtype.itemsize
    with array.device:
        words = cupy.ascontiguousarray(array.view(f"u{size}"))
        octets = words[..., None].view(np.uint8)
        swapped = cupy.ascontiguousarray(octets[..., ::-1])
        return swapped.view(array.dtype.newbyteorder("="))[..., 0]
