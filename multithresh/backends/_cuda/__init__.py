"""The GPU backend: raw CUDA kernels, through CuPy."""

# Each kernel here takes only its own library's arrays. `Kernels` checks the rest of its signature.
# mypy: disable-error-code="assignment"

from __future__ import annotations

from collections.abc import Callable
from typing import ParamSpec, cast

import cupy
import numpy as np

from ..._base import arrays
from ..._base.array_types import AnyArray
from .._portable import Portable
from .._protocol import Backend, BackendUnavailableError
from . import device, elementwise, heights, pairs, pixels, runs, windows
from .launch import C_TYPES

PATCH = 20_000_000  # pixels: a scanned page in one piece, and under 2 GB as ten arrays of doubles
_NO_DEVICE = 100  # cudaErrorNoDevice

P = ParamSpec("P")


def _on_its_device(kernel: Callable[P, AnyArray]) -> staticmethod[P, AnyArray]:
    """Have a kernel launch where its first array is, and not on the current device."""

    def run(*arguments: P.args, **named: P.kwargs) -> AnyArray:
        with cast(AnyArray, arguments[0]).device:
            return kernel(*arguments, **named)

    return staticmethod(run)


class _Raw(Portable):
    """The kernels that this backend has in CUDA. Their contracts are those of `Kernels`."""

    value_range = _on_its_device(pixels.value_range)
    histogram = _on_its_device(pixels.histogram)
    pair_counts = _on_its_device(pairs.pair_counts)
    moments = _on_its_device(pixels.moments)
    compare = _on_its_device(pixels.compare)
    lookup = _on_its_device(pixels.lookup)
    interpolate = _on_its_device(pixels.interpolate)
    compare_surface = _on_its_device(pixels.compare_surface)
    window_sums = _on_its_device(windows.window_sums)
    window_extreme = _on_its_device(windows.window_extreme)
    window_filter = _on_its_device(windows.window_filter)
    rounded_filter = _on_its_device(windows.rounded_filter)
    window_formula = _on_its_device(windows.window_formula)
    window_level = _on_its_device(windows.window_level)
    block_reduce = _on_its_device(heights.block_reduce)
    smooth = _on_its_device(heights.smooth)
    band_sums = _on_its_device(heights.band_sums)
    squared_contrast = _on_its_device(heights.squared_contrast)
    edge_level = _on_its_device(heights.edge_level)
    luma = _on_its_device(elementwise.luma)
    mix_colours = _on_its_device(elementwise.mix_colours)
    label_runs = _on_its_device(runs.label_runs)
    number_runs = _on_its_device(runs.number_runs)
    fold_groups = staticmethod(runs.fold_groups)
    evaluate = staticmethod(elementwise.evaluate)
    elementwise = staticmethod(elementwise.elementwise)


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
    if all(map(device.find_obstacle, range(devices))):
        device.require(0)
    return Backend(_Raw(), _adopt, lambda _: PATCH)


def _adopt(array: AnyArray, like: AnyArray | None = None) -> AnyArray:
    """Return any array as CuPy's, on the device of `like` if that is given."""
    if not arrays.is_on_cuda(array):
        array = arrays.widen_bfloat16(arrays.to_host(array))
        if array.dtype.name not in C_TYPES:
            raise TypeError(f"backend 'cuda' takes floats up to float64, got dtype {array.dtype}")
        if array.dtype == bool:  # Pillow stores True as 255, which CuPy would not expect
            array = array.view(np.uint8) != 0
        array = np.ascontiguousarray(array, array.dtype.newbyteorder("="))
    else:
        if arrays.dtype_name(array) == "bfloat16":
            array = arrays.cast(array, arrays.namespace(array).float32)
        if not arrays.is_cupy(array):
            with cupy.cuda.Device(array.__dlpack_device__()[1]):  # whose stream is to wait for it
                array = cupy.from_dlpack(array)
        array = arrays.to_native_order(array)
    if like is None and arrays.is_cupy(array):
        return array
    with cupy.cuda.Device() if like is None else like.device:
        return cupy.asarray(array)
