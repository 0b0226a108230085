"""Whether a page, as a viewer draws it, looks like the scan that was taken from it.

An image may be see-through, clipped, blended or on a hidden layer. This asks after none of those
ways, and sees them all.
"""

from collections.abc import Sequence

import numpy as np
import pypdfium2
from PIL import Image
from pypdfium2 import PdfBitmap, PdfImage, PdfMatrix, PdfPage

from ..._base.blocks import whole_box
from ...backends._portable.windows import window_extreme
from .pdf_layout import PageLayout

_LONG_SIDE = 600  # pixels in which a page is compared: small print is still a smudge
# pdfium has several ways to shrink an image, which differ by so many grey levels and pixels.
_TOLERANCE, _REACH = 24, 1
# A stamp must be legible on the mask too, and so must lie on what will be white: on paper. If it is
# lighter than the scan, that paper must be too light for white letters to have been meant.
_PAPER_SHARE, _LEAST_PAPER, _NEARLY_WHITE = 0.8, 96, 180


def looks_like(shown: PdfPage, greys: Sequence[np.ndarray], layout: PageLayout) -> bool:
    """Test a page against its scan's images in 8 bits. Stamps may differ, if they lie on paper."""
    coarse, full = _LONG_SIDE / layout.page_size.max(), max(layout.shape) / layout.size.max()
    if _agrees(shown, greys, layout, coarse):
        return True
    # For a small drawing, pdfium decodes only a part of a large JPEG, which shifts its edges.
    return full > coarse and _agrees(shown, greys, layout, full)


def _agrees(shown: PdfPage, greys: Sequence[np.ndarray], layout: PageLayout, scale: float) -> bool:
    page, scan = _rendered(shown, scale), _alone(greys, layout, scale)
    if np.abs(page - scan).max() <= _TOLERANCE:
        return True
    is_lighter, is_darker = _exceeds(page, scan), _exceeds(scan, page)
    paper, margin = max(_PAPER_SHARE * float(np.median(scan)), _LEAST_PAPER), _REACH + 2
    for start, stop in layout.stamps:
        left, top = np.maximum(start * scale - margin, 0).astype(int)
        right, bottom = np.maximum(stop * scale + margin, 0).astype(int)
        stamp = np.s_[top:bottom, left:right]
        for marks, least in ((is_lighter[stamp], _NEARLY_WHITE), (is_darker[stamp], paper)):
            if marks.any() and np.median(scan[stamp]) < least:
                return False
            marks[...] = False
    return not (is_lighter | is_darker)[1:-1, 1:-1].any()  # the page's own edge is rounded


def _rendered(page: PdfPage, scale: float) -> np.ndarray:
    drawn = page.render(scale, draw_annots=False, may_draw_forms=False)
    return np.asarray(drawn.to_pil().convert("L"), np.int16)


def _alone(greys: Sequence[np.ndarray], layout: PageLayout, scale: float) -> np.ndarray:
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
        return _rendered(page, scale)


def _exceeds(own: np.ndarray, other: np.ndarray) -> np.ndarray:
    """Test where one picture is lighter than all of the other nearby, or the other darker."""
    size, core = (2 * _REACH + 1,) * 2, whole_box(own.shape)
    above = own - window_extreme(other, size, True, core)
    below = window_extreme(own, size, False, core) - other
    return np.maximum(above, below) > _TOLERANCE
