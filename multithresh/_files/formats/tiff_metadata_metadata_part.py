"""What ImageJ and the instruments say of the world, and how to say it to ImageJ."""

import re
from typing import Any

from tifffile import TiffFile

from ..._base.messages_text_part import visible
from ..model import Scale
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
    labels, channels = given.get("Labels"), given.get("channels", 1)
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
    length, steps = words.get("unit"), {"Z": words.get("spacing"), "T": words.get("finterval")}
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
    return re.sub("[^ -~]", lambda found: f"\\u{ord(found[0]):04X}", visible(str(value)))
