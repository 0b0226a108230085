"""Reading Leica's LIF, through liffile."""

from __future__ import annotations

import contextlib
import threading
from collections.abc import Iterator
from pathlib import Path

import liffile
import numpy as np

from ..grey import to_grey
from ..model import Raster, Reading, Scale, Series, UnreadableError, decoding
from ..units import positive

_WHAT = "LIF file"
_TILE = "M"
_AXES = {"1": "X", "2": "Y", "3": "Z", "4": "T"}  # by Leica's numbers
_WAVELENGTHS = "λ", "Λ"  # of the light that is seen, and of that which excites
_FILTERS = "LUT", "ContrastingMethodName", "FluoCubeName"  # which name a camera's channel


@contextlib.contextmanager
def opened(path: Path, reading: Reading) -> Iterator[list[Series]]:
    """Open each image as a series, and each tile of a tile scan as one of its own."""
    with contextlib.ExitStack() as held:
        with decoding(_WHAT):
            file = held.enter_context(liffile.LifFile(path))
            lock = threading.Lock()
            series = [one for image in file.images for one in _series_in(image, lock, reading)]
        if not series:
            raise UnreadableError(f"the {_WHAT} holds no image that can be read")
        yield series


def _series_in(image: liffile.LifImage, lock: threading.Lock, reading: Reading) -> Iterator[Series]:
    """Yield an image as one series, or as a series for each tile of a tile scan."""
    if image.is_flim:
        plane = []
    else:
        plane = [axis for axis in image.frames.frame_sizes if axis != "S"]
    if len(plane) != 2 or "C" in plane:
        reading.note(
            f"its series {image.path!r} is left out: lifetimes and single lines are not read"
        )
        return
    reading.check_size(*(image.sizes[axis] for axis in reversed(plane)))

    # A scan of wavelengths stands for the channels, if the image has no others.
    outer = [axis for axis in image.dims if axis not in (*plane, "S", _TILE)]
    outer.sort(key=lambda axis: "TCZ".find(axis))
    shape = tuple(image.sizes[axis] for axis in outer)
    axes = ""
    for axis in outer:
        is_channel = axis in _WAVELENGTHS and "C" not in (*outer, *axes)
        if axis in "TCZ":
            axes += axis
        elif is_channel:
            axes += "C"
        else:
            axes += "Q"

    of_planes = reading.within_planes(axes)
    scale = _scale(image, plane)
    if "S" not in image.sizes and not set(outer) & set(_WAVELENGTHS):
        names = _channel_names(image)
    else:
        names = ()

    def series(name: str, fixed: dict[str, int], named: dict[str, int]) -> Series:
        def read(number: int) -> Raster:
            place = dict(zip(outer, map(int, np.unravel_index(number, shape)), strict=True))
            with decoding(_WHAT), lock:
                samples = np.atleast_3d(image.frame(**place, **fixed))
            return Raster(to_grey(samples, min(samples.shape[2], 3), of_planes))

        return Series(read, shape, axes, scale, name=name, channel_names=names, named=named)

    if _TILE not in image.sizes:
        yield series(image.path, {}, {})
        return
    reading.note(
        f"{image.path!r} is a tile scan, whose tiles are taken one by one. They overlap, so do not "
        "add up their sizes: merge them in the microscope's software to measure the whole"
    )
    for tile in range(image.sizes[_TILE]):
        yield series(f"{image.path} tile {tile}", {_TILE: tile}, {"tile": tile})


def _scale(image: liffile.LifImage, plane: list[str]) -> Scale:
    """Return the steps. The rows of a plane may lie along depth or time, as in an XZ scan."""
    rows, columns = plane
    renamed = {"Y": "Z", rows: "Y", columns: "X"}
    size = {}
    unit = {}
    for side in image.xml_element.iterfind("./Data/Image/ImageDescription/Dimensions/*"):
        axis = _AXES.get(side.get("DimID"), "")
        count = int(side.get("NumberOfElements"))
        length = positive(side.get("Length"))
        if not (axis and length and count > 1) or (axis == "T" and axis in plane):
            continue
        is_metres = side.get("Unit") == "m"
        axis = renamed.get(axis, axis)
        size[axis] = length / (count - 1) * (1e6 if is_metres else 1)
        unit[axis] = "s" if axis == "T" else "µm"
    return Scale(size, unit)


def _channel_names(image: liffile.LifImage) -> tuple[str, ...]:
    """Name each channel by its colour on the screen, and by a camera's filters if it has any."""
    described = image.xml_element.find("Data/Image")
    cameras = reversed(described.findall(".//WideFieldChannelInfo"))
    filters = {one.get("LUT"): "--".join(one.get(key, "") for key in _FILTERS) for one in cameras}
    colours = (one.get("LUTName", "") for one in described.iter("ChannelDescription"))
    return tuple(filters.get(colour, colour) for colour in colours)
