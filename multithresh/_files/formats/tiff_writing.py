"""Writing planes as pages, in the order and with the description that ImageJ and OME expect."""

import itertools
import json
import math
import os
import tempfile
import zlib
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import replace
from typing import Any, BinaryIO, TypeAlias

import numpy as np
import tifffile
from tifffile import TiffFile, TiffPage

from ..._base.atomic import whole_file
from ..._base.stored import Pixels, Stored
from .. import units
from ..model import Output, Plane, Raster, RefusedError, Scale, Series
from . import tiff_metadata, tiff_pages
from .tiff_slides import TILE, tiles_of

_Kind: TypeAlias = tuple[tuple[int, ...], np.dtype]

_TILE = TILE, TILE
_CLASSIC_BYTES = 2**31  # a larger file is written as BigTIFF
# Faxes and a video's masks pack so well that the classic format is seldom outgrown.
_CLASSIC_BYTES_PACKED = 2**34
_SPOOLED = 2**24  # bytes of early planes that wait in memory, and not on the disk
_IMAGEJ_TYPES = ("bool", "uint8", "uint16", "float32")
_PLACEHOLDER = " " * 8  # for the description, which is known only after the last page


def write(output: Output) -> None:
    """Write a TIFF. Only OME can describe several series."""
    with whole_file(output.path) as file:
        _write_pages(file, output)


def _write_pages(file: BinaryIO, output: Output) -> None:
    """Write the planes into an open file, and then their description."""
    series = output.series
    software = output.writing.software
    is_ome = output.is_ome or len(series) > 1
    ordered = _in_order(series, output.planes(), os.path.dirname(file.name))
    first = next(ordered)
    ordered = itertools.chain([first], ordered)
    frame = first[1]

    # The first page decides how all are written.
    is_map = units.is_map(frame.tags)
    is_bilevel = frame.pixels.dtype == bool
    size = sum(one.expected or 1 for one in series) * math.prod(frame.pixels.shape)
    size = size // 8 if is_bilevel else size * frame.pixels.dtype.itemsize
    packs_well = is_bilevel or series[0].shape is None
    is_big = size > (_CLASSIC_BYTES_PACKED if packs_well else _CLASSIC_BYTES)
    scale = series[0].scale

    if is_map and series[0].axes == "C" and not is_ome:  # GIS programs show only the first page
        with tifffile.TiffWriter(file, bigtiff=is_big) as tiff:
            bands = _as_bands([band.pixels for _, band in ordered])
            tiff.write(**bands, **_tags(frame, scale), software=software)
        return

    written = _Written(series)
    has_description = is_ome or series[0].shape != () or bool(scale.size or scale.imagej)
    description = _PLACEHOLDER if has_description else None
    # Group 4's codes are made for white paper. GIS programs would read its bits as they are.
    is_min_white = not is_map
    with tifffile.TiffWriter(file, bigtiff=is_big) as tiff:
        for number, frame in written.record(ordered):
            if is_bilevel:
                data = _as_group_4(frame.pixels, is_min_white)
            else:
                data = _as_page(frame.pixels)
            tags = _tags(frame, series[number].scale)
            tiff.write(**data, **tags, description=description, software=software)
            description = None

    # Put in what is known only now, and what tifffile would not write itself.
    if has_description or is_bilevel:
        with TiffFile(file, offset=0) as tiff:
            for page in tiff.pages if is_bilevel else ():
                _relabel_as_group_4(page, is_min_white)
            if has_description:
                text = written.description(is_ome, software)
                tiff.pages.first.tags["ImageDescription"].overwrite(text)


def _as_page(pixels: Pixels) -> dict[str, object]:
    """Return tifffile's arguments for a page's pixels. Stored pixels become tiles."""
    if not isinstance(pixels, Stored):
        return {"data": pixels}
    return {"data": tiles_of(pixels), "shape": pixels.shape, "dtype": pixels.dtype, "tile": _TILE}


def _as_bands(bands: Sequence[Any]) -> dict[str, object]:
    """Return tifffile's arguments for one page that holds all the bands of a map."""
    if not isinstance(bands[0], Stored):
        return {"data": np.stack(bands), "planarconfig": "separate"}
    tiles = itertools.chain(*map(tiles_of, bands))
    shape = (len(bands), *bands[0].shape)
    return _as_page(bands[0]) | {"data": tiles, "shape": shape, "planarconfig": "separate"}


def _as_group_4(white: Pixels, is_min_white: bool) -> dict[str, object]:
    """Return tifffile's arguments for a mask. Its Group 4 code is passed off as deflated bytes."""
    from .pillow import group_4

    layout: dict[str, object]
    if isinstance(white, Stored):
        parts = tiles_of(white)
        layout = {"tile": _TILE}
    else:
        parts = iter([white])
        layout = {"rowsperstrip": len(white)}
    codes = (group_4(~part if is_min_white else part) for part in parts)
    return {"data": codes, "shape": white.shape, "dtype": np.uint8, **layout}


def _relabel_as_group_4(page: TiffPage, is_min_white: bool) -> None:
    """Put right the tags of a page of Group 4 code, which tifffile cannot write."""
    page.tags["BitsPerSample"].overwrite(1)
    page.tags["Compression"].overwrite(tifffile.COMPRESSION.CCITTFAX4)
    if is_min_white:
        page.tags["PhotometricInterpretation"].overwrite(tifffile.PHOTOMETRIC.MINISWHITE)


def _tags(frame: Raster, scale: Scale) -> dict[str, object]:
    """Return the rest of tifffile's arguments for a page."""
    resolution, unit = _resolution(frame, scale)
    return {
        "photometric": "minisblack",
        "compression": "zlib",
        "maxworkers": 1,
        "metadata": None,
        "resolution": resolution,
        "resolutionunit": unit,
        "extratags": [(code, *tag, True) for code, tag in _extra_tags(frame).items()],
    }


def _resolution(frame: Raster, scale: Scale) -> tuple[tuple[float, float] | None, int]:
    """Return the values of the resolution tags, and the code of their unit."""
    if tiff_pages.RESOLUTION in frame.tags and (scale.imagej or not scale.size):
        return frame.tags[tiff_pages.RESOLUTION]
    if {"X", "Y"} <= scale.size.keys() and "X" in scale.unit:
        return (1 / scale.size["X"], 1 / scale.size["Y"]), tifffile.RESUNIT.NONE
    if frame.dpi:
        return frame.dpi, tifffile.RESUNIT.INCH
    return None, tifffile.RESUNIT.NONE


def _extra_tags(frame: Raster) -> dict[int, tuple[int, int, object]]:
    """Return a frame's position on a map and its no-data value, as tags by their codes."""
    tags = {code: tag for code, tag in frame.tags.items() if code != tiff_pages.RESOLUTION}
    if frame.no_data is not None:
        tags[units.NO_DATA] = tifffile.DATATYPE.ASCII, 0, repr(frame.no_data)
    return tags


def _layout(series: Series) -> tuple[str, list[int]]:
    """Return the axes as they are written, and where each was. One with no name becomes depth."""
    axes = series.name_axes("ZT")
    if "?" in axes or series.axes.count("Q") > 1:
        return series.axes, list(range(len(axes)))
    order = sorted(range(len(axes)), key=lambda k: "TZC".index(axes[k]))
    return "".join(axes[k] for k in order), order


def _in_order(
    series: Sequence[Series], planes: Iterator[Plane], folder: str
) -> Iterator[tuple[int, Raster]]:
    """Yield the planes with their series, in the order of pages. Early ones wait on the disk."""
    starts = list(itertools.accumulate((one.count or 0 for one in series), initial=0))
    orders = [_layout(one)[1] for one in series]
    due = 0
    waiting: dict[int, tuple[int, Callable[[], Raster]]] = {}
    with tempfile.SpooledTemporaryFile(_SPOOLED, dir=folder) as spool:
        for number, at, frame in planes:
            page = 0
            shape = series[number].shape or (1,)
            for axis in orders[number]:
                page = page * shape[axis] + at[axis]
            if starts[number] + page > due:
                waiting[starts[number] + page] = number, _put_aside(frame, spool)
                continue
            yield number, frame
            due += 1
            while due in waiting:
                number, fetch = waiting.pop(due)
                yield number, fetch()
                due += 1


def _put_aside(frame: Raster, spool: Any) -> Callable[[], Raster]:
    """Move a frame's pixels to the end of a file, and return what fetches the frame."""
    if isinstance(frame.pixels, Stored):  # they are not made until they are read
        return lambda: frame
    bare = replace(frame, pixels=None)
    shape = frame.pixels.shape
    dtype = frame.pixels.dtype
    offset = spool.seek(0, os.SEEK_END)
    length = spool.write(zlib.compress(np.ascontiguousarray(frame.pixels).data, 1))

    def fetch() -> Raster:
        spool.seek(offset)
        pixels = np.frombuffer(zlib.decompress(spool.read(length)), dtype)
        return replace(bare, pixels=pixels.reshape(shape))

    return fetch


class _Written:
    """Remembers what the pages of each series were like, to describe them afterwards."""

    def __init__(self, series: Sequence[Series]) -> None:
        self.series = series
        self.kinds: list[list[_Kind]] = [[] for _ in series]
        self.dpi: dict[int, tuple[float, float] | None] = {}

    def record(self, ordered: Iterable[tuple[int, Raster]]) -> Iterator[tuple[int, Raster]]:
        """Pass the pages on, and remember the size and the type of each."""
        for number, frame in ordered:
            self.kinds[number].append((frame.pixels.shape, frame.pixels.dtype))
            self.dpi.setdefault(number, frame.dpi)
            yield number, frame

    def description(self, is_ome: bool, software: str) -> str:
        """Return the text by which other programs know the axes and the units."""
        images = [self._image(number) for number in range(len(self.series))]
        is_even = all(len(set(kinds)) == 1 for kinds in self.kinds)
        has_known_axes = all(set(image.axes) <= set("TZCYX") for image in images)
        if is_ome and not (is_even and has_known_axes):
            raise RefusedError("OME-TIFF cannot hold frames of different sizes, or so many axes")
        if is_ome:
            return tiff_metadata.ome_xml(images, software)
        (series,) = self.series
        (image,) = images
        words = tiff_metadata.imagej_words(series.scale)
        if not is_even or (series.axes == "I" and not words):  # plain pages stay so
            return ""
        if has_known_axes and image.dtype.name in _IMAGEJ_TYPES:
            spelt = {key: tiff_metadata.on_one_line(value) for key, value in words.items()}
            return str(tifffile.imagej_description(image.shape, image.axes, **spelt))
        return json.dumps({"shape": image.shape, "axes": image.axes, "imagej": words})

    def _image(self, number: int) -> tiff_metadata.WrittenImage:
        """Describe one series as it was written."""
        series = self.series[number]
        kinds = self.kinds[number]
        axes, order = _layout(series)
        plane, dtype = kinds[0]
        outer = [(series.shape or (len(kinds),))[k] for k in order]
        scale = units.with_resolution(series.scale, self.dpi[number])
        return tiff_metadata.WrittenImage(
            (*outer, *plane), f"{axes}YX", dtype, scale, series.name, series.channel_names
        )
