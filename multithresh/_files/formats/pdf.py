"""The pages of a PDF as frames: each scan itself, and any other page as it is drawn."""

from __future__ import annotations

import contextlib
import math
from collections import Counter
from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pikepdf
from pikepdf import Stream
from pypdfium2 import PdfBitmap, PdfImage, PdfPage

from ..._base.messages import Argument, worded
from ..grey import to_grey, upright
from ..model import Raster, Reading, RefusedError, Series, decoding
from . import pdf_document, pdf_document_images_part
from .pdf_document import POINTS_PER_INCH, Document, Part, Scan, digest
from .pdf_layout import Page, PageLayout
from .pdf_layout_content_part import Content, EndlessError
from .pdf_likeness_part import looks_like

_UNSEEN_ANNOTATIONS = "/Link", "/Popup"
_DPI_DIGITS = 2  # a page's size is rounded, and a scan at 300 dpi should not get 299.9999


@contextlib.contextmanager
def opened(path: Path, reading: Reading) -> Iterator[list[Series]]:
    """Open a PDF, whose pages are read as they are needed."""
    with pdf_document.opened(path, reading) as document:
        count = len(document.pages)
        if reading.keeps_document and reading.volume and count > 1:
            why = "the pages of a PDF are swapped one by one: leave out "
            raise RefusedError(worded(why, Argument("volume")))

        def plane(number: int) -> Raster | None:
            with decoding(f"PDF's page {number + 1}"):
                return _frame(document, number, reading)

        shape, axes = ((count,), "I") if count > 1 else ((), "")
        yield [Series(plane, shape, axes, document=document)]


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
        if (frame := _scan(document, number, content, shown, reading)) is not None:
            return frame
        if reading.keeps_document:
            reading.note(f"page {number + 1} is no scan, and is copied as it is")
            return None
        for image in {one.image.objgen: one.image for one in content.images}.values():
            pdf_document_images_part.samples_of(
                image, reading
            )  # only to refuse one that is damaged or too large
        reading.note(f"page {number + 1} is more than a scan, and is drawn at {reading.dpi:g} dpi")
        return _drawn(shown, _points_in_a_unit(page), reading)


def _scan(
    document: Document, number: int, content: Content, shown: PdfPage, reading: Reading
) -> Raster | None:
    """Return a page's scan upright, if it is certain that the page is one."""
    page, drawn = document.pages[number], Page(shown)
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
    if any(
        pdf_document_images_part.is_see_through(one.image) and not _is_opaque(one.image, reading)
        for one in own
    ):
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
    pixels = _joined([piece.grey for piece in pieces], layout)
    inches = layout.size * _points_in_a_unit(page) / POINTS_PER_INCH
    across, down = (np.array(layout.shape[::-1]) / inches).round(_DPI_DIGITS).tolist()
    if not reading.keeps_document:
        return _cropped(Raster(pixels, (across, down)), layout)
    parts = [
        Part(one.names, one.image, place.box, digest(piece.grey) if piece.is_grey else b"")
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
        samples = pdf_document_images_part.samples_of(image, reading)
        if samples is None or pdf_document_images_part.has_profile(image):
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
        is_grey = samples.shape[2] == 1 or (
            is_bilevel and bool((samples == samples[..., :1]).all())
        )
        return cls(upright(grey, orientation).pixels, luma, is_grey)


def _joined(pieces: list[np.ndarray], layout: PageLayout) -> np.ndarray:
    if len(pieces) == 1:
        return pieces[0]
    whole = np.empty(layout.shape, pieces[0].dtype)
    for place, piece in zip(layout.pieces, pieces, strict=True):
        whole[place.box] = piece
    return whole


def _points_in_a_unit(page: pikepdf.Page) -> float:
    return float(page.obj.get("/UserUnit", 1))


def _has_annotations(page: pikepdf.Page) -> bool:
    annotations = filter(None, page.obj.get("/Annots", ()))
    return any(one.get("/Subtype") not in _UNSEEN_ANNOTATIONS for one in annotations)


def _is_opaque(image: Stream, reading: Reading) -> bool:
    alpha = pdf_document_images_part.samples_of(image.SMask, reading) if "/SMask" in image else None
    return alpha is not None and bool(alpha.min() == np.iinfo(alpha.dtype).max)


def _cropped(frame: Raster, layout: PageLayout) -> Raster:
    """Cut off what lies outside the page's crop box."""
    per_point = np.array(frame.pixels.shape[::-1]) / layout.size
    left, top = np.maximum(np.rint(-layout.corner * per_point), 0).astype(int)
    right, bottom = np.rint((layout.page_size - layout.corner) * per_point).astype(int)
    return replace(frame, pixels=np.ascontiguousarray(frame.pixels[top:bottom, left:right]))


def _drawn(shown: PdfPage, points: float, reading: Reading) -> Raster:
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
