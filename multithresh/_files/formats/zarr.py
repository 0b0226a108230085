"""Reading and writing Zarr: plain arrays, OME-Zarr images, and plates and collections of them."""

from __future__ import annotations

import contextlib
import itertools
import math
import signal
import threading
from collections.abc import Iterable, Iterator
from dataclasses import replace
from pathlib import Path, PurePosixPath
from typing import Any

import numpy as np
import zarr

from ..._base.atomic import whole_folder
from ..._base.blocks import Box, ceil_div
from ..._base.stored import Stored
from .. import units
from ..grey import as_grey, check_numbers, ends_in_samples
from ..identify import CREATOR
from ..model import (
    InStore,
    Output,
    Place,
    Raster,
    Reading,
    RefusedError,
    Scale,
    Series,
    decoding,
    no_channel,
)
from . import zarr_metadata


@contextlib.contextmanager
def uninterrupted() -> Iterator[None]:
    """Put off a signal to stop until the block has ended.

    Zarr works on a thread of its own, which would go on writing while we unwind and clean up.
    """
    is_main = threading.current_thread() is threading.main_thread()
    known = (getattr(signal, name, None) for name in ("SIGINT", "SIGTERM", "SIGHUP") if is_main)
    handled = [number for number in known if number and callable(signal.getsignal(number))]
    received: list[int] = []
    previous = {n: signal.signal(n, lambda number, _: received.append(number)) for n in handled}
    try:
        yield
    finally:
        for number, handler in previous.items():
            signal.signal(number, handler)
        if received:
            signal.raise_signal(received[0])


# --- Reading ---


# A chunk that is missing stands for the fill value, so a store's size says nothing of its shape.
_MOST_CHUNKS = 2**32
_MOST_CHUNKS_ALONG = 2**24


@contextlib.contextmanager
def opened(path: Path, reading: Reading) -> Iterator[list[Series]]:
    """Open an array, or one resolution of each image of an OME-Zarr store."""
    with decoding("Zarr store"):
        with uninterrupted():
            node = zarr.open(zarr.storage.LocalStore(path, read_only=True), mode="r")
        is_array = isinstance(node, zarr.Array)
        if is_array:
            series = [_plain_series(node, reading)]
        else:
            series = list(_images(node, {}, reading))
    if not series:
        raise RefusedError("the Zarr store holds no image of its own: name one inside it")
    yield series


def _images(
    group: zarr.Group, above: dict[str, dict[str, Any]], reading: Reading
) -> Iterator[Series]:
    """Yield the images under a group. `above` is the metadata of its plate and well, by path."""
    described = zarr_metadata.metadata(group)
    if "plate" in described or "well" in described:
        if "plate" in described:
            kind = "plate"
            parts = "wells"
        else:
            kind = "well"
            parts = "images"
        above = {**above, group.path: {kind: described[kind]}}
        for number, part in enumerate(described[kind][parts]):
            with uninterrupted():
                inner = group.get(part["path"])
            if inner is None:
                raise RefusedError(f"the {kind} is incomplete: {part['path']} is missing from it")
            named = {"well": part["path"]} if kind == "plate" else {"field": number}
            for series in _images(inner, above, reading):
                yield replace(series, named={**named, **series.named})
    elif "multiscales" in described:
        yield _image(group, described, above, reading)
    elif zarr_metadata.COLLECTION in described:
        with uninterrupted():
            inside = [group[name] for name in sorted(filter(str.isdecimal, group), key=int)]
        for inner in inside:
            yield from _images(inner, above, reading)
    else:
        raise RefusedError("the Zarr group is no OME-Zarr image: name an array or an image in it")


def _image(
    group: zarr.Group, described: dict[str, Any], above: dict[str, dict[str, Any]], reading: Reading
) -> Series:
    """Describe one resolution of an OME-Zarr image as a series."""
    image = described["multiscales"][0]
    reading.check_level(len(image["datasets"]))
    with uninterrupted():
        array = group[image["datasets"][reading.level]["path"]]
    letters, scale = zarr_metadata.axes_and_scale(image, array.ndim, reading)
    path = group.path if above else ""
    store = InStore(group.metadata.zarr_format, letters, path, above)
    name = path or str(image.get("name") or "")
    series = replace(_series(array, letters, False, scale, reading), level=reading.level)
    return replace(
        series, name=name, channel_names=zarr_metadata.channel_names(described), store=store
    )


def _plain_series(array: zarr.Array, reading: Reading) -> Series:
    """Read an array by the names of its axes. As far as it has none, it is taken as .npy is."""
    names = getattr(array.metadata, "dimension_names", None) or array.attrs.get("_ARRAY_DIMENSIONS")
    letters = "".join(map(zarr_metadata.letter_of, names or [None] * array.ndim))
    has_plane = {"Y", "X"} <= set(letters)
    of_plane = replace(reading, volume=False) if has_plane else reading
    has_samples = letters.endswith("Q") and ends_in_samples(array.shape, of_plane)
    letters = letters[:-1] if has_samples else letters
    series = _series(array, letters, has_samples, Scale(), reading)
    return replace(series, store=InStore(array.metadata.zarr_format, letters))


def _check_claim(array: zarr.Array) -> None:
    """Refuse an array with so many chunks that listing them would fill the memory."""
    grid = [ceil_div(length, side) for length, side in zip(array.shape, array.chunks, strict=True)]
    if math.prod(grid) > _MOST_CHUNKS or max(grid) > _MOST_CHUNKS_ALONG:
        raise RefusedError(
            f"the Zarr array claims the shape {array.shape}, in {math.prod(grid):,} chunks: "
            "that is more than can be read"
        )


def _series(
    array: zarr.Array, letters: str, has_samples: bool, scale: Scale, reading: Reading
) -> Series:
    """Describe an array as a series that is read by blocks, with its plane's axes last."""
    check_numbers(array)
    _check_claim(array)

    # The plane is Y and X if they are named, and else the last two axes of space.
    spatial = [k for k, letter in enumerate(letters) if letter not in "TC"]
    if {"Y", "X"} <= set(letters):
        plane = [letters.index(a) for a in "YX"]
    else:
        plane = spatial[-2:]
    if len(plane) < min(len(letters), 2) and letters != "T":
        raise RefusedError(f"two of the axes must be those of an image, got {letters}")
    plane = plane or [0]
    outer = [k for k in range(len(letters)) if k not in plane]
    axes = "".join(letters[k] if letters[k] in "TCZ" else "Q" for k in outer)
    if reading.channel and not ("C" in axes or has_samples or reading.is_mask):
        raise no_channel(reading.channel, "the store has no channels")
    order = [*outer, *plane, *range(len(letters), array.ndim)]

    def read(box: Box) -> np.ndarray:
        with decoding("Zarr store"), uninterrupted():
            block = array[tuple(box[order.index(k)] for k in range(array.ndim))]
        return np.ascontiguousarray(block.transpose(order))

    shape = [array.shape[k] for k in order]
    chunk = [array.chunks[k] for k in order]
    of_samples = reading.within_planes(axes)
    stored = as_grey(Stored.of(shape, array.dtype, read, chunk, 1), has_samples, of_samples)
    return Series(lambda _: None, stored.shape[: len(outer)], axes, scale, stored)


# --- Writing ---


# A chunk has at most about four million pixels, and is either a thin slab or a thick one.
_MOST_DEPTH = 64
_THICK = 16
_THIN_SIDE = 1024
_THICK_SIDE = 256


def write(output: Output) -> None:
    """Write a store. It is OME-Zarr if it is named so, or has a scale or several images."""
    with whole_folder(output.path) as folder:
        _write_store(folder, output)


def _write_store(folder: Path, output: Output) -> None:
    """Write all the series into a new folder."""
    series = output.series
    software = output.writing.software
    source = series[0].store
    is_ome = output.is_ome or bool(series[0].scale.size) or len(series) > 1
    if source:
        zarr_format = source.zarr_format
    elif is_ome:
        zarr_format = 2  # which more viewers of OME-Zarr read
    else:
        zarr_format = 3
    store = _Store(folder, zarr_format, is_ome, software)

    # A plate keeps its layout, and several other images become a numbered collection.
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
        self.folder = folder
        self.zarr_format = zarr_format
        self.is_ome = is_ome
        name, _, version = software.partition(" ")
        self._mark = {CREATOR: {"name": name, "version": version}}

    def group(self, path: str, described: dict[str, Any]) -> None:
        """Make a group with some OME metadata."""
        attributes = zarr_metadata.attributes(described, self.zarr_format) | self._mark
        with uninterrupted():
            zarr.create_group(
                self.folder / path, zarr_format=self.zarr_format, attributes=attributes
            )

    def array(self, path: str, letters: str, **details: Any) -> Any:
        """Make an empty array whose axes have these letters."""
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
    """Write the frames of a series as one array, block by block."""
    letters, order = _layout(series, store.is_ome)
    array = None
    for place, frame in frames:
        blocks = frame.pixels
        if not isinstance(blocks, Stored):
            blocks = Stored.of(blocks.shape, blocks.dtype, blocks.__getitem__, blocks.shape)
        if array is None:
            if store.is_ome:
                scale = units.with_resolution(series.scale, frame.dpi)
                described = zarr_metadata.describe_image(
                    letters, scale, series.name, series.channel_names, blocks.dtype
                )
                store.group(path, described)
            shape, chunks = _sizes(series, place, blocks)
            shape = [shape[k] for k in order]
            chunks = [chunks[k] for k in order]
            array = store.array(path, letters, shape=shape, chunks=chunks, dtype=blocks.dtype)
        for box in blocks.boxes():
            sides = iter(box)
            whole = [next(sides) if k is None else slice(k, k + 1) for k in place]
            whole.extend(sides)
            block = np.reshape(blocks.read(box), [side.stop - side.start for side in whole])
            with uninterrupted():
                if series.shape is None and place[0] is not None:  # a video grows as it comes
                    array.resize((place[0] + 1, *array.shape[1:]))
                array[tuple(whole[k] for k in order)] = block.transpose(order)


def _layout(series: Series, is_ome: bool) -> tuple[str, list[int]]:
    """Return the letters of the array's axes, and which axis of the series each one is.

    They keep the order that they had in a store, as far as OME-Zarr allows it.
    """
    letters = series.name_axes("ZTC") if is_ome else series.axes
    if "?" in letters:
        raise RefusedError(f"OME-Zarr cannot hold {len(letters) + 2} axes: write .zarr or .npy")
    letters += "YX"
    order = list(range(len(letters)))
    stored = series.store.order if series.store else ""
    if set(letters) <= set(stored):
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
