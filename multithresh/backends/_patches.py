"""Running a function of windows over an image in memory, a patch at a time."""

from __future__ import annotations

import functools
import itertools
import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from .._base import _arrays, _blocks, _threads
from .._base._arrays import Array
from .._base._blocks import Box
from ._interface import Backend

# Pixels in a patch, with its halo: few enough for a CPU's cache, or enough to fill a device.
PATCH, LEAN_PATCH, FUSED_PATCH, DEVICE_PATCH = 2**18, 2**20, 2**21, 2**22


class Patch:
    """A part of one frame, with as much halo as the frame has, and a backend's kernels.

    Its `core` is the part whose result is wanted. Where the halo is cut short, the patch's
    border is the frame's, so kernels need know nothing of the rest.
    """

    def __init__(
        self, backend: Backend, frame: int, values: Array, mask: Array | None, core: Box
    ) -> None:
        self.kernels, self.frame, self.mask, self.core = backend.kernels, frame, mask, core
        self.values = _arrays.native(values) if isinstance(values, np.ndarray) else values
        self.xp = _arrays.namespace(self.values)

    def around(self, margins: Sequence[int]) -> Box:
        """Return the core with margins, as far as the patch goes."""
        return _blocks.grown(self.core, margins, self.values.shape)

    def counted(self) -> Array | None:
        """Return which pixels count, or None if all do."""
        if _arrays.host_dtype(self.values).kind != "f":
            return self.mask
        finite = self.xp.isfinite(self.values)
        if self.mask is not None:
            return finite & self.mask
        return None if isinstance(finite, np.ndarray) and finite.all() else finite

    def each(self, function: Any, *inputs: Array | float, dtype: type = np.float32) -> Array:
        """Apply a function of plain arithmetic to float32 arrays and numbers, in one pass."""
        numbers = [x for x in inputs if isinstance(x, float | int)]
        arrays = [x for x in inputs if not isinstance(x, float | int)]
        return self.kernels["elementwise"](function, arrays, numbers, dtype)

    def table(self, kernel: str, values: Array, mask: Array | None, *arguments: Any) -> np.ndarray:
        """Run a counting kernel on an array, as a batch of one."""
        mask = None if mask is None else mask[None, ...]
        return _arrays.to_host(self.kernels[kernel](values[None, ...], mask, *arguments))


@dataclass(frozen=True)
class Work:
    """A function of a patch, and how far along each axis of a frame it looks."""

    function: Callable[[Patch], Any]
    halo: tuple[int, ...]
    is_one_formula: bool = False  # it only calls `window_formula`
    is_lean: bool = False  # it makes a few float32 arrays, in kernels


def over_patches(
    backend: Backend,
    work: Work,
    combine: Callable[[Any, Any], Any],
    image: Array,
    mask: Array | None,
    core: Box,
    first: int = 0,
) -> dict[int, Any]:
    """Combine the results of each frame's patches. Frames are numbered from `first`."""
    found: dict[int, Any] = {}
    boxes, _ = _cut(backend, work, image, mask, core)
    threads = _thread_count(backend, image)
    for at in range(0, len(boxes), 8 * threads):  # results may be tables, so few are kept
        some = boxes[at : at + 8 * threads]
        run = functools.partial(_run, backend, work, image, mask, first)
        for box, result in zip(some, _threads.each(run, some, threads), strict=True):
            frame = first + box[0].start
            found[frame] = combine(found[frame], result) if frame in found else result
    return found


def map_patches(
    backend: Backend,
    work: Work,
    dtype: np.dtype,
    image: Array,
    mask: Array | None,
    core: Box,
    first: int = 0,
) -> Array:
    """Return the `core` of a batch, made of the result of each patch."""
    boxes, grid = _cut(backend, work, image, mask, core)
    run = functools.partial(_run, backend, work, image, mask, first)
    if len(boxes) == 1:
        return run(boxes[0])[None, ...]
    if isinstance(image, np.ndarray):
        out = np.empty(_blocks.box_shape(core), dtype)

        def fill(box: Box) -> None:
            out[_blocks.within(box, core)] = run(box)

        _threads.each(fill, boxes, _thread_count(backend, image))
        return out
    xp, parts = _arrays.namespace(image), [run(box)[None, ...] for box in boxes]
    with _arrays.on_its_device(image):
        for axis, count in reversed(list(enumerate(grid))):
            if count > 1:
                parts = [
                    xp.concat(parts[k : k + count], axis=axis) for k in range(0, len(parts), count)
                ]
    return parts[0]


def _run(
    backend: Backend, work: Work, image: Array, mask: Array | None, first: int, box: Box
) -> Any:
    _arrays.refuse_tracer(image)
    outer = _blocks.grown(box[1:], work.halo, image.shape[1:])
    where, core = (box[0].start, *outer), _blocks.within(box[1:], outer)
    with _arrays.on_its_device(image), np.errstate(all="ignore"):
        shown = None if mask is None else mask[where]
        return work.function(Patch(backend, first + box[0].start, image[where], shown, core))


def _thread_count(backend: Backend, image: Array) -> int:
    is_worth_it = backend.threaded and math.prod(image.shape[1:]) >= 2**15
    return _threads.get_num_threads() if is_worth_it else 1


def _cut(
    backend: Backend, work: Work, image: Array, mask: Array | None, core: Box
) -> tuple[list[Box], tuple[int, ...]]:
    """Halve the core until its parts are small, or are mostly halo. Return them and their grid."""
    budget = PATCH if isinstance(image, np.ndarray) else DEVICE_PATCH
    if work.is_lean and backend.threaded:
        budget = LEAN_PATCH
    frames, *shape = _blocks.box_shape(core)
    if work.is_one_formula and backend.fuses and backend.fuses(image, mask):
        budget = FUSED_PATCH
    threads = _thread_count(backend, image)
    halo, counts = np.array(work.halo), np.ones(len(shape), int)
    # Long rows are cheap, so the last axis is cut as if it had more halo.
    cost = halo + np.where(
        np.arange(len(shape)) == len(shape) - 1, 1000 if budget == FUSED_PATCH else 48, 0.5
    )
    while True:
        sizes = -(-np.array(shape) // counts)
        padded = np.minimum(sizes + 2 * halo, image.shape[1:])
        gain = np.where(sizes > np.maximum(4 * halo, 1), sizes / cost, 0)
        is_shared = frames * counts.prod() >= threads or sizes.prod() < PATCH
        if (is_shared and math.prod(padded.tolist()) <= budget) or not gain.any():
            break
        counts[gain.argmax()] *= 2
    grid = frames, *np.minimum(counts, shape).tolist()
    sides = (
        [slice(s.start + k * n // g, s.start + (k + 1) * n // g) for k in range(g)]
        for s, n, g in zip(core, (frames, *shape), grid, strict=True)
    )
    return list(itertools.product(*sides)), grid
