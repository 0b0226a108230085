"""Reading the pages of a PDF as frames: each scan itself, and any other page as it is drawn.

Two libraries share the work. pdfium says what a page shows, and pikepdf gives and takes its parts.
"""

from __future__ import annotations

import contextlib
import math
from collections import Counter
from collections.abc import Iterator, Sequence
from dataclasses import replace
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pikepdf
import pypdfium2
from pikepdf import Stream
from PIL import Image
from pypdfium2 import PdfBitmap, PdfImage, PdfMatrix, PdfPage

from ..._base.blocks import whole_box
from ..._base.messages import Argument, compose
from ...backends._portable.windows import window_extreme
from ..grey import to_grey, upright
from ..model import Raster, Reading, RefusedError, Series, decoding
from . import pdf_document
from .pdf_document import POINTS_PER_INCH, Document, Scan, ScanImage, digest
from .pdf_layout import Content, DrawnPage, EndlessError, PageLayout

_UNSEEN_ANNOTATIONS = "/Link", "/Popup"
_DPI_DIGITS = 2  # a page's size is rounded, and a scan at 300 dpi should not get 299.9999


@contextlib.contextmanager
def opened(path: Path, reading: Reading) -> Iterator[list[Series]]:
    """Open a PDF, whose pages are read as they are needed."""
    with pdf_document.opened(path, reading) as document:
        count = len(document.pages)
        if reading.keeps_document and reading.volume and count > 1:
            why = "the pages of a PDF are swapped one by one: leave out "
            raise RefusedError(compose(why, Argument("volume")))

        def plane(number: int) -> Raster | None:
            with decoding(f"PDF's page {number + 1}"):
                return _frame(document, number, reading)

        if count > 1:
            yield [Series(plane, (count,), "I", document=document)]
        else:
            yield [Series(plane, document=document)]


def software(path: Path) -> str:
    """Return our mark on a PDF, which lies where a program may keep data of its own."""
    with pikepdf.open(path) as parts:
        return str(parts.Root.PieceInfo.multithresh.Private)


def _frame(document: Document, number: int, reading: Reading) -> Raster | None:
    """Return a page's scan, or else the page as it is drawn, or None if it is to be copied."""
    page = document.pages[number]
    try:
        content = Content(page, number)
    except EndlessError as error:
        if not reading.keeps_document:
            raise
        reading.note(f"{error}, and is copied as it is")
        return None
    document.used[number] = content.used
    with document.shown(number, content.weight) as shown:
        frame = _scan(document, number, content, shown, reading)
        if frame is not None:
            return frame
        if reading.keeps_document:
            reading.note(f"page {number + 1} is no scan, and is copied as it is")
            return None
        for image in {one.image.objgen: one.image for one in content.images}.values():
            # This is read only to refuse an image that is damaged or too large.
            pdf_document.samples_of(image, reading)
        reading.note(f"page {number + 1} is more than a scan, and is drawn at {reading.dpi:g} dpi")
        return _draw_page(shown, _points_in_a_unit(page), reading)


def _scan(
    document: Document, number: int, content: Content, shown: PdfPage, reading: Reading
) -> Raster | None:
    """Return a page's scan upright, if it is certain that the page is one."""
    page = document.pages[number]
    drawn = DrawnPage(shown)
    layout = drawn.layout(any(one.image.get("/ImageMask") for one in content.images))
    if layout is None:
        return None

    # Whatever else the page shows would be lost with the scan alone, unless it stays in a PDF.
    is_all = layout.is_straight and not layout.stamps and not _has_annotations(page)
    if not (is_all or reading.keeps_document):
        return None
    if len(content.images) < len(drawn.images):  # some are written into the page's instructions
        page.externalize_inline_images()
        content = Content(page, number)
        document.used[number] = content.used

    # The two libraries share no name for an image, so it is known by its turn.
    if [one.size for one in content.images] != drawn.image_sizes:
        return None
    own = [content.images[piece.number] for piece in layout.pieces]
    see_through = (one.image for one in own if pdf_document.is_see_through(one.image))
    if not all(_is_opaque(image, reading) for image in see_through):
        return None  # it is only a layer of a scan
    times_drawn = Counter(one.names for one in content.images)
    if reading.keeps_document and any(times_drawn[one.names] > 1 for one in own):
        return None  # a result in its place would show in the other places too

    pieces = [
        _Decoded.of(one.image, piece.image, layout.orientation, reading)
        for one, piece in zip(own, layout.pieces, strict=True)
    ]
    if len({piece.grey.dtype for piece in pieces}) > 1:
        return None
    if not looks_like(shown, [piece.as_shown for piece in pieces], layout):
        return None

    pixels = _join([piece.grey for piece in pieces], layout)
    inches = layout.size * _points_in_a_unit(page) / POINTS_PER_INCH
    across, down = (np.array(layout.shape[::-1]) / inches).round(_DPI_DIGITS).tolist()
    if not reading.keeps_document:
        return _crop(Raster(pixels, (across, down)), layout)

    # Keep what the writer needs to put the result in the scan's place.
    parts = [
        ScanImage(one.names, one.image, place.box, digest(piece.grey) if piece.is_grey else b"")
        for one, place, piece in zip(own, layout.pieces, pieces, strict=True)
    ]
    document.scans[number] = Scan(parts, layout.orientation)
    return Raster(pixels, (across, down))


class _Decoded(NamedTuple):
    """One image of a scan."""

    grey: np.ndarray  # upright
    as_shown: np.ndarray  # its luma in 8 bits as it is stored, in a viewer's colours
    is_grey: bool  # so `grey` is all that it shows

    @classmethod
    def of(cls, image: Stream, drawn: PdfImage, orientation: int, reading: Reading) -> _Decoded:
        """Decode an image. pdfium does it where we cannot, or where a viewer corrects colours."""
        samples = pdf_document.samples_of(image, reading)
        if samples is None or pdf_document.has_profile(image):
            as_shown = _samples(drawn.get_bitmap())
            if image.get("/ImageMask"):  # of which pdfium gives where it paints
                as_shown = ~as_shown
            samples = as_shown if samples is None else samples
        else:
            as_shown = samples

        grey = to_grey(samples, samples.shape[2], reading)
        is_luma = as_shown is samples and reading.channel is None and not reading.is_mask
        luma = grey if is_luma else to_grey(as_shown, as_shown.shape[2], Reading())
        luma = luma if luma.dtype == np.uint8 else (luma >> 8).astype(np.uint8)

        # pdfium gives a bilevel image in colour if it has a palette.
        is_bilevel = image.get("/BitsPerComponent", 1) == 1
        is_grey = samples.shape[2] == 1
        if is_bilevel and not is_grey:
            is_grey = bool((samples == samples[..., :1]).all())
        return cls(upright(grey, orientation).pixels, luma, is_grey)


def _join(pieces: list[np.ndarray], layout: PageLayout) -> np.ndarray:
    """Put the upright images of a scan together."""
    if len(pieces) == 1:
        return pieces[0]
    whole = np.empty(layout.shape, pieces[0].dtype)
    for place, piece in zip(layout.pieces, pieces, strict=True):
        whole[place.box] = piece
    return whole


def _points_in_a_unit(page: pikepdf.Page) -> float:
    """Return the size in points of a page's unit of length."""
    return float(page.obj.get("/UserUnit", 1))


def _has_annotations(page: pikepdf.Page) -> bool:
    """Test whether a page has any annotation that a viewer shows."""
    annotations = filter(None, page.obj.get("/Annots", ()))
    return any(one.get("/Subtype") not in _UNSEEN_ANNOTATIONS for one in annotations)


def _is_opaque(image: Stream, reading: Reading) -> bool:
    """Test whether an image has a soft mask that hides none of it."""
    alpha = None
    if "/SMask" in image:
        alpha = pdf_document.samples_of(image.SMask, reading)
    return alpha is not None and bool(alpha.min() == np.iinfo(alpha.dtype).max)


def _crop(frame: Raster, layout: PageLayout) -> Raster:
    """Cut off what lies outside the page's crop box."""
    per_point = np.array(frame.pixels.shape[::-1]) / layout.size
    left, top = np.maximum(np.rint(-layout.corner * per_point), 0).astype(int)
    right, bottom = np.rint((layout.page_size - layout.corner) * per_point).astype(int)
    return replace(frame, pixels=np.ascontiguousarray(frame.pixels[top:bottom, left:right]))


def _draw_page(shown: PdfPage, points: float, reading: Reading) -> Raster:
    """Return a page as a viewer draws it, at the resolution that was asked for."""
    scale = reading.dpi / POINTS_PER_INCH * points
    width, height = (max(round(side * scale), 1) for side in shown.get_size())
    reading.check_size(width, height)
    # pypdfium2 rounds sizes up, which would give a letter page 3,301 rows.
    scale = math.nextafter(min(width / shown.get_width(), height / shown.get_height()), 0)
    samples = _samples(shown.render(scale))
    return Raster(to_grey(samples, samples.shape[2], reading), (reading.dpi, reading.dpi))


def _samples(bitmap: PdfBitmap) -> np.ndarray:
    """Copy grey or RGB out of one of pdfium's bitmaps, which start with blue."""
    return np.atleast_3d(bitmap.to_numpy())[..., :3][..., ::-1].copy()


# --- Comparing a page with the scan that was taken from it ---


_LONG_SIDE = 600  # pixels in which a page is compared: small print is still a smudge
# pdfium has several ways to shrink an image, which differ by so many grey levels and pixels.
_TOLERANCE = 24
_REACH = 1
# A stamp must be legible on the mask too, and so must lie on what will be white: on paper. If it is
# lighter than the scan, that paper must be too light for white letters to have been meant.
_PAPER_SHARE = 0.8
_LEAST_PAPER = 96
_NEARLY_WHITE = 180


def looks_like(shown: PdfPage, greys: Sequence[np.ndarray], layout: PageLayout) -> bool:
    """Test whether a page, as a viewer draws it, looks like its scan's images in 8 bits.

    An image may be see-through, clipped, blended or on a hidden layer, and one comparison sees all
    of these. Stamps may differ from the scan, if they lie on paper.
    """
    coarse = _LONG_SIDE / layout.page_size.max()
    full = max(layout.shape) / layout.size.max()
    if _agrees(shown, greys, layout, coarse):
        return True
    # For a small drawing, pdfium decodes only a part of a large JPEG, which shifts its edges.
    return full > coarse and _agrees(shown, greys, layout, full)


def _agrees(shown: PdfPage, greys: Sequence[np.ndarray], layout: PageLayout, scale: float) -> bool:
    """Test whether a page and its scan look alike, when drawn at `scale` pixels a point."""
    page = _render(shown, scale)
    scan = _render_scan(greys, layout, scale)
    if np.abs(page - scan).max() <= _TOLERANCE:
        return True

    # Forgive the differences inside each stamp that lies on paper.
    is_lighter = _exceeds(page, scan)
    is_darker = _exceeds(scan, page)
    paper = max(_PAPER_SHARE * float(np.median(scan)), _LEAST_PAPER)
    margin = _REACH + 2
    for start, stop in layout.stamps:
        left, top = np.maximum(start * scale - margin, 0).astype(int)
        right, bottom = np.maximum(stop * scale + margin, 0).astype(int)
        stamp = np.s_[top:bottom, left:right]
        for marks, least in ((is_lighter[stamp], _NEARLY_WHITE), (is_darker[stamp], paper)):
            if marks.any() and np.median(scan[stamp]) < least:
                return False
            marks[...] = False
    return not (is_lighter | is_darker)[1:-1, 1:-1].any()  # the page's own edge is rounded


def _render(page: PdfPage, scale: float) -> np.ndarray:
    """Draw a page in grey, as signed numbers that can be subtracted."""
    drawn = page.render(scale, draw_annots=False, may_draw_forms=False)
    return np.asarray(drawn.to_pil().convert("L"), np.int16)


def _render_scan(greys: Sequence[np.ndarray], layout: PageLayout, scale: float) -> np.ndarray:
    """Draw the images plainly on a blank page, each in its place."""
    width, height = layout.page_size.tolist()
    upwards = np.array([[1, 0, 0], [0, -1, 0], [0, height, 1]])  # as a page's own space runs
    with pypdfium2.PdfDocument.new() as document:
        page = document.new_page(width, height)
        for grey, piece in zip(greys, layout.pieces, strict=True):
            image = PdfImage.new(document)
            image.set_bitmap(PdfBitmap.from_pil(Image.fromarray(grey)))
            image.set_matrix(PdfMatrix(*(piece.matrix @ upwards)[:, :2].ravel().tolist()))
            page.insert_obj(image)
        return _render(page, scale)


def _exceeds(own: np.ndarray, other: np.ndarray) -> np.ndarray:
    """Test where one picture is lighter than all of the other nearby, or the other darker."""
    size = (2 * _REACH + 1,) * 2
    core = whole_box(own.shape)
    above = own - window_extreme(other, size, True, core)
    below = window_extreme(own, size, False, core) - other
    return np.maximum(above, below) > _TOLERANCE
