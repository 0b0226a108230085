"""The GPU backend: raw CUDA kernels, through CuPy."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import cupy
import numpy as np

from ..._base import _arrays
from ..._base._arrays import Array
from .. import _portable
from .._interface import PIXEL_KERNELS, Backend, BackendUnavailableError
from . import _kernels
from ._launch import C_TYPES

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
    # The window kernels are the portable ones, which CuPy runs on the device.
    kernels = {**_portable.load().kernels, **{k: getattr(_kernels, k) for k in PIXEL_KERNELS}}
    placed = {name: _on_its_device(kernel) for name, kernel in kernels.items()}
    return Backend(placed, _adopt, _portable.patch_size)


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
        array = array if _arrays.is_cupy(array) else cupy.from_dlpack(array)
        array = _arrays.in_native_order(array)
    if like is None and _arrays.is_cupy(array):
        return array
    with cupy.cuda.Device() if like is None else like.device:
        return cupy.asarray(array)
