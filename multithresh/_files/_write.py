"""Writing a stack of frames, whole or not at all, to a format that can hold it."""

from __future__ import annotations

import itertools
from collections.abc import Callable, Iterator
from dataclasses import replace
from pathlib import Path
from typing import Any, BinaryIO, NamedTuple

import numpy as np

from .._base._atomic import whole_file
from ._model import Frame, Stack


class _Format(NamedTuple):
    dtypes: tuple[str, ...] = ()  # none means any
    many: bool = False  # it holds several frames
    lossy: bool = False
    dpi: bool = False
    pillow: str = ""
    longest: int = 2**31 - 1


_8, _16 = ("uint8",), ("uint8", "uint16")
_JPEG, _TIFF = (
    _Format(_8, lossy=True, dpi=True, pillow="JPEG", longest=65500),
    _Format(many=True, dpi=True),
)
FORMATS = {
    ".png": _Format(_16, dpi=True, pillow="PNG"),
    ".tif": _TIFF,
    ".tiff": _TIFF,
    ".npy": _Format(many=True),
    ".bmp": _Format(_8, dpi=True, pillow="BMP"),
    ".pgm": _Format(_16, pillow="PPM"),
    ".webp": _Format(_8, pillow="WEBP", longest=16383),
    ".jpg": _JPEG,
    ".jpeg": _JPEG,
    ".mkv": _Format(_16, many=True),
    ".mp4": _Format(_8, many=True, lossy=True, longest=16384),
}


def write(path: Path, stack: Stack, note: Callable[[str], None]) -> None:
    """Write the frames as they come, in the format that the path's suffix names."""
    suffix = path.suffix.lower()
    form = FORMATS[suffix]
    if not form.many and (stack.count or 1) > 1:
        raise _cannot_hold(suffix, f"{stack.count} frames")
    frames = _checked(stack.frames, suffix)
    first = next(frames)
    stack = replace(stack, frames=itertools.chain([first], frames))
    if form.lossy:
        exact = ".mkv" if form.many else ".png"
        note(f"{suffix} is lossy, so values will be slightly off; {exact} is exact")
    if stack.calibration.get("has_sound"):
        note("the sound is left out")
    path.parent.mkdir(parents=True, exist_ok=True)
    with whole_file(path) as file:
        if form.pillow:
            (frame,) = stack.frames
            _write_still(file, frame, form)
        elif suffix == ".npy":
            _write_npy(file, stack)
        elif form is _TIFF:
            from . import _tiff

            _tiff.write(file, stack)
        else:
            from . import _video

            _video.write(file, stack, suffix)


def _cannot_hold(suffix: str, what: str, instead: str = ".tif or .npy") -> ValueError:
    return ValueError(f"{suffix} cannot hold {what}: write {instead}")


def _checked(frames: Iterator[Frame], suffix: str) -> Iterator[Frame]:
    form, kinds = FORMATS[suffix], set()
    for index, frame in enumerate(frames):
        pixels = frame.pixels
        kinds.add((pixels.shape, pixels.dtype))
        if pixels.ndim < 2 and suffix != ".npy":
            raise _cannot_hold(suffix, "a 1-D signal", ".npy")
        if form.dtypes and pixels.dtype.name not in form.dtypes:
            raise _cannot_hold(suffix, f"{pixels.dtype} values")
        if not form.many and (index or pixels.ndim > 2):
            raise _cannot_hold(suffix, "several frames or a volume")
        if max(pixels.shape[-2:]) > form.longest:
            raise _cannot_hold(suffix, f"a side of over {form.longest} pixels")
        if len(kinds) > 1 and form is not _TIFF:
            raise _cannot_hold(suffix, "frames of different sizes or types", ".tif")
        yield frame


def _write_still(file: BinaryIO, frame: Frame, form: _Format) -> None:
    from PIL import Image

    options: dict[str, Any] = {"lossless": True, "quality": 95, "compress_level": 3}
    if frame.dpi and form.dpi:
        options["dpi"] = frame.dpi
    Image.fromarray(frame.pixels).save(file, form.pillow, **options)


def _write_npy(file: BinaryIO, stack: Stack) -> None:
    def write_header(shape: tuple[int, ...], pixels: np.ndarray) -> None:
        header = {"descr": pixels.dtype.str, "fortran_order": False, "shape": shape + pixels.shape}
        np.lib.format.write_array_header_1_0(file, header)

    for count, frame in enumerate(stack.frames, 1):
        if count == 1:
            write_header((0,) if stack.shape is None else stack.shape, frame.pixels)
        file.write(np.ascontiguousarray(frame.pixels).data)
    if stack.shape is None:  # the header leaves room for its first axis to grow
        file.seek(0)
        write_header((count,), frame.pixels)
