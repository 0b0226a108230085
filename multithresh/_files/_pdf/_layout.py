"""Whether a page is a scan, and how that lies on the paper."""

from __future__ import annotations

import ctypes
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np
import pypdfium2
import pypdfium2.raw as raw

from ._document import DEEPEST

# A scan spans most of the page one way, and a fair part of it the other way, as a receipt does.
_MOST, _FAIR_PART = 0.7, 0.2
_STAMPS = 0.03  # of the page: more than this beside the image makes it a figure or a background
_STRAIGHT = 0.5  # pixels by which the far corner of an image that is not askew may be off

# EXIF's orientations, by where the image's rows run to on the page, and where its columns do.
_RIGHT, _LEFT, _DOWN, _UP = (1, 0), (-1, 0), (0, 1), (0, -1)
_ORIENTATIONS = {
    **{(_RIGHT, _DOWN): 1, (_LEFT, _DOWN): 2, (_LEFT, _UP): 3, (_RIGHT, _UP): 4},
    **{(_DOWN, _RIGHT): 5, (_DOWN, _LEFT): 6, (_UP, _LEFT): 7, (_UP, _RIGHT): 8},
}


class Layout(NamedTuple):
    """Where a page's scan is shown. Lengths are in points, from the top left of the shown page."""

    image: Any  # pdfium's
    orientation: int
    corner: np.ndarray  # across, then down
    size: np.ndarray
    page_size: np.ndarray
    is_all: bool  # the page shows nothing else, and shows it straight


class _Drawn(NamedTuple):
    item: Any
    matrix: np.ndarray  # from the space that it is drawn in to the shown page


def layout_of(page: Any, is_stencil: bool) -> Layout | None:
    """Return the layout of a page that is one large image, and at most some stamps.

    What lies under the image shows through it if it `is_stencil`.
    """
    page_size = np.array(page.get_size())
    drawn = list(_drawn(page, None, _to_shown(page), 0))
    boxes = [_box(one) for one in drawn]
    shares = [np.diff(np.clip(box / page_size, 0, 1), axis=0)[0] for box in boxes]
    images = [k for k, one in enumerate(drawn) if one.item.type == raw.FPDF_PAGEOBJ_IMAGE]
    if not images:
        return None
    scan = max(images, key=lambda k: shares[k].prod())
    if shares[scan].max() < _MOST or shares[scan].min() < _FAIR_PART:
        return None

    def is_seen(k: int) -> bool:
        is_inside = (boxes[k][0] >= boxes[scan][0]).all() and (boxes[k][1] <= boxes[scan][1]).all()
        # Some programs hide the recognised text under the image.
        is_covered = k < scan and is_inside and k not in images and not is_stencil
        return not (is_covered or (k < scan and _is_blank_paper(drawn[k].item)))

    others = [k for k in range(len(drawn)) if k != scan and is_seen(k)]
    if sum(shares[k].prod() for k in others) > _STAMPS:
        return None
    image = drawn[scan].item
    matrix = _matrix(image.get_matrix()) @ drawn[scan].matrix
    along_rows, along_columns = matrix[0, :2], -matrix[1, :2]  # an image's first row is its top
    orientation = _ORIENTATIONS.get((_direction(along_rows), _direction(along_columns)))
    if orientation is None:
        return None
    slant = max(np.abs(side).min() / np.abs(side).max() for side in (along_rows, along_columns))
    is_all = not others and slant * max(image.get_px_size()) < _STRAIGHT
    corner, far = boxes[scan]
    return Layout(image, orientation, corner, far - corner, page_size, is_all)


def _drawn(page: Any, form: Any, matrix: np.ndarray, depth: int) -> Iterator[_Drawn]:
    """Yield what a page or a form on it draws, in order."""
    for item in page.get_objects(max_depth=1, form=form):
        if item.type == raw.FPDF_PAGEOBJ_FORM and depth < DEEPEST:
            yield from _drawn(page, item, _matrix(item.get_matrix()) @ matrix, depth + 1)
        elif not _is_invisible(item):
            yield _Drawn(item, matrix)


def _is_invisible(item: Any) -> bool:
    if item.type != raw.FPDF_PAGEOBJ_TEXT:
        return False
    mode = raw.FPDFTextObj_GetTextRenderMode(item)
    if mode == raw.FPDF_TEXTRENDERMODE_FILL:
        *_, opacity = _fill_colour(item)
        return opacity == 0
    return mode in (raw.FPDF_TEXTRENDERMODE_INVISIBLE, raw.FPDF_TEXTRENDERMODE_CLIP)


def _is_blank_paper(item: Any) -> bool:
    """Test for a shape that is only filled, and with white."""
    fill, is_stroked = ctypes.c_int(), ctypes.c_int()
    is_shape = raw.FPDFPath_GetDrawMode(item, fill, is_stroked)
    return bool(is_shape) and not is_stroked.value and _fill_colour(item)[:3] == [255] * 3


def _fill_colour(item: Any) -> list[int]:
    """Return red, green, blue and opacity, out of 255."""
    parts = [ctypes.c_uint(255) for _ in range(4)]
    raw.FPDFPageObj_GetFillColor(item, *parts)
    return [part.value for part in parts]


def _to_shown(page: Any) -> np.ndarray:
    """Return the matrix from a page's own space to the page as shown, cropped and turned."""
    left, bottom, right, top = page.get_bbox()
    matrix = pypdfium2.PdfMatrix().translate(-left, -top).scale(1, -1)
    width, height = right - left, top - bottom
    for _ in range(page.get_rotation() // 90):  # clockwise
        matrix = matrix.multiply(pypdfium2.PdfMatrix(0, 1, -1, 0, height, 0))
        width, height = height, width
    return _matrix(matrix)


def _matrix(own: Any) -> np.ndarray:
    """Return a matrix for points that are rows of (x, y, 1)."""
    return np.array([[own.a, own.b, 0], [own.c, own.d, 0], [own.e, own.f, 1]])


def _box(drawn: _Drawn) -> np.ndarray:
    """Return the top left and the bottom right of something on the shown page."""
    left, bottom, right, top = drawn.item.get_bounds()
    corners = np.array([(x, y, 1) for x in (left, right) for y in (bottom, top)]) @ drawn.matrix
    return np.array([corners[:, :2].min(axis=0), corners[:, :2].max(axis=0)])


def _direction(side: np.ndarray) -> tuple[int, int]:
    if abs(side[0]) >= abs(side[1]):
        return _RIGHT if side[0] > 0 else _LEFT
    return _DOWN if side[1] > 0 else _UP
