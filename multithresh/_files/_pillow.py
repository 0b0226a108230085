"""Reading PNG, JPEG and the other everyday formats, at their full depth."""

from __future__ import annotations

import contextlib
from collections.abc import Iterator
from pathlib import Path

import numpy as np
from PIL import Image, UnidentifiedImageError

from ._grey import to_grey, upright
from ._model import Frame, Reading, Stack

_FORMATS = ("PNG", "JPEG", "BMP", "WEBP", "PPM", "GIF")
_ORIENTATION = 0x0112

Image.MAX_IMAGE_PIXELS = None  # it is below real scans; `Reading` has the limit


@contextlib.contextmanager
def opened(path: Path, reading: Reading) -> Iterator[Stack]:
    """Open a still or animated image."""
    try:
        image = Image.open(path, formats=_FORMATS)
    except UnidentifiedImageError:
        raise ValueError(
            "not a readable PNG, JPEG, TIFF, BMP, WebP, GIF, PGM or .npy image"
        ) from None
    with image:
        reading.check_size(*image.size)
        # The further pictures in a camera's JPEG are previews.
        count = 1 if image.format == "MPO" else getattr(image, "n_frames", 1)

        def frames() -> Iterator[Frame]:
            for index in range(count):
                image.seek(index)
                reading.check_size(*image.size)
                samples = np.atleast_3d(_samples(image, path, count))
                colours = 4 if image.mode == "CMYK" else 3 if samples.shape[2] >= 3 else 1
                grey = to_grey(samples, colours, reading)
                yield upright(grey, image.getexif().get(_ORIENTATION), image.info.get("dpi"))

        yield Stack(frames(), (count,) if count > 1 else ())


def _samples(image: Image.Image, path: Path, count: int) -> np.ndarray:
    """Decode the current frame: by Pillow, except where it would lose depth."""
    tile = next(iter(getattr(image, "tile", ())), None)
    if (
        image.format == "PNG"
        and count == 1
        and tile
        and (";16" in tile.args or "transparency" in image.info)
    ):
        import imagecodecs

        return imagecodecs.png_decode(path.read_bytes())
    if image.format == "PPM" and tile and tile.codec_name == "ppm" and tile.args[-1] > 255:
        shape = image.height, image.width, len(image.getbands())
        samples = np.fromfile(path, ">u2", int(np.prod(shape)), offset=tile.offset)
        if samples.size < np.prod(shape):
            raise ValueError("the file is truncated")
        return samples.reshape(shape)
    if image.mode == "I":  # a 16-bit PGM
        return np.asarray(image).astype(np.uint16)
    if image.mode in ("1", "P", "PA") or "transparency" in image.info:
        image = image.convert("L" if image.mode == "1" else "RGBA")
    return np.asarray(image)
