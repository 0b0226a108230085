"""Writing frames, whole or not at all, to a format that can hold them."""

from __future__ import annotations

import itertools
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import replace
from pathlib import Path
from typing import NamedTuple

import numpy as np

from .._base._atomic import whole_file, whole_folder
from ._mark import SOFTWARE
from ._model import Frame, Placed, RefusedError, Series, planes
from ._tiff._geo import is_map


class _Format(NamedTuple):
    dtypes: tuple[str, ...] = ()  # none means any
    many: bool = False  # it holds several frames
    lossy: bool = False
    most_dpi: float = 0
    pillow: str = ""
    longest: int = 2**31 - 1
    bilevel: bool = False


_8, _16 = ("uint8",), ("uint8", "uint16")
_JPEG = _Format(_8, lossy=True, most_dpi=65535, pillow="JPEG", longest=65500)
_TIFF = _Format(many=True, bilevel=True)
FORMATS = {
    ".png": _Format(_16, most_dpi=5e7, pillow="PNG", bilevel=True),
    ".tif": _TIFF,
    ".tiff": _TIFF,
    ".npy": _Format(many=True),
    ".zarr": _Format(many=True),
    ".bmp": _Format(_8, most_dpi=5e7, pillow="BMP"),
    ".pgm": _Format(_16, pillow="PPM"),
    ".pbm": _Format(("bool",), pillow="PPM", bilevel=True),
    ".webp": _Format(_8, pillow="WEBP", longest=16383),
    ".jpg": _JPEG,
    ".jpeg": _JPEG,
    ".mkv": _Format(_16, many=True),
    ".mp4": _Format(_8, many=True, lossy=True, longest=16384),
}

OME_SUFFIXES = (".ome.tif", ".ome.tiff", ".ome.zarr")


def write(
    path: Path,
    series: Sequence[Series],
    frames: Iterable[Placed],
    note: Callable[[str], None],
    software: str = SOFTWARE,
) -> None:
    """Write the frames as they come, in the format that the path's suffix names.

    Those of bools are written with one bit a pixel.
    """
    suffix, is_ome = path.suffix.lower(), path.stem.lower().endswith(".ome")
    form, count = FORMATS[suffix], sum(one.count or 1 for one in series)
    if not form.many and count > 1:
        raise _cannot_hold(suffix, f"{count} frames or a volume")
    frames = _checked(frames, suffix)
    first = next(frames)
    frames = itertools.chain([first], frames)
    if form.lossy:
        exact = ".mkv" if form.many else ".png"
        note(f"{suffix} is lossy, so values will be slightly off; {exact} is exact")
    if series[0].scale.video.get("has_sound"):
        note("the sound is left out")
    if form is not _TIFF and is_map(first[2].tags):
        note(f"{suffix} cannot hold the position on the map; .tif does")
    path.parent.mkdir(parents=True, exist_ok=True)

    if suffix == ".zarr":
        from ._zarr import _writing as _zarr

        with whole_folder(path) as folder:
            _zarr.write(folder, series, frames, is_ome, software)
        return
    flat = ((k, at, replace(f, pixels=p)) for k, place, f in frames for at, p in planes(place, f))
    with whole_file(path) as file:
        if form is _TIFF:
            from ._tiff import _writing

            _writing.write(file, series, flat, is_ome, software)
        elif suffix == ".npy":
            from . import _npy

            _npy.write(file, *_numbered(series, flat))
        elif form.many:
            from . import _video

            pictures = (frame for *_, frame in flat)
            _video.write(file, series[0].scale, pictures, suffix, note, software)
        else:
            from . import _pillow

            (*_, frame), *others = itertools.islice(flat, 2)
            if others:
                raise _cannot_hold(suffix, "several frames or a volume")
            _pillow.write(file, frame, form.pillow, form.most_dpi, software)


def _numbered(
    series: Sequence[Series], flat: Iterable[tuple[int, tuple[int, ...], Frame]]
) -> tuple[tuple[int, ...] | None, Iterator[tuple[int, Frame]]]:
    """Return the axes before those of a plane, and each plane's number along them."""
    shape = series[0].shape
    if shape is None:
        return None, ((at[0], frame) for _, at, frame in flat)
    if any(one.shape != shape for one in series):
        raise _cannot_hold(".npy", "series of different shapes", ".tif")
    whole = len(series), *shape
    numbered = ((int(np.ravel_multi_index((k, *at), whole)), frame) for k, at, frame in flat)
    return shape if len(series) == 1 else whole, numbered


def _cannot_hold(suffix: str, what: str, instead: str = ".tif or .npy") -> RefusedError:
    return RefusedError(f"{suffix} cannot hold {what}: write {instead}")


def _checked(frames: Iterable[Placed], suffix: str) -> Iterator[Placed]:
    form = FORMATS[suffix]
    kinds: dict[int, tuple[tuple[int, ...], np.dtype]] = {}
    for placed in frames:
        shape, dtype = placed[2].pixels.shape, placed[2].pixels.dtype
        array = placed[0] if suffix == ".zarr" else 0  # a store has one for each series
        is_alike = kinds.setdefault(array, (shape[-2:], dtype)) == (shape[-2:], dtype)
        if len(shape) < 2 and suffix != ".npy":
            raise _cannot_hold(suffix, "a 1-D signal", ".npy")
        is_bilevel = form.bilevel and dtype.name == "bool"
        if form.dtypes and dtype.name not in form.dtypes and not is_bilevel:
            raise _cannot_hold(suffix, f"{dtype} values")
        if max(shape[-2:]) > form.longest:
            raise _cannot_hold(suffix, f"a side of over {form.longest} pixels")
        if not is_alike and form is not _TIFF:
            raise _cannot_hold(suffix, "frames of different sizes or types", ".tif")
        yield placed
