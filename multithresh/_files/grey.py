"""From the samples that a decoder gives to one upright grey image, alike for every format."""

import math
from collections.abc import Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from .._base.arrays import namespace, round_to_dtype
from .._base.blocks import Box, box_shape
from .._base.stored import Pixels, Stored
from .._steps.colour import check_scale, convert_block
from ..backends._portable import Portable
from .model import Raster, Reading, RefusedError, Scale, Series, no_channel

# The orientations of EXIF and TIFF, by what makes a picture upright.
TURNED = 5, 6, 7, 8  # its rows and columns are swapped
_MIRRORED = 2, 3, 6, 7  # then its left and right
_UPSIDE_DOWN = 3, 4, 7, 8  # then its top and bottom
_OPPOSITE = {6: 8, 8: 6}  # only the two quarter turns do not undo themselves

CLEAR = -np.inf  # the value of a mask where it is transparent
_BAND = 2**17  # pixels converted at a time
_LARGEST_WHOLE = 2**14  # a slope or an intercept with which 16 bits still fit in 32


def to_grey(
    samples: np.ndarray,
    colours: int,
    reading: Reading,
    white: float | None = None,
    premultiplied: bool = False,
) -> np.ndarray:
    """Reduce (rows, columns, samples) of grey, RGB or CMYK, and then perhaps alpha, to grey.

    Of a mask with several samples this gives the brightest colour as a float, or `CLEAR`.
    """
    channel = None if reading.is_mask else reading.channel
    if reading.formula and colours == 1:
        raise no_channel(reading.formula, "it is made of the colours of an RGB picture")
    if channel is not None and channel >= min(colours, 3):
        kind = "colour, with channels 0, 1 and 2"
        if colours == 1:
            kind = "grey, with only channel 0"
        raise no_channel(channel, f"the image is {kind}")

    if samples.dtype == bool:
        samples = samples.astype(np.uint8) * np.uint8(255)
    if white is None:
        white = 1 if samples.dtype.kind == "f" else np.iinfo(samples.dtype).max
    if reading.is_labels and samples.shape[-1] > 1:
        return _number_colours(samples, colours, white)
    if reading.is_mask and samples.shape[-1] > 1:
        return _brightest(samples, colours, white)

    # An alpha that is opaque everywhere changes nothing.
    if samples.shape[-1] > colours and samples[..., colours].min() >= white:
        samples = samples[..., :colours]
    if samples.shape[-1] == 1:
        return samples[..., 0]
    if samples.shape[-1] > colours:
        reading.note("transparency was laid over white")

    if reading.formula and colours == 3:
        check_scale(reading.formula, white, np.moveaxis(samples, -1, 0), reading.note)

    # The work is done in floats, so it goes by bands to spare memory.
    grey = np.empty(samples.shape[:-1], grey_dtype(samples.dtype, reading))
    conversion: str | int
    if reading.formula:
        conversion = reading.formula
    elif colours > 1 and channel is None:
        conversion = "luma"
    else:
        conversion = channel or 0
    rows = _BAND // samples.shape[1] + 1
    for top in range(0, len(samples), rows):
        band = samples[top : top + rows]
        planes = _planes_of_light(band, colours, white)
        if band.shape[-1] > colours:
            alpha = band[..., colours] / white
            weight = 1.0 if premultiplied else alpha
            planes = [
                round_to_dtype(plane * weight + white * (1 - alpha), samples) for plane in planes
            ]
        grey[top : top + rows] = convert_block(conversion, white, Portable(), np.stack(planes))
    return grey


def _planes_of_light(samples: np.ndarray, colours: int, white: float) -> list[np.ndarray]:
    """Return the one plane of a grey picture, or else its red, green and blue."""
    planes = [samples[..., k] for k in range(colours)]
    if colours < 4:
        return planes
    light = 1 - planes[3] / white  # that the black ink lets through
    return [round_to_dtype((white - ink.astype(float)) * light, samples) for ink in planes[:3]]


def _brightest(samples: np.ndarray, colours: int, white: float) -> np.ndarray:
    """Return a mask's values. Its luma would round a low number in one colour down to 0."""
    brightest = np.zeros(samples.shape[:-1], np.float32)
    for plane in _planes_of_light(samples, colours, white):
        np.maximum(brightest, abs(plane.astype(np.float32)), out=brightest)
    if samples.shape[-1] > colours:
        brightest[samples[..., colours] == 0] = CLEAR
    return brightest


def _number_colours(samples: np.ndarray, colours: int, white: float) -> np.ndarray:
    """Return a number for each colour. A grey keeps its value, and what is transparent gets 0."""
    planes = [plane.astype(np.int64) for plane in _planes_of_light(samples, colours, white)]
    numbers = np.ones_like(planes[0])  # a leading digit, which keeps colours apart from greys
    is_grey = np.ones(numbers.shape, bool)
    for plane in planes:
        numbers = numbers * (int(white) + 1) + plane
        is_grey &= plane == planes[0]
    numbers[is_grey] = planes[0][is_grey]
    if samples.shape[-1] > colours:
        numbers[samples[..., colours] == 0] = 0
    return numbers


def grey_dtype(dtype: np.dtype, reading: Reading) -> np.dtype:
    """Return the dtype of the grey values that are made from samples of this dtype."""
    if reading.is_labels:
        return np.dtype(np.int64)
    if reading.formula or reading.is_mask:
        return np.dtype(np.float32)
    return dtype.newbyteorder("=")


def upright(pixels: Pixels, orientation: int, dpi: Sequence[float] | None = None) -> Raster:
    """Apply an EXIF or TIFF orientation to an image, which may be stored, and its resolution."""
    across, down = map(float, dpi or (0, 0))
    if orientation in TURNED:
        pixels = namespace(pixels).moveaxis(pixels, (0,), (1,))
        across, down = down, across
    if orientation in _MIRRORED:
        pixels = _flip(pixels, 1)
    if orientation in _UPSIDE_DOWN:
        pixels = _flip(pixels, 0)
    if not isinstance(pixels, Stored):
        pixels = np.ascontiguousarray(pixels)
    is_known = all(math.isfinite(value) and value > 1 for value in (across, down))  # 1 means unset
    return Raster(pixels, (across, down) if is_known else None)


def as_stored(pixels: np.ndarray, orientation: int) -> np.ndarray:
    """Turn an upright image back to the orientation in which its file stores it."""
    opposite = _OPPOSITE.get(orientation, orientation)
    return np.asarray(upright(pixels, opposite).pixels)


def _flip(pixels: Pixels, axis: int) -> Pixels:
    """Reverse an image along one axis. A stored image stays unread."""
    if not isinstance(pixels, Stored):
        return np.flip(pixels, axis)

    def read(box: Box) -> np.ndarray:
        length = pixels.shape[axis]
        sides = list(box)
        sides[axis] = slice(length - box[axis].stop, length - box[axis].start)
        return np.flip(pixels.read(tuple(sides)), axis).copy()

    return replace(pixels, read=read)


class Rescale(NamedTuple):
    """The straight line from the numbers that a medical file stores to their real values."""

    slope: float
    intercept: float

    def dtype(self, stored: np.dtype) -> np.dtype:
        """Return a type for the values. It does not depend on them, so that slices agree."""
        is_whole = all(float(k).is_integer() and abs(k) <= _LARGEST_WHOLE for k in self)
        is_short = stored.kind in "iu" and stored.itemsize <= 2
        return np.dtype(np.int32 if is_whole and is_short else np.float64)

    def apply(self, stored: np.ndarray) -> np.ndarray:
        """Return the real values of stored numbers."""
        dtype = self.dtype(stored.dtype)
        return stored.astype(dtype) * dtype.type(self.slope) + dtype.type(self.intercept)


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

    # Put a plane's own axes last, and drop the other axes that have only one place.
    outer = [k for k, letter in enumerate(letters) if letter not in "YXS"]
    inner = [letters.index(letter) for letter in "YXS" if letter in letters]
    squeeze = tuple(0 if array.shape[k] == 1 else slice(None) for k in outer)
    ordered = array.transpose(*outer, *inner)[squeeze]
    axes = "".join(letters[k] for k in outer if array.shape[k] > 1)

    plane_shape = ordered.shape[len(axes) :]
    reading.check_size(plane_shape[1], plane_shape[0])
    chunk = (1,) * len(axes) + plane_shape
    stored = Stored.of(ordered.shape, array.dtype, lambda box: np.array(ordered[box]), chunk, 1)
    grey = as_grey(stored, "S" in letters, reading.within_planes(axes))
    return Series(lambda _: None, grey.shape[:-2], axes, scale, grey)


def as_grey(array: Stored, has_samples: bool, reading: Reading) -> Stored:
    """Return a lazy view of an array with one number for each pixel."""
    samples = array.shape[-1] if has_samples else 1
    if samples > 1:
        reading.note(f"the last axis of shape {array.shape} was taken as colour")
    # Wider integers have no agreed white, and mostly hold 8-bit values.
    white = None
    if array.dtype.kind in "iu" and array.dtype.itemsize > 2:
        white = 255

    def read(box: Box) -> np.ndarray:
        values = array.read((*box, slice(0, samples)) if has_samples else box)
        rows = values.reshape(-1, box_shape(box)[-1], samples)
        return to_grey(rows, min(samples, 3), reading, white).reshape(box_shape(box))

    dtype = np.dtype(np.uint8) if array.dtype == bool else array.dtype
    if samples > 1:
        dtype = grey_dtype(dtype, reading)
    return Stored(dtype, array.chunks[:-1] if has_samples else array.chunks, read)
