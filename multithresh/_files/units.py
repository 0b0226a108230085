"""The size of a pixel, and lengths and times as ImageJ, OME and GeoTIFF state them."""

import contextlib
import math
from collections.abc import Callable, Container, Mapping
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from .._base.messages import Argument, compose
from .model import Place, Raster, Scale, Series


class Unit(NamedTuple):
    """One unit's names, and its size in metres or seconds."""

    imagej: str
    ome: str
    zarr: str
    size: float

    @property
    def is_length(self) -> bool:
        """Whether it is no unit of time."""
        return self in _LENGTHS


_LENGTHS = (
    Unit("um", "µm", "micrometer", 1e-6),
    Unit("nm", "nm", "nanometer", 1e-9),
    Unit("pm", "pm", "picometer", 1e-12),
    Unit("\\u00C5", "Å", "angstrom", 1e-10),
    Unit("mm", "mm", "millimeter", 1e-3),
    Unit("cm", "cm", "centimeter", 1e-2),
    Unit("m", "m", "meter", 1.0),
    Unit("km", "km", "kilometer", 1e3),
    Unit("inch", "in", "inch", 0.0254),
)
_TIMES = (
    Unit("sec", "s", "second", 1.0),
    Unit("ms", "ms", "millisecond", 1e-3),
    Unit("us", "µs", "microsecond", 1e-6),
    Unit("ns", "ns", "nanosecond", 1e-9),
    Unit("min", "min", "minute", 60.0),
    Unit("hour", "h", "hour", 3600.0),
    Unit("day", "d", "day", 86400.0),
)
_UNITS = _LENGTHS + _TIMES
METRES_PER_INCH = 0.0254
_MICROMETRES_PER_INCH = 25400
_MILLIMETRES_PER_INCH = 25.4
SCREEN_DPI = 72, 96  # what programs write when they know no size
_NO_LENGTHS = "", "pixel", "pixels", "px"
_ALIASES = {"micron": "um", "\\u00b5m": "um", "μm": "um", "msec": "ms", "hr": "h", "inches": "in"}
_BY_NAME = {name.lower(): unit for unit in _UNITS for name in (unit.imagej, unit.ome, unit.zarr)}

# GeoTIFF's tags, which make a TIFF a map.
_PIXEL_SCALE = 33550
_TIE_POINTS = 33922
_TRANSFORMATION = 34264
_KEYS = 34735
_KEY_NUMBERS = 34736
_KEY_TEXTS = 34737
POSITION = _PIXEL_SCALE, _TIE_POINTS, _TRANSFORMATION, _KEYS, _KEY_NUMBERS, _KEY_TEXTS
NO_DATA = 42113  # GDAL's tag

_LENS_TAGS = (
    (0x829D, "FNumber"),
    (0x920A, "FocalLength"),
    (0xA405, "FocalLengthIn35mmFilm"),
    (0xA434, "LensModel"),
)

_LINEAR_UNIT = 3076  # the key that names a map's unit of length
_METRE = 9001  # the value of that key for metres
_RASTER_TYPE = 1025  # the key that says which point of a pixel is placed
_PIXEL_IS_POINT = 2  # its middle, and not its corner


def find_unit(name: str | None) -> Unit | None:
    """Return a unit by any of its names or their plurals, or None if it is unknown."""
    spelling = (name or "").lower()
    for candidate in (spelling, spelling.removesuffix("s")):
        unit = _BY_NAME.get(_ALIASES.get(candidate, candidate))
        if unit is not None:
            return unit
    return None


def positive(value: Any) -> float | None:
    """Return the size of a step that a file states, if it is a usable number."""
    with contextlib.suppress(TypeError, ValueError):
        if 0 < abs(float(value)) < math.inf:
            return abs(float(value))
    return None


def usable_steps(stated: Mapping[str, Any]) -> dict[str, float]:
    """Return the sizes of the steps that a file states, for the axes where they are usable."""
    steps = {axis: positive(value) for axis, value in stated.items()}
    return {axis: step for axis, step in steps.items() if step}


def in_base_units(scale: Scale, axis: str) -> float | None:
    """Return a step along an axis in metres or seconds, if it is known."""
    unit = find_unit(scale.unit.get(axis))
    return scale.size[axis] * unit.size if unit and axis in scale.size else None


def dpi(scale: Scale) -> tuple[float, float] | None:
    """Return the pixels in an inch, across and down, if their size is known."""
    across = in_base_units(scale, "X")
    down = in_base_units(scale, "Y")
    if not (across and down):
        return None
    return METRES_PER_INCH / across, METRES_PER_INCH / down


def with_resolution(scale: Scale, dpi: tuple[float, float] | None) -> Scale:
    """Return a scale that takes a pixel's size from the resolution, if it has none of its own."""
    if dpi is None or "X" in scale.unit:
        return scale
    sizes = {axis: _MICROMETRES_PER_INCH / dots for axis, dots in zip("XY", dpi, strict=True)}
    return replace(scale, size=scale.size | sizes, unit=scale.unit | {"X": "µm", "Y": "µm"})


class Extent(NamedTuple):
    """The sides of a pixel or a voxel, from its depth to its width, and their unit."""

    sides: tuple[float, ...]
    length: str

    @property
    def size(self) -> float:
        """The area of the pixel, or the volume of the voxel."""
        return float(f"{math.prod(self.sides):.15g}")  # without the last digit's rounding error

    @property
    def unit(self) -> str:
        """The unit of the area or the volume."""
        return self.length + ("²" if len(self.sides) == 2 else "³")


def extent(
    series: Series, place: Place, frame: Raster, note: Callable[[str], None]
) -> Extent | None:
    """Return the extent of a frame's pixels, or of its voxels if it has a known depth."""
    pixel = pixel_area(series.scale, frame)
    if pixel is None and frame.has_lens and _is_on_paper(frame):
        finding = "it is a photograph, so its dpi says nothing of the objects' size: give "
        note(compose(finding, Argument("spacing")))
    if pixel is None or None not in place:
        return pixel
    if series.axes[place.index(None)] == "T":
        voxel = None
    else:
        voxel = _steps(series.scale, "ZYX")
    if voxel is None:
        note("the distance between its slices is not known, so it gets no size")
    return voxel


def pixel_area(scale: Scale, frame: Raster) -> Extent | None:
    """Return a pixel's extent: by the calibration, or else the map, or else the size on paper."""
    area = _steps(scale, "YX")
    if area:
        return area
    if is_map(frame.tags):
        sides = sides_in_metres(frame.tags)
        return Extent(sides, "m") if sides else None
    if frame.dpi is None or frame.has_lens or not _is_on_paper(frame):
        return None
    return Extent(tuple(_MILLIMETRES_PER_INCH / dots for dots in frame.dpi[::-1]), "mm")


def _is_on_paper(frame: Raster) -> bool:
    """Test for a resolution other than those that programs make up."""
    return frame.dpi is not None and round(frame.dpi[0]) not in SCREEN_DPI


def states_a_lens(exif: Mapping[Any, Any]) -> bool:
    """Test a picture's EXIF directory, whose tags go by their codes or by tifffile's names."""
    for keys in _LENS_TAGS:
        for key in keys:
            value = exif.get(key)
            if isinstance(value, tuple):  # a fraction
                value = value[0]
            if value.strip(" \0") if isinstance(value, str) else positive(value):
                return True
    return False


def _steps(scale: Scale, axes: str) -> Extent | None:
    """Return the steps along two or three axes, in the unit of the last."""
    name = scale.unit.get(axes[-1], "")
    if name.lower() in _NO_LENGTHS or not set(axes) <= scale.size.keys():
        return None
    last = find_unit(name)
    sides = []
    for axis in axes:
        own = find_unit(scale.unit.get(axis))
        if last and own:
            sides.append(scale.size[axis] * (own.size / last.size))
        elif scale.unit.get(axis) == name:  # an unknown unit will do, if all axes share it
            sides.append(scale.size[axis])
        else:
            return None
    return Extent(tuple(sides), last.ome if last else name)


def is_map(tags: Container[int]) -> bool:
    """Test whether the codes of a TIFF page's tags place it on a map."""
    return any(code in tags for code in POSITION)


def sides_in_metres(tags: Mapping[int, Any]) -> tuple[float, float] | None:
    """Return a pixel's height and width, on a map that says that it is in metres."""
    values = {code: tags[code][-1] for code in POSITION if code in tags}
    if _read_key(values, _LINEAR_UNIT) != _METRE:
        return None
    matrix = values.get(_TRANSFORMATION)
    if matrix:
        width = math.hypot(matrix[0], matrix[4])
        area = abs(matrix[0] * matrix[5] - matrix[1] * matrix[4])
        height = area / width if width else 0  # which keeps the area of a sheared pixel too
    else:
        width, height, *_ = map(abs, values.get(_PIXEL_SCALE, (0, 0)))
    return (float(height), float(width)) if height and width else None


def placing_on_map(tags: Mapping[int, Any]) -> np.ndarray | None:
    """Return the matrix from the (column, row, slice, 1) of a pixel's middle to a map's x and y."""
    values = {code: tags[code][-1] for code in POSITION if code in tags}
    if len(values.get(_TRANSFORMATION, ())) == 16:
        placing = np.array(values[_TRANSFORMATION], float).reshape(4, 4)[:2]
    elif len(values.get(_TIE_POINTS, ())) >= 6 and len(values.get(_PIXEL_SCALE, ())) >= 2:
        column, row, _, x, y, _ = values[_TIE_POINTS][:6]
        width, height = values[_PIXEL_SCALE][:2]
        placing = np.array([[width, 0, 0, x - column * width], [0, -height, 0, y + row * height]])
    else:
        return None
    if _read_key(values, _RASTER_TYPE) != _PIXEL_IS_POINT:
        placing[:, 3] += placing[:, :2].sum(axis=1) / 2
    return placing


def _read_key(values: Mapping[int, Any], key: int) -> int | None:
    """Return the value of one of a map's keys, given the values of its tags."""
    keys = values.get(_KEYS, ())  # four numbers each, with the key first and its value last
    return dict(zip(keys[4::4], keys[7::4], strict=False)).get(key)
