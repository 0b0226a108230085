"""The ``backends`` and ``bench`` commands: every method, against the portable backend."""

from __future__ import annotations

import time
import warnings
from argparse import Namespace
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np

from .._base import _arrays
from .._base._arrays import Array
from .._base._threads import get_num_threads
from .._files._read import opened
from .._methods._api._by_name import binarize
from .._methods._api._classes import quantize
from .._methods._api._kohler import threshold_multikohler
from .._methods._api._otsu import threshold_multiotsu
from .._methods._catalogue import METHODS
from .._methods._layers import decompose
from ..backends import _registry
from . import _shared
from ._report import Attempt, result, say, wrong_call

_REFERENCE = "array_api"
_MOST_SECONDS = 1.0  # of timed runs, for each method and backend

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
            text = (
                f"FAILED: {'; '.join(faults)}" if faults else f"available; agrees with {_REFERENCE}"
            )
            failed |= bool(faults)
        result(arguments.json, record, f"{name:<10} {text}")
    return int(failed)


def _faults(backend: str) -> list[str]:
    scene, faults = _scene(151, 203), []
    cases: dict[str, Callable[..., Array]] = {
        **_METHODS,
        "masked kohler": lambda x, **options: binarize(
            x, mask=scene % 7 > 0, connectivity=2, **options
        ),
        "batch": lambda x, **options: binarize(
            x[:150].reshape(3, 5, 10, -1), batch_axis=0, **options
        ),
        "quantize": lambda x, **options: quantize(x, [60, 120], **options),
    }
    for image in (scene, scene * np.uint16(199), scene.astype(np.float32)):
        for name, method in cases.items():
            try:
                with warnings.catch_warnings(action="ignore"):
                    found, expected = (method(image, backend=b) for b in (backend, _REFERENCE))
                if found.shape != expected.shape or not np.allclose(found, expected, 1e-6, 0):
                    faults.append(f"{name} differs on {image.dtype}")
            except Exception as error:  # a broken backend is what this looks for
                return [*faults, f"{name} on {image.dtype} raised {error!r}"]
    return faults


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
                image = np.array(next(stack.frames).pixels)
        else:
            image = _scene(1536, 2048)
        say(
            f"{image.dtype} {image.shape}, {get_num_threads()} CPU threads, "
            f"best of up to {arguments.repeat} runs"
        )
        if not arguments.json:
            result(False, {}, f"{'method':<12} {'backend':<10} {'ms':>9} {'Mpixel/s':>9}  result")
        for method, call in _METHODS.items():
            expected = call(image, backend=_REFERENCE)
            for backend in backends:
                seconds, found = _time(call, image, backend, arguments.repeat)
                equal, rate = np.array_equal(found, expected), image.size / seconds / 1e6
                all_equal &= equal
                record = {
                    "input": arguments.input and str(arguments.input),
                    "method": method,
                    "backend": backend,
                }
                record |= {"seconds": seconds, "megapixels_per_second": rate, "equal": equal}
                verdict = "equal" if equal else "DIFFERENT"
                result(
                    arguments.json,
                    record,
                    f"{method:<12} {backend:<10} {seconds * 1e3:9.2f} {rate:9.0f}  {verdict}",
                )
    return int(attempt.failed or not all_equal)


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
