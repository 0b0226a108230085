"""What ImageJ's description and OME's XML say of the world, read and written."""

from __future__ import annotations

import contextlib
import math
from collections.abc import Sequence
from typing import Any
from xml.etree import ElementTree

import numpy as np
import tifffile

from .. import _units
from .._model import Scale

_IMAGEJ = ("unit", "yunit", "zunit", "tunit", "spacing", "finterval", "fps")
_ORIGINS = {"X": "xorigin", "Y": "yorigin", "Z": "zorigin"}
_OME = {"X": "PhysicalSizeX", "Y": "PhysicalSizeY", "Z": "PhysicalSizeZ", "T": "TimeIncrement"}


def of_imagej(tiff: Any) -> Scale:
    """Read ImageJ's calibration, of which a pixel's size is in the resolution tags."""
    given = tiff.imagej_metadata or (tiff.shaped_metadata or [{}])[0].get("imagej", {})
    words = {key: given[key] for key in (*_IMAGEJ, *_ORIGINS.values()) if key in given}
    length, steps = words.get("unit"), {"Z": words.get("spacing"), "T": words.get("finterval")}
    if length:
        steps |= {a: 1 / r for a, r in zip("XY", tiff.pages.first.resolution, strict=True) if r}
    size = {axis: value for axis, step in steps.items() if (value := _positive(step))}
    units = {"X": length, "Y": words.get("yunit", length), "Z": words.get("zunit", length)}
    units["T"] = words.get("tunit", "sec")
    origin = {
        axis: -words[key] * size.get(axis, 1)
        for axis, key in _ORIGINS.items()
        if isinstance(words.get(key), int | float)
    }
    return Scale(size, {a: str(units[a]) for a in size if units[a]}, origin, words)


def of_ome(tiff: Any, series: Sequence[Any]) -> list[Scale]:
    """Read the physical sizes and the time step of each series."""
    images = ElementTree.fromstring(tiff.ome_metadata).findall("{*}Image")
    scales = []
    for number, one in enumerate(series):
        # Images that have no pixels here are no series, so the name decides if the numbers differ.
        named = [image for image in images if image.get("Name", "") == one.name]
        image = images[number] if len(images) == len(series) else (named or images)[0]
        given = next(iter(image.findall("{*}Pixels")), image).attrib
        size = {axis: value for axis, key in _OME.items() if (value := _positive(given.get(key)))}
        unit = {a: given.get(f"{_OME[a]}Unit", "s" if a == "T" else "µm") for a in size}
        scales.append(Scale(size, unit))
    return scales


def without_other_files(tiff: Any) -> str | None:
    """Return the OME metadata less the planes that lie in other files, if there are any."""
    try:
        root = ElementTree.fromstring(tiff.ome_metadata)
    except ElementTree.ParseError:
        return None
    own = root.get("UUID")
    elsewhere = [
        (pixels, data)
        for pixels in root.findall("{*}Image/{*}Pixels")
        for data in pixels.findall("{*}TiffData")
        for file in data.findall("{*}UUID")[:1]
        if (file.text != own if own else file.get("FileName", "").lower() != tiff.filename.lower())
    ]
    for pixels, data in elsewhere:
        pixels.remove(data)
    return ElementTree.tostring(root, "unicode") if elsewhere else None


def _positive(value: Any) -> float | None:
    with contextlib.suppress(TypeError, ValueError):
        if 0 < abs(float(value)) < math.inf:
            return abs(float(value))
    return None


def imagej_words(scale: Scale) -> dict[str, Any]:
    """Return a scale as ImageJ's description has it."""
    if scale.imagej:
        return scale.imagej
    names = {a: unit.imagej if (unit := _units.find(n)) else n for a, n in scale.unit.items()}
    words: dict[str, Any] = {"unit": names.get("X") or names.get("Z")}
    words |= {f"{a.lower()}unit": names.get(a) for a in "YZ" if names.get(a) != words["unit"]}
    words |= {
        "spacing": scale.size.get("Z"),
        "finterval": scale.size.get("T"),
        "tunit": names.get("T"),
    }
    words |= {_ORIGINS[a]: -at / scale.size[a] for a, at in scale.origin.items() if a in _ORIGINS}
    return {key: value for key, value in words.items() if value is not None}


def ome_xml(images: Sequence[tuple[tuple[int, ...], str, np.dtype, Scale]]) -> str:
    """Describe series of these shapes, axes, dtypes and scales, whose planes follow in order."""
    xml = tifffile.OmeXml()
    for shape, axes, dtype, scale in images:
        given: dict[str, Any] = {}
        for axis, key in _OME.items():
            if axis in scale.size and (unit := _units.find(scale.unit.get(axis))):
                given |= {key: scale.size[axis], f"{key}Unit": unit.ome}
        xml.addimage(
            dtype, shape, (math.prod(shape[:-2]), 1, 1, *shape[-2:], 1), axes=axes, **given
        )
    return str(xml.tostring(declaration=True).encode("ascii", "xmlcharrefreplace").decode())
