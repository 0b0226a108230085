"""OME-Zarr's metadata, in the versions 0.1 to 0.6: axes, scales, channels and plates."""

import re
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np

from ..model import Reading, RefusedError, Scale
from ..units import find_unit

KINDS = {"T": "time", "C": "channel", "Z": "space", "Y": "space", "X": "space"}
COLLECTION = "bioformats2raw.layout"  # the key of a group whose images are named 0, 1, 2…

_KNOWN_VERSION = re.compile(r"0\.[1-6](?!\d).*")  # with their drafts, such as 0.6.dev2
_STEPS = "coordinateTransformations"
_LETTERS = {
    "time": "T",
    "depth": "Z",
    **dict.fromkeys(("channel", "channels", "band"), "C"),
    **dict.fromkeys(("lat", "latitude", "height"), "Y"),
    **dict.fromkeys(("lon", "longitude", "width"), "X"),
}


def metadata(group: Any) -> dict[str, Any]:
    """Return a group's OME metadata, unless its version is one whose meaning we do not know."""
    found = dict(group.attrs.get("ome", group.attrs))
    parts = [*found.get("multiscales", ()), found.get("plate", {}), found.get("well", {})]
    if "ome" in group.attrs:
        parts.append(found)
    for version in (str(part["version"]) for part in parts if "version" in part):
        if not _KNOWN_VERSION.fullmatch(version):
            raise RefusedError(f"OME-Zarr version {version} is not known: 0.1 to 0.6 are read")
    return found


def letter_of(name: str | None) -> str:
    """Return ImageJ's letter for the name of an axis, or Q."""
    letter = _LETTERS.get(str(name).lower(), str(name).upper())
    return letter if letter in KINDS else "Q"


def axes_and_scale(image: dict[str, Any], ndim: int, reading: Reading) -> tuple[str, Scale]:
    """Return the letters of the axes of an image, and the scale of the level that is read."""
    steps = list(image["datasets"][reading.level].get(_STEPS, ()))
    if "coordinateSystems" in image:
        axes = _own_system(image["coordinateSystems"], steps)["axes"]
        if image.get(_STEPS):
            reading.note("its transformations to other coordinate systems are not kept")
    else:
        axes = image.get("axes", "tczyx"[-ndim:])
        steps += image.get(_STEPS, ())
    axes = [axis if isinstance(axis, dict) else {"name": axis} for axis in axes]
    if len(axes) != ndim:
        raise RefusedError(f"the metadata names {len(axes)} axes, and the array has {ndim}")
    letters = _letters(axes)

    # Compose the scales and the translations in their order.
    size = np.ones(ndim)
    origin = np.zeros(ndim)
    for step in _flatten(steps):
        factor = step.get("scale", 1)
        size = size * factor
        origin = origin * factor + step.get("translation", 0)
    units = {letter: a["unit"] for letter, a in zip(letters, axes, strict=True) if a.get("unit")}
    shifts = {letter: at for letter, at in zip(letters, origin.tolist(), strict=True) if at}
    return letters, Scale(dict(zip(letters, size.tolist(), strict=True)), units, shifts)


def channel_names(described: dict[str, Any]) -> tuple[str, ...]:
    """Return the names of an image's channels."""
    channels = described.get("omero", {}).get("channels", ())
    return tuple(str(channel.get("label") or "") for channel in channels)


def _own_system(systems: list[dict[str, Any]], steps: list[dict[str, Any]]) -> dict[str, Any]:
    """Return the coordinate system that an array's own transformation leads to."""
    output = steps[-1].get("output") if steps else None
    name = output.get("name") if isinstance(output, dict) else output
    return next((system for system in systems if system.get("name") == name), systems[0])


def _flatten(steps: Sequence[dict[str, Any]]) -> Iterator[dict[str, Any]]:
    """Yield coordinate transformations one by one, with those of any sequence among them."""
    for step in steps:
        if step.get("type") == "sequence":
            yield from _flatten(step["transformations"])
        else:
            yield step


def _letters(axes: list[dict[str, Any]]) -> str:
    """Read each axis by its type, and then by its name. Those of space may have any names."""
    by_type = {"time": "T", "channel": "C"}
    letters = [by_type.get(axis.get("type", "")) or letter_of(axis["name"]) for axis in axes]
    spatial = [k for k, axis in enumerate(axes) if axis.get("type") == "space"]
    if any(letters[k] not in "ZYX" for k in spatial):
        for k, letter in zip(reversed(spatial), "XYZ", strict=False):
            letters[k] = letter
    return "".join(a if a not in letters[:k] else "Q" for k, a in enumerate(letters))


def describe_image(
    letters: str, scale: Scale, name: str, channels: Sequence[str], dtype: np.dtype
) -> dict[str, Any]:
    """Describe an image whose one resolution is the array "0"."""
    axes = [{"name": letter.lower(), "type": KINDS[letter]} for letter in letters]
    for axis, letter in zip(axes, letters, strict=True):
        spelt = scale.unit.get(letter)
        if spelt:
            unit = find_unit(spelt)
            axis["unit"] = unit.zarr if unit else spelt
    steps = [{"type": "scale", "scale": [scale.size.get(letter, 1.0) for letter in letters]}]
    if scale.origin:
        shift = [scale.origin.get(letter, 0.0) for letter in letters]
        steps.append({"type": "translation", "translation": shift})
    image: dict[str, Any] = {"axes": axes, "datasets": [{"path": "0", _STEPS: steps}]}
    if name:
        image["name"] = name
    described: dict[str, Any] = {"multiscales": [image]}
    if any(channels):
        white = 1 if dtype.kind == "f" else int(np.iinfo(dtype).max)
        shown = {"color": "FFFFFF", "window": {"min": 0, "max": white, "start": 0, "end": white}}
        described["omero"] = {"channels": [{"label": label, **shown} for label in channels]}
    return described


def attributes(described: dict[str, Any], zarr_format: int) -> dict[str, Any]:
    """Return a group's attributes: as version 0.4 has them in Zarr 2, and 0.5 in Zarr 3."""
    version = "0.4" if zarr_format == 2 else "0.5"
    layouts = described.keys() & {"plate", "well"}
    versioned = described | {key: {**described[key], "version": version} for key in layouts}
    if zarr_format == 3:
        return {"ome": {**versioned, "version": version}} if described else {}
    if "multiscales" in described:
        versioned["multiscales"] = [{**one, "version": version} for one in described["multiscales"]]
    return versioned
