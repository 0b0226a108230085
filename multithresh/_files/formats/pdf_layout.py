"""What a page of a PDF draws, whether that is a scan, and how the scan lies on the paper.

`Content` is what pikepdf reads in the page's instructions, and `DrawnPage` is what pdfium draws.
"""

import ctypes
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
import pikepdf
import pypdfium2.raw as raw
from pikepdf import Dictionary, Object, Stream
from pypdfium2 import PdfImage, PdfMatrix, PdfObject, PdfPage

from ..._base.blocks import Box, whole_box
from ..grey import TURNED
from ..model import RefusedError, UnreadableError

DEEPEST = 15  # forms within forms

# A viewer unfolds a form each time that it is drawn, so a few that draw each other fill the memory.
# Unfolded, a page may have so many bytes, or so many times its own.
_MOST_BYTES = 2**21
_MOST_GROWTH = 64
_BYTES_OF_A_CALL = 100


class EndlessError(RefusedError):
    """A page cannot be drawn in reasonable time."""


class NamedImage(NamedTuple):
    """An image, and the names that lead to it from the page, through any forms."""

    names: tuple[str, ...]
    image: Stream

    @property
    def size(self) -> tuple[int, int]:
        """The image's columns and rows."""
        return int(self.image.Width), int(self.image.Height)


class Content:
    """The images of a page in the order in which it draws them, and the names that it uses."""

    def __init__(self, page: pikepdf.Page, number: int) -> None:
        self.used: set[str] = set()
        self._endless = EndlessError(
            f"page {number + 1} has forms that draw each other without end"
        )
        self._calls: dict[object, list[tuple[str, Object]]] = {}  # of each stream
        self._unfolded: dict[object, int] = {}
        self._own_bytes = 0
        streams = [page.obj, *_appearances(page)]
        unfolded = sum(self._unfold(stream, page.resources, 0) for stream in streams)
        if unfolded > max(_MOST_BYTES, _MOST_GROWTH * self._own_bytes):
            raise self._endless
        self.images = list(self._images(page.obj, ()))

    @property
    def weight(self) -> int:
        """The bytes that the page's instructions and images take."""
        return self._own_bytes + sum(int(one.image.get("/Length", 0)) for one in self.images)

    def _unfold(self, holder: Object, inherited: Object, depth: int) -> int:
        """Return the bytes of a page or a form, with those of all that it calls, each time."""
        key = holder.objgen
        if depth > 2 * DEEPEST:  # as a form that draws itself soon is
            raise self._endless
        if key not in self._unfolded:
            resources = holder.get("/Resources", inherited)
            if key not in self._calls:
                self._calls[key] = list(self._called(holder, resources))
            own = _length(holder)
            self._own_bytes += own
            forms = (one for _, one in self._calls[key] if one.get("/Subtype") != "/Image")
            inside = (_BYTES_OF_A_CALL + self._unfold(one, resources, depth + 1) for one in forms)
            self._unfolded[key] = own + sum(inside)
        return self._unfolded[key]

    def _called(self, holder: Object, resources: Object) -> Iterator[tuple[str, Object]]:
        """Yield the images and forms by their names, and with no name the patterns and masks."""
        for operands, operator in pikepdf.parse_content_stream(holder, "Do scn SCN gs"):
            name = operands[-1] if len(operands) else None
            if not isinstance(name, pikepdf.Name):
                continue
            if str(operator) == "Do":
                drawn = resources.get("/XObject", {}).get(name)
                if not isinstance(drawn, Stream):
                    raise UnreadableError("the PDF is damaged: a page has lost an image")
                self.used.add(str(name))
                yield str(name), drawn
                continue
            if str(operator) == "gs":
                mask = resources.get("/ExtGState", {}).get(name, {}).get("/SMask")
                drawn = mask.get("/G") if isinstance(mask, Dictionary) else None
            else:
                drawn = resources.get("/Pattern", {}).get(name)
            if isinstance(drawn, Stream):
                yield "", drawn

    def _images(self, holder: Object, above: tuple[str, ...]) -> Iterator[NamedImage]:
        """Yield the images that a page or a form draws, given the names that lead to it."""
        for name, drawn in self._calls[holder.objgen]:
            if drawn.get("/Subtype") == "/Image":
                yield NamedImage((*above, name), drawn)
            elif name and len(above) < DEEPEST:
                yield from self._images(drawn, (*above, name))


def _length(holder: Object) -> int:
    """Return the bytes in the instructions of a page or a form."""
    if isinstance(holder, Stream):
        streams = holder
    else:
        streams = holder.get("/Contents", ())
    streams = [streams] if isinstance(streams, Stream) else streams
    return sum(len(one.read_bytes()) for one in streams if isinstance(one, Stream))


def _appearances(page: pikepdf.Page) -> Iterator[Object]:
    """Yield the forms by which a page's annotations are drawn."""
    for annotation in filter(None, page.obj.get("/Annots", ())):
        normal = annotation.get("/AP", {}).get("/N")
        if isinstance(normal, Dictionary):
            states = [one for _, one in normal.items()]
        else:
            states = [normal]
        yield from (one for one in states if isinstance(one, Stream))


# --- Whether a page is a scan ---


# These are shares of the page. Beside anything else, a scan covers more than a figure in a column
# of text does. Alone, it covers half, or reaches from edge to edge as a receipt does.
_COVERS = 0.75
_COVERS_ALONE = 0.5
_EDGE_TO_EDGE = 0.9
_RECEIPT = 0.2
_STAMPS = 0.03  # more than this beside the image makes it a background
_STRAIGHT = 0.5  # pixels by which the far corner of an image that is not askew may be off
_LIKE = 0.01  # the share by which the pixels of two strips of one scan may differ in size
_SEAM = 1.5  # pixels by which the strips of a scan may be off, since their places are rounded

# EXIF's orientations, by where the image's rows run to on the page, and where its columns do.
_RIGHT = (1, 0)
_LEFT = (-1, 0)
_DOWN = (0, 1)
_UP = (0, -1)
_ORIENTATIONS = {
    (_RIGHT, _DOWN): 1,
    (_LEFT, _DOWN): 2,
    (_LEFT, _UP): 3,
    (_RIGHT, _UP): 4,
    (_DOWN, _RIGHT): 5,
    (_DOWN, _LEFT): 6,
    (_UP, _LEFT): 7,
    (_UP, _RIGHT): 8,
}


class Piece(NamedTuple):
    """One image of a scan."""

    number: int  # among the images of the page, in the order that they are drawn
    image: PdfImage  # pdfium's
    matrix: np.ndarray  # from its unit square to the shown page
    box: Box  # in the upright scan


class PageLayout(NamedTuple):
    """Where a page's scan is shown. Lengths are in points, from the top left of the shown page."""

    pieces: list[Piece]
    orientation: int
    shape: tuple[int, int]  # of the upright scan
    corner: np.ndarray  # across, then down
    size: np.ndarray
    page_size: np.ndarray
    stamps: list[np.ndarray]  # the boxes of all else that the page shows
    is_straight: bool


class _Placed(NamedTuple):
    """Something that pdfium draws, and where."""

    item: PdfObject
    matrix: np.ndarray  # from the space that it is drawn in to the shown page


class DrawnPage:
    """All that pdfium draws on a page, in order."""

    def __init__(self, shown: PdfPage) -> None:
        self.size = np.array(shown.get_size())
        self.drawn = list(_walk_drawn(shown, None, _to_shown(shown), 0))
        self.images = [
            k for k, one in enumerate(self.drawn) if one.item.type == raw.FPDF_PAGEOBJ_IMAGE
        ]

    @property
    def image_sizes(self) -> list[tuple[int, int]]:
        """The columns and rows of each image."""
        return [self.drawn[k].item.get_px_size() for k in self.images]

    def layout(self, is_stencil: bool) -> PageLayout | None:
        """Return the layout, if the page is one large picture and at most some stamps.

        What lies under the picture shows through it if it `is_stencil`.
        """
        if not self.images:
            return None

        # The scan is the largest image, with any others that continue it.
        boxes = [_box(one) for one in self.drawn]
        largest = max(self.images, key=lambda k: self._shares(boxes[k]).prod())
        orientation = _orientation(self.drawn[largest])
        if orientation is None:
            return None
        places = self._grid(largest, boxes) or {largest: whole_box(self._shape(largest))}
        top_left = np.min([boxes[k][0] for k in places], axis=0)
        bottom_right = np.max([boxes[k][1] for k in places], axis=0)
        whole = np.array([top_left, bottom_right])

        def is_seen(k: int) -> bool:
            is_inside = (boxes[k][0] >= whole[0]).all() and (boxes[k][1] <= whole[1]).all()
            is_under = k < min(places)
            # Some programs hide the recognised text under the image.
            is_covered = is_under and is_inside and k not in self.images and not is_stencil
            return not (is_covered or (is_under and _is_blank_paper(self.drawn[k].item)))

        stamps = [boxes[k] for k in range(len(boxes)) if k not in places and is_seen(k)]
        shares = self._shares(whole)
        is_receipt = shares.max() >= _EDGE_TO_EDGE and shares.min() >= _RECEIPT
        if stamps:
            is_large = shares.prod() >= _COVERS
        else:
            is_large = shares.prod() >= _COVERS_ALONE or is_receipt
        if not is_large or sum(self._shares(box).prod() for box in stamps) > _STAMPS:
            return None

        rows = max(box[0].stop for box in places.values())
        columns = max(box[1].stop for box in places.values())
        slant = max(np.abs(s).min() / np.abs(s).max() for s in _own_sides(self.drawn[largest]))
        pieces = [
            Piece(self.images.index(k), self.drawn[k].item, _image_matrix(self.drawn[k]), box)
            for k, box in places.items()
        ]
        return PageLayout(
            pieces,
            orientation,
            shape=(rows, columns),
            corner=whole[0],
            size=whole[1] - whole[0],
            page_size=self.size,
            stamps=stamps,
            is_straight=slant * max(rows, columns) < _STRAIGHT,
        )

    def _shares(self, box: np.ndarray) -> np.ndarray:
        """Return how much of the page a box spans, across and down."""
        return np.diff(np.clip(box / self.size, 0, 1), axis=0)[0]

    def _shape(self, k: int) -> tuple[int, int]:
        """Return an image's rows and columns, once it is upright."""
        columns, rows = self.drawn[k].item.get_px_size()
        if _orientation(self.drawn[k]) in TURNED:
            return (columns, rows)
        return (rows, columns)

    def _grid(self, largest: int, boxes: list[np.ndarray]) -> dict[int, Box]:
        """Return the place of each image that is like the largest, if together they are one."""
        pixel = (boxes[largest][1] - boxes[largest][0]) / self._shape(largest)[::-1]
        alike = [
            k
            for k in self.images
            if _orientation(self.drawn[k]) == _orientation(self.drawn[largest])
            and np.allclose((boxes[k][1] - boxes[k][0]) / pixel, self._shape(k)[::-1], _LIKE, _SEAM)
        ]
        corners = np.array([boxes[k][0] / pixel for k in alike])[:, ::-1]  # as rows and columns
        shapes = np.array([self._shape(k) for k in alike])
        down = _side_by_side(corners[:, 0], shapes[:, 0])
        across = _side_by_side(corners[:, 1], shapes[:, 1])
        if down is None or across is None:
            return {}

        # Together they must fill a rectangle, with no gap and no overlap.
        starts = {(rows.start, columns.start) for rows, columns in zip(down, across, strict=True)}
        area = max(side.stop for side in down) * max(side.stop for side in across)
        is_filled = len(starts) == len(alike) and shapes.prod(axis=1).sum() == area
        if is_filled:
            return dict(zip(alike, zip(down, across, strict=True), strict=True))
        return {}


def _side_by_side(starts: np.ndarray, lengths: np.ndarray) -> list[slice] | None:
    """Return where images lie along an axis, if each begins where another begins or ends."""
    sides = [slice(0)] * len(starts)
    first = starts.min()
    side = None
    for k in np.argsort(starts).tolist():
        length = int(lengths[k])
        if side is None or starts[k] - first >= _STRAIGHT:
            if side and abs(starts[k] - first - (side.stop - side.start)) > _SEAM:
                return None
            at = side.stop if side else 0
            first = starts[k]
            side = slice(at, at + length)
        if length != side.stop - side.start:
            return None
        sides[k] = side
    return sides


def _image_matrix(image: _Placed) -> np.ndarray:
    """Return the matrix from an image's unit square to the shown page."""
    return _matrix(image.item.get_matrix()) @ image.matrix


def _own_sides(image: _Placed) -> tuple[np.ndarray, np.ndarray]:
    """Return the way along an image's first row on the page, and down its first column."""
    matrix = _image_matrix(image)
    return matrix[0, :2], -matrix[1, :2]  # an image's first row is its top


def _orientation(image: _Placed) -> int | None:
    """Return the EXIF orientation in which an image is shown, or None if it has no area."""
    along_rows, along_columns = _own_sides(image)
    if not (along_rows.any() and along_columns.any()):
        return None
    return _ORIENTATIONS.get((_direction(along_rows), _direction(along_columns)))


def _walk_drawn(
    page: PdfPage, form: PdfObject | None, matrix: np.ndarray, depth: int
) -> Iterator[_Placed]:
    """Yield what a page or a form on it draws, in order."""
    for item in page.get_objects(max_depth=1, form=form):
        if item.type == raw.FPDF_PAGEOBJ_FORM and depth < DEEPEST:
            yield from _walk_drawn(page, item, _matrix(item.get_matrix()) @ matrix, depth + 1)
        elif not _is_invisible(item):
            yield _Placed(item, matrix)


def _is_invisible(item: PdfObject) -> bool:
    """Test for text that is not shown, such as the recognised text of a scan."""
    if item.type != raw.FPDF_PAGEOBJ_TEXT:
        return False
    mode = raw.FPDFTextObj_GetTextRenderMode(item)
    if mode == raw.FPDF_TEXTRENDERMODE_FILL:
        *_, opacity = _fill_colour(item)
        return opacity == 0
    return mode in (raw.FPDF_TEXTRENDERMODE_INVISIBLE, raw.FPDF_TEXTRENDERMODE_CLIP)


def _is_blank_paper(item: PdfObject) -> bool:
    """Test for a shape that is only filled, and with white."""
    fill = ctypes.c_int()
    is_stroked = ctypes.c_int()
    is_shape = raw.FPDFPath_GetDrawMode(item, fill, is_stroked)
    return bool(is_shape) and not is_stroked.value and _fill_colour(item)[:3] == [255] * 3


def _fill_colour(item: PdfObject) -> list[int]:
    """Return red, green, blue and opacity, out of 255."""
    parts = [ctypes.c_uint(255) for _ in range(4)]
    raw.FPDFPageObj_GetFillColor(item, *parts)
    return [part.value for part in parts]


def _to_shown(page: PdfPage) -> np.ndarray:
    """Return the matrix from a page's own space to the page as shown, cropped and turned."""
    left, bottom, right, top = page.get_bbox()
    matrix = PdfMatrix().translate(-left, -top).scale(1, -1)
    width = right - left
    height = top - bottom
    for _ in range(page.get_rotation() // 90):  # clockwise
        matrix = matrix.multiply(PdfMatrix(0, 1, -1, 0, height, 0))
        width, height = height, width
    return _matrix(matrix)


def _matrix(own: PdfMatrix) -> np.ndarray:
    """Return a matrix for points that are rows of (x, y, 1)."""
    return np.array([[own.a, own.b, 0], [own.c, own.d, 0], [own.e, own.f, 1]])


def _box(drawn: _Placed) -> np.ndarray:
    """Return the top left and the bottom right of something on the shown page."""
    left, bottom, right, top = drawn.item.get_bounds()
    corners = np.array([(x, y, 1) for x in (left, right) for y in (bottom, top)]) @ drawn.matrix
    return np.array([corners[:, :2].min(axis=0), corners[:, :2].max(axis=0)])


def _direction(side: np.ndarray) -> tuple[int, int]:
    """Return the nearest of right, left, down and up to a vector on the page."""
    if abs(side[0]) >= abs(side[1]):
        return _RIGHT if side[0] > 0 else _LEFT
    return _DOWN if side[1] > 0 else _UP
