"""The table of a frame's objects, in its file's units and coordinates."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from ..._api.steps import measure
from ..._base.stored import Pixels, map_pixels
from ..._files import units
from ..._files.model import Raster, RefusedError, Series
from ..._files.read import Entry
from ..._steps.components import Columns
from ..jobs.masks import has_data
from ..report import UsageError
from ..settings import Settings

_LAST_BEFORE_UNIT = "touches_border"  # later columns come after `unit`, so that none has moved


def check_table_flags(settings: Settings) -> None:
    """Refuse a flag that adds columns to a table which is not written."""
    for flag, is_given in {"--shape": settings.shape, "--intensity": settings.intensity}.items():
        if is_given and not settings.per_object:
            raise UsageError(f"{flag} adds columns to the table of --per-object, so name one")


def word_count(count: int) -> str:
    """Return a number of objects in words."""
    return "1 object" if count == 1 else f"{count} objects"


@dataclass(frozen=True)
class Scene:
    """A frame, with all that is known of it before any object is."""

    entry: Entry
    series: Series
    mask: Pixels | None  # where it counts, or None for everywhere
    backend: str | None
    settings: Settings
    note: Callable[[str], None]

    def extent(self, is_quiet: bool = False) -> units.Extent | None:
        """Return the sides of a pixel along each axis, as given or else as the file states."""
        frame = self.entry.frame
        ndim = frame.pixels.ndim
        given = self.settings.spacing
        if given is None:
            note = (lambda message: None) if is_quiet else self.note
            return units.extent(self.series, self.entry.place, frame, note)
        if len(given.sides) == 1:
            return given._replace(sides=given.sides * ndim)
        if len(given.sides) < ndim:
            raise RefusedError("--spacing needs the depth of a volume's slices too: 2,0.5,0.5um")
        return given._replace(sides=given.sides[-ndim:])

    def extent_or_pixels(self, is_quiet: bool = False) -> units.Extent:
        """Return the extent of a pixel, which is 1 px along each axis if none is known."""
        ndim = self.entry.frame.pixels.ndim
        extent = self.extent(is_quiet)
        if extent is None or len(extent.sides) != ndim:
            return units.Extent((1,) * ndim, "px")
        return extent

    def slice_depths(self) -> np.ndarray | None:
        """Return the depths of a volume's slices, in usual ones, if they are unevenly spaced."""
        scale = self.series.scale
        if self.settings.spacing or None not in self.entry.place or not scale.slice_depths:
            return None
        return np.array(scale.slice_depths) / scale.size["Z"]


def make_table(
    scene: Scene, objects: Pixels, connectivity: int | None, markers: Mapping[str, Raster]
) -> Columns:
    """Return a row for each object of a mask or a label image, with the intensities as read."""
    extent = scene.extent_or_pixels()
    if scene.slice_depths() is not None:
        uneven = "its slices are unevenly spaced"
        scene.note(f"{uneven}, and its objects are measured as if they were not")
    given: dict[str, Any] = {"mask": scene.mask, "backend": scene.backend}
    if objects.dtype == bool:
        given |= {"binary": objects, "connectivity": connectivity}
    else:
        given["labels"] = objects

    pixels = scene.entry.frame.pixels
    measured = measure(image=pixels, shape=scene.settings.shape, spacing=extent.sides, **given)
    table = {}
    for name, column in measured.items():
        table[name] = column
        if name == _LAST_BEFORE_UNIT:
            table["unit"] = np.broadcast_to(extent.length, len(column))
    table |= _find_places(scene, table, extent)

    for marker, frame in markers.items():
        for name, column in measure(image=_with_gaps_as_nan(frame), **given).items():
            if name.startswith("intensity_"):
                table[f"{name}-{marker}"] = column
    return table


def _with_gaps_as_nan(frame: Raster) -> Pixels:
    """Return a frame's values, of which those that stand for no data make a measure NaN."""
    is_data = has_data(frame)
    if is_data is None:
        return frame.pixels
    return map_pixels(
        lambda x, own: np.where(own, x.astype(float), np.nan), float, frame.pixels, is_data
    )


def _find_places(scene: Scene, table: Columns, extent: units.Extent) -> Columns:
    """Return the objects' centroids in the file's own coordinates, if it has any."""
    entry = scene.entry
    placing = scene.series.scale.placing
    if placing is None:
        placing = units.placing_on_map(entry.frame.tags)
    if placing is None or len(extent.sides) < 2:
        return {}

    *depths, rows, columns = (table[f"centroid-{k}"] / side for k, side in enumerate(extent.sides))
    if depths and scene.series.axes[entry.place.index(None)] != "T":
        (slices,) = depths
    else:
        slices = np.full(len(rows), entry.named.get("z", 0))
    places = placing @ np.stack([columns, rows, slices, np.ones(len(rows))])
    return {f"world-{axis}": place for axis, place in zip("xyz", places, strict=False)}
