"""Reading and writing Zarr and OME-Zarr, a block at a time."""

from __future__ import annotations

import contextlib
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import Any

import numpy as np

from .._base._blocks import Box
from .._base._extras import needs
from .._base._stored import Stored
from . import _units
from ._model import Frame, Place, Reading, RefusedError, Scale, Series, decoding

with needs("dask", "Zarr"):
    import zarr

_KINDS = {"T": "time", "C": "channel", "Z": "space", "Y": "space", "X": "space"}


@contextlib.contextmanager
def opened(path: Path, reading: Reading) -> Iterator[list[Series]]:
    """Open an array, or the full resolution of each image of an OME-Zarr store."""
    with decoding("Zarr store"):
        node = zarr.open(zarr.storage.LocalStore(path, read_only=True), mode="r")
        images = [node]
        if isinstance(node, zarr.Group) and "bioformats2raw.layout" in _ome(node):
            images = [node[name] for name in sorted(filter(str.isdecimal, node), key=int)]
        series = [_series(image, reading) for image in images]
    if not series:
        raise RefusedError("the Zarr store holds no image of its own: name one inside it")
    yield series


def _ome(group: Any) -> dict[str, Any]:
    return dict(group.attrs.get("ome", group.attrs))


def _series(node: Any, reading: Reading) -> Series:
    if isinstance(node, zarr.Array):
        array, scale = node, Scale(zarr_format=node.metadata.zarr_format)
        names = getattr(node.metadata, "dimension_names", None) or node.attrs.get(
            "_ARRAY_DIMENSIONS"
        )
        letters = [_letter(name) for name in names or [None] * node.ndim]
    elif "multiscales" in _ome(node):
        array, letters, scale = _multiscale(node, _ome(node)["multiscales"][0])
    else:
        raise RefusedError("the Zarr group is no OME-Zarr image: name an array or an image in it")
    if array.dtype.kind not in "biuf" or not array.size or not array.ndim:
        raise RefusedError(
            f"the array must be real numbers and not empty, got {array.dtype} {array.shape}"
        )
    if {"C", "T"} & set(letters[-2:]):
        raise RefusedError(f"the last two axes must be the image, got {''.join(letters)}")
    axes, shape = "".join(letters[:-2]), array.shape[:-2]
    if reading.channel and "C" not in axes and not reading.is_mask:
        raise RefusedError(f"--channel {reading.channel} is not there: the store has no channels")

    def read(box: Box) -> np.ndarray:
        with decoding("Zarr store"):
            block = array[box]
        return block.view(np.uint8) * np.uint8(255) if block.dtype == bool else block

    dtype = np.uint8 if array.dtype == bool else array.dtype
    return Series(
        lambda _: None, shape, axes, scale, Stored.of(array.shape, dtype, read, array.chunks, 1)
    )


def _multiscale(group: Any, image: dict[str, Any]) -> tuple[Any, list[str], Scale]:
    level = image["datasets"][0]
    array = group[level["path"]]
    axes = [
        a if isinstance(a, dict) else {"name": a} for a in image.get("axes", "tczyx"[-array.ndim :])
    ]
    letters = [
        {"time": "T", "channel": "C"}.get(a.get("type", "")) or _letter(a["name"]) for a in axes
    ]
    size, origin = np.ones(array.ndim), np.zeros(array.ndim)
    steps = "coordinateTransformations"
    for step in (*level.get(steps, ()), *image.get(steps, ())):
        size, origin = size * step.get("scale", 1), origin * step.get("scale", 1)
        origin += step.get("translation", 0)
    return (
        array,
        letters,
        Scale(
            dict(zip(letters, size.tolist(), strict=True)),
            {letter: a["unit"] for letter, a in zip(letters, axes, strict=True) if a.get("unit")},
            {letter: at for letter, at in zip(letters, origin.tolist(), strict=True) if at},
            zarr_format=group.metadata.zarr_format,
        ),
    )


def _letter(name: str | None) -> str:
    letter = {"time": "T", "channel": "C"}.get(str(name).lower(), str(name).upper())
    return letter if letter in _KINDS else "Q"


def write(
    folder: Path, is_ome: bool, series: Series, frames: Iterable[tuple[Place, Frame]]
) -> None:
    """Write a store. It is OME-Zarr if it is named so, or the series has a scale."""
    axes, is_ome = series.axes, is_ome or bool(series.scale.size)
    if is_ome:
        unnamed = iter(letter for letter in "ZTC" if letter not in axes)
        axes = "".join(a if a in "TCZ" else next(unnamed, "?") for a in axes[::-1])[::-1]
        if "?" in axes:
            raise RefusedError(f"OME-Zarr cannot hold {len(axes) + 2} axes: write .zarr or .npy")
    order = sorted(range(len(axes)), key=lambda k: "TCZ".index(axes[k]) if is_ome else k)
    letters, array = "".join(axes[k] for k in order) + "YX", None
    for place, frame in frames:
        pixels, place = frame.pixels, tuple(place[k] for k in order)
        blocks = (
            pixels
            if isinstance(pixels, Stored)
            else Stored.of(pixels.shape, pixels.dtype, pixels.__getitem__, pixels.shape)
        )
        if array is None:
            outer = [(series.shape or pixels.shape[: None in place] or (1,))[k] for k in order]
            depth = blocks.chunks[0][0] if None in place else 1
            chunks = [min(depth, 64) if k is None else 1 for k in place]
            chunks += [min(sizes[0], 1024 if depth < 16 else 256) for sizes in blocks.chunks[-2:]]
            shape = *outer, *pixels.shape[-2:]
            array = _created(
                folder,
                is_ome,
                letters,
                series.scale,
                shape=shape,
                chunks=chunks,
                dtype=pixels.dtype,
            )
        if series.shape is None and place[0] is not None:  # a video grows as it comes
            array.resize((place[0] + 1, *array.shape[1:]))
        for box in blocks.boxes():
            sides = iter(box)
            array[*(next(sides) if k is None else k for k in place), *sides] = blocks.read(box)


def _created(folder: Path, is_ome: bool, letters: str, scale: Scale, **details: Any) -> Any:
    version = scale.zarr_format or (2 if is_ome else 3)
    if version == 3 and set(letters) <= set(_KINDS):
        details["dimension_names"] = list(letters.lower())[-len(details["shape"]) :]
    if not is_ome:
        return zarr.create_array(folder, zarr_format=version, **details)
    axes = [{"name": letter.lower(), "type": _KINDS[letter]} for letter in letters]
    for axis, letter in zip(axes, letters, strict=True):
        if name := scale.unit.get(letter):
            axis["unit"] = unit.zarr if (unit := _units.find(name)) else name
    steps = [{"type": "scale", "scale": [scale.size.get(letter, 1.0) for letter in letters]}]
    if scale.origin:
        steps.append(
            {"type": "translation", "translation": [scale.origin.get(a, 0.0) for a in letters]}
        )
    image = {"axes": axes, "datasets": [{"path": "0", "coordinateTransformations": steps}]}
    attributes: dict[str, Any] = {"ome": {"version": "0.5", "multiscales": [image]}}
    if version == 2:
        attributes = {"multiscales": [{"version": "0.4", **image}]}
        details["chunk_key_encoding"] = {"name": "v2", "separator": "/"}
    group = zarr.create_group(folder, zarr_format=version, attributes=attributes)
    return group.create_array("0", **details)
