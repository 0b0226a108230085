"""Moving arrays between libraries, devices and dtypes."""

import functools
import math
import sys
from collections.abc import Iterator

import numpy as np
from numpy.typing import DTypeLike

from . import arrays_arrays_part
from .arrays_arrays_part import Array, device_of, is_masked, namespace, on_its_device, refuse_tracer
from .blocks import cut


def as_array(name: str, value: Array) -> Array:
    """Return an argument as an array, in its own library if it has one."""
    if isinstance(value, np.ndarray):
        return value if is_masked(value) else np.asarray(value)
    if arrays_arrays_part.is_torch(value):
        return value.detach()
    is_standard = hasattr(value, "__array_namespace__") and not isinstance(value, np.generic)
    if is_standard or arrays_arrays_part.is_cupy(value) or arrays_arrays_part.is_dask(value):
        return value
    try:
        value = _meant(value)
        return value if is_masked(value) else np.asarray(value)
    except ValueError as error:
        raise ValueError(f"{name} must be a rectangular array of numbers: {error}") from None


def _meant(value: Array) -> Array:
    """Keep what `numpy.asarray` would lose: a palette, and the masks of a list's items."""
    if arrays_arrays_part.is_from(value, "PIL.Image", "Image") and value.mode in ("P", "PA", "LA"):
        return value.convert("RGBA").convert("L")
    if not isinstance(value, list | tuple) or set(map(type, value)) <= {int, float, bool}:
        return value
    items = [_meant(item) for item in value]
    return np.ma.stack(items) if any(map(is_masked, items)) else items


def to_host(array: Array) -> np.ndarray:
    """Return an array as NumPy's, without a copy if it is in host memory.

    This is the one place where data leaves a device.
    """
    if isinstance(array, np.ndarray | np.generic):
        return np.asarray(array)
    refuse_tracer(array)
    if arrays_arrays_part.is_dask(array):
        return to_host(array.compute())
    if arrays_arrays_part.is_cupy(array):
        with array.device:  # the copy waits for the current device's stream, and for no other
            return array.get()
    if arrays_arrays_part.is_torch(array):
        array = array.detach().cpu()
        refuse_tracer(array)  # inside a transform, even a plain tensor's view is wrapped
        if arrays_arrays_part.dtype_name(array) == "bfloat16":
            return (
                array.view(sys.modules["torch"].int16)
                .numpy()
                .view(arrays_arrays_part.BFLOAT16_BITS)
            )
        return array.numpy(force=True)
    if arrays_arrays_part.is_jax(array) or not hasattr(array, "__dlpack__"):
        return np.asarray(array)
    return np.from_dlpack(array, device="cpu")


def in_pieces(array: Array) -> Iterator[np.ndarray]:
    """Yield an array on the host as flat pieces, in C order, so that a lazy one is never whole."""
    shape, rows = tuple(array.shape), getattr(array, "chunksize", (1,))[0]
    slab = rows * math.prod(shape[1:])  # whole rows of chunks are each computed once
    step = rows * max(2**22 // slab, 1)
    boxes = [(slice(top, min(top + step, shape[0])), ...) for top in range(0, shape[0], step)]
    for box in boxes if slab <= 2**26 else cut(shape, 2**26):
        yield np.ascontiguousarray(to_host(array[box])).ravel()


def numbers(array: Array, dtype: DTypeLike) -> np.ndarray:
    """Return the few numbers of a 1-D array on the host, read as plain scalars."""
    if isinstance(array, np.ndarray) or array.shape[0] > 8:
        return to_host(array).astype(dtype, copy=False)
    refuse_tracer(array)
    read = float if np.dtype(dtype).kind == "f" else int
    with on_its_device(array):
        return np.array([read(array[k]) for k in range(array.shape[0])], dtype)


def native(block: np.ndarray) -> np.ndarray:
    """Return a block as contiguous, aligned, native numbers, copying only if it is not."""
    block = widen_bfloat16(block)
    block = block.astype(_native_dtype(block.dtype), order="C", copy=False)
    return block if block.flags.aligned else block.copy()


@functools.lru_cache(maxsize=32)
def _native_dtype(dtype: np.dtype) -> np.dtype:
    code = f"{dtype.kind}{dtype.itemsize}"
    return np.dtype({"b1": "u1", "f2": "f4"}.get(code, code))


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
    xp, device = namespace(like), device_of(like)
    if not isinstance(array, np.ndarray):
        is_placeless = arrays_arrays_part.is_traced(array) or device is None
        if namespace(array) is xp and (is_placeless or device == device_of(array)):
            return array
        if (
            arrays_arrays_part.is_cupy(array)
            and arrays_arrays_part.is_on_cuda(like)
            and not arrays_arrays_part.is_cupy(like)
        ):
            with array.device:  # the taker waits for the current device's stream
                return xp.from_dlpack(array)
    host = to_host(array)
    if host.dtype.itemsize == 8 and not arrays_arrays_part.has_dtype(like, host.dtype.name):
        # A count too large for the device's integers is rounded, rather than wrapped around.
        fits = host.dtype.kind == "f" or host.max(initial=0) < 2**31
        host = host.astype(f"{host.dtype.kind}4" if fits else "f4")
    return xp.asarray(np.require(host, requirements=["C", "W"]), device=device)


def cast(array: Array, dtype: object) -> Array:
    """Return an array in one of its own library's dtypes."""
    if array.dtype == dtype:
        return array
    with on_its_device(array):
        return namespace(array).astype(array, dtype)


def rounded(values: Array, like: Array) -> Array:
    """Return floats as the nearest values of another array's dtype."""
    xp, dtype = namespace(values), arrays_arrays_part.host_dtype(like)
    if dtype.kind == "f":
        return cast(values, like.dtype)
    real, limits = arrays_arrays_part.host_dtype(values).type, np.iinfo(dtype)
    most = np.floor(np.nextafter(real(limits.max + 1), real(0)))  # a wide one's own is no float
    return cast(xp.round(xp.maximum(xp.minimum(values, float(most)), 1.0 * limits.min)), like.dtype)


def as_flags(mask: Array) -> Array:
    """Return where a mask is not 0. NaN is outside, as it counts nowhere else."""
    xp, mask = namespace(mask), widen_bfloat16(mask) if isinstance(mask, np.ndarray) else mask
    if "float" not in arrays_arrays_part.dtype_name(mask):
        return cast(mask, xp.bool)
    with on_its_device(mask):
        shown = (mask > 0) | (mask < 0)
    return np.asarray(shown) if xp is np else shown  # NumPy gives a scalar for no axes


def inverted(mask: Array) -> Array:
    """Return the complement of a mask that nothing else refers to."""
    if isinstance(mask, np.ndarray):
        return np.logical_not(mask, out=mask)
    with on_its_device(mask):
        return ~mask


def in_native_order(array: Array) -> Array:
    """Return a CuPy array with its bytes swapped if need be, as CuPy reads any order as native."""
    if not arrays_arrays_part.is_cupy(array) or array.dtype.isnative:
        return array
    cupy, size = sys.modules["cupy"], array.dtype.itemsize
    with array.device:
        pieces = cupy.ascontiguousarray(array.view(f"u{size}"))[..., None].view(np.uint8)
        return cupy.ascontiguousarray(pieces[..., ::-1]).view(array.dtype.newbyteorder("="))[..., 0]
