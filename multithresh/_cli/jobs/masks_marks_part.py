"""Which pixels a picture of a mask or a truth marks, as whoever made it meant."""

from collections.abc import Callable

import numpy as np

from ..._base.stored import Pixels, each_pixel
from ..._files.grey import CLEAR
from ..._files.model import Raster

_WHITE_OF_BYTES = 255
_DIMMEST_PAINT = 1 / 4  # of white: a lossy picture with nothing brighter is blank
_RIPPLE = 1 / 8  # of the brightest value: compression strays less far from black and from that
_MOST_GREY = 1 / 4  # of what is not dark: the blurred outlines of a lossy mask take up less


def marked_in(
    picture: Raster, has_data: Pixels | None, marks_are_black: bool, note: Callable[[str], None]
) -> Pixels:
    """Return what is not black in a picture, or else what is. Transparent parts mark nothing."""
    black = _highest_black(picture, note) if picture.is_lossy else 0

    def is_marked(values: np.ndarray, is_data: np.ndarray | bool = True) -> np.ndarray:
        is_lit = ((values > black) | (values < 0)) & is_data
        return (is_lit != marks_are_black) & (values != CLEAR)

    others = [] if has_data is None else [has_data]
    marked = each_pixel(is_marked, bool, picture.pixels, *others)
    if not picture.is_in_memory:
        return marked
    is_opaque = picture.pixels != CLEAR
    if is_opaque.any() and not is_opaque.all() and not np.any(marked):
        note("is paint on a transparent layer, and all its paint counts, whatever the colour")
        return is_opaque
    if not picture.is_lossy and _has_ripples(picture.pixels):
        note("has faint ripples, as if it had been a JPEG, and only 0 counts as black")
    return marked


def _highest_black(picture: Raster, note: Callable[[str], None]) -> float:
    """Return the value that parts a lossy picture's paint from the ripples around it."""
    white = picture.white or _WHITE_OF_BYTES
    if not picture.is_in_memory:
        return white / 2
    values = picture.pixels
    paint = max(float(values.max()), _DIMMEST_PAINT * white)
    not_dark = np.count_nonzero(values > paint / 4)
    grey = not_dark - np.count_nonzero(values > 3 * paint / 4)
    if grey > _MOST_GREY * not_dark:
        note(f"is compressed and not black and white, and was cut at {paint / 2:g}")
    return paint / 2


def _has_ripples(values: np.ndarray) -> bool:
    """Test for values that crowd just beside both black and white, as no labels do."""
    if values.dtype.kind == "b" or values.max() != _WHITE_OF_BYTES:
        return False
    lit = values[(values > 0) & (values < _WHITE_OF_BYTES)]
    faint = np.count_nonzero(lit < _RIPPLE * _WHITE_OF_BYTES)
    pale = np.count_nonzero(lit > (1 - _RIPPLE) * _WHITE_OF_BYTES)
    return bool(min(faint, pale) > lit.size - faint - pale)
