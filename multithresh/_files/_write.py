"""Writing frames, whole or not at all, to a format that can hold them."""

from __future__ import annotations

import itertools
import math
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import replace
from pathlib import Path
from typing import BinaryIO, NamedTuple

import numpy as np

from .._base._atomic import whole_file, whole_folder
from .._base._extras import needs
from .._base._stored import Stored
from ._formats import suffix_of
from ._geo import is_map
from ._model import Frame, Placed, Plane, RefusedError, Series, Writing, planes


class _Format(NamedTuple):
    dtypes: tuple[str, ...] = ()  # none means any
    many: bool = False  # it holds several frames
    lossy: bool = False
    most_dpi: float = 0
    pillow: str = ""
    longest: int = 2**31 - 1
    bilevel: bool = False
    mixed: bool = False  # its frames may differ in size and type


_8, _16 = ("uint8",), ("uint8", "uint16")
_JPEG = _Format(_8, lossy=True, most_dpi=65535, pillow="JPEG", longest=65500)
_TIFF = _Format(many=True, bilevel=True, mixed=True)
_NIFTI = _Format(many=True, longest=2**15 - 1)
FORMATS = {
    ".png": _Format(_16, most_dpi=5e7, pillow="PNG", bilevel=True),
    ".tif": _TIFF,
    ".tiff": _TIFF,
    ".npy": _Format(many=True),
    ".zarr": _Format(many=True),
    ".pdf": _Format(_16, many=True, bilevel=True, mixed=True),
    ".nii": _NIFTI,
    ".nii.gz": _NIFTI,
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


def write(path: Path, series: Sequence[Series], frames: Iterable[Placed], writing: Writing) -> None:
    """Write the frames as they come, in the format that the path's suffix names.

    Those of bools are written with one bit a pixel.
    """
    suffix, is_ome = suffix_of(path), path.stem.lower().endswith(".ome")
    form, count = FORMATS[suffix], sum(one.count or 1 for one in series)
    if not form.many and count > 1:
        raise _cannot_hold(suffix, f"{count} frames or a volume")
    frames = _checked(frames, suffix)
    first = list(itertools.islice(frames, 1))  # there is none in a PDF without scans
    for *_, frame in first:
        _note_losses(suffix, series[0], frame, writing)
    frames = itertools.chain(first, frames)
    path.parent.mkdir(parents=True, exist_ok=True)

    if suffix == ".zarr":
        from ._zarr import _writing as _zarr

        with whole_folder(path) as folder:
            _zarr.write(folder, series, frames, is_ome, writing.software)
    else:
        with whole_file(path) as file:
            _write_planes(file, suffix, is_ome, series, _planes(frames, suffix, writing), writing)


def _note_losses(suffix: str, series: Series, frame: Frame, writing: Writing) -> None:
    form = FORMATS[suffix]
    if form.lossy:
        exact = ".mkv" if form.many else ".png"
        writing.note(f"{suffix} is lossy, so values will be slightly off; {exact} is exact")
    if series.scale.video.get("has_sound"):
        writing.note("the sound is left out")
    if form is not _TIFF and is_map(frame.tags):
        writing.note(f"{suffix} cannot hold the position on the map; .tif does")
    if form is not _NIFTI and series.scale.nifti is not None:
        writing.note(f"{suffix} cannot hold the affine; .nii.gz does")


def _planes(frames: Iterable[Placed], suffix: str, writing: Writing) -> Iterator[Plane]:
    """Yield each plane. Only a TIFF takes one that is stored, and writes it as tiles."""
    for number, place, frame in frames:
        for at, pixels in planes(place, frame):
            if isinstance(pixels, Stored):
                is_too_large = math.prod(pixels.shape) > writing.max_pixels
                is_tiled = FORMATS[suffix] is _TIFF and (frame.is_slide or is_too_large)
                if is_too_large and not is_tiled:
                    raise RefusedError(
                        f"{suffix} is written from memory, and the image is over the limit of "
                        f"{writing.max_pixels:,} pixels: write .tif or .zarr, or raise --max-pixels"
                    )
                pixels = pixels if is_tiled else pixels.gather()
            yield number, at, replace(frame, pixels=pixels)


def _write_planes(
    file: BinaryIO,
    suffix: str,
    is_ome: bool,
    series: Sequence[Series],
    flat: Iterable[Plane],
    writing: Writing,
) -> None:
    form = FORMATS[suffix]
    if form is _TIFF:
        from ._tiff import _writing as _tiff

        _tiff.write(file, series, flat, is_ome, writing.software)
    elif form is _NIFTI:
        with needs("medical", "writing NIfTI"):
            from ._nifti import _writing as _nifti
        if len(series) > 1 or series[0].shape is None:
            raise _cannot_hold(suffix, "several series, or a video")
        _nifti.write(file, series[0], flat, suffix == ".nii.gz", writing.software)
    elif suffix == ".pdf":
        with needs("pdf", "writing PDF"):
            from ._pdf import _writing as _pdf
        _pdf.write(file, series[0].document, flat, writing)
    elif suffix == ".npy":
        from . import _npy

        _npy.write(file, *_numbered(series, flat))
    elif form.many:
        from . import _video

        pictures = (frame for *_, frame in flat)
        _video.write(file, series[0].scale, pictures, suffix, writing.note, writing.software)
    else:
        from . import _pillow

        (*_, frame), *others = itertools.islice(flat, 2)
        if others:
            raise _cannot_hold(suffix, "several frames or a volume")
        _pillow.write(file, frame, form.pillow, form.most_dpi, writing.software)


def _numbered(
    series: Sequence[Series], flat: Iterable[Plane]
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
        if not is_alike and not form.mixed:
            raise _cannot_hold(suffix, "frames of different sizes or types", ".tif")
        yield placed
