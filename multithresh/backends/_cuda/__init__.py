"""The GPU backend: raw CUDA kernels, through CuPy."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import cupy
import numpy as np

from ..._base import _arrays
from ..._base._arrays import Array
from .._interface import HEIGHT_KERNELS, PIXEL_KERNELS, Backend, BackendUnavailableError
from . import _device, _heights, _kernels, _windows
from ._elementwise import elementwise
from ._launch import C_TYPES

PATCH = 20_000_000  # pixels: a scanned page in one piece, and under 2 GB as ten arrays of doubles
_WINDOW_KERNELS = (
    "window_sums",
    "window_extreme",
    "window_filter",
    "compare_filter",
    "window_formula",
)
_NO_DEVICE = 100  # cudaErrorNoDevice


def load() -> Backend:
    """Return the backend, or say what it lacks."""
    extras = "and the matching extra, cuda12 or cuda13"
    try:
        devices = cupy.cuda.runtime.getDeviceCount()
    except cupy.cuda.runtime.CUDARuntimeError as error:
        if error.status != _NO_DEVICE:
            raise BackendUnavailableError(
                f"backend 'cuda' cannot run: there is no working NVIDIA driver ({error}). "
                f"Install one, {extras}."
            ) from error
        devices = 0
    if not devices:
        raise BackendUnavailableError(
            "backend 'cuda' cannot run: the driver sees no CUDA device. It needs a GPU that "
            f"CUDA_VISIBLE_DEVICES does not hide, {extras}."
        )
    if all(map(_device.obstacle, range(devices))):
        _device.require(0)
    raw = {name: getattr(_kernels, name) for name in PIXEL_KERNELS}
    raw |= {name: getattr(_windows, name) for name in _WINDOW_KERNELS}
    raw |= {name: getattr(_heights, name) for name in HEIGHT_KERNELS}
    raw["elementwise"] = elementwise
    return Backend(
        {name: _on_its_device(kernel) for name, kernel in raw.items()}, _adopt, lambda _: PATCH
    )


def _on_its_device(kernel: Callable[..., Any]) -> Callable[..., Any]:
    def run(first: Array, *arguments: Any) -> Any:
        # A launch goes to the current device, wherever its arrays are.
        with (arguments[0][0] if callable(first) else first).device:
            return kernel(first, *arguments)

    return run


def _adopt(array: Array, like: Array | None = None) -> Array:
    if not _arrays.is_on_cuda(array):
        array = _arrays.widen_bfloat16(_arrays.to_host(array))
        if array.dtype.name not in C_TYPES:
            raise TypeError(f"backend 'cuda' takes floats up to float64, got dtype {array.dtype}")
        if array.dtype == bool:  # Pillow stores True as 255, which CuPy would not expect
            array = array.view(np.uint8) != 0
        array = np.ascontiguousarray(array, array.dtype.newbyteorder("="))
    else:
        if _arrays.dtype_name(array) == "bfloat16":
            array = _arrays.cast(array, _arrays.namespace(array).float32)
        if not _arrays.is_cupy(array):
            with cupy.cuda.Device(array.__dlpack_device__()[1]):  # whose stream is to wait for it
                array = cupy.from_dlpack(array)
        array = _arrays.in_native_order(array)
    if like is None and _arrays.is_cupy(array):
        return array
    with cupy.cuda.Device() if like is None else like.device:
        return cupy.asarray(array)
