"""Which images a TIFF holds, and how their pages are arranged."""

from __future__ import annotations

import contextlib
import functools
import itertools
import math
import operator
import re
from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
import tifffile

from .._model import ElsewhereError, Frame, Reading, RefusedError, Series, UnreadableError, decoding
from . import _metadata, _ome, _pages
from ._pages import Loaded

_EXTRAS = re.compile("(thumbnail|label|macro)( image)?", re.IGNORECASE)  # of a slide


@contextlib.contextmanager
def opened(path: Path, reading: Reading) -> Iterator[list[Series]]:
    """Open a TIFF by the series that its metadata describes, or else page by page."""
    with path.open("rb") as file:
        with decoding("TIFF"):
            tiff = tifffile.TiffFile(file, name=path.name)
            if tiff.is_ome and (own := _ome.own_xml(tiff, path, reading)):
                tiff = tifffile.TiffFile(file, name=path.name, offset=0, omexml=own)
            if _has_lost_pages(tiff):
                raise UnreadableError("the TIFF is truncated or damaged: it has lost some pages")
            series = _described(tiff, reading) or [_listed(tiff, path, reading)]
        yield series


def software(path: Path) -> str:
    """Return the name of the program that wrote a TIFF."""
    with tifffile.TiffFile(path) as tiff:
        return str(tiff.pages.first.software)


def _has_lost_pages(tiff: Any) -> bool:
    """Test whether the chain of pages breaks off. tifffile goes on with those that it has."""
    if tiff.is_scanimage and not tiff.is_bigtiff:  # whose offsets overflow, and are worked out
        return False
    tiff.filehandle.seek(tiff.pages.next_page_offset)
    return bool(tiff.filehandle.read(tiff.tiff.offsetsize) != bytes(tiff.tiff.offsetsize))


def _described(tiff: Any, reading: Reading) -> list[Series]:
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
        worlds = _ome.scales_and_channels(tiff, found)
    else:
        worlds = [(_metadata.scale_of(tiff), _metadata.channel_names(tiff))] * len(found)
    described = zip(found, worlds, strict=True)
    images = [(one, *world) for one, world in described if not _is_extra(one, found, reading)]
    is_pile = len(images) > 1 and all(one.size == one.keyframe.size for one, *_ in images)
    if found[0].kind == "shaped" and (is_pile or _has_false_levels(found)):
        return []  # pages that were written one by one
    series = []
    for one, scale, names in images:
        if (arranged := _arranged(tiff, one, reading)) is not None:
            if arranged.indices and len(names) > 1:
                held = sorted({plane.get("C", 0) for plane in arranged.indices})
                names = tuple(names[channel] for channel in held if channel < len(names))
            name = one.name if one.kind == "ome" else ""
            series.append(replace(arranged, scale=scale, name=name, channel_names=names))
    return series


def _is_extra(series: Any, found: Sequence[Any], reading: Reading) -> bool:
    """Test for a thumbnail or a slide's label, which go with a larger image."""
    if series.keyframe.is_reduced:
        return True
    area, *areas = (one.keyframe.imagewidth * one.keyframe.imagelength for one in (series, *found))
    is_extra = bool(_EXTRAS.fullmatch(series.name)) and (area < max(areas) or series.kind != "ome")
    if is_extra and series.kind == "ome":
        reading.note(f"its image {series.name!r} is left out")
    return is_extra


def _has_false_levels(found: Sequence[Any]) -> bool:
    """Test for pages that tifffile takes for a pyramid only because they get smaller."""
    pages = (level.keyframe for one in found for level in one.levels[1:])
    return any(not (page.is_reduced or page.is_subifd) for page in pages)


def _arranged(tiff: Any, series: Any, reading: Reading) -> Series | None:
    key = series.keyframe
    count = series.size // key.size
    outer = list(itertools.accumulate(series.shape, operator.mul, initial=1))
    if count not in outer:
        return None
    split = outer.index(count)
    shape, axes = list(series.shape[:split]), series.axes[:split]
    within = zip(series.axes[split:], series.shape[split:], strict=True)
    inner = "".join(letter for letter, length in within if length > 1)
    numbers: Sequence[int] = range(count)
    indices = None
    if series.kind == "imagej" and count == 1 and len(tiff.pages) == 1:
        shape, axes = [count := tiff.imagej_metadata.get("images", 1)], "I"
        if not _holds(tiff, count):
            shape, count = [1], 1
    if len(series) == 1 < count and key.is_final:  # one page's tags, and then the pixels of all
        if series.kind == "imagej" and len(tiff.pages) not in (1, count):
            return None
        if not _holds(tiff, count, key):
            raise RefusedError("the TIFF is truncated: it has lost some planes")
        load: Callable[[int], np.ndarray] = functools.partial(_pages.contiguous, key)
    elif len(series) != count or (series.kind == "imagej" and len(tiff.pages) < count):
        return None
    else:
        if series.kind == "ome" and any(page is None for page in series):
            reading.note("some planes that the OME metadata names are not in this file")
            numbers, indices = _held_planes(series, shape, axes, reading.channel)
            if "C" in axes:  # the channel has been picked
                reading = replace(reading, channel=None)
            spans = [len(set(at)) for at in np.unravel_index(numbers, shape)]
            is_box = math.prod(spans) == len(numbers)
            shape, axes = (spans, axes) if is_box else ([len(numbers)], "I")

        def load(number: int) -> np.ndarray:
            return _pages.decoded(series[numbers[number]])

    if "S" in axes:  # samples that have pages of their own
        axes = axes.replace("S", "Q" if "C" in axes else "C")
    style = _pages.style_of(key, series.kind, axes, inner, reading)
    found = _series(shape, axes, style, lambda number: Loaded(key, load(number)), reading)
    if indices and style.shape[1] > 1:  # each sample is a plane
        indices = [at | {style.axes[1]: k} for at in indices for k in range(style.shape[1])]
    return replace(found, indices=indices)


def _held_planes(
    series: Any, shape: Sequence[int], axes: str, channel: int | None
) -> tuple[list[int], list[dict[str, int]]]:
    """Return the numbers of the planes of an image that this file holds, and their indices."""
    planes = enumerate(zip(series, np.ndindex(*shape), strict=True))
    held = {k: dict(zip(axes, at, strict=True)) for k, (page, at) in planes if page is not None}
    if channel is not None and "C" in axes:
        if channel >= (channels := shape[axes.index("C")]):
            raise RefusedError(
                f"--channel {channel} is not there: the image has channels 0 to {channels - 1}"
            )
        held = {number: at for number, at in held.items() if at["C"] == channel}
        if not held:
            raise ElsewhereError(f"channel {channel} is in another file of its set")
    return list(held), list(held.values())


def _listed(tiff: Any, path: Path, reading: Reading) -> Series:
    """Take each page as a frame, but for masks, and thumbnails, whose image may lie in a SubIFD."""
    tiff.pages.cache = tiff.pages.useframes = False
    places, styles, masks = [], set(), {}
    kind = "imagej" if tiff.is_imagej else "generic"
    outer = "I" if len(tiff.pages) > 1 else ""

    def page_at(index: int, sub: int | None) -> Any:
        page = tiff.pages.get(index).aspage()
        return page if sub is None else page.pages.get(sub).aspage()

    for index in range(len(tiff.pages)):
        page = page_at(index, None)
        subs = range(len(page.subifds or ())) if page.is_reduced else ()
        for sub in (None, *subs):
            found = page if sub is None else page_at(index, sub)
            if not (found.is_reduced or found.is_mask or _is_slide_label(tiff, found)):
                places.append((index, sub))
                styles.add(_pages.style_of(found, kind, outer, "", reading))
            elif found.is_mask and not found.is_reduced and places:
                masks[places[-1]] = index, sub
    if not places:  # a thumbnail is better than nothing
        places, styles = [(0, None)], {_pages.style_of(page_at(0, None), kind, "", "", reading)}

    def load(number: int, start: int = 0) -> Loaded:
        place = places[start + number]
        page = page_at(*place)
        reading.check_size(page.imagewidth, page.imagelength)
        footprint = None
        if place in masks:
            footprint = _footprint(page_at(*masks[place]), page)
        elif len(places) == 1 and (beside := path.with_name(f"{path.name}.msk")).is_file():
            with tifffile.TiffFile(beside) as mask:  # as GDAL keeps it when not inside
                footprint = _footprint(mask.pages.first, page)
        return Loaded(page, _pages.decoded(page), footprint)

    scale = _metadata.scale_of(tiff)
    if len(styles) == 1:
        return replace(_series([len(places)], "I", styles.pop(), load, reading), scale=scale)
    # The pages have different numbers of planes, and are taken as one row of them.
    each = [_pages.style_of(page_at(*at), kind, "I", "", reading) for at in places]
    loads = (functools.partial(load, start=k) for k in range(len(each)))
    parts = [_series([], "", *own, reading) for own in zip(each, loads, strict=True)]
    flat = [(part, k) for part in parts for k in range(part.count or 1)]
    return Series(lambda number: flat[number][0].plane(flat[number][1]), (len(flat),), "I", scale)


def _footprint(mask: Any, page: Any) -> np.ndarray:
    if (mask.imagewidth, mask.imagelength) != (page.imagewidth, page.imagelength):
        raise RefusedError("the TIFF's own mask has another size than its image")
    return _pages.decoded(mask)[0, 0, :, :, 0] > 0


def _series(
    shape: Sequence[int],
    axes: str,
    style: _pages.Style,
    load: Callable[[int], Loaded],
    reading: Reading,
) -> Series:
    """Add the axes that lie inside each page, and leave out those of length 1."""
    lengths = zip((*shape, *style.shape), axes + style.axes, strict=True)
    sides, axes = [(length, letter) for length, letter in lengths if length > 1], ""
    for _, letter in sides:
        axes += letter if letter in "TZCI" and letter not in axes else "Q"
    if "C" in axes:  # the channel is then picked among the frames
        reading = replace(reading, channel=None)
    latest = functools.lru_cache(maxsize=1)(load)

    def plane(number: int) -> Frame:
        page, within = divmod(number, math.prod(style.shape))
        with decoding("TIFF"):
            loaded = latest(page)
        return _pages.frame(loaded, within, style, reading)

    return Series(plane, tuple(n for n, _ in sides), axes)


def _is_slide_label(tiff: Any, page: Any) -> bool:
    return bool(tiff.is_svs and re.search(r"^(label|macro) ", page.description, re.MULTILINE))


def _holds(tiff: Any, count: int, page: Any = None) -> bool:
    page = page or tiff.pages.first
    return bool(page.is_final and page.dataoffsets[0] + count * page.nbytes <= tiff.filehandle.size)


def _check_single_page(tiff: Any) -> None:
    """Tell a cut stack from one image with a stale description, which ends with its page."""
    page, claimed = tiff.pages.first, tiff.imagej_metadata.get("images", 1)
    if page.is_final and claimed > 1 and not _holds(tiff, claimed):
        ends = [tag.valueoffset + tag.valuebytecount for tag in page.tags]
        if tiff.filehandle.size > max(page.dataoffsets[0] + page.nbytes, *ends) + 64:
            raise RefusedError("the TIFF is truncated: it has lost some planes")
