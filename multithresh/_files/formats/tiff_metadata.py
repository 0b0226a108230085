"""What ImageJ and the instruments say of the world, and how to say it to ImageJ."""

import math
import re
from collections.abc import Sequence
from pathlib import Path, PureWindowsPath
from typing import Any, NamedTuple
from xml.etree import ElementTree

import numpy as np
import tifffile
from tifffile import TiffFile, TiffPageSeries

from ..._base.messages import escape_controls
from .. import units
from ..model import Reading, RefusedError, Scale
from ..paths import head
from ..units import find, positive

_IMAGEJ = ("unit", "yunit", "zunit", "tunit", "spacing", "finterval", "fps")
_ORIGINS = {"X": "xorigin", "Y": "yorigin", "Z": "zorigin"}
# Between the rows and then the columns. The first in the XML is that of the full resolution.
_PHILIPS_SPACING = re.compile(r'Name="DICOM_PIXEL_SPACING"[^>]*>\D*([\d.eE+-]+)\D+([\d.eE+-]+)')
_STRAIGHT_LINE = 0  # ImageJ's number for that function of calibration


def scale_of(tiff: TiffFile) -> Scale:
    """Read the scale of a file that is no OME-TIFF."""
    if tiff.is_lsm:
        metres = {axis: positive(tiff.lsm_metadata.get(f"VoxelSize{axis}")) for axis in "XYZ"}
        size = {axis: step * 1e6 for axis, step in metres.items() if step}
        return Scale(size, dict.fromkeys(size, "µm"))
    if tiff.is_svs:
        stated = re.search(r"\|\s*MPP\s*=\s*([\d.,]+)", tiff.pages.first.description)
        if stated and (step := positive(stated[1].replace(",", "."))):
            return Scale({"X": step, "Y": step}, {"X": "µm", "Y": "µm"})
    if tiff.is_philips and (stated := _PHILIPS_SPACING.search(tiff.pages.first.description)):
        down, across = (positive(millimetres) for millimetres in stated.groups())
        if down and across:
            return Scale({"X": across * 1e3, "Y": down * 1e3}, {"X": "µm", "Y": "µm"})
    return _of_imagej(tiff)


def channel_names(tiff: TiffFile) -> tuple[str, ...]:
    """Read the names of the channels of a file that is no OME-TIFF."""
    if tiff.is_lsm:
        return tuple((tiff.lsm_metadata.get("ChannelColors") or {}).get("ColorNames", ()))
    given = tiff.imagej_metadata or {}
    labels = given.get("Labels")
    channels = given.get("channels", 1)
    # ImageJ has a label for each plane, which names a channel only if it is the same throughout.
    if channels > 1 and isinstance(labels, list) and labels[channels:] == labels[:-channels]:
        return tuple(str(label).partition("\n")[0] for label in labels[:channels])
    return ()


def value_offset(tiff: TiffFile) -> int | None:
    """Return what ImageJ adds to each sample, or None if its calibration does more than that.

    That is how it saves signed 16 bits, and Hounsfield units.
    """
    given = tiff.imagej_metadata or {}
    if "cf" not in given:
        return 0
    offset = given.get("c0")
    is_whole = isinstance(offset, int | float) and abs(offset) < 2**30 and offset % 1 == 0
    is_shift = given["cf"] == _STRAIGHT_LINE and given.get("c1") == 1 and is_whole
    return int(given["c0"]) if is_shift else None


def _of_imagej(tiff: TiffFile) -> Scale:
    """Read ImageJ's calibration, of which a pixel's size is in the resolution tags."""
    given = tiff.imagej_metadata or (tiff.shaped_metadata or [{}])[0].get("imagej", {})
    words = {key: given[key] for key in (*_IMAGEJ, *_ORIGINS.values()) if key in given}
    length = words.get("unit")
    steps = {"Z": words.get("spacing"), "T": words.get("finterval")}
    if length:
        steps |= {a: 1 / r for a, r in zip("XY", tiff.pages.first.resolution, strict=True) if r}
    size = {axis: value for axis, step in steps.items() if (value := positive(step))}
    units = {"X": length, "Y": words.get("yunit", length), "Z": words.get("zunit", length)}
    units["T"] = words.get("tunit", "sec")
    zeros = {
        a: words[key] for a, key in _ORIGINS.items() if isinstance(words.get(key), int | float)
    }
    origin = {axis: -pixel * size.get(axis, 1) for axis, pixel in zeros.items()}
    return Scale(size, {a: str(units[a]) for a in size if units[a]}, origin, words)


def imagej_words(scale: Scale) -> dict[str, Any]:
    """Return a scale as ImageJ's description has it."""
    if scale.imagej:
        return scale.imagej
    names = {a: unit.imagej if (unit := find(n)) else n for a, n in scale.unit.items()}
    words: dict[str, Any] = {"unit": names.get("X") or names.get("Z")}
    words |= {f"{a.lower()}unit": names.get(a) for a in "YZ" if names.get(a) != words["unit"]}
    words |= {
        "spacing": scale.size.get("Z"),
        "finterval": scale.size.get("T"),
        "tunit": names.get("T"),
    }
    words |= {_ORIGINS[a]: -at / scale.size[a] for a, at in scale.origin.items() if a in _ORIGINS}
    return {key: value for key, value in words.items() if value is not None}


def on_one_line(value: object) -> str:
    """Spell a value for ImageJ's description, which is ASCII and has a line for each key."""
    return re.sub("[^ -~]", lambda found: f"\\u{ord(found[0]):04X}", escape_controls(str(value)))


# OME-TIFF's XML, read and written.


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
    pointer = root.find("{*}BinaryOnly")
    if pointer is not None:
        name = PureWindowsPath(pointer.get("MetadataFile", "")).name  # with either slash
        try:
            root = _companion(path.parent / name)
            is_changed = True
        except (OSError, ValueError, ElementTree.ParseError):
            reading.note(f"its axes, channels and sizes are in {name}, which cannot be read")
            return None
    for pixels in root.findall("{*}Image/{*}Pixels"):
        _check_claim(pixels, tiff.filehandle.size)
        for data in pixels.findall("{*}TiffData"):
            file = data.find("{*}UUID")
            if file is None:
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
        if len(images) == len(series):
            image = images[number]
        else:
            image = (named or images)[0]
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
        given: dict[str, Any] = {"Name": escape_controls(image.name)} if image.name else {}
        for axis, key in _SIZES.items():
            if axis in image.scale.size and (unit := units.find(image.scale.unit.get(axis))):
                given |= {key: image.scale.size[axis], f"{key}Unit": unit.ome}
        channels = dict(zip(image.axes, image.shape, strict=True)).get("C", 1)
        if any(image.channel_names) and len(image.channel_names) == channels:
            given["Channel"] = {"Name": [escape_controls(name) for name in image.channel_names]}
        stored = math.prod(image.shape[:-2]), 1, 1, *image.shape[-2:], 1
        described.addimage(image.dtype, image.shape, stored, axes=image.axes, **given)
    return str(described.tostring(declaration=True).encode("ascii", "xmlcharrefreplace").decode())
