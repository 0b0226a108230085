"""From a frame and what was found in it to the pixels that are written."""

from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import ArrayLike

from ..._api._classes import classify, painted_means
from ..._base._stored import Pixels, boxes_of, each_pixel, read_box
from ..._files._model import Raster
from .._jobs._masks import has_data, has_numbers
from .._settings import Settings

_NEARLY_WHITE = 7 / 8


@dataclass(frozen=True)
class Painter:
    """Paints frames as a call asks: as masks, labels or class means.

    `counted` is where a frame counts, by ``--mask`` and by its file, or None for everywhere.
    """

    settings: Settings
    classes: int
    objects: object  # "dark" or "bright", if the method looks for either

    def by_thresholds(
        self, frame: Raster, counted: Pixels | None, thresholds: ArrayLike, backend: str | None
    ) -> Raster:
        """Return labels, a mask or class means."""
        if self.classes > 2 and not self.settings.labels:
            means = painted_means(frame.pixels, thresholds, has_data(frame), None, backend)
            return replace(frame, pixels=_without_gaps(means, frame, frame.no_data or 0))
        labels = classify(frame.pixels, thresholds, backend=backend)
        if not self.settings.labels:
            return self.as_mask(frame, counted, each_pixel(lambda x: x.view(bool), bool, labels))
        dtype = np.min_scalar_type(self.classes - 1)
        labels = each_pixel(lambda x: x.astype(dtype, copy=False), dtype, labels)
        return replace(frame, pixels=_without_gaps(labels, frame, 0), no_data=None)

    def as_mask(self, frame: Raster, counted: Pixels | None, above: Pixels) -> Raster:
        """Return a mask in black and white: as bools for a bilevel file, and else as 0 and 255."""
        # Nothing splits a blank page, and it would come out black.
        if self.settings.method is not None and _is_white(frame):
            above = each_pixel(np.ones_like, bool, above)
        white = each_pixel(np.logical_not, bool, above) if self.settings.invert else above
        if self.settings.mask is not None:
            # Ink is black unless it is inverted, so what is left out of a page is white like paper.
            black_objects = "bright" if self.settings.invert else "dark"
            white = _filled(white, counted, self.objects == black_objects)
        white = _filled(white, has_numbers(frame), frame.is_on_glass and not self.settings.invert)
        return self._in_bits(frame, white)

    def of_objects(
        self, frame: Raster, counted: Pixels | None, objects: Pixels, is_bright: bool
    ) -> Raster:
        """Return a mask of some objects, which lie on the bright side of the threshold or not."""
        if self.settings.foreground is None:
            return self.as_mask(frame, counted, objects if is_bright else ~objects)
        return self._in_bits(frame, objects if self.settings.foreground == "white" else ~objects)

    def nothing(self, frame: Raster, counted: Pixels | None) -> Raster:
        """Return what is written of a frame in which no pixel counts."""
        if self.classes > 2 and not self.settings.labels:
            return frame
        dtype = np.min_scalar_type(self.classes - 1) if self.settings.labels else np.dtype(bool)
        zeros = each_pixel(lambda x: np.zeros(x.shape, dtype), dtype, frame.pixels)
        if self.settings.labels:
            return replace(frame, pixels=zeros, no_data=None)
        return self.of_objects(frame, counted, zeros, is_bright=True)

    def _in_bits(self, frame: Raster, white: Pixels) -> Raster:
        if self.settings.bits != 1:
            white = each_pixel(lambda x: x.view(np.uint8) * np.uint8(255), np.uint8, white)
        return replace(frame, pixels=white, no_data=None)


def _without_gaps(classes: Pixels, frame: Raster, value: float) -> Pixels:
    """Put a value where a frame has no data. Glass is white, and so has its class already."""
    return classes if frame.is_on_glass else _filled(classes, has_data(frame), value)


def _filled(pixels: Pixels, kept: Pixels | None, value: float) -> Pixels:
    """Put a value wherever a pixel is not to be kept."""
    if kept is None:
        return pixels
    fill = pixels.dtype.type(value)
    return each_pixel(lambda x, is_kept: np.where(is_kept, x, fill), pixels.dtype, pixels, kept)


def _is_white(frame: Raster) -> bool:
    blocks = (read_box(frame.pixels, box) for box in boxes_of(frame.pixels))
    dtype = frame.pixels.dtype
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
