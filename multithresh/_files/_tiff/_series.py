"""Which images a TIFF holds, and how their pages are arranged."""

from __future__ import annotations

import contextlib
import functools
import itertools
import logging
import math
import re
import threading
from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
import tifffile

from .._model import Frame, Reading, RefusedError, Scale, Series, decoding
from . import _metadata, _pages

_EXTRAS = re.compile("(thumbnail|label|macro|overview|preview)( image)?", re.IGNORECASE)


class _Damage(logging.Handler):
    """tifffile only logs a broken chain of pages, and goes on with those that it has."""

    def __init__(self) -> None:
        super().__init__()
        self.thread, self.is_found = threading.get_ident(), False

    def emit(self, record: logging.LogRecord) -> None:
        words = "page offset", "offset to", "corrupted tag", "corrupted page", "corrupted IFD"
        if record.thread == self.thread and any(word in record.getMessage() for word in words):
            self.is_found = True


@contextlib.contextmanager
def opened(path: Path, reading: Reading) -> Iterator[list[Series]]:
    """Open a TIFF by the series that its metadata describes, or else page by page."""
    damage, logger = _Damage(), logging.getLogger("tifffile")
    logger.addHandler(damage)
    try:
        with path.open("rb") as file:
            with decoding("TIFF"):
                # Each file of a set is an input of its own, so no other is opened.
                start = functools.partial(
                    tifffile.TiffFile, file, name=path.name, offset=0, _multifile=False
                )
                tiff = start()
                if tiff.is_ome and (own := _metadata.without_other_files(tiff)):
                    tiff = start(omexml=own)
                series = _described(tiff, reading) if len(tiff.pages) else []
                series = series or [_listed(tiff, reading)]
            if damage.is_found:
                raise RefusedError("the TIFF is truncated or damaged: it has lost some pages")
            yield series
    finally:
        logger.removeHandler(damage)


def _described(tiff: Any, reading: Reading) -> list[Series]:
    """Return the file's series, or none if it has no description that is true of its pages."""
    if tiff.is_imagej and not tiff.is_ome and len(tiff.pages) == 1:
        _check_single_page(tiff)
    try:
        found = list(tiff.series)
    except (ValueError, IndexError, RuntimeError, AssertionError):
        return []  # the description has gone stale
    if found[0].kind in ("generic", "uniform"):
        return []
    scales = (
        _metadata.of_ome(tiff, found)
        if found[0].kind == "ome"
        else [_metadata.of_imagej(tiff)] * len(found)
    )
    images = [
        (one, scale)
        for one, scale in zip(found, scales, strict=True)
        if not (one.keyframe.is_reduced or one.keyframe.is_mask or _EXTRAS.fullmatch(one.name))
    ]
    is_pile = len(images) > 1 and all(one.size == one.keyframe.size for one, _ in images)
    if found[0].kind == "shaped" and (is_pile or _has_false_levels(found)):
        return []  # pages that were written one by one
    series = [_arranged(tiff, one, scale, reading) for one, scale in images]
    return [one for one in series if one is not None]


def _has_false_levels(found: Sequence[Any]) -> bool:
    """Test for pages that tifffile takes for a pyramid only because they get smaller."""
    pages = (level.keyframe for one in found for level in one.levels[1:])
    return any(not (page.is_reduced or page.is_subifd) for page in pages)


def _arranged(tiff: Any, series: Any, scale: Scale, reading: Reading) -> Series | None:
    key = series.keyframe
    count = series.size // key.size
    outer = list(itertools.accumulate(series.shape, lambda a, b: a * b, initial=1))
    if count not in outer:
        return None
    split = outer.index(count)
    shape, axes = list(series.shape[:split]), series.axes[:split]
    inner = "".join(
        a for a, n in zip(series.axes[split:], series.shape[split:], strict=True) if n > 1
    )
    numbers: Sequence[int] = range(count)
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
        if series.kind == "ome" and not all(is_here := [page is not None for page in series]):
            reading.note("some planes that the OME metadata names are not in this file")
            if not any(is_here):
                return None
            numbers = np.flatnonzero(is_here).tolist()
            spans = [len(set(at)) for at in np.unravel_index(numbers, shape)]
            shape, axes = (
                (spans, axes) if math.prod(spans) == len(numbers) else ([len(numbers)], "I")
            )

        def load(number: int) -> np.ndarray:
            return _pages.decoded(series[numbers[number]])

    if "S" in axes:  # samples that have pages of their own
        axes = axes.replace("S", "Q" if "C" in axes else "C")
    style = _pages.style_of(key, series.kind, axes, inner, reading)
    return _series(shape, axes, scale, style, lambda number: (key, load(number)), reading)


def _listed(tiff: Any, reading: Reading) -> Series:
    """Take each page as a frame, but for thumbnails, whose image may lie in a SubIFD."""
    tiff.pages.cache = tiff.pages.useframes = False
    places, styles = [], set()
    kind = "imagej" if tiff.is_imagej else "generic"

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
                styles.add(_pages.style_of(found, kind, "I" * (len(tiff.pages) > 1), "", reading))
    if not places:  # a thumbnail is better than nothing
        places, styles = [(0, None)], {_pages.style_of(page_at(0, None), kind, "", "", reading)}

    def load(number: int, start: int = 0) -> tuple[Any, np.ndarray]:
        page = page_at(*places[start + number])
        reading.check_size(page.imagewidth, page.imagelength)
        return page, _pages.decoded(page)

    scale = _metadata.of_imagej(tiff)
    if len(styles) == 1:
        return _series([len(places)], "I", scale, styles.pop(), load, reading)
    # The pages have different numbers of planes, and are taken as one row of them.
    each = [_pages.style_of(page_at(*at), kind, "I", "", reading) for at in places]
    parts = [
        _series([], "", scale, style, functools.partial(load, start=k), reading)
        for k, style in enumerate(each)
    ]
    flat = [(part, k) for part in parts for k in range(part.count or 1)]
    return Series(lambda number: flat[number][0].plane(flat[number][1]), (len(flat),), "I", scale)


def _series(
    shape: Sequence[int],
    axes: str,
    scale: Scale,
    style: _pages.Style,
    load: Callable[[int], tuple[Any, np.ndarray]],
    reading: Reading,
) -> Series:
    """Add the axes that lie inside each page, and leave out those of length 1."""
    sides = [
        (n, a) for n, a in zip((*shape, *style.shape), axes + style.axes, strict=True) if n > 1
    ]
    axes = "".join(
        a if a in "TZCI" and a not in [b for _, b in sides[:k]] else "Q"
        for k, (_, a) in enumerate(sides)
    )
    if "C" in axes:  # the channel is then picked among the frames
        reading = replace(reading, channel=None)
    latest = functools.lru_cache(maxsize=1)(load)

    def plane(number: int) -> Frame:
        page, within = divmod(number, math.prod(style.shape))
        with decoding("TIFF"):
            key, array = latest(page)
        return _pages.frame(key, array, within, style, reading)

    return Series(plane, tuple(n for n, _ in sides), axes, scale)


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
