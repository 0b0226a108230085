"""Each kernel of a backend against the portable one, for ``multithresh backends --check``."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from .._base import _arrays
from .._base._arrays import Array
from . import _portable, _registry
from ._check_calls import CALLS, Pixels
from ._executors._interface import Batch, Executor
from ._interface import KERNELS, PIXEL_KERNELS, Kernels
from ._patch import Patch, Work

_ROUNDING = 1e-5  # of the largest value in a row: floats may differ by so much
_TIES = 2e-4  # of a local mask: so many pixels may equal their threshold, to within rounding
_LOCAL_MASKS = "compare_surface", "compare_filter", "window_formula"


class _Sample(NamedTuple):
    """A batch on the host. `skipped` pixels lie before it in memory, wherever it is put."""

    name: str
    image: np.ndarray
    mask: np.ndarray | None = None
    skipped: int = 0

    def on(self, executor: Executor) -> Batch:
        flat = np.concatenate([self.image.ravel()[: self.skipped], self.image.ravel()])
        flat = executor.adopt(flat)[self.skipped :]
        image = _arrays.namespace(flat).reshape(flat, self.image.shape)
        return Batch(image, None if self.mask is None else executor.adopt(self.mask, image))


def faults(backend: str, scene: np.ndarray) -> list[str]:
    """Say which kernels are wrong on forms of an 8-bit scene, each with the first that shows it."""
    executor, reference = _registry.load(backend), _portable.load().kernels
    found: dict[str, str] = {}
    for sample in _samples(scene):
        batch = sample.on(executor)
        # A device takes subnormal floats for 0 in the arithmetic of windows, as the manual says.
        for name in PIXEL_KERNELS if sample.name.startswith("subnormal") else KERNELS:
            if name in found:
                continue
            expected = _results(name, sample, reference, Batch(sample.image, sample.mask))
            try:
                own = _own_results(name, sample, executor, batch)
            except Exception as error:  # a broken backend is what this looks for
                found[name] = f"{name} raised {error!r} on {sample.name}"
                continue
            if not all(map(partial(agree, may_tie=name in _LOCAL_MASKS), own, expected)):
                found[name] = f"{name} differs on {sample.name}"
    return list(found.values())


def agree(found: np.ndarray, expected: np.ndarray, may_tie: bool) -> bool:
    """Compare two results. Tables, heights and global masks must be equal."""
    if found.shape != expected.shape or (found.dtype.kind == "f") != (expected.dtype.kind == "f"):
        return False
    if expected.dtype.kind != "f":
        return bool(np.mean(found != expected) <= (_TIES if may_tie else 0))
    largest = np.abs(expected).max(axis=-1, keepdims=True, where=np.isfinite(expected), initial=0)
    return bool(np.isclose(found, expected, 0, _ROUNDING * largest, equal_nan=True).all())


def _samples(scene: np.ndarray) -> Iterator[_Sample]:
    """Yield batches whose rows are whole numbers of 16 bytes, and others."""
    frames = np.stack([scene[:40, :64], scene[-40:, -64:] // 2, scene[20:60, 30:94]])
    deep, mask = frames * np.uint16(199) + frames[:, ::-1], frames % 7 > 0
    for image in (frames, deep, np.sqrt(deep.astype(np.float32))):
        yield _Sample(image.dtype.name, image[:1])
        yield _Sample(f"an unaligned batch of {image.dtype}", image, skipped=1)
        odd = np.s_[:, :37, :45]
        yield _Sample(f"a masked batch of {image.dtype}", image[odd].copy(), mask[odd].copy())
    yield _Sample("subnormal float32", frames * np.float32(1e-42))


def _own_results(name: str, sample: _Sample, executor: Executor, batch: Batch) -> list[np.ndarray]:
    if name in PIXEL_KERNELS:
        return _results(name, sample, executor.kernels, batch)
    # The other kernels are only ever handed patches. A sample is small enough to be one.
    return executor.reduce(Work(partial(_on_patch, name, sample)), _first, batch)[0]


def _on_patch(name: str, sample: _Sample, patch: Patch) -> list[list[np.ndarray]]:
    return [_results(name, sample, patch.kernels, Batch(patch.values, patch.mask))]


def _first(results: list[np.ndarray], _: list[np.ndarray]) -> list[np.ndarray]:
    return results


def _results(name: str, sample: _Sample, kernels: Kernels, batch: Batch) -> list[np.ndarray]:
    put: Callable[[Any], Array] = partial(_arrays.to_library, like=batch.image)
    calls = CALLS[name](Pixels(*batch, Batch(sample.image, sample.mask), put))
    with np.errstate(all="ignore"):
        return [_arrays.to_host(kernels[name](*arguments)) for arguments in calls]
