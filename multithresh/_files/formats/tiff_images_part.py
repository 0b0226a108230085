"""Which pages of a TIFF without a description are images, and which are their levels and masks."""

import re
from typing import NamedTuple, TypeAlias

from tifffile import TiffFile, TiffPage

from .tiff_slides_scanners_part import is_overview

_Place: TypeAlias = tuple[int, int | None]  # a page's number, and its number among the SubIFDs


class Image(NamedTuple):
    """The pages of one image."""

    levels: list[_Place]  # from its full resolution down
    masks: dict[tuple[int, int], _Place]  # by their columns and rows


def images_in(tiff: TiffFile) -> list[Image]:
    """Sort the pages. A thumbnail may come first, and have its image in a SubIFD."""
    tiff.pages.cache = tiff.pages.useframes = False
    images: list[Image] = []
    for index in range(len(tiff.pages)):
        top = page_at(tiff, (index, None))
        for sub in (None, *range(len(top.subifds or ()))):
            page, place = top if sub is None else page_at(tiff, (index, sub)), (index, sub)
            is_within_image = sub is not None and not top.is_reduced
            if _is_slide_label(tiff, page) or is_overview(page):
                continue
            if not (page.is_reduced or page.is_mask or is_within_image):
                images.append(Image([place], {}))
            elif images and page.is_mask and (images[-1].masks or not page.is_reduced):
                images[-1].masks[page.imagewidth, page.imagelength] = place
            elif images and page.is_reduced and not page.is_mask:
                images[-1].levels.append(place)
    return images or [Image([(0, None)], {})]  # a thumbnail is better than nothing


def page_at(tiff: TiffFile, place: _Place) -> TiffPage:
    """Return a page with all its tags."""
    index, sub = place
    page = tiff.pages.get(index).aspage()
    return page if sub is None else page.pages.get(sub).aspage()


def _is_slide_label(tiff: TiffFile, page: TiffPage) -> bool:
    is_named = re.search(r"^(label|macro)\b", page.description, re.MULTILINE | re.IGNORECASE)
    return bool((tiff.is_svs or tiff.is_philips) and is_named)
