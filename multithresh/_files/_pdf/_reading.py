"""The pages of a PDF as frames: each scan itself, and any other page as it is drawn."""

from __future__ import annotations

import contextlib
import math
from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
import pikepdf

from .._grey import to_grey, upright
from .._model import Frame, Reading, RefusedError, Series, decoding
from . import _document, _images
from ._document import POINTS_PER_INCH, Document, Scan
from ._layout import Layout, layout_of

_UNSEEN_ANNOTATIONS = "/Link", "/Popup"
_DPI_DIGITS = 2  # a page's size is rounded, and a scan at 300 dpi should not get 299.9999


@contextlib.contextmanager
def opened(path: Path, reading: Reading) -> Iterator[list[Series]]:
    """Open a PDF, whose pages are read as they are needed."""
    with _document.opened(path, reading) as document:
        count = len(document.parts.pages)
        if reading.rewrites_pdf and reading.volume and count > 1:
            raise RefusedError("the pages of a PDF are swapped one by one: leave out --volume")

        def plane(number: int) -> Frame | None:
            with decoding(f"PDF's page {number + 1}"), document.page(number) as shown:
                return _frame(document, number, shown, reading)

        shape, axes = ((count,), "I") if count > 1 else ((), "")
        yield [Series(plane, shape, axes, document=document)]


def software(path: Path) -> str:
    """Return our mark on a PDF, which lies where a program may keep data of its own."""
    with pikepdf.open(path) as parts:
        return str(parts.Root.PieceInfo.multithresh.Private)


def _frame(document: Document, number: int, shown: Any, reading: Reading) -> Frame | None:
    """Return a page's scan, or else the page as it is drawn, or None if it is to be copied."""
    page = document.parts.pages[number]
    images = _images.images_on(page)
    points = float(page.obj.get("/UserUnit", 1))  # in one of the page's own units
    layout = layout_of(shown, any(one.image.get("/ImageMask") for one in images))
    if layout is not None:
        if not images:  # the scan is written into the page's instructions
            page.externalize_inline_images()
            images = _images.images_on(page)
        # The two libraries share no name for an image, so it is known by its size.
        own = [one for one in images if one.size == layout.image.get_px_size()]
        # Whatever else the page shows would be lost with the scan alone, unless it stays in a PDF.
        loses_nothing = (layout.is_all and not _has_annotations(page)) or reading.rewrites_pdf
        is_taken = len(own) == 1 and loses_nothing
        if is_taken and (frame := _scan(own[0].image, layout, points, reading)) is not None:
            if not reading.rewrites_pdf:
                return _cropped(frame, layout)
            document.scans[number] = Scan(own[0].names, layout.orientation)
            return frame
    if reading.rewrites_pdf:
        reading.note(f"page {number + 1} is no scan, and is copied as it is")
        return None
    for one in images:
        _images.samples_of(one.image, reading)  # only to refuse one that is damaged or too large
    reading.note(f"page {number + 1} is more than a scan, and is drawn at {reading.dpi:g} dpi")
    return _drawn(shown, points, reading)


def _has_annotations(page: Any) -> bool:
    annotations = filter(None, page.obj.get("/Annots", ()))
    return any(one.get("/Subtype") not in _UNSEEN_ANNOTATIONS for one in annotations)


def _scan(image: Any, layout: Layout, points: float, reading: Reading) -> Frame | None:
    """Return a scan upright, or None if it is partly transparent, and so only a layer of one."""
    if _images.is_see_through(image) and not _is_opaque(image, reading):
        return None
    samples = _images.samples_of(image, reading)
    if samples is None:
        samples = _samples(layout.image.get_bitmap())
        if image.get("/ImageMask"):  # of which pdfium gives where it paints
            samples = ~samples
    pixels = upright(to_grey(samples, samples.shape[2], reading), layout.orientation).pixels
    across, down = np.array(pixels.shape[::-1]) / (layout.size * points) * POINTS_PER_INCH
    return Frame(pixels, (round(float(across), _DPI_DIGITS), round(float(down), _DPI_DIGITS)))


def _is_opaque(image: Any, reading: Reading) -> bool:
    alpha = _images.samples_of(image.SMask, reading) if "/SMask" in image else None
    return alpha is not None and bool(alpha.min() == np.iinfo(alpha.dtype).max)


def _cropped(frame: Frame, layout: Layout) -> Frame:
    """Cut off what lies outside the page's crop box."""
    per_point = np.array(frame.pixels.shape[::-1]) / layout.size
    left, top = np.maximum(np.rint(-layout.corner * per_point), 0).astype(int)
    right, bottom = np.rint((layout.page_size - layout.corner) * per_point).astype(int)
    return replace(frame, pixels=np.ascontiguousarray(frame.pixels[top:bottom, left:right]))


def _drawn(shown: Any, points: float, reading: Reading) -> Frame:
    scale = reading.dpi / POINTS_PER_INCH * points
    width, height = (max(round(side * scale), 1) for side in shown.get_size())
    reading.check_size(width, height)
    # pypdfium2 rounds sizes up, which would give a letter page 3,301 rows.
    scale = math.nextafter(min(width / shown.get_width(), height / shown.get_height()), 0)
    samples = _samples(shown.render(scale))
    return Frame(to_grey(samples, samples.shape[2], reading), (reading.dpi, reading.dpi))


def _samples(bitmap: Any) -> np.ndarray:
    """Copy grey or RGB out of one of pdfium's bitmaps, which start with blue."""
    return np.atleast_3d(bitmap.to_numpy())[..., :3][..., ::-1].copy()
