"""The forms of input on which each kernel is checked, and when two results agree."""

from __future__ import annotations

import contextlib
from collections.abc import Iterator
from functools import partial
from typing import NamedTuple

import numpy as np

from .._base import arrays, arrays_arrays_part
from . import _portable, _registry
from ._executors.in_memory import InMemory
from ._executors.interface import Batch, Executor
from ._kernel_check import ROWS, Sample, with_flat_area
from ._patch import Patch, Work
from ._protocol import KERNELS, PIXEL_KERNELS, Kernels

_ROUNDING = 1e-5  # of the largest value in a row: floats may differ by so much
_TIES = 2e-4  # of a local mask: so many pixels may equal their threshold, to within rounding
_LOCAL_MASKS = "compare_surface", "compare_filter", "window_formula"
# The blocks that are taken to fill a device of which we know nothing, such as another package's.
_BLOCKS = 512
_PERIOD = 31  # frames: a prime, so that a block's second frame differs from its first


class _Form(NamedTuple):
    """A batch on the host. `skipped` pixels lie before it in memory, wherever it is put."""

    name: str
    image: np.ndarray
    mask: np.ndarray | None = None
    skipped: int = 0

    def repeated(self, frames: int) -> _Form:
        return self._replace(image=_repeated(self.image, frames))

    def on(self, executor: Executor) -> Batch:
        flat = np.concatenate([self.image.ravel()[: self.skipped], self.image.ravel()])
        flat = executor.adopt(flat)[self.skipped :]
        image = arrays_arrays_part.namespace(flat).reshape(flat, self.image.shape)
        return Batch(image, None if self.mask is None else executor.adopt(self.mask, image))


def faults(backend: str, scene: np.ndarray) -> list[str]:
    """Say which kernels are wrong on forms of an 8-bit scene, each with the first that shows it."""
    executor, reference = _registry.load(backend), _portable.load().kernels
    found: dict[str, str] = {}

    def check(short: _Form, form: _Form) -> None:
        batch = form.on(executor)
        # A device takes subnormal floats for 0 in the arithmetic of windows, as the manual says.
        for name in PIXEL_KERNELS if form.name.startswith("subnormal") else KERNELS:
            if name in found:
                continue
            results = _results(name, short, reference, Batch(short.image, short.mask))
            expected = (_repeated(result, len(form.image)) for result in results)
            try:
                own = _own_results(name, form, executor, batch)
            except Exception as error:  # a broken backend is what this looks for
                found[name] = f"{name} raised {error!r} on {form.name}"
                continue
            if not all(map(partial(agree, may_tie=name in _LOCAL_MASKS), own, expected)):
                found[name] = f"{name} differs on {form.name}"

    with _device_of(executor) as blocks:
        for form in _forms(scene):
            check(form, form)
        # Each block of a grid takes a second turn, which is where a missing barrier shows.
        # A chunked backend would only cut this batch up again.
        if isinstance(executor, InMemory):
            period = _Form("a large batch of uint8", _crops(scene, _PERIOD))
            check(period, period.repeated(2 * blocks + _PERIOD))
    return list(found.values())


@contextlib.contextmanager
def _device_of(executor: Executor) -> Iterator[int]:
    """Yield the blocks that fill a backend's device, whose new arrays are poisoned meanwhile."""
    if not arrays_arrays_part.is_cupy(executor.adopt(np.zeros(1, np.uint8))):
        yield _BLOCKS
        return
    from ._cuda import device, launch

    with device.poisoned():
        yield launch.most_blocks()


def agree(found: np.ndarray, expected: np.ndarray, may_tie: bool) -> bool:
    """Compare two results. Tables, heights and global masks must be equal."""
    if found.shape != expected.shape or (found.dtype.kind == "f") != (expected.dtype.kind == "f"):
        return False
    if expected.dtype.kind != "f":
        return bool(np.mean(found != expected) <= (_TIES if may_tie else 0))
    largest = np.abs(expected).max(axis=-1, keepdims=True, where=np.isfinite(expected), initial=0)
    return bool(np.isclose(found, expected, 0, _ROUNDING * largest, equal_nan=True).all())


def _forms(scene: np.ndarray) -> Iterator[_Form]:
    """Yield batches whose rows are whole numbers of 16 bytes, and others."""
    frames = np.stack([scene[:40, :64], scene[-40:, -64:] // 2, scene[20:60, 30:94]])
    deep, mask = frames * np.uint16(199) + frames[:, ::-1], frames % 7 > 0
    odd = np.s_[:, :37, :45]
    for image in map(with_flat_area, (frames, deep, np.sqrt(deep.astype(np.float32)))):
        yield _Form(image.dtype.name, image[:1])
        yield _Form(f"an unaligned batch of {image.dtype}", image, skipped=1)
        yield _Form(f"a masked batch of {image.dtype}", image[odd].copy(), mask[odd].copy())
        volumes = with_flat_area(image[odd][[[0, 1, 2, 1, 1], [2, 2, 0, 1, 0]], ...])
        yield _Form(f"volumes of {image.dtype}", volumes)
    yield _Form("a masked volume of float32", volumes[:1], mask[odd][[[1, 0, 2, 2, 0]], ...])
    yield _Form("a wide plane of uint8", with_flat_area(np.tile(scene, (1, 1, 3))))
    yield _Form("subnormal float32", frames * np.float32(1e-42))


def _crops(scene: np.ndarray, count: int) -> np.ndarray:
    """Return different frames, each of which is more than one turn of a block in any kernel."""
    return with_flat_area(np.stack([scene[2 * k :, 4 * k :][:64, :72] for k in range(count)]))


def _repeated(array: np.ndarray, frames: int) -> np.ndarray:
    return array if len(array) == frames else array[np.arange(frames) % len(array)]


def _own_results(name: str, form: _Form, executor: Executor, batch: Batch) -> list[np.ndarray]:
    if name in PIXEL_KERNELS or isinstance(executor, InMemory):
        return _results(name, form, executor.kernels, batch)
    # The other kernels are only ever handed patches. A form is small enough to be one.
    return executor.reduce(Work(partial(_on_patch, name, form)), _first, batch)[0]


def _on_patch(name: str, form: _Form, patch: Patch) -> list[list[np.ndarray]]:
    return [_results(name, form, patch.kernels, Batch(patch.values, patch.mask))]


def _first(results: list[np.ndarray], _: list[np.ndarray]) -> list[np.ndarray]:
    return results


def _results(name: str, form: _Form, kernels: Kernels, batch: Batch) -> list[np.ndarray]:
    put = partial(arrays.to_library, like=batch.image)
    results = ROWS[name](kernels, Sample(*batch, Batch(form.image, form.mask), put))
    with np.errstate(all="ignore"):
        return [arrays.to_host(result) for result in results]
