"""What an array means when its file does not say, as in ``.npy`` and plain Zarr."""

from __future__ import annotations

from typing import Any

import numpy as np

from .._base._blocks import Box, box_shape
from .._base._stored import Stored
from ._grey import to_grey
from ._model import Reading, RefusedError


def check_numbers(array: Any) -> None:
    """Refuse an array that cannot be an image."""
    if array.dtype.kind not in "biuf" or not array.size or not array.ndim:
        raise RefusedError(
            f"the array must be real numbers and not empty, got {array.dtype} {array.shape}"
        )


def ends_in_samples(shape: tuple[int, ...], reading: Reading) -> bool:
    """Test whether the last axis holds a pixel's grey, RGB or RGBA."""
    image_axes = 3 if reading.volume else 2
    return len(shape) > image_axes and shape[-1] in (1, 3, 4)


def as_grey(array: Stored, has_samples: bool, reading: Reading) -> Stored:
    """Return a view with one number for each pixel."""
    samples = array.shape[-1] if has_samples else 1
    if samples > 1:
        reading.note(f"the last axis of shape {array.shape} was taken as colour")
    # Wider integers have no agreed white, and mostly hold 8-bit values.
    white = 255 if array.dtype.kind in "iu" and array.dtype.itemsize > 2 else None

    def read(box: Box) -> np.ndarray:
        values = array.read((*box, slice(0, samples)) if has_samples else box)
        rows = values.reshape(-1, box_shape(box)[-1], samples)
        return to_grey(rows, min(samples, 3), reading, white).reshape(box_shape(box))

    dtype = np.dtype(np.uint8) if array.dtype == bool else array.dtype
    if samples > 1:
        dtype = dtype.newbyteorder("=")
    return Stored(dtype, array.chunks[:-1] if has_samples else array.chunks, read)
