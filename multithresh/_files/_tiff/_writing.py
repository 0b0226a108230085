"""Writing planes as pages, in the order and with the description that ImageJ and OME expect."""

from __future__ import annotations

import itertools
import json
import os
import tempfile
import zlib
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import replace
from typing import Any, BinaryIO, TypeAlias

import numpy as np
import tifffile

from .. import _units
from .._model import Frame, RefusedError, Scale, Series
from . import _geo, _metadata, _ome, _pages

_Plane: TypeAlias = tuple[int, tuple[int, ...], Frame]  # after its series, and its place there
_Kind: TypeAlias = tuple[tuple[int, ...], np.dtype]

_IMAGEJ_TYPES = ("bool", "uint8", "uint16", "float32")
_PLACEHOLDER = " " * 8  # for the description, which is known only after the last page


def write(
    file: BinaryIO, series: Sequence[Series], planes: Iterable[_Plane], is_ome: bool, software: str
) -> None:
    """Write a TIFF. Only OME can describe several series."""
    is_ome = is_ome or len(series) > 1
    ordered = _in_order(series, iter(planes), os.path.dirname(file.name))
    first = next(ordered)
    ordered, frame = itertools.chain([first], ordered), first[1]
    is_map = _geo.is_map(frame.tags)
    if is_map and series[0].axes == "C" and not is_ome:  # GIS programs show only the first page
        bands = replace(frame, pixels=np.stack([band.pixels for _, band in ordered]))
        _write_pages(file, series, [(0, bands)], bands.pixels.nbytes, None, software)
        return

    written = _Written(series)
    scale = series[0].scale
    has_description = is_ome or series[0].shape != () or bool(scale.size or scale.imagej)
    placeholder = _PLACEHOLDER if has_description else None
    # Group 4's codes are made for white paper. GIS programs would read its bits as they are.
    is_min_white = frame.pixels.dtype == bool and not is_map
    if frame.pixels.dtype == bool:
        _write_group_4(file, series, written.noting(ordered), is_min_white, placeholder, software)
    else:
        size = sum(one.expected or 1 for one in series) * frame.pixels.nbytes
        _write_pages(file, series, written.noting(ordered), size, placeholder, software)
    if has_description or is_min_white:
        with tifffile.TiffFile(file, offset=0) as tiff:
            for page in tiff.pages if is_min_white else ():
                page.tags["PhotometricInterpretation"].overwrite(tifffile.PHOTOMETRIC.MINISWHITE)
            if has_description:
                text = written.description(is_ome, software)
                tiff.pages.first.tags["ImageDescription"].overwrite(text)


def _write_pages(
    file: BinaryIO,
    series: Sequence[Series],
    ordered: Iterable[tuple[int, Frame]],
    size: int,
    description: str | None,
    software: str,
) -> None:
    # A video's masks pack so well that the classic format, which ImageJ opens, is seldom outgrown.
    classic_limit = 2**34 if series[0].shape is None else 2**31
    with tifffile.TiffWriter(file, bigtiff=size > classic_limit) as tiff:
        for number, frame in ordered:
            resolution, unit = _resolution(frame, series[number].scale)
            tiff.write(
                frame.pixels,
                photometric="minisblack",
                planarconfig="separate" if frame.pixels.ndim == 3 else None,
                compression="zlib",
                maxworkers=1,
                metadata=None,
                description=description,
                software=software,
                resolution=resolution,
                resolutionunit=unit,
                extratags=[(code, *tag, True) for code, tag in _extra_tags(frame).items()],
            )
            description = None


def _write_group_4(
    file: BinaryIO,
    series: Sequence[Series],
    ordered: Iterable[tuple[int, Frame]],
    is_min_white: bool,
    description: str | None,
    software: str,
) -> None:
    """Write with Pillow, as tifffile cannot.

    Pillow inverts a min-is-white page pixel by pixel, so that is done here, and the tag set later.
    """
    from PIL import Image, TiffImagePlugin

    with TiffImagePlugin.AppendingTiffWriter(file) as tiff:
        for number, frame in ordered:
            tags = TiffImagePlugin.ImageFileDirectory_v2()
            for code, (kind, _, value) in _extra_tags(frame).items():
                tags.tagtype[code], tags[code] = kind, value
            options: dict[str, Any] = {"description": description} if description else {}
            resolution, unit = _resolution(frame, series[number].scale)
            if resolution:
                options |= {"x_resolution": resolution[0], "y_resolution": resolution[1]}
                options["resolution_unit"] = unit
            page = Image.fromarray(~frame.pixels if is_min_white else frame.pixels)
            page.save(
                tiff, "TIFF", compression="group4", tiffinfo=tags, software=software, **options
            )
            tiff.newFrame()
            description = None


def _resolution(frame: Frame, scale: Scale) -> tuple[tuple[float, float] | None, int]:
    """Return the values of the resolution tags, and the code of their unit."""
    if _pages.RESOLUTION in frame.tags and (scale.imagej or not scale.size):
        return frame.tags[_pages.RESOLUTION]
    if {"X", "Y"} <= scale.size.keys() and "X" in scale.unit:
        return (1 / scale.size["X"], 1 / scale.size["Y"]), 1
    return frame.dpi, 2 if frame.dpi else 1


def _extra_tags(frame: Frame) -> dict[int, tuple[int, int, Any]]:
    tags = {code: tag for code, tag in frame.tags.items() if code != _pages.RESOLUTION}
    if frame.no_data is not None:
        tags[_geo.NO_DATA] = 2, 0, repr(frame.no_data)
    return tags


def _layout(series: Series) -> tuple[str, list[int]]:
    """Return the axes as they are written, and where each was. One with no name becomes depth."""
    axes = series.lettered("ZT")
    if "?" in axes or series.axes.count("Q") > 1:
        return series.axes, list(range(len(axes)))
    order = sorted(range(len(axes)), key=lambda k: "TZC".index(axes[k]))
    return "".join(axes[k] for k in order), order


def _in_order(
    series: Sequence[Series], planes: Iterator[_Plane], folder: str
) -> Iterator[tuple[int, Frame]]:
    """Yield the planes with their series, in the order of pages. Early ones wait on the disk."""
    starts = list(itertools.accumulate((one.count or 0 for one in series), initial=0))
    orders, due = [_layout(one)[1] for one in series], 0
    waiting: dict[int, tuple[int, Frame, _Kind, int, int]] = {}
    with tempfile.SpooledTemporaryFile(2**24, dir=folder) as spool:
        for number, at, frame in planes:
            page, shape = 0, series[number].shape or (1,)
            for axis in orders[number]:
                page = page * shape[axis] + at[axis]
            if starts[number] + page > due:
                pixels, offset = np.ascontiguousarray(frame.pixels), spool.seek(0, os.SEEK_END)
                length = spool.write(zlib.compress(pixels.data, 1))
                bare, kind = replace(frame, pixels=None), (pixels.shape, pixels.dtype)
                waiting[starts[number] + page] = number, bare, kind, offset, length
                continue
            yield number, frame
            while (due := due + 1) in waiting:
                number, frame, kind, offset, length = waiting.pop(due)
                spool.seek(offset)
                pixels = np.frombuffer(zlib.decompress(spool.read(length)), kind[1])
                yield number, replace(frame, pixels=pixels.reshape(kind[0]))


class _Written:
    """Remembers what the pages of each series were like, to describe them afterwards."""

    def __init__(self, series: Sequence[Series]) -> None:
        self.series = series
        self.kinds: list[list[_Kind]] = [[] for _ in series]
        self.dpi: dict[int, tuple[float, float] | None] = {}

    def noting(self, ordered: Iterable[tuple[int, Frame]]) -> Iterator[tuple[int, Frame]]:
        """Pass the pages on."""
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
            return _ome.xml(images, software)
        (series,), (image,) = self.series, images
        words = _metadata.imagej_words(series.scale)
        if not is_even or (series.axes == "I" and not words):  # plain pages stay so
            return ""
        if has_known_axes and image.dtype.name in _IMAGEJ_TYPES:
            text = tifffile.imagej_description(image.shape, image.axes, **words)
            return str(text.encode("ascii", "backslashreplace").decode())
        return json.dumps({"shape": image.shape, "axes": image.axes, "imagej": words})

    def _image(self, number: int) -> _ome.Image:
        series, kinds = self.series[number], self.kinds[number]
        (axes, order), (plane, dtype) = _layout(series), kinds[0]
        outer = [(series.shape or (len(kinds),))[k] for k in order]
        scale = _units.with_resolution(series.scale, self.dpi[number])
        names = series.name, series.channel_names
        return _ome.Image((*outer, *plane), f"{axes}YX", dtype, scale, *names)
