"""Reading a Zarr array, or the images of an OME-Zarr store or plate."""

from __future__ import annotations

import contextlib
import math
from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from ..._base.blocks import Box
from ..._base.stored import Stored
from ..grey_plain_arrays_part import as_grey, check_numbers, ends_in_samples
from ..model import InStore, Reading, RefusedError, Scale, Series, decoding, no_channel
from . import zarr_metadata
from .zarr_library_part import uninterrupted, zarr

# A chunk that is missing stands for the fill value, so a store's size says nothing of its shape.
_MOST_CHUNKS, _MOST_CHUNKS_ALONG = 2**32, 2**24


@contextlib.contextmanager
def opened(path: Path, reading: Reading) -> Iterator[list[Series]]:
    """Open an array, or one resolution of each image of an OME-Zarr store."""
    with decoding("Zarr store"):
        with uninterrupted():
            node = zarr.open(zarr.storage.LocalStore(path, read_only=True), mode="r")
        is_array = isinstance(node, zarr.Array)
        series = [_plain(node, reading)] if is_array else list(_images(node, {}, reading))
    if not series:
        raise RefusedError("the Zarr store holds no image of its own: name one inside it")
    yield series


def _images(
    group: zarr.Group, above: dict[str, dict[str, Any]], reading: Reading
) -> Iterator[Series]:
    """Yield the images under a group. `above` is the metadata of its plate and well, by path."""
    described = zarr_metadata.metadata(group)
    if "plate" in described or "well" in described:
        kind, parts = ("plate", "wells") if "plate" in described else ("well", "images")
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


def _plain(array: zarr.Array, reading: Reading) -> Series:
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
    grid = [-(-length // side) for length, side in zip(array.shape, array.chunks, strict=True)]
    if math.prod(grid) > _MOST_CHUNKS or max(grid) > _MOST_CHUNKS_ALONG:
        raise RefusedError(
            f"the Zarr array claims the shape {array.shape}, in {math.prod(grid):,} chunks: "
            "that is more than can be read"
        )


def _series(
    array: zarr.Array, letters: str, has_samples: bool, scale: Scale, reading: Reading
) -> Series:
    check_numbers(array)
    _check_claim(array)
    spatial = [k for k, letter in enumerate(letters) if letter not in "TC"]
    plane = [letters.index(a) for a in "YX"] if {"Y", "X"} <= set(letters) else spatial[-2:]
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

    shape, chunk = [array.shape[k] for k in order], [array.chunks[k] for k in order]
    of_samples = reading.within_planes(axes)
    stored = as_grey(Stored.of(shape, array.dtype, read, chunk, 1), has_samples, of_samples)
    return Series(lambda _: None, stored.shape[: len(outer)], axes, scale, stored)
