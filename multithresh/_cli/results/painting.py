"""From a frame's result to the pixels that are written. Only this knows the objects' colour."""

import math
from dataclasses import dataclass, replace

import numpy as np

from ..._api.classes import classify, paint_means
from ..._base.stored import Pixels, boxes_of, map_pixels, read_box
from ..._files.model import Raster
from ..._recipes.recipe import side_of
from ..._recipes.result import Result
from ..jobs.masks import has_data, has_numbers
from ..request import Request
from ..settings import Settings

_NEARLY_WHITE = 7 / 8  # of white: a blank frame that is so light is a sheet of paper


@dataclass(frozen=True)
class Painter:
    """Paints frames as a call asks: as masks, numbered objects, labels or class means."""

    settings: Settings
    request: Request

    @property
    def paints_masks(self) -> bool:
        """Whether the outputs are black and white, and neither numbers nor class means."""
        settings = self.settings
        return self.request.classes.number == 2 and not (settings.labels or settings.label_objects)

    @property
    def foreground(self) -> str | None:
        """The objects' colour, if that does not follow their side. A saved recipe's are white."""
        if self.settings.foreground or self.settings.recipe is None:
            return self.settings.foreground
        return "black" if self.settings.invert else "white"

    def objects_are_white(self, is_bright: bool) -> bool:
        """Return the colour of objects on one side of the threshold."""
        if self.foreground:
            return self.foreground == "white"
        return is_bright != self.settings.invert

    def describe(self) -> list[object]:
        """Return plain values that are equal for two calls if those paint alike."""
        if self.settings.label_objects:
            return ["numbers"]
        side = side_of(self.request.recipe)
        sides = [False, True] if side == "auto" else [side == "bright"]
        return [self.settings.labels, *map(self.objects_are_white, sides)]

    def fills_blank(self, frame: Raster, is_bright: bool) -> bool:
        """Test for a blank frame that gets the objects' colour, though it has none.

        A method splits nothing there, and a white page should stay white, as a black one black.
        """
        if self.request.recipe.method is None or self.foreground or not self.paints_masks:
            return False
        blocks = (read_box(frame.pixels, box) for box in boxes_of(frame.pixels))
        first = next(blocks)
        value = first.flat[0]
        has_objects_colour = _is_white(value, frame) if is_bright else value == 0
        if not has_objects_colour:
            return False
        return bool((first == value).all()) and all((block == value).all() for block in blocks)

    def mask(self, frame: Raster, marked: Pixels, is_bright: bool) -> Raster:
        """Return a mask with some pixels in the objects' colour: as bools, or as 0 and 255."""
        are_white = self.objects_are_white(is_bright)
        white = marked if are_white else ~marked
        if not self.foreground:
            gaps_are_white = frame.is_on_glass and not self.settings.invert
            white = _fill_where_dropped(white, has_numbers(frame), gaps_are_white)
        if self.settings.bits != 1:
            white = map_pixels(lambda x: x.view(np.uint8) * np.uint8(255), np.uint8, white)
        return replace(frame, pixels=white, no_data=None, has_black_objects=not are_white)

    def numbers(self, frame: Raster, labels: Pixels, count: int | None) -> Raster:
        """Return a label image in a type that holds so many objects, or all that it could have."""
        if count is None:
            recipe = self.request.recipe
            count = recipe.keep_largest or math.prod(labels.shape) // max(recipe.min_size, 1)
        dtype = np.promote_types(np.uint16, np.min_scalar_type(count))
        narrow = map_pixels(lambda x: x.astype(dtype), dtype, labels)
        return replace(frame, pixels=narrow, no_data=None)

    def labels(self, frame: Raster, result: Result | None) -> Raster:
        """Return each pixel's class. With no result, nothing in the frame counts."""
        dtype = np.min_scalar_type(self.request.classes.number - 1)
        if result is None:
            zeros = map_pixels(lambda x: np.zeros(x.shape, dtype), dtype, frame.pixels)
            return replace(frame, pixels=zeros, no_data=None)
        labels = classify(result.pixels(), result.thresholds[0], backend=result.frames.backend)
        narrow = map_pixels(lambda x: x.astype(dtype, copy=False), dtype, labels)
        return replace(frame, pixels=_without_gaps(narrow, frame, 0), no_data=None)

    def means(self, frame: Raster, result: Result | None) -> Raster:
        """Return the mean of each pixel's class. With no result, nothing in the frame counts."""
        if result is None:
            return frame
        backend = result.frames.backend
        means = paint_means(result.pixels(), result.thresholds[0], has_data(frame), None, backend)
        return replace(frame, pixels=_without_gaps(means, frame, frame.no_data or 0))


def _without_gaps(classes: Pixels, frame: Raster, value: float) -> Pixels:
    """Put a value where a frame has no data. Glass is white, and so has its class already."""
    if frame.is_on_glass:
        return classes
    return _fill_where_dropped(classes, has_data(frame), value)


def _fill_where_dropped(pixels: Pixels, kept: Pixels | None, value: float) -> Pixels:
    """Put a value wherever a pixel is not to be kept."""
    if kept is None:
        return pixels
    fill = pixels.dtype.type(value)
    return map_pixels(lambda x, is_kept: np.where(is_kept, x, fill), pixels.dtype, pixels, kept)


def _is_white(value: float, frame: Raster) -> bool:
    """Test whether a value is nearly the white of its frame."""
    dtype = frame.pixels.dtype
    whites: list[float]
    if frame.white:
        whites = [frame.white]
    else:
        whites = [1] if dtype.kind == "f" else [np.iinfo(dtype).max]
        if dtype.itemsize > 2:  # floats and wide integers often hold 0 to 255
            whites.append(255)
    return any(_NEARLY_WHITE * white <= value <= white for white in whites)
