"""The ``backends`` and ``bench`` commands: every method, against the portable backend."""

from __future__ import annotations

import sys
import time
import warnings
from argparse import Namespace
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np

from .._api._by_name import binarize
from .._api._kohler import threshold_multikohler
from .._api._layers import decompose
from .._api._otsu import threshold_multiotsu
from .._base import _arrays
from .._base._arrays import Array
from .._base._threads import get_num_threads
from .._files._read import in_memory, opened
from .._methods._catalogue import LOCAL, METHODS
from ..backends import _check, _registry
from . import _shared
from ._report import Attempt, result, say, wrong_call

_REFERENCE = "array_api"
_MOST_SECONDS = 0.3  # of timed runs, for each method and backend

_METHODS: dict[str, Callable[..., Array]] = {
    **{name: partial(binarize, method=name) for name in METHODS},
    "multikohler": lambda x, **options: threshold_multikohler(x, 5, **options),
    "multiotsu": lambda x, **options: threshold_multiotsu(x, 5, **options),
    "layers": lambda x, **options: (layers := decompose(x, 8, **options)).plane(len(layers) - 1),
}


def run_backends(arguments: Namespace) -> int:
    """List the backends, and check the usable ones if asked."""
    failed = False
    for name, obstacle in _registry.obstacles().items():
        record: dict[str, Any] = {"backend": name, "available": obstacle is None}
        text = "available"
        if obstacle is not None:
            record["reason"] = obstacle
            text = f"unavailable: {obstacle.partition(' cannot run: ')[2] or obstacle}"
        elif arguments.check and name == _REFERENCE:
            text = "available; the others are checked against it"
        elif arguments.check:
            record["faults"] = faults = _faults(name)
            text = f"available{_device(name)}; every kernel agrees with {_REFERENCE}"
            text = f"FAILED: {'; '.join(faults)}{_device(name)}" if faults else text
            failed |= bool(faults)
        result(arguments.json, record, f"{name:<10} {text}")
    return int(failed)


def _faults(backend: str) -> list[str]:
    """Run every method on bytes, and then every kernel on all that it takes."""
    scene, faults = _scene(150, 208), []
    for name, call in _METHODS.items():
        try:
            with warnings.catch_warnings(action="ignore"):  # they are about the scene
                found, expected = (call(scene, backend=b) for b in (backend, _REFERENCE))
        except Exception as error:  # a broken backend is what this looks for
            faults.append(f"{name} on uint8 raised {error!r}")
            break
        if not _check.agree(np.asarray(found), np.asarray(expected), may_tie=name in LOCAL):
            faults.append(f"{name} differs on uint8")
    return faults + _check.faults(backend, scene)


def _device(backend: str) -> str:
    if backend != "cuda":
        return ""
    cupy = sys.modules["cupy"]
    name = cupy.cuda.runtime.getDeviceProperties(cupy.cuda.Device().id)["name"].decode()
    return f" on {name}, with CuPy {cupy.__version__}"


def run_bench(arguments: Namespace) -> int:
    """Time each method on each backend."""
    with wrong_call():
        backends = arguments.backend or _registry.available_backends()
        for name in backends:
            _registry.load(name)
    all_equal = True
    with Attempt(arguments.input or "built-in scene") as attempt:
        if arguments.input:
            with opened(arguments.input, _shared.reading(arguments, attempt)) as stack:
                image = np.array(in_memory(next(stack.frames), stack.reading).pixels)
        else:
            image = _scene(1536, 2048)
        device = f", cuda{_device('cuda')}" if "cuda" in backends else ""
        setting = f"{image.dtype} {image.shape}, {get_num_threads()} CPU threads{device}"
        say(f"{setting}, best of up to {arguments.repeat} runs")
        if not arguments.json:
            result(False, {}, f"{'method':<15} {'backend':<10} {'ms':>9} {'Mpixel/s':>9}  result")
        for method, call in {"copy": _copy, **_METHODS}.items():
            try:
                expected = call(image, backend=_REFERENCE)
            except ValueError as error:  # some methods need black at 0
                attempt.note(f"{method} was left out: {error}")
                continue
            for backend in backends:
                seconds, found = _time(call, image, backend, arguments.repeat)
                equal, rate = (
                    _check.agree(found, expected, method in LOCAL),
                    image.size / seconds / 1e6,
                )
                all_equal &= equal
                source = arguments.input and str(arguments.input)
                record = {"input": source, "method": method, "backend": backend}
                record |= {"seconds": seconds, "megapixels_per_second": rate, "equal": equal}
                figures = f"{seconds * 1e3:9.2f} {rate:9.0f}  {'equal' if equal else 'DIFFERENT'}"
                result(arguments.json, record, f"{method:<15} {backend:<10} {figures}")
    return int(attempt.failed or not all_equal)


def _copy(image: Array, backend: str) -> Array:
    """Read and write each pixel once, where it is: what no mask can beat."""
    return image.map_blocks(np.copy) if _arrays.is_dask(image) else image.copy()


def _time(
    call: Callable[..., Array], image: np.ndarray, backend: str, repeat: int
) -> tuple[float, np.ndarray]:
    """Return the best time with the image already on its device, and the result."""
    resident = _registry.load(backend).adopt(image)
    found = finished(call(resident, backend=backend))  # the first run compiles
    times: list[float] = []
    while len(times) < repeat and sum(times) < _MOST_SECONDS:
        start = time.perf_counter()
        finished(call(resident, backend=backend))
        times.append(time.perf_counter() - start)
    return min(times), _arrays.to_host(found)


def finished(array: Array) -> Array:
    """Wait for a result that is lazy, or that its device is still working on."""
    if _arrays.is_cupy(array):
        array.device.synchronize()
    return array.compute() if _arrays.is_dask(array) else array


def _scene(height: int, width: int) -> np.ndarray:
    """Return noisy discs under uneven light."""
    y, x = np.ogrid[:height, :width]
    pitch = height / 12
    discs = np.hypot(y % pitch - pitch / 2, x % pitch - pitch / 2) < pitch / 3
    noise = np.random.default_rng(0).normal(0, 3, discs.shape)
    return (30 + 120 * x / width + 80 * discs + noise).clip(0, 255).astype(np.uint8)
