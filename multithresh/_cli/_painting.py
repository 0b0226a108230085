"""From a frame and what was found in it to the pixels that are written."""

from __future__ import annotations

from argparse import Namespace
from dataclasses import replace
from typing import Any

import numpy as np

from .._api._classes import classify, painted_means
from .._base._stored import Stored, read_box
from .._files._model import Frame
from ._masks import each_pixel, has_data, has_numbers

_NEARLY_WHITE = 7 / 8


class Painter:
    """Paints frames as a call asks: as masks, labels or class means.

    `counted` is where a frame counts, by ``--mask`` and by its file, or None for everywhere.
    """

    def __init__(self, arguments: Namespace, classes: int, objects: str | None) -> None:
        self.arguments, self.classes, self.objects = arguments, classes, objects

    def by_thresholds(
        self, frame: Frame, counted: Any, thresholds: np.ndarray, backend: str | None
    ) -> Frame:
        """Return labels, a mask or class means."""
        if self.classes > 2 and not self.arguments.labels:
            means = painted_means(frame.pixels, thresholds, has_data(frame), None, backend)
            return replace(frame, pixels=_without_gaps(means, frame, frame.no_data or 0))
        labels = classify(frame.pixels, thresholds, backend=backend)
        if not self.arguments.labels:
            return self.as_mask(frame, counted, each_pixel(labels, lambda x: x.view(bool), bool))
        dtype = np.min_scalar_type(self.classes - 1)
        labels = each_pixel(labels, lambda x: x.astype(dtype, copy=False), dtype)
        return replace(frame, pixels=_without_gaps(labels, frame, 0), no_data=None)

    def as_mask(self, frame: Frame, counted: Any, above: Any) -> Frame:
        """Return a mask in black and white: as bools for a bilevel file, and else as 0 and 255."""
        # Nothing splits a blank page, and it would come out black.
        if self.arguments.method is not None and _is_white(frame):
            above = each_pixel(above, np.ones_like, bool)
        white = each_pixel(above, np.logical_not, bool) if self.arguments.invert else above
        if self.arguments.mask is not None:
            # Ink is black unless it is inverted, so what is left out of a page is white like paper.
            black_objects = "bright" if self.arguments.invert else "dark"
            white = _filled(white, counted, self.objects == black_objects)
        white = _filled(white, has_numbers(frame), frame.is_on_glass and not self.arguments.invert)
        if self.arguments.bits != 1:
            white = each_pixel(white, lambda x: x.view(np.uint8) * np.uint8(255), np.uint8)
        return replace(frame, pixels=white, no_data=None)

    def nothing(self, frame: Frame, counted: Any) -> Frame:
        """Return what is written of a frame in which no pixel counts."""
        if self.classes > 2 and not self.arguments.labels:
            return frame
        dtype = np.min_scalar_type(self.classes - 1) if self.arguments.labels else np.dtype(bool)
        zeros = each_pixel(frame.pixels, lambda x: np.zeros(x.shape, dtype), dtype)
        if self.arguments.labels:
            return replace(frame, pixels=zeros, no_data=None)
        return self.as_mask(frame, counted, zeros)


def _without_gaps(classes: Any, frame: Frame, value: Any) -> Any:
    """Put a value where a frame has no data. Glass is white, and so has its class already."""
    return classes if frame.is_on_glass else _filled(classes, has_data(frame), value)


def _filled(pixels: Any, kept: Any, value: Any) -> Any:
    """Put a value wherever a pixel is not to be kept."""
    if kept is None:
        return pixels
    fill = pixels.dtype.type(value)
    if not isinstance(pixels, Stored):
        return np.where(kept.gather() if isinstance(kept, Stored) else kept, pixels, fill)
    return replace(
        pixels, read=lambda box: np.where(read_box(kept, box[-kept.ndim :]), pixels.read(box), fill)
    )


def _is_white(frame: Frame) -> bool:
    pixels, dtype = frame.pixels, frame.pixels.dtype
    blocks = map(pixels.read, pixels.boxes()) if isinstance(pixels, Stored) else iter([pixels])
    first = next(blocks)
    value = first.flat[0]
    whites: list[float] = [np.iinfo(dtype).max] if dtype.kind != "f" else [1]
    if frame.white:
        whites = [frame.white]
    elif dtype.itemsize > 2:  # floats and wide integers often hold 0 to 255
        whites.append(255)
    if not any(_NEARLY_WHITE * white <= value <= white for white in whites):
        return False
    return bool((first == value).all()) and all((block == value).all() for block in blocks)
