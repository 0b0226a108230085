"""From an array of numbers to grey planes, for the formats that hold one."""

from typing import Any

import numpy as np

from .._base.blocks import Box, box_shape
from .._base.stored import Stored
from .grey import grey_dtype, to_grey
from .model import Reading, RefusedError, Scale, Series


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


def series_of(array: np.ndarray, letters: str, scale: Scale, reading: Reading) -> Series:
    """Describe an array in memory or mapped, whose axes have ImageJ's letters, and S for colour."""
    check_numbers(array)
    if not {"Y", "X"} <= set(letters):
        raise RefusedError(f"two of the axes must be those of an image, got {letters}")
    outer = [k for k, letter in enumerate(letters) if letter not in "YXS"]
    inner = [letters.index(letter) for letter in "YXS" if letter in letters]
    single = tuple(0 if array.shape[k] == 1 else slice(None) for k in outer)
    axes = "".join(letters[k] for k in outer if array.shape[k] > 1)
    ordered = array.transpose(*outer, *inner)[single]
    chunk = *[1] * len(axes), *ordered.shape[len(axes) :]
    reading.check_size(*chunk[len(axes) :][1::-1])
    stored = Stored.of(ordered.shape, array.dtype, lambda box: np.array(ordered[box]), chunk, 1)
    grey = as_grey(stored, "S" in letters, reading.within_planes(axes))
    return Series(lambda _: None, grey.shape[:-2], axes, scale, grey)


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
        dtype = grey_dtype(dtype, reading)
    return Stored(dtype, array.chunks[:-1] if has_samples else array.chunks, read)
