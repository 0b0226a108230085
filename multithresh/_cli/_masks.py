"""Which pixels of a frame count: by ``--mask``, and by the file's own no-data value or mask."""

from __future__ import annotations

import contextlib
import itertools
from argparse import Namespace
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np

from .._base._stored import Stored, read_box
from .._files._model import Frame, Reading, RefusedError
from .._files._read import Entry, Stack, opened
from ._report import Attempt, UsageError

_SAME_MM = 1e-2  # affines are stored rounded, as text or in 32 bits


class Masks:
    """The ``--mask`` file: one image for all frames, or a stack that goes with each input's."""

    def __init__(self, arguments: Namespace) -> None:
        self.path, self._only = getattr(arguments, "mask", None), None
        self._reading = Reading(None, arguments.volume, arguments.max_pixels, is_mask=True)
        self._affine: np.ndarray | None = None
        if self.path is None:
            return
        with Attempt(self.path) as attempt, opened(self.path, self._reading) as stack:
            self._affine = stack.series[0].scale.affine
            first, *others = itertools.islice(stack.frames, 2)
            if not others and not isinstance(first.pixels, Stored):
                self._only = _shown(first)
        if attempt.failed:
            raise UsageError("--mask could not be read")

    @contextlib.contextmanager
    def beside(self, stack: Stack) -> Iterator[Callable[[Entry], Any]]:
        """Yield a function that gives what counts of each of a file's frames, or None for all."""
        own, affine = self._affine, stack.series[0].scale.affine
        if own is not None and affine is not None and not np.allclose(own, affine, atol=_SAME_MM):
            raise RefusedError("--mask has another affine than the image: resample it to the image")
        if self.path is None or self._only is not None:
            yield lambda entry: _both(self._only, has_data(entry.frame))
            return
        with opened(self.path, self._reading) as masks:
            yield lambda entry: _both(_shown(_matching(masks, stack, entry)), has_data(entry.frame))


def has_data(frame: Frame) -> Any:
    """Return where a frame has data, or None if its file does not say."""
    if frame.no_data is None:
        return frame.footprint
    is_value = each_pixel(frame.pixels, lambda x: (x != frame.no_data) & (x == x), bool)
    return _both(frame.footprint, is_value)


def has_numbers(frame: Frame) -> Any:
    """Return the same, less NaN and the infinities."""
    if frame.pixels.dtype.kind != "f":
        return has_data(frame)
    return _both(each_pixel(frame.pixels, np.isfinite, bool), has_data(frame))


def counted_in(frame: Frame, mask: Any) -> Any:
    """Return where a frame counts, given its mask, or None for everywhere."""
    return _both(mask, has_numbers(frame))


def each_pixel(pixels: Any, function: Callable[[np.ndarray], np.ndarray], dtype: Any) -> Any:
    """Apply a function of single pixels: at once, or if they are stored, as they are read."""
    return pixels.mapped(function, dtype) if isinstance(pixels, Stored) else function(pixels)


def _shown(mask: Frame) -> Any:
    return _both(each_pixel(mask.pixels, lambda x: (x > 0) | (x < 0), bool), has_data(mask))


def _both(a: Any, b: Any) -> Any:
    if a is None or b is None:
        return b if a is None else a
    if a.shape != b.shape[b.ndim - a.ndim :]:
        raise RefusedError(f"--mask has shape {a.shape}, and the image {b.shape}")
    if not isinstance(b, Stored):
        return (a.gather() if isinstance(a, Stored) else a) & b
    return Stored(b.dtype, b.chunks, lambda box: read_box(a, box[-a.ndim :]) & b.read(box))


def _matching(masks: Stack, stack: Stack, entry: Entry) -> Frame:
    """Find a frame's mask: by its time, depth and channel, or else by the order of the planes."""
    own, series = masks.series[min(entry.series, len(masks.series) - 1)], stack.series[entry.series]
    template = next(masks.places(own))
    free = [k for k, at in enumerate(template) if at is not None]
    sides = list(zip(series.axes, series.shape or [0], entry.place, strict=True))
    wanted = [(own.axes[k], (own.shape or [0])[k]) for k in free]
    by_name = {(axis, length): at for axis, length, at in sides if at is not None}
    place: list[Any] = list(template)
    if all(side in by_name or side[1] == 1 for side in wanted) and "Q" not in own.axes:
        found = [by_name.get(side, 0) for side in wanted]
    else:
        lengths = [length for _, length in wanted]
        found = _by_order(lengths, [side for side in sides if side[2] is not None])
    for k, at in zip(free, found, strict=True):
        place[k] = at
    if (frame := masks.frame(own, tuple(place))) is None:
        raise RefusedError("--mask has fewer frames than the image")
    return frame


def _by_order(lengths: list[int], sides: list[Any]) -> list[int]:
    """Return the place in a stack of masks with as many frames, with or without the channels."""
    count = int(np.prod(lengths))
    for kept in (sides, [side for side in sides if side[0] != "C"]):
        _, shape, place = zip(*kept or [("", 1, 0)], strict=True)
        if not all((count, *shape)):  # the length of a video is not known
            number = place[0] if len(place) == 1 else np.ravel_multi_index(place, shape)
            if not count or number < count:
                return list(np.unravel_index(number, lengths)) if count else [int(number)]
        elif count == np.prod(shape):
            return list(np.unravel_index(np.ravel_multi_index(place, shape), lengths))
    raise RefusedError(f"--mask has {count} frames: it needs one, or one for each of the image's")
