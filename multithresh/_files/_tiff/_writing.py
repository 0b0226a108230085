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

from .._model import Frame, RefusedError, Scale, Series
from . import _metadata, _pages

_Plane: TypeAlias = tuple[int, tuple[int, ...], Frame]  # after its series, and its place there
_Kind: TypeAlias = tuple[tuple[int, ...], np.dtype]

_IMAGEJ_TYPES = ("bool", "uint8", "uint16", "float32")


def write(file: BinaryIO, series: Sequence[Series], planes: Iterable[_Plane], is_ome: bool) -> None:
    """Write a TIFF. Only OME can describe several series."""
    is_ome = is_ome or len(series) > 1
    ordered = _in_order(series, iter(planes), os.path.dirname(file.name))
    first = next(ordered)
    ordered, pixels = itertools.chain([first], ordered), first[1].pixels
    kinds: list[list[_Kind]] = [[] for _ in series]
    if pixels.dtype == bool:  # its description cannot be put right afterwards
        kinds = [[(pixels.shape, pixels.dtype)] * (one.count or 0) for one in series]
        is_known = len(series) == 1 and series[0].count
        _write_bilevel(
            file, series, ordered, _description(series, kinds, is_ome) if is_known else None
        )
        return

    size = sum(one.expected or 1 for one in series) * pixels.nbytes
    has_description = (
        is_ome or series[0].shape != () or bool(series[0].scale.size or series[0].scale.imagej)
    )
    placeholder = " " * 8 if has_description else None
    # A video's masks pack so well that the classic format, which ImageJ opens, is seldom outgrown.
    with tifffile.TiffWriter(
        file, bigtiff=size > 2**31 * (8 if series[0].shape is None else 1)
    ) as tiff:
        for number, frame in ordered:
            kinds[number].append((frame.pixels.shape, frame.pixels.dtype))
            resolution, unit = _resolution(frame, series[number].scale)
            tiff.write(
                frame.pixels,
                photometric="minisblack",
                compression="zlib",
                maxworkers=1,
                metadata=None,
                description=placeholder,
                resolution=resolution,
                resolutionunit=unit,
                extratags=[(code, *tag, True) for code, tag in _extra_tags(frame).items()],
            )
            placeholder = None
        if has_description:
            tiff.overwrite_description(_description(series, kinds, is_ome) or "")


def _write_bilevel(
    file: BinaryIO,
    series: Sequence[Series],
    ordered: Iterable[tuple[int, Frame]],
    description: str | None,
) -> None:
    """Write Group 4, for which tifffile has no encoder."""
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
            Image.fromarray(frame.pixels).save(
                tiff, "TIFF", compression="group4", tiffinfo=tags, **options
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
        tags[_pages.NO_DATA] = 2, 0, repr(frame.no_data)
    return tags


def _layout(series: Series) -> tuple[str, list[int]]:
    """Return the axes as they are written, and where each was. One with no name becomes depth."""
    unnamed = iter(letter for letter in "ZT" if letter not in series.axes)
    axes = "".join(a if a in "TZC" else next(unnamed, "?") for a in series.axes[::-1])[::-1]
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
                kind = pixels.shape, pixels.dtype
                waiting[starts[number] + page] = (
                    number,
                    replace(frame, pixels=None),
                    kind,
                    offset,
                    length,
                )
                continue
            yield number, frame
            while (due := due + 1) in waiting:
                number, frame, kind, offset, length = waiting.pop(due)
                spool.seek(offset)
                pixels = np.frombuffer(zlib.decompress(spool.read(length)), kind[1])
                yield number, replace(frame, pixels=pixels.reshape(kind[0]))


def _description(
    series: Sequence[Series], kinds: Sequence[Sequence[_Kind]], is_ome: bool
) -> str | None:
    """Return the text by which other programs know the axes and the units."""
    images = []
    for one, found in zip(series, kinds, strict=True):
        axes, order = _layout(one)
        outer = [(one.shape or (len(found),))[k] for k in order]
        images.append(((*outer, *found[0][0]), f"{axes}YX", found[0][1], one.scale))
    shape, axes, dtype, scale = images[0]
    is_even = all(len(set(found)) == 1 for found in kinds)
    if is_ome and not (is_even and all(set(image[1]) <= set("TZCYX") for image in images)):
        raise RefusedError("OME-TIFF cannot hold frames of different sizes, or so many axes")
    if is_ome:
        return _metadata.ome_xml(images)
    words = _metadata.imagej_words(scale)
    if not is_even or (series[0].axes == "I" and not words):  # plain pages stay so
        return None
    if set(axes) <= set("TZCYX") and dtype.name in _IMAGEJ_TYPES:
        text = tifffile.imagej_description(shape, axes, **words)
        return str(text.encode("ascii", "backslashreplace").decode())
    return json.dumps({"shape": shape, "axes": axes, "imagej": words})
