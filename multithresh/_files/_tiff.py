"""Reading and writing TIFF: pages, hyperstacks, and any depth."""

from __future__ import annotations

import contextlib
import itertools
import json
import logging
import math
from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path
from typing import Any, BinaryIO

import numpy as np
import tifffile

from ._grey import to_grey, upright
from ._model import Frame, Reading, Stack

_PER_INCH = {2: 1.0, 3: 2.54}  # by ResolutionUnit: inches, centimetres
_ASSOCIATED_ALPHA, _ALPHA = 1, 2


class _Damage(logging.Handler):
    """tifffile only logs a broken chain of pages, and goes on with those that it has."""

    def emit(self, record: logging.LogRecord) -> None:
        if any(word in record.getMessage() for word in ("page offset", "offset to", "corrupted")):
            self.complaint = record.getMessage().rpartition("> ")[2]

    complaint = ""


@contextlib.contextmanager
def opened(path: Path, reading: Reading) -> Iterator[Stack]:
    """Open a TIFF, with each page or plane as a frame."""
    damage, logger = _Damage(), logging.getLogger("tifffile")
    logger.addHandler(damage)
    try:
        with path.open("rb") as file, tifffile.TiffFile(file) as tiff:
            pages = [page for page in tiff.pages if not (page.is_reduced or page.is_mask)]
            pages = pages or list(tiff.pages)[:1]
            for page in pages:
                reading.check_size(
                    page.imagewidth, page.imagelength, *[page.imagedepth][: page.imagedepth - 1]
                )
            stack = _stack(tiff, pages, reading) if pages else None
            if damage.complaint or stack is None:
                raise ValueError(
                    f"the TIFF is truncated or damaged: {damage.complaint or 'no page'}"
                )
            yield stack
    finally:
        logger.removeHandler(damage)


def _stack(tiff: Any, pages: list[Any], reading: Reading) -> Stack:
    first, series = pages[0], tiff.series[0]
    planes = [_planes_in(page) for page in pages]
    shape: tuple[int, ...] = (sum(planes),)
    axes, arrays = "I", (page.asarray(squeeze=False) for page in pages)
    is_described = series.kind in ("imagej", "ome", "shaped") and len(tiff.series) == 1
    if is_described and series.is_truncated and len(pages) == 1:
        # A large ImageJ stack has one page's tags, and then the pixels of all.
        arrays = iter(series.asarray(out="memmap").reshape(-1, *first.shaped))
        pages = [first] * (series.size // first.size)
        shape = (len(pages) * planes[0],)
    if set(planes) == {first.samplesperpixel} != {1} and first.imagedepth == 1:
        shape, axes = (len(pages), planes[0]), "IC"  # grey samples side by side are channels
    elif is_described:
        named = {a: n for a, n in zip(series.axes, series.shape, strict=True) if a not in "YXS"}
        if named and math.prod(named.values()) == shape[0]:
            shape, axes = tuple(named.values()), "".join(named)
    kept = [(n, axis) for n, axis in zip(shape, axes, strict=True) if n > 1]
    shape, axes = tuple(n for n, _ in kept), "".join(axis for _, axis in kept)

    calibration = _imagej_units(tiff.imagej_metadata or {})
    if "unit" in calibration:
        calibration["resolution"] = first.resolution
    if "C" in axes:  # the channel is then picked among the frames
        reading = replace(reading, channel=None)
    frames = (
        f for page, array in zip(pages, arrays, strict=True) for f in _frames(page, array, reading)
    )
    return Stack(frames, shape, axes, calibration)


def _imagej_units(metadata: dict[str, Any]) -> dict[str, Any]:
    return {k: v for k, v in metadata.items() if k in ("unit", "spacing", "finterval")}


def _colours(page: Any) -> int:
    name = getattr(page.photometric, "name", str(page.photometric))
    colours = {"MINISBLACK": 1, "MINISWHITE": 1, "PALETTE": 1, "RGB": 3, "YCBCR": 3, "SEPARATED": 4}
    if page.samplesperpixel < colours.get(name, math.inf):
        raise ValueError(f"TIFF colour space {name} is not supported: save it as grey or RGB")
    return colours[name]


def _has_alpha(page: Any) -> bool:
    return page.samplesperpixel > _colours(page) and page.extrasamples[:1] in (
        (_ASSOCIATED_ALPHA,),
        (_ALPHA,),
    )


def _planes_in(page: Any) -> int:
    has_channels = _colours(page) == 1 and not _has_alpha(page)
    return int(page.imagedepth * (page.samplesperpixel if has_channels else 1))


def _frames(page: Any, array: np.ndarray, reading: Reading) -> Iterator[Frame]:
    """Yield the frames in a page's (separate samples, depth, rows, columns, samples) array."""
    if array.dtype.kind not in "biuf":
        raise ValueError(f"TIFF samples of type {array.dtype} are not supported")
    scale = _PER_INCH.get(page.resolutionunit)
    dpi = (
        [value * scale for value in page.resolution]
        if scale and "XResolution" in page.tags
        else None
    )
    used = _colours(page) + _has_alpha(page)
    for samples in np.moveaxis(array, 0, -1).reshape(*array.shape[1:4], -1):
        for first in range(_planes_in(page) // page.imagedepth):
            grey = _grey(page, samples[..., first : first + used], reading)
            yield upright(grey, page.tags.valueof("Orientation"), dpi)


def _grey(page: Any, samples: np.ndarray, reading: Reading) -> np.ndarray:
    kind, colours, bits = page.photometric.name, _colours(page), np.max(page.bitspersample).item()
    white = 2**bits - 1 if samples.dtype.kind in "bu" and np.ndim(page.bitspersample) == 0 else None
    if kind == "PALETTE":
        if page.colormap is None:
            raise ValueError("the TIFF's palette is missing")
        palette = _narrowed(page.colormap.T)
        white, index = np.iinfo(palette.dtype).max, samples.astype(np.min_scalar_type(white))
        alpha = (index[..., 1:] * (white / (2**bits - 1))).round().astype(palette.dtype)
        samples, colours = np.concatenate([palette[index[..., 0]], alpha], axis=-1), 3
    elif white is not None and white < 255:  # stretched, as in a PNG of the same depth
        samples, white = (
            np.linspace(0, 255, white + 1).round().astype(np.uint8)[samples.astype(np.uint8)],
            255,
        )
    if kind == "MINISWHITE":
        samples = samples.copy()
        samples[..., 0] = white - samples[..., 0] if white else _reversed(samples[..., 0])
    if kind == "YCBCR" and page.compression.name not in ("JPEG", "OJPEG"):  # JPEG decodes to RGB
        samples, colours = samples[..., :1], 1
    return to_grey(samples, colours, reading, white, page.extrasamples[:1] == (_ASSOCIATED_ALPHA,))


def _reversed(values: np.ndarray) -> np.ndarray:
    return -values if values.dtype.kind == "f" else ~values


def _narrowed(palette: np.ndarray) -> np.ndarray:
    """Return a palette in 8 bits if that is what it holds, however it was widened."""
    for factor in (257, 256, 1):
        if not (palette % factor).any() and palette.max() // factor < 256:
            return (palette // factor).astype(np.uint8)
    return palette


def write(file: BinaryIO, stack: Stack) -> None:
    """Write each frame, or each slice of a volume, as a page."""
    head = next(stack.frames)
    is_big = stack.count is None or stack.count * head.pixels.nbytes > 2**31
    description = _description(stack, head.pixels)
    with tifffile.TiffWriter(file, bigtiff=is_big) as tiff:
        for frame in itertools.chain([head], stack.frames):
            resolution = {
                "resolution": stack.calibration.get("resolution"),
                "resolutionunit": "NONE",
            }
            if frame.dpi:
                resolution = {"resolution": frame.dpi, "resolutionunit": "INCH"}
            for plane in frame.pixels.reshape(-1, *frame.pixels.shape[-2:]):
                options = {"photometric": "minisblack", "compression": "zlib", "metadata": None}
                tiff.write(plane, description=description, **options, **resolution)
                description = None


def _description(stack: Stack, pixels: np.ndarray) -> str | None:
    """Return the text by which other programs know the stack's axes and units."""
    shape, axes = (*(stack.shape or ()), *pixels.shape), stack.axes + "ZYX"[-pixels.ndim :]
    units = _imagej_units(stack.calibration)
    if len(axes) != len(shape) or "I" in axes or (len(shape) == 2 and not units):
        return None
    if axes == "".join(a for a in "TZCYX" if a in axes) and pixels.dtype.name in (
        "uint8",
        "uint16",
        "float32",
    ):
        text = tifffile.imagej_description(shape, axes, **units)
        return str(text.encode("ascii", "backslashreplace").decode())
    return json.dumps({"shape": shape, "axes": axes})
