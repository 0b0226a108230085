"""OME-TIFF's XML, read and written."""

import math
from collections.abc import Sequence
from pathlib import Path, PureWindowsPath
from typing import Any, NamedTuple
from xml.etree import ElementTree

import numpy as np
import tifffile
from tifffile import TiffFile, TiffPageSeries

from ..._base.messages_text_part import visible
from .. import units
from ..model import Reading, RefusedError, Scale
from ..paths_names_part import head
from ..units import positive

_SIZES = {"X": "PhysicalSizeX", "Y": "PhysicalSizeY", "Z": "PhysicalSizeZ", "T": "TimeIncrement"}
_PLANES_OF_A_SET = 2**22  # so many may lie in the other files, however small this one is


class Image(NamedTuple):
    """What is written of one series."""

    shape: tuple[int, ...]
    axes: str
    dtype: np.dtype
    scale: Scale
    name: str
    channel_names: tuple[str, ...]


def own_xml(tiff: TiffFile, path: Path, reading: Reading) -> str | None:
    """Return the metadata of a file's own planes, if it is one of a set.

    That names no file, so tifffile opens no other: each file of a set is an input of its own.
    """
    try:
        root = ElementTree.fromstring(tiff.ome_metadata)
    except ElementTree.ParseError:
        return None
    own = root.get("UUID")
    is_changed = False
    if (pointer := root.find("{*}BinaryOnly")) is not None:
        name = PureWindowsPath(pointer.get("MetadataFile", "")).name  # with either slash
        try:
            root, is_changed = _companion(path.parent / name), True
        except (OSError, ValueError, ElementTree.ParseError):
            reading.note(f"its axes, channels and sizes are in {name}, which cannot be read")
            return None
    for pixels in root.findall("{*}Image/{*}Pixels"):
        _check_claim(pixels, tiff.filehandle.size)
        for data in pixels.findall("{*}TiffData"):
            if (file := data.find("{*}UUID")) is None:
                is_own = pointer is None
            elif own:
                is_own = file.text == own
            else:
                is_own = file.get("FileName", "").lower() == path.name.lower()
            is_changed |= file is not None
            del data[:]
            if not is_own:
                pixels.remove(data)
    return ElementTree.tostring(root, "unicode") if is_changed else None


def _check_claim(pixels: ElementTree.Element, size: int) -> None:
    """Refuse more planes than a file has bytes, since tifffile would make a list of them all."""
    planes = math.prod(positive(pixels.get(f"Size{axis}")) or 1 for axis in "ZCT")
    if planes > max(size, _PLANES_OF_A_SET):
        raise RefusedError(f"the TIFF is damaged: its OME metadata claims {planes:,.0f} planes")


def _companion(path: Path) -> ElementTree.Element:
    """Read the file that holds a set's metadata, which is XML or one of its TIFFs."""
    if head(path).startswith((b"II", b"MM")):
        return ElementTree.fromstring(tifffile.tiffcomment(path) or "")
    return ElementTree.parse(path).getroot()


def scales_and_channels(
    tiff: TiffFile, series: Sequence[TiffPageSeries]
) -> list[tuple[Scale, tuple[str, ...]]]:
    """Read the physical sizes, the time step and the channels' names of each series."""
    images = ElementTree.fromstring(tiff.ome_metadata).findall("{*}Image")
    images = [one for one in images if one.find("{*}Pixels/{*}TiffData") is not None]
    found = []
    for number, one in enumerate(series):
        # tifffile leaves out images that it cannot read, and then the name has to decide.
        named = [image for image in images if image.get("Name", "") == one.name]
        image = images[number] if len(images) == len(series) else (named or images)[0]
        given = image.findall("{*}Pixels")[0].attrib
        size = {axis: value for axis, key in _SIZES.items() if (value := positive(given.get(key)))}
        unit = {a: given.get(f"{_SIZES[a]}Unit", "s" if a == "T" else "µm") for a in size}
        channels = image.findall("{*}Pixels/{*}Channel")
        found.append((Scale(size, unit), tuple(channel.get("Name", "") for channel in channels)))
    return found


def xml(images: Sequence[Image], software: str) -> str:
    """Describe series whose planes follow in order."""
    described = tifffile.OmeXml(Creator=software)
    for image in images:
        given: dict[str, Any] = {"Name": visible(image.name)} if image.name else {}
        for axis, key in _SIZES.items():
            if axis in image.scale.size and (unit := units.find(image.scale.unit.get(axis))):
                given |= {key: image.scale.size[axis], f"{key}Unit": unit.ome}
        channels = dict(zip(image.axes, image.shape, strict=True)).get("C", 1)
        if any(image.channel_names) and len(image.channel_names) == channels:
            given["Channel"] = {"Name": [visible(name) for name in image.channel_names]}
        stored = math.prod(image.shape[:-2]), 1, 1, *image.shape[-2:], 1
        described.addimage(image.dtype, image.shape, stored, axes=image.axes, **given)
    return str(described.tostring(declaration=True).encode("ascii", "xmlcharrefreplace").decode())
