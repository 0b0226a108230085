"""Lengths and times, in the spellings of ImageJ, OME-TIFF and OME-Zarr."""

from __future__ import annotations

from dataclasses import replace
from typing import NamedTuple

from ._model import Scale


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
_ALIASES = {"micron": "um", "\\u00b5m": "um", "μm": "um", "msec": "ms", "hr": "h", "inches": "in"}
_BY_NAME = {name.lower(): unit for unit in _UNITS for name in unit[:3] if isinstance(name, str)}


def find(name: str | None) -> Unit | None:
    """Return a unit by any of its names, or their plurals."""
    spellings = (name or "").lower(), (name or "").lower().removesuffix("s")
    known = (_BY_NAME.get(_ALIASES.get(spelling, spelling)) for spelling in spellings)
    return next(filter(None, known), None)


def in_base_units(scale: Scale, axis: str) -> float | None:
    """Return a step along an axis in metres or seconds, if it is known."""
    unit = find(scale.unit.get(axis))
    return scale.size[axis] * unit.size if unit and axis in scale.size else None


def dpi(scale: Scale) -> tuple[float, float] | None:
    """Return the pixels in an inch, across and down, if their size is known."""
    across, down = in_base_units(scale, "X"), in_base_units(scale, "Y")
    return (0.0254 / across, 0.0254 / down) if across and down else None


def with_resolution(scale: Scale, dpi: tuple[float, float] | None) -> Scale:
    """Return a scale that takes a pixel's size from the resolution, if it has none of its own."""
    if dpi is None or "X" in scale.unit:
        return scale
    sizes = {axis: _MICROMETRES_PER_INCH / dots for axis, dots in zip("XY", dpi, strict=True)}
    return replace(scale, size=scale.size | sizes, unit=scale.unit | {"X": "µm", "Y": "µm"})
