"""Writing a Zarr array, an OME-Zarr image, or a plate or collection of those."""

import itertools
from collections.abc import Iterable
from pathlib import Path, PurePosixPath
from typing import Any

import numpy as np

from ..._base.atomic import whole_folder
from ..._base.stored import Stored
from .. import units
from ..identify_stores_part import CREATOR
from ..model import Place, Raster, RefusedError, Series
from ..model_output_part import Output
from . import zarr_metadata
from .zarr_library_part import uninterrupted, zarr

# A chunk has at most about four million pixels, and is either a thin slab or a thick one.
_MOST_DEPTH, _THICK, _THIN_SIDE, _THICK_SIDE = 64, 16, 1024, 256


def write(output: Output) -> None:
    """Write a store. It is OME-Zarr if it is named so, or has a scale or several images."""
    with whole_folder(output.path) as folder:
        _write_store(folder, output)


def _write_store(folder: Path, output: Output) -> None:
    series, software = output.series, output.writing.software
    source = series[0].store
    is_ome = output.is_ome or bool(series[0].scale.size) or len(series) > 1
    store = _Store(folder, source.zarr_format if source else 2 if is_ome else 3, is_ome, software)
    paths = [""]
    if source and source.groups:
        paths = [one.store.path for one in series if one.store]
        groups = {at: own for one in series if one.store for at, own in one.store.groups.items()}
        rows: dict[str, Any] = {str(PurePosixPath(at).parent): {} for at in groups if "/" in at}
        for path, described in sorted((rows | groups).items()):
            store.group(path, described)
    elif len(series) > 1:
        paths = [str(number) for number in range(len(series))]
        store.group("", {zarr_metadata.COLLECTION: 3})
    for number, own in itertools.groupby(output.frames, lambda placed: placed[0]):
        _write_series(store, paths[number], series[number], (placed[1:] for placed in own))


class _Store:
    """Makes the nodes of a store, each with our mark."""

    def __init__(self, folder: Path, zarr_format: int, is_ome: bool, software: str) -> None:
        self.folder, self.zarr_format, self.is_ome = folder, zarr_format, is_ome
        name, _, version = software.partition(" ")
        self._mark = {CREATOR: {"name": name, "version": version}}

    def group(self, path: str, described: dict[str, Any]) -> None:
        attributes = zarr_metadata.attributes(described, self.zarr_format) | self._mark
        with uninterrupted():
            zarr.create_group(
                self.folder / path, zarr_format=self.zarr_format, attributes=attributes
            )

    def array(self, path: str, letters: str, **details: Any) -> Any:
        details |= {"zarr_format": self.zarr_format, "attributes": dict(self._mark)}
        if set(letters) <= set(zarr_metadata.KINDS) and self.zarr_format == 3:
            details["dimension_names"] = list(letters.lower())
        elif set(letters) <= set(zarr_metadata.KINDS) and not self.is_ome:
            details["attributes"]["_ARRAY_DIMENSIONS"] = list(letters.lower())
        if self.is_ome and self.zarr_format == 2:
            details["chunk_key_encoding"] = {"name": "v2", "separator": "/"}
        with uninterrupted():
            return zarr.create_array(self.folder / path / ("0" if self.is_ome else ""), **details)


def _write_series(
    store: _Store, path: str, series: Series, frames: Iterable[tuple[Place, Raster]]
) -> None:
    letters, order = _layout(series, store.is_ome)
    array = None
    for place, frame in frames:
        blocks = frame.pixels
        if not isinstance(blocks, Stored):
            blocks = Stored.of(blocks.shape, blocks.dtype, blocks.__getitem__, blocks.shape)
        if array is None:
            if store.is_ome:
                scale = units.with_resolution(series.scale, frame.dpi)
                names = series.name, series.channel_names
                store.group(path, zarr_metadata.of_image(letters, scale, *names, blocks.dtype))
            shape, chunks = ([sizes[k] for k in order] for sizes in _sizes(series, place, blocks))
            array = store.array(path, letters, shape=shape, chunks=chunks, dtype=blocks.dtype)
        for box in blocks.boxes():
            sides = iter(box)
            whole = *(next(sides) if k is None else slice(k, k + 1) for k in place), *sides
            block = np.reshape(blocks.read(box), [side.stop - side.start for side in whole])
            with uninterrupted():
                if series.shape is None and place[0] is not None:  # a video grows as it comes
                    array.resize((place[0] + 1, *array.shape[1:]))
                array[tuple(whole[k] for k in order)] = block.transpose(order)


def _layout(series: Series, is_ome: bool) -> tuple[str, list[int]]:
    """Return the letters of the array's axes, and which axis of the series each one is.

    They keep the order that they had in a store, as far as OME-Zarr allows it.
    """
    letters = series.lettered("ZTC") if is_ome else series.axes
    if "?" in letters:
        raise RefusedError(f"OME-Zarr cannot hold {len(letters) + 2} axes: write .zarr or .npy")
    letters += "YX"
    order = list(range(len(letters)))
    if series.store and set(letters) <= set(stored := series.store.order):
        order.sort(key=lambda k: stored.index(letters[k]))
    if is_ome:  # time, then channels, then space
        order.sort(key=lambda k: {"T": 0, "C": 1}.get(letters[k], 2))
    return "".join(letters[k] for k in order), order


def _sizes(series: Series, place: Place, first: Stored) -> tuple[list[int], list[int]]:
    """Return the shape of a series' array and of its chunks, given its first frame."""
    outer = series.shape
    if outer is None:  # a video: one volume, or so far one frame
        outer = (first.shape[0] if None in place else 1,)
    depth = min(first.chunks[0][0], _MOST_DEPTH) if None in place else 1
    side = _THIN_SIDE if depth < _THICK else _THICK_SIDE
    chunks = [depth if k is None else 1 for k in place]
    chunks += [min(lengths[0], side) for lengths in first.chunks[-2:]]
    return [*outer, *first.shape[-2:]], chunks
