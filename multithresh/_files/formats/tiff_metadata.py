"""The metadata of TIFF files: ImageJ's description, OME's XML, and some instruments' own."""

import math
import re
from collections.abc import Sequence
from pathlib import Path, PureWindowsPath
from typing import Any, NamedTuple
from xml.etree import ElementTree

import numpy as np
import tifffile
from tifffile import TiffFile, TiffPage, TiffPageSeries

from ..._base.messages import escape_controls
from ..model import Reading, RefusedError, Scale
from ..paths import head
from ..units import find_unit, positive, usable_steps

_IMAGEJ = ("unit", "yunit", "zunit", "tunit", "spacing", "finterval", "fps")
_ORIGINS = {"X": "xorigin", "Y": "yorigin", "Z": "zorigin"}
# Between the rows and then the columns. The first in the XML is that of the full resolution.
_PHILIPS_SPACING = re.compile(r'Name="DICOM_PIXEL_SPACING"[^>]*>\D*([\d.eE+-]+)\D+([\d.eE+-]+)')
_FEI_TAGS = 34682, 34680
_ZEISS_SCREEN = 1024  # pixels across, for which its older files state the size of one
_STRAIGHT_LINE = 0  # ImageJ's number for that function of calibration


def scale_of(tiff: TiffFile) -> Scale:
    """Read the scale of a file that is no OME-TIFF."""
    if tiff.is_lsm:
        metres = usable_steps({axis: tiff.lsm_metadata.get(f"VoxelSize{axis}") for axis in "XYZ"})
        size = {axis: step * 1e6 for axis, step in metres.items()}
        return Scale(size, dict.fromkeys(size, "µm"))
    if tiff.is_svs:
        stated = re.search(r"\|\s*MPP\s*=\s*([\d.,]+)", tiff.pages.first.description)
        step = positive(stated[1].replace(",", ".")) if stated else None
        if step:
            return Scale({"X": step, "Y": step}, {"X": "µm", "Y": "µm"})
    stated = _PHILIPS_SPACING.search(tiff.pages.first.description) if tiff.is_philips else None
    if stated:
        down, across = (positive(millimetres) for millimetres in stated.groups())
        if down and across:
            return Scale({"X": across * 1e3, "Y": down * 1e3}, {"X": "µm", "Y": "µm"})
    calibrated = _imagej_scale(tiff)  # a user's own calibration wins over an instrument's
    if "X" in calibrated.unit:
        return calibrated
    size = {axis: round(metres * 1e9, 9) for axis, metres in _electron_steps(tiff).items()}
    return Scale(size, dict.fromkeys(size, "nm")) if size else calibrated


def _electron_steps(tiff: TiffFile) -> dict[str, float]:
    """Return a pixel's sides in metres, if an FEI or a Zeiss electron microscope states them."""
    page = tiff.pages.first
    scan = _fei_section(page, "Scan")
    across = positive(scan.get("PixelWidth"))
    if across:
        return {"X": across, "Y": positive(scan.get("PixelHeight")) or across}

    # Zeiss's values are a label, a number and a unit.
    stated = tiff.sem_metadata or {}
    factors = {"ap_image_pixel_size": 1, "ap_pixel_size": _ZEISS_SCREEN / page.imagewidth}
    for key, factor in factors.items():
        if len(stated.get(key, ())) != 3:
            continue
        _, number, name = stated[key]
        unit = find_unit(str(name))
        step = positive(number)
        if unit and step:
            return dict.fromkeys("XY", step * unit.size * factor)
    return {}


def rows_above_data_bar(page: TiffPage) -> int | None:
    """Return how many rows of an FEI micrograph were scanned, if a data bar lies below them."""
    scanned = _fei_section(page, "Image")
    rows = scanned.get("ResolutionY")
    is_as_saved = scanned.get("ResolutionX", page.imagewidth) == page.imagewidth
    return rows if is_as_saved and isinstance(rows, int) and 0 < rows < page.imagelength else None


def _fei_section(page: TiffPage, name: str) -> dict[str, Any]:
    """Return a section of the text that an FEI microscope keeps in a page's tags."""
    for code in _FEI_TAGS:
        text = page.tags.valueof(code)
        if isinstance(text, dict) and name in text:
            return dict(text[name])
    return {}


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


def _imagej_scale(tiff: TiffFile) -> Scale:
    """Read ImageJ's calibration, of which a pixel's size is in the resolution tags."""
    given = tiff.imagej_metadata or (tiff.shaped_metadata or [{}])[0].get("imagej", {})
    words = {key: given[key] for key in (*_IMAGEJ, *_ORIGINS.values()) if key in given}
    length_unit = words.get("unit")

    steps = {"Z": words.get("spacing"), "T": words.get("finterval")}
    if length_unit:
        for axis, resolution in zip("XY", tiff.pages.first.resolution, strict=True):
            if resolution:
                steps[axis] = 1 / resolution
    size = usable_steps(steps)

    units = {
        "X": length_unit,
        "Y": words.get("yunit", length_unit),
        "Z": words.get("zunit", length_unit),
        "T": words.get("tunit", "sec"),
    }

    # ImageJ states the pixel at which a coordinate is 0, and we the coordinate of pixel 0.
    origin = {
        axis: -words[key] * size.get(axis, 1)
        for axis, key in _ORIGINS.items()
        if isinstance(words.get(key), int | float)
    }
    return Scale(size, {axis: str(units[axis]) for axis in size if units[axis]}, origin, words)


def imagej_words(scale: Scale) -> dict[str, Any]:
    """Return a scale as ImageJ's description has it."""
    if scale.imagej:
        return scale.imagej

    names = {}
    for axis, name in scale.unit.items():
        unit = find_unit(name)
        names[axis] = unit.imagej if unit else name

    words: dict[str, Any] = {"unit": names.get("X") or names.get("Z")}
    for axis in "YZ":
        if names.get(axis) != words["unit"]:
            words[f"{axis.lower()}unit"] = names.get(axis)
    words["spacing"] = scale.size.get("Z")
    words["finterval"] = scale.size.get("T")
    words["tunit"] = names.get("T")
    for axis, start in scale.origin.items():
        if axis in _ORIGINS:
            words[_ORIGINS[axis]] = -start / scale.size[axis]
    return {key: value for key, value in words.items() if value is not None}


def on_one_line(value: object) -> str:
    """Spell a value for ImageJ's description, which is ASCII and has a line for each key."""
    return re.sub("[^ -~]", lambda found: f"\\u{ord(found[0]):04X}", escape_controls(str(value)))


# --- OME-TIFF's XML ---


_SIZES = {"X": "PhysicalSizeX", "Y": "PhysicalSizeY", "Z": "PhysicalSizeZ", "T": "TimeIncrement"}
_PLANES_OF_A_SET = 2**22  # so many may lie in the other files, however small this one is


class WrittenImage(NamedTuple):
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

    # A file of a set may only point to the one that holds the metadata.
    pointer = root.find("{*}BinaryOnly")
    if pointer is not None:
        name = PureWindowsPath(pointer.get("MetadataFile", "")).name  # with either slash
        try:
            root = _read_companion(path.parent / name)
            is_changed = True
        except (OSError, ValueError, ElementTree.ParseError):
            reading.note(f"its axes, channels and sizes are in {name}, which cannot be read")
            return None

    # Drop the planes that lie in other files, and the names of all files.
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


def _read_companion(path: Path) -> ElementTree.Element:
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
        size = usable_steps({axis: given.get(key) for axis, key in _SIZES.items()})
        unit = {a: given.get(f"{_SIZES[a]}Unit", "s" if a == "T" else "µm") for a in size}
        channels = image.findall("{*}Pixels/{*}Channel")
        found.append((Scale(size, unit), tuple(channel.get("Name", "") for channel in channels)))
    return found


def ome_xml(images: Sequence[WrittenImage], software: str) -> str:
    """Return OME's XML for series whose planes follow each other in order."""
    described = tifffile.OmeXml(Creator=software)
    for image in images:
        given: dict[str, Any] = {"Name": escape_controls(image.name)} if image.name else {}
        for axis, key in _SIZES.items():
            unit = find_unit(image.scale.unit.get(axis))
            if unit and axis in image.scale.size:
                given |= {key: image.scale.size[axis], f"{key}Unit": unit.ome}
        channels = dict(zip(image.axes, image.shape, strict=True)).get("C", 1)
        if any(image.channel_names) and len(image.channel_names) == channels:
            given["Channel"] = {"Name": [escape_controls(name) for name in image.channel_names]}
        rows, columns = image.shape[-2:]
        stored = (math.prod(image.shape[:-2]), 1, 1, rows, columns, 1)  # one sample in each page
        described.addimage(image.dtype, image.shape, stored, axes=image.axes, **given)
    return str(described.tostring(declaration=True).encode("ascii", "xmlcharrefreplace").decode())
