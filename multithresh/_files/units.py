"""Lengths and times, in the spellings of ImageJ, OME-TIFF and OME-Zarr."""

import contextlib
import math
from collections.abc import Callable, Container, Mapping
from dataclasses import replace
from typing import Any, NamedTuple

from .model import Place, Raster, Scale, Series


class Unit(NamedTuple):
    """One unit's names, and its size in metres or seconds."""

    imagej: str
    ome: str
    zarr: str
    size: float


_UNITS = (
    Unit("um", "µm", "micrometer", 1e-6),
    Unit("nm", "nm", "nanometer", 1e-9),
    Unit("pm", "pm", "picometer", 1e-12),
    Unit("\\u00C5", "Å", "angstrom", 1e-10),
    Unit("mm", "mm", "millimeter", 1e-3),
    Unit("cm", "cm", "centimeter", 1e-2),
    Unit("m", "m", "meter", 1.0),
    Unit("km", "km", "kilometer", 1e3),
    Unit("inch", "in", "inch", 0.0254),
    Unit("sec", "s", "second", 1.0),
    Unit("ms", "ms", "millisecond", 1e-3),
    Unit("us", "µs", "microsecond", 1e-6),
    Unit("ns", "ns", "nanosecond", 1e-9),
    Unit("min", "min", "minute", 60.0),
    Unit("hour", "h", "hour", 3600.0),
    Unit("day", "d", "day", 86400.0),
)
_MICROMETRES_PER_INCH = 25400
_MILLIMETRES_PER_INCH = 25.4
SCREEN_DPI = 72, 96  # what programs write when they know no size
_NO_LENGTHS = "", "pixel", "pixels", "px"
_ALIASES = {"micron": "um", "\\u00b5m": "um", "μm": "um", "msec": "ms", "hr": "h", "inches": "in"}
_BY_NAME = {name.lower(): unit for unit in _UNITS for name in unit[:3] if isinstance(name, str)}


def find(name: str | None) -> Unit | None:
    """Return a unit by any of its names, or their plurals."""
    spellings = (name or "").lower(), (name or "").lower().removesuffix("s")
    known = (_BY_NAME.get(_ALIASES.get(spelling, spelling)) for spelling in spellings)
    return next(filter(None, known), None)


def positive(value: Any) -> float | None:
    """Return the size of a step that a file states, if it is a usable number."""
    with contextlib.suppress(TypeError, ValueError):
        if 0 < abs(float(value)) < math.inf:
            return abs(float(value))
    return None


def in_base_units(scale: Scale, axis: str) -> float | None:
    """Return a step along an axis in metres or seconds, if it is known."""
    unit = find(scale.unit.get(axis))
    return scale.size[axis] * unit.size if unit and axis in scale.size else None


def dpi(scale: Scale) -> tuple[float, float] | None:
    """Return the pixels in an inch, across and down, if their size is known."""
    across = in_base_units(scale, "X")
    down = in_base_units(scale, "Y")
    return (0.0254 / across, 0.0254 / down) if across and down else None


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
        """Its area or volume."""
        return float(f"{math.prod(self.sides):.15g}")  # without the last digit's rounding error

    @property
    def unit(self) -> str:
        """The unit of that size."""
        return self.length + ("²" if len(self.sides) == 2 else "³")


def extent(
    series: Series, place: Place, frame: Raster, note: Callable[[str], None]
) -> Extent | None:
    """Return that of a frame's pixels, or of its voxels if it is a volume of a known depth."""
    pixel = pixel_area(series.scale, frame)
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
    if frame.dpi is None or round(frame.dpi[0]) in SCREEN_DPI:
        return None
    return Extent(tuple(_MILLIMETRES_PER_INCH / dots for dots in frame.dpi[::-1]), "mm")


def _steps(scale: Scale, axes: str) -> Extent | None:
    """Return the steps along two or three axes, in the unit of the last."""
    name = scale.unit.get(axes[-1], "")
    if name.lower() in _NO_LENGTHS or not set(axes) <= scale.size.keys():
        return None
    last = find(name)
    sides = []
    for axis in axes:
        own = find(scale.unit.get(axis))
        if not (last and own) and scale.unit.get(axis) != name:
            return None
        sides.append(scale.size[axis] * (own.size / last.size if last and own else 1))
    return Extent(tuple(sides), last.ome if last else name)


# The tags that make a TIFF a map.


_PIXEL_SCALE = 33550
_TRANSFORMATION = 34264
_KEYS = 34735
POSITION = _PIXEL_SCALE, 33922, _TRANSFORMATION, _KEYS, 34736, 34737  # GeoTIFF's
# one of its keys, and a value
_LINEAR_UNIT = 3076
_METRE = 9001
NO_DATA = 42113  # GDAL's


def is_map(tags: Container[int]) -> bool:
    """Test the codes of a page's tags."""
    return any(code in tags for code in POSITION)


def sides_in_metres(tags: Mapping[int, Any]) -> tuple[float, float] | None:
    """Return a pixel's height and width, on a map that says that it is in metres."""
    values = {code: tags[code][-1] for code in POSITION if code in tags}
    keys = values.get(_KEYS, ())  # four numbers each, with the key first and its value last
    if dict(zip(keys[4::4], keys[7::4], strict=False)).get(_LINEAR_UNIT) != _METRE:
        return None
    matrix = values.get(_TRANSFORMATION)
    if matrix:
        width = math.hypot(matrix[0], matrix[4])
        area = abs(matrix[0] * matrix[5] - matrix[1] * matrix[4])
        height = area / width if width else 0  # which keeps the area of a sheared pixel too
    else:
        width, height, *_ = map(abs, values.get(_PIXEL_SCALE, (0, 0)))
    return (float(height), float(width)) if height and width else None
