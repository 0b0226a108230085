"""The GPU backend: raw CUDA kernels, through CuPy."""

from __future__ import annotations

from collections.abc import Callable
from typing import ParamSpec, cast

import cupy
import numpy as np

from ..._base import _arrays, _convert
from ..._base._arrays import Array
from .._interface import Backend, BackendUnavailableError
from .._portable import Portable
from . import _device, _elementwise, _heights, _kernels, _objects, _windows
from ._launch import C_TYPES

PATCH = 20_000_000  # pixels: a scanned page in one piece, and under 2 GB as ten arrays of doubles
_NO_DEVICE = 100  # cudaErrorNoDevice

P = ParamSpec("P")


def _on_its_device(kernel: Callable[P, Array]) -> staticmethod[P, Array]:
    """Have a kernel launch where its first array is, and not on the current device."""

    def run(*arguments: P.args, **named: P.kwargs) -> Array:
        with cast(Array, arguments[0]).device:
            return kernel(*arguments, **named)

    return staticmethod(run)


class _Raw(Portable):
    value_range = _on_its_device(_kernels.value_range)
    histogram = _on_its_device(_kernels.histogram)
    pair_counts = _on_its_device(_kernels.pair_counts)
    moments = _on_its_device(_kernels.moments)
    compare = _on_its_device(_kernels.compare)
    lookup = _on_its_device(_kernels.lookup)
    interpolate = _on_its_device(_kernels.interpolate)
    compare_surface = _on_its_device(_kernels.compare_surface)
    window_sums = _on_its_device(_windows.window_sums)
    window_extreme = _on_its_device(_windows.window_extreme)
    window_filter = _on_its_device(_windows.window_filter)
    window_formula = _on_its_device(_windows.window_formula)
    window_level = _on_its_device(_windows.window_level)
    block_reduce = _on_its_device(_heights.block_reduce)
    smooth = _on_its_device(_heights.smooth)
    band_sums = _on_its_device(_heights.band_sums)
    squared_contrast = _on_its_device(_heights.squared_contrast)
    edge_level = _on_its_device(_heights.edge_level)
    label_runs = _on_its_device(_objects.label_runs)
    elementwise = staticmethod(_elementwise.elementwise)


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
    return Backend(_Raw(), _adopt, lambda _: PATCH)


def _adopt(array: Array, like: Array | None = None) -> Array:
    if not _arrays.is_on_cuda(array):
        array = _convert.widen_bfloat16(_convert.to_host(array))
        if array.dtype.name not in C_TYPES:
            raise TypeError(f"backend 'cuda' takes floats up to float64, got dtype {array.dtype}")
        if array.dtype == bool:  # Pillow stores True as 255, which CuPy would not expect
            array = array.view(np.uint8) != 0
        array = np.ascontiguousarray(array, array.dtype.newbyteorder("="))
    else:
        if _arrays.dtype_name(array) == "bfloat16":
            array = _convert.cast(array, _arrays.namespace(array).float32)
        if not _arrays.is_cupy(array):
            with cupy.cuda.Device(array.__dlpack_device__()[1]):  # whose stream is to wait for it
                array = cupy.from_dlpack(array)
        array = _convert.in_native_order(array)
    if like is None and _arrays.is_cupy(array):
        return array
    with cupy.cuda.Device() if like is None else like.device:
        return cupy.asarray(array)
