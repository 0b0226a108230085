"""Reading TIFF: which images a file holds, and how their pages are arranged.

A file is read by the series that its metadata describes, if that is true of its pages. Otherwise
its pages are sorted into images, their lower resolutions and their masks.
"""

import contextlib
import functools
import itertools
import math
import operator
import re
from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any, NamedTuple, TypeAlias

import numpy as np
from tifffile import TiffFile, TiffPage, TiffPageSeries

from .. import model
from ..model import (
    ElsewhereError,
    Raster,
    Reading,
    RefusedError,
    Scale,
    Series,
    UnreadableError,
    decoding,
)
from . import tiff_metadata, tiff_pages, tiff_slides
from .tiff_pages import Loaded
from .tiff_slides import is_overview

_EXTRAS = re.compile("(thumbnail|label|macro)( image)?", re.IGNORECASE)  # of a slide
_MASK_DIFFERS = "the TIFF's own mask has another size than its image"
_SLACK = 64  # bytes of padding that may follow the last page of a whole file


@contextlib.contextmanager
def opened(path: Path, reading: Reading) -> Iterator[list[Series]]:
    """Open a TIFF by the series that its metadata describes, or else page by page."""
    with path.open("rb") as file:
        with decoding("TIFF"):
            tiff = TiffFile(file, name=path.name)
            own_xml = tiff_metadata.own_xml(tiff, path, reading) if tiff.is_ome else None
            if own_xml:
                tiff = TiffFile(file, name=path.name, offset=0, omexml=own_xml)
            if _has_lost_pages(tiff):
                raise UnreadableError("the TIFF is truncated or damaged: it has lost some pages")
            series = _described_series(tiff, reading) or [_listed_series(tiff, path, reading)]
        yield series


def software(path: Path) -> str:
    """Return the name of the program that wrote a TIFF."""
    with TiffFile(path) as tiff:
        return str(tiff.pages.first.software)


def _has_lost_pages(tiff: TiffFile) -> bool:
    """Test whether the chain of pages breaks off. tifffile goes on with those that it has."""
    if tiff.is_scanimage and not tiff.is_bigtiff:  # whose offsets overflow, and are worked out
        return False
    tiff.filehandle.seek(tiff.pages.next_page_offset)
    return bool(tiff.filehandle.read(tiff.tiff.offsetsize) != bytes(tiff.tiff.offsetsize))


def _described_series(tiff: TiffFile, reading: Reading) -> list[Series]:
    """Return the file's series, or none if it has no description that is true of its pages."""
    if tiff.is_imagej and not tiff.is_ome and len(tiff.pages) == 1:
        _check_single_page(tiff)
    try:
        found = list(tiff.series)
    except (ValueError, IndexError, RuntimeError, AssertionError):
        return []  # the description has gone stale
    if found[0].kind in ("generic", "uniform") or any(one.keyframe.is_mask for one in found):
        return []

    if found[0].kind == "ome":
        metadata = tiff_metadata.scales_and_channels(tiff, found)
    else:
        shared = tiff_metadata.scale_of(tiff), tiff_metadata.channel_names(tiff)
        metadata = [shared] * len(found)
    images = [
        (one, scale, names)
        for one, (scale, names) in zip(found, metadata, strict=True)
        if not _is_extra(one, found, reading)
    ]
    is_pile = len(images) > 1 and all(one.size == one.keyframe.size for one, *_ in images)
    if found[0].kind == "shaped" and (is_pile or _has_false_levels(found)):
        return []  # pages that were written one by one

    series = []
    for one, scale, names in images:
        if len(one.levels) == 1 and reading.level and one.kind != "ome":
            return []  # any levels are pages that its description leaves out
        reading.check_level(len(one.levels))
        full = one.keyframe
        level = one.levels[reading.level]
        scale = _scale_of_level(scale, full, level.keyframe)
        arranged = _arrange(tiff, level, full, reading)
        if arranged is None:
            continue
        if arranged.indices and len(names) > 1:  # the file holds only some of the channels
            held = sorted({plane.get("C", 0) for plane in arranged.indices})
            names = tuple(names[channel] for channel in held if channel < len(names))
        name = one.name if one.kind == "ome" else ""
        series.append(replace(arranged, scale=scale, name=name, channel_names=names))
    return series


def _scale_of_level(scale: Scale, full: TiffPage, page: TiffPage) -> Scale:
    """Return the scale of a level of a pyramid."""
    factors = dict(zip("XY", tiff_pages.reduction(full, page), strict=True))
    return replace(scale, size={a: step * factors.get(a, 1) for a, step in scale.size.items()})


def _is_extra(series: TiffPageSeries, found: Sequence[TiffPageSeries], reading: Reading) -> bool:
    """Test for a thumbnail or a slide's label, which go with a larger image."""
    if series.keyframe.is_reduced or tiff_slides.is_overview(series.keyframe):
        return True
    if not _EXTRAS.fullmatch(series.name):
        return False
    if series.kind != "ome":
        return True

    # In OME a user may give any image such a name, so it must also be smaller than another.
    largest = max(one.keyframe.imagewidth * one.keyframe.imagelength for one in found)
    is_extra = bool(series.keyframe.imagewidth * series.keyframe.imagelength < largest)
    if is_extra:
        reading.note(f"its image {series.name!r} is left out")
    return is_extra


def _has_false_levels(found: Sequence[TiffPageSeries]) -> bool:
    """Test for pages that tifffile takes for a pyramid only because they get smaller."""
    pages = (level.keyframe for one in found for level in one.levels[1:])
    return any(not (page.is_reduced or page.is_subifd) for page in pages)


def _arrange(
    tiff: TiffFile, series: TiffPageSeries, full: TiffPage, reading: Reading
) -> Series | None:
    """Lay a series' pages out along its axes, or return None if the two do not agree."""
    # Split the axes into those that run over pages, and those inside a page.
    key = series.keyframe
    count = series.size // key.size
    outer = list(itertools.accumulate(series.shape, operator.mul, initial=1))
    if count not in outer:
        return None
    split = outer.index(count)
    shape = list(series.shape[:split])
    axes = series.axes[:split]
    within = zip(series.axes[split:], series.shape[split:], strict=True)
    inner = "".join(letter for letter, length in within if length > 1)
    numbers: Sequence[int] = range(count)
    indices = None

    # ImageJ saves a large stack as one page, with the other planes after it.
    if series.kind == "imagej" and count == 1 and len(tiff.pages) == 1:
        count = tiff.imagej_metadata.get("images", 1)
        if not _holds_planes(tiff, count):
            count = 1
        shape = [count]
        axes = "I"

    if len(series) == 1 < count and key.is_final:  # one page's tags, and then the pixels of all
        if series.kind == "imagej" and len(tiff.pages) not in (1, count):
            return None
        if not _holds_planes(tiff, count, key):
            raise RefusedError("the TIFF is truncated: it has lost some planes")

        def load(number: int) -> Loaded:
            return Loaded(key, tiff_pages.read_contiguous(key, number), full)

    elif len(series) != count or (series.kind == "imagej" and len(tiff.pages) < count):
        return None
    else:
        if series.kind == "ome" and any(page is None for page in series):
            reading.note("some planes that the OME metadata names are not in this file")
            numbers, indices = _held_planes(series, shape, axes, reading.channel)
            reading = reading.within_planes(axes)
            spans = [len(set(at)) for at in np.unravel_index(numbers, shape)]
            if math.prod(spans) == len(numbers):  # they form a box, which keeps the axes
                shape = spans
            else:
                shape = [len(numbers)]
                axes = "I"

        def load(number: int) -> Loaded:
            page = series[numbers[number]]
            loaded = tiff_pages.load(page, full, tiff_slides.is_slide(key, reading))
            return loaded._replace(page=key)

    if "S" in axes:  # samples that have pages of their own
        axes = axes.replace("S", "Q" if "C" in axes else "C")
    style = tiff_pages.style_of(key, series.kind, axes, inner, reading)
    found = _series(shape, axes, style, load, reading)
    if indices and style.planes > 1:  # each sample is a plane
        indices = [at | {style.sample_axis: k} for at in indices for k in range(style.planes)]
    return replace(found, indices=indices)


def _held_planes(
    series: TiffPageSeries, shape: Sequence[int], axes: str, channel: int | None
) -> tuple[list[int], list[dict[str, int]]]:
    """Return the numbers of the planes of an image that this file holds, and their indices."""
    planes = enumerate(zip(series, np.ndindex(*shape), strict=True))
    held = {k: dict(zip(axes, at, strict=True)) for k, (page, at) in planes if page is not None}
    if channel is not None and "C" in axes:
        channels = shape[axes.index("C")]
        if channel >= channels:
            raise model.no_channel(channel, f"the image has channels 0 to {channels - 1}")
        held = {number: at for number, at in held.items() if at["C"] == channel}
        if not held:
            raise ElsewhereError(f"channel {channel} is in another file of its set")
    return list(held), list(held.values())


def _listed_series(tiff: TiffFile, path: Path, reading: Reading) -> Series:
    """Take each image of a file that describes none as a frame."""
    images = images_in(tiff)
    kind = "imagej" if tiff.is_imagej else "generic"
    outer = "I" if len(tiff.pages) > 1 else ""
    beside = path.with_name(f"{path.name}.msk")
    for image in images:
        reading.check_level(len(image.levels))

    def level_of(image: ImagePages) -> TiffPage:
        return page_at(tiff, image.levels[reading.level])

    def load(number: int, start: int = 0) -> Loaded:
        image = images[start + number]
        page = level_of(image)
        mask = None
        is_slide = tiff_slides.is_slide(page, reading)
        place = image.masks.get((page.imagewidth, page.imagelength))
        if place is not None:
            own = page_at(tiff, place)
            mask = tiff_pages.decode(own, is_slide and own.is_tiled)
        elif image.masks:
            raise RefusedError(_MASK_DIFFERS)
        elif len(images) == 1 and beside.is_file():
            mask = _mask_beside(beside, page, reading)
        full = page_at(tiff, image.levels[0]) if reading.level else page
        return tiff_pages.load(page, full, is_slide, mask)

    first = page_at(tiff, images[0].levels[0])
    scale = _scale_of_level(tiff_metadata.scale_of(tiff), first, level_of(images[0]))
    each = [tiff_pages.style_of(level_of(image), kind, outer, "", reading) for image in images]
    if len(set(each)) == 1:
        return replace(_series([len(images)], "I", each[0], load, reading), scale=scale)

    # The pages have different numbers of planes, and are taken as one row of them.
    loads = (functools.partial(load, start=k) for k in range(len(each)))
    parts = [_series([], "", *own, reading) for own in zip(each, loads, strict=True)]
    flat = [(part, k) for part in parts for k in range(part.count or 1)]
    row = Series(lambda number: flat[number][0].plane(flat[number][1]), (len(flat),), "I", scale)
    return replace(row, level=reading.level)


def _mask_beside(path: Path, page: TiffPage, reading: Reading) -> Any:
    """Read a mask that GDAL has kept in a file of its own."""
    with TiffFile(path) as tiff:
        for mask in tiff.pages:
            if (mask.imagewidth, mask.imagelength) == (page.imagewidth, page.imagelength):
                reading.check_size(mask.imagewidth, mask.imagelength)
                return tiff_pages.decode(mask, as_tiles=False)
    raise RefusedError(_MASK_DIFFERS)


def _series(
    shape: Sequence[int],
    axes: str,
    style: tiff_pages.Style,
    load: Callable[[int], Loaded],
    reading: Reading,
) -> Series:
    """Add the axes that lie inside each page, and leave out those of length 1."""
    lengths = zip((*shape, style.depth, style.planes), f"{axes}Z{style.sample_axis}", strict=True)
    sides = [(length, letter) for length, letter in lengths if length > 1]
    axes = ""
    for _, letter in sides:
        axes += letter if letter in "TZCI" and letter not in axes else "Q"
    reading = reading.within_planes(axes)
    latest = functools.lru_cache(maxsize=1)(load)

    def plane(number: int) -> Raster:
        page, within = divmod(number, style.depth * style.planes)
        with decoding("TIFF"):
            loaded = latest(page)
        return tiff_pages.frame(loaded, within, style, reading)

    return Series(plane, tuple(n for n, _ in sides), axes, level=reading.level)


def _holds_planes(tiff: TiffFile, count: int, page: TiffPage | None = None) -> bool:
    """Test whether a file is long enough for so many planes after a page's start."""
    page = page or tiff.pages.first
    return bool(page.is_final and page.dataoffsets[0] + count * page.nbytes <= tiff.filehandle.size)


def _check_single_page(tiff: TiffFile) -> None:
    """Tell a cut stack from one image with a stale description, which ends with its page."""
    page = tiff.pages.first
    claimed = tiff.imagej_metadata.get("images", 1)
    if page.is_final and claimed > 1 and not _holds_planes(tiff, claimed):
        ends = [tag.valueoffset + tag.valuebytecount for tag in page.tags]
        if tiff.filehandle.size > max(page.dataoffsets[0] + page.nbytes, *ends) + _SLACK:
            raise RefusedError("the TIFF is truncated: it has lost some planes")


# --- Sorting the pages of a TIFF that has no description ---


_PagePlace: TypeAlias = tuple[int, int | None]  # a page's number, and its number among the SubIFDs


class ImagePages(NamedTuple):
    """The pages of one image."""

    levels: list[_PagePlace]  # from its full resolution down
    masks: dict[tuple[int, int], _PagePlace]  # by their columns and rows


def images_in(tiff: TiffFile) -> list[ImagePages]:
    """Sort a file's pages into images. A thumbnail may come first, with its image in a SubIFD."""
    tiff.pages.cache = False
    tiff.pages.useframes = False
    images: list[ImagePages] = []
    for index in range(len(tiff.pages)):
        top = page_at(tiff, (index, None))
        for sub in (None, *range(len(top.subifds or ()))):
            page = top if sub is None else page_at(tiff, (index, sub))
            place = (index, sub)
            is_within_image = sub is not None and not top.is_reduced
            if _is_slide_label(tiff, page) or is_overview(page):
                continue
            if not (page.is_reduced or page.is_mask or is_within_image):
                images.append(ImagePages([place], {}))
            elif images and page.is_mask and (images[-1].masks or not page.is_reduced):
                images[-1].masks[page.imagewidth, page.imagelength] = place
            elif images and page.is_reduced and not page.is_mask:
                images[-1].levels.append(place)
    return images or [ImagePages([(0, None)], {})]  # a thumbnail is better than nothing


def page_at(tiff: TiffFile, place: _PagePlace) -> TiffPage:
    """Return a page with all its tags."""
    index, sub = place
    page = tiff.pages.get(index).aspage()
    return page if sub is None else page.pages.get(sub).aspage()


def _is_slide_label(tiff: TiffFile, page: TiffPage) -> bool:
    """Test for the photograph of a slide's label, or of its whole glass."""
    is_named = re.search(r"^(label|macro)\b", page.description, re.MULTILINE | re.IGNORECASE)
    return bool((tiff.is_svs or tiff.is_philips) and is_named)
