"""From a frame and what was found in it to the pixels that are written."""

from __future__ import annotations

from argparse import Namespace
from dataclasses import replace
from typing import Any

import numpy as np

from .._base._stored import Stored
from .._files._model import Frame
from .._methods._api._classes import classify, painted_means
from ._masks import each_pixel, has_data

_NEARLY_WHITE = 7 / 8


def by_thresholds(
    frame: Frame, thresholds: np.ndarray, classes: int, arguments: Namespace, backend: str | None
) -> Frame:
    """Return labels, a mask or class means."""
    if classes > 2 and not arguments.labels:
        means = painted_means(frame.pixels, thresholds, has_data(frame), None, backend)
        return replace(frame, pixels=_filled(means, frame, frame.no_data))
    labels = classify(frame.pixels, thresholds, backend=backend)
    if not arguments.labels:
        return as_mask(frame, each_pixel(labels, lambda x: x.view(bool), bool), arguments)
    dtype = np.min_scalar_type(classes - 1)
    labels = each_pixel(labels, lambda x: x.astype(dtype, copy=False), dtype)
    return replace(frame, pixels=_filled(labels, frame, 0), no_data=None)


def as_mask(frame: Frame, above: Any, arguments: Namespace) -> Frame:
    """Return a mask in black and white: as bools for a bilevel file, and else as 0 and 255."""
    # Nothing splits a blank page, and it would come out black.
    is_blank = arguments.method is not None and _is_white(frame)

    def shaded(mask: np.ndarray) -> np.ndarray:
        mask = ~mask if arguments.invert else mask
        return mask if arguments.bits == 1 else mask.view(np.uint8) * np.uint8(255)

    above = each_pixel(above, np.ones_like, bool) if is_blank else above
    dtype = bool if arguments.bits == 1 else np.uint8
    return replace(
        frame, pixels=each_pixel(_filled(above, frame, False), shaded, dtype), no_data=None
    )


def nothing(frame: Frame, arguments: Namespace, classes: int) -> Frame:
    """Return what is written of a frame in which no pixel counts."""
    dtype = (
        np.min_scalar_type(classes - 1)
        if arguments.labels
        else bool
        if classes == 2
        else frame.pixels.dtype
    )
    zeros = each_pixel(frame.pixels, lambda x: np.zeros(x.shape, dtype), dtype)
    if dtype is bool:
        return as_mask(replace(frame, white=np.inf), zeros, arguments)
    return replace(frame, pixels=zeros, no_data=None) if arguments.labels else frame


def _filled(pixels: Any, frame: Frame, value: Any) -> Any:
    """Put a value wherever the frame has no data."""
    if (valid := has_data(frame)) is None:
        return pixels
    fill = pixels.dtype.type(value)
    if not isinstance(pixels, Stored):
        return np.where(valid, pixels, fill)
    return replace(pixels, read=lambda box: np.where(valid.read(box), pixels.read(box), fill))


def _is_white(frame: Frame) -> bool:
    pixels, dtype = frame.pixels, frame.pixels.dtype
    blocks = map(pixels.read, pixels.boxes()) if isinstance(pixels, Stored) else iter([pixels])
    first = next(blocks)
    value = first.flat[0]
    # Floats and wide integers have no white of their own, and mostly hold 0 to 1 or 0 to 255.
    whites: list[float] = [np.iinfo(dtype).max] if dtype.kind != "f" else [1]
    whites = [frame.white] if frame.white else [*whites, *[255] * (dtype.itemsize > 2)]
    if not any(_NEARLY_WHITE * white <= value <= white for white in whites):
        return False
    return bool((first == value).all()) and all((block == value).all() for block in blocks)
