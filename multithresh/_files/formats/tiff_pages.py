"""From one page's samples to grey frames."""

import contextlib
import math
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import tifffile
from tifffile import TiffFile, TiffPage

from ..._base.blocks import Box, whole_box
from ..._base.messages import Argument, compose
from .. import units
from ..grey import TURNED, to_grey, upright
from ..model import Raster, Reading, RefusedError
from . import tiff_metadata, tiff_slides
from .tiff_slides import Tiles, is_slide

RESOLUTION = 282

_PER_INCH = {2: 1.0, 3: 2.54}  # by ResolutionUnit: inches, centimetres
_ASSOCIATED_ALPHA = 1
_ALPHA = 2
_DECODED_TO_RGB = "JPEG", "OJPEG", "APERIO_JP2000_YCBC"
_LOSSY = "JPEG", "OJPEG", "JPEG_LOSSY", "ALT_JPEG"
# The most bytes that each compression can pack into one.
_BEST_RATIOS = {"NONE": 1, "PACKBITS": 64, "LZW": 4096, "DEFLATE": 1032, "ADOBE_DEFLATE": 1032}
_COLOURS = {"MINISBLACK": 1, "MINISWHITE": 1, "PALETTE": 1, "RGB": 3, "YCBCR": 3, "SEPARATED": 4}


class Style(NamedTuple):
    """How a page is to be taken."""

    shape: tuple[int, int]  # its depth, and how many of its samples are planes of their own
    axes: str
    is_data: bool  # its numbers are measurements, whatever colours it asks to be shown in


class Loaded(NamedTuple):
    """A page that has been decoded, or a slide that is decoded as it is used."""

    page: TiffPage
    array: np.ndarray | Tiles  # of (separate samples, depth, rows, columns, samples)
    full: TiffPage  # of full resolution: the same page, unless that is a lower level of a pyramid
    mask: np.ndarray | Tiles | None = None  # the array of the page of its mask, if it has one
    scanned: tiff_slides.Scanned | None = None  # if a scanner has left tiles out


def style_of(page: TiffPage, kind: str, outer: str, inner: str, reading: Reading) -> Style:
    """Decide whether a page's samples are colours, given its series' axes outside and in it."""
    _check_claim(page)
    depths = [page.imagedepth] if page.imagedepth > 1 else []
    if is_slide(page, reading):  # of which only tiles are held
        reading.check_size(page.tilewidth, page.tilelength)
    else:
        reading.check_size(page.imagewidth, page.imagelength, *depths)
    colours = _colours(page)
    samples = page.samplesperpixel
    if _map_alpha(page) is not None:
        samples -= 1
    named = inner.replace("Y", "").replace("X", "")[len(depths) :][:1]  # the axis of its samples
    is_lone = reading.volume and not outer and page.imagedepth == 1 and samples > 1
    is_planar = page.planarconfig == 2
    letter = None
    if samples > 1 and named in ("T", "Z", "C"):
        letter = named
    elif is_lone and is_planar and kind == "shaped":  # a short stack, which tifffile calls RGB
        letter = "Z"
    elif colours == 1 and not _has_alpha(page):
        letter = "C"
        if "C" in outer or (is_lone and is_planar and kind != "ome"):
            letter = "Q"
    elif kind == "imagej" and "C" not in outer:  # whose own RGB has 8 bits, and no channels
        is_composite = page.parent.imagej_metadata.get("channels") == samples
        letter = "C" if is_composite or page.bitspersample != 8 else None
    if is_lone and letter is None:
        reading.note(f"its {samples} samples were taken as colour, not as the slices of a volume")
    is_data = kind == "imagej" or (kind == "ome" and page.photometric == 3)
    is_grey = colours == 1 and page.bitspersample != 1  # a bilevel page has no table of colours
    is_data = (letter is not None and colours > 1) or (is_data and is_grey)
    if letter is None and units.is_map(page.tags) and samples > colours:
        reading.note(f"its first {colours} bands were taken as colour, and the others left out")
    return Style((page.imagedepth, samples if letter else 1), f"Z{letter or 'S'}", is_data)


def _check_claim(page: TiffPage) -> None:
    """Refuse a page that claims more than its file holds, before anything is allocated for it."""
    listed = len(page.dataoffsets)
    counts = page.databytecounts
    if not page.is_contiguous and listed < (needed := math.prod(page.chunked)):
        parts = "tiles" if page.is_tiled else "strips"
        raise RefusedError(
            f"the TIFF is damaged: its {page.imagewidth} x {page.imagelength} pixels need "
            f"{needed:,} {parts}, and it lists {listed:,}"
        )
    best_ratio = _BEST_RATIOS.get(getattr(page.compression, "name", ""))
    if best_ratio and all(counts):  # a part of no bytes was left out on purpose
        pixels = page.imagewidth * page.imagelength * page.imagedepth
        size = page.parent.filehandle.size
        held = max(size, sum(min(count, size) for count in counts))  # parts may share their bytes
        if pixels * int(np.min(page.bitspersample)) > 8 * best_ratio * held:
            raise RefusedError("the TIFF is truncated: its pixels end past the file")


def load(
    page: TiffPage, full: TiffPage, as_tiles: bool, mask: np.ndarray | Tiles | None = None
) -> Loaded:
    """Decode a page, or prepare to."""
    scanned = None
    if tiff_slides.has_unscanned_tiles(page):
        scanned = tiff_slides.Scanned(page)
    return Loaded(page.keyframe, decoded(page, as_tiles), full, mask, scanned)


def decoded(page: TiffPage, as_tiles: bool) -> np.ndarray | Tiles:
    """Return a page's (separate samples, depth, rows, columns, samples) array."""
    key = page.keyframe
    if key.compression != 1 and key.compression not in tifffile.TIFF.DECOMPRESSORS:
        name = getattr(key.compression, "name", key.compression)
        raise RefusedError(f"TIFF compression {name} is not supported")
    # Some decoders fill in what is missing.
    parts = zip(page.dataoffsets, page.databytecounts, strict=False)
    ends = (start + count for start, count in parts if count)
    if (as_tiles or key.compression != 1) and max(ends, default=0) > page.parent.filehandle.size:
        raise RefusedError("the TIFF is truncated: its pixels end past the file")
    if as_tiles:
        return Tiles(page)
    array = np.asarray(page.asarray(squeeze=False, maxworkers=1)).reshape(key.shaped)
    if tiff_slides.decodes_to_ycbcr(page):
        return tiff_slides.as_rgb(array)
    return array


def contiguous(key: TiffPage, number: int) -> np.ndarray:
    """Return the same of a plane that has no tags of its own, and follows the first page's."""
    file = key.parent.filehandle
    file.seek(key.dataoffsets[0] + number * key.nbytes)
    values = file.read_array(key.parent.byteorder + key.dtype.char, key.size)
    return np.reshape(values, key.shaped)


def frame(loaded: Loaded, number: int, style: Style, reading: Reading) -> Raster:
    """Return one of the frames in a page."""
    page = loaded.page
    full = loaded.full
    if loaded.array.dtype.kind not in "biuf":
        raise RefusedError(f"TIFF samples of type {loaded.array.dtype} are not supported")
    is_tiles = isinstance(loaded.array, Tiles)
    if is_tiles:
        grey, footprint = _streamed(loaded, number, style, reading)
    else:
        grey, footprint = _plane(loaded, whole_box(loaded.array.shape[2:4]), number, style, reading)

    per_inch = _PER_INCH.get(full.resolutionunit)
    orientation = full.tags.valueof("Orientation")
    has_resolution = RESOLUTION in full.tags and all(0 < r < math.inf for r in full.resolution)
    resolution = tuple(r / by for r, by in zip(full.resolution, reduction(full, page), strict=True))
    dpi = None
    if per_inch and has_resolution:
        dpi = [value * per_inch for value in resolution]
    found = upright(grey, orientation, dpi)
    position = filter(None, map(page.tags.get, units.POSITION))
    tags: dict[int, Any] = {tag.code: (tag.dtype, tag.count, tag.value) for tag in position}
    if units.is_map(full.tags) and not tags:
        reading.note(compose("its position on the map is kept only at ", Argument("level=0")))
    if has_resolution and (found.dpi or not per_inch):
        resolution = resolution[::-1] if orientation in TURNED else resolution
        tags[RESOLUTION] = resolution, int(full.resolutionunit)
    bits = page.bitspersample
    white = None
    if grey.dtype.kind == "u" and np.ndim(bits) == 0 and bits > 8:
        white = 2**bits - 1
    if footprint is not None:
        footprint = upright(footprint, orientation).pixels
    found = replace(found, tags=tags, white=white, no_data=_no_data(full, grey.dtype))
    found = replace(found, is_lossy=getattr(page.compression, "name", "") in _LOSSY)
    is_on_glass = loaded.scanned is not None and tiff_slides.is_bright_field(page)
    return replace(found, footprint=footprint, is_slide=is_tiles, is_on_glass=is_on_glass)


def reduction(full: TiffPage, page: TiffPage) -> tuple[float, float]:
    """Return how many times smaller a level of a pyramid is, across and down."""
    return full.imagewidth / page.imagewidth, full.imagelength / page.imagelength


def _plane(loaded: Any, box: Box, number: int, style: Style, reading: Reading) -> tuple[Any, Any]:
    """Return the grey values of the box that is loaded, and where it has data if its file says."""
    page = loaded.page
    array = loaded.array
    footprint = None if loaded.mask is None else loaded.mask[0, 0, :, :, 0] > 0
    depth, sample = divmod(number, style.shape[1])
    samples = np.moveaxis(array[:, depth], 0, -1).reshape(*array.shape[2:4], -1)
    alpha = _map_alpha(page)
    if alpha is not None:
        is_opaque = samples[..., alpha] > 0
        samples = np.delete(samples, alpha, axis=-1)
        footprint = is_opaque if footprint is None else footprint & is_opaque
    if loaded.scanned is not None:
        is_scanned = loaded.scanned.read(box)
        footprint = is_scanned if footprint is None else footprint & is_scanned
        if tiff_slides.is_bright_field(page) and samples.dtype.kind == "u" and not reading.is_mask:
            samples = np.where(is_scanned[..., None], samples, np.iinfo(samples.dtype).max)
    is_plane = style.axes[1] != "S"
    samples = samples[..., sample : sample + (1 if is_plane else _colours(page) + _has_alpha(page))]
    if style.is_data:
        grey = to_grey(samples, 1, reading)
    else:
        grey = _grey(page, samples, reading)
    return _calibrated(grey, page.parent, reading), footprint


def _streamed(slide: Any, number: int, style: Style, reading: Reading) -> tuple[Any, Any]:
    """Return the same of a slide, to be read by boxes."""

    def part(box: Box) -> tuple[Any, Any]:
        mask = slide.mask
        if mask is not None:
            mask = mask.read(box) if isinstance(mask, Tiles) else mask[:, :, *box]
        return _plane(
            slide._replace(array=slide.array.read(box), mask=mask), box, number, style, reading
        )

    corner, footprint = part((slice(0, 1), slice(0, 1)))
    grey = slide.array.stored(lambda box: part(box)[0], corner.dtype, reading)
    if footprint is None:
        return grey, None
    return grey, slide.array.stored(lambda box: part(box)[1], bool, reading)


def _calibrated(grey: np.ndarray, tiff: TiffFile, reading: Reading) -> np.ndarray:
    """Return the values that ImageJ shows, if they are whole numbers at an offset."""
    offset = tiff_metadata.value_offset(tiff)
    if offset is None:
        reading.note("ImageJ's calibration of its values is not applied: thresholds are as stored")
    if not offset or grey.dtype.kind != "u" or grey.itemsize > 2:
        return grey
    is_short = -(2**15) <= offset < 2**15 - np.iinfo(grey.dtype).max
    return (grey.astype(np.int32) + offset).astype(np.int16 if is_short else np.int32)


def _no_data(page: TiffPage, dtype: np.dtype) -> Any:
    """Return GDAL's no-data value as a pixel would hold it, if one can."""
    text = str(page.tags.valueof(units.NO_DATA, ""))
    with contextlib.suppress(TypeError, ValueError, OverflowError), np.errstate(over="ignore"):
        value = float(text.replace(",", "."))
        if dtype.kind == "f":  # the ends of float32 are often written with too few digits
            limit = float(np.finfo(dtype).max)
            is_end = math.isclose(abs(value), limit, rel_tol=1e-5)
            return dtype.type(math.copysign(limit, value) if is_end else value).item()
        whole = int(text) if text.strip().lstrip("-").isdecimal() else int(value)
        return dtype.type(whole).item() if value.is_integer() else None
    return None


def _colours(page: TiffPage) -> int:
    name = getattr(page.photometric, "name", str(page.photometric))
    if page.samplesperpixel < _COLOURS.get(name, math.inf):
        raise RefusedError(f"TIFF colour space {name} is not supported: save it as grey or RGB")
    return _COLOURS[name]


def _has_alpha(page: TiffPage) -> bool:
    """Test for a picture that is partly transparent."""
    is_alpha = page.extrasamples[:1] in ((_ASSOCIATED_ALPHA,), (_ALPHA,))
    return bool(page.samplesperpixel > _colours(page) and is_alpha and _map_alpha(page) is None)


def _map_alpha(page: TiffPage) -> int | None:
    """Return which of a map's bands is alpha, which there says where it has data."""
    if not units.is_map(page.tags):
        return None
    extras = enumerate(page.extrasamples, page.samplesperpixel - len(page.extrasamples))
    return next((k for k, kind in extras if k and kind in (_ASSOCIATED_ALPHA, _ALPHA)), None)


def _grey(page: TiffPage, samples: np.ndarray, reading: Reading) -> np.ndarray:
    kind = page.photometric.name
    colours = _colours(page)
    bits = np.max(page.bitspersample).item()
    white = None
    if samples.dtype.kind in "bu" and np.ndim(page.bitspersample) == 0:
        white = 2**bits - 1
    if kind == "PALETTE":
        if page.colormap is None:
            raise RefusedError("the TIFF's palette is missing")
        palette = _narrowed(page.colormap.T)
        white, index = np.iinfo(palette.dtype).max, samples.astype(np.min_scalar_type(white))
        alpha = (index[..., 1:] * (white / (2**bits - 1))).round().astype(palette.dtype)
        samples = np.concatenate([palette[index[..., 0]], alpha], axis=-1)
        colours = 3
    elif white is not None and white < 255:  # stretched, as in a PNG of the same depth
        greys = np.linspace(0, 255, white + 1).round().astype(np.uint8)
        samples = greys[samples.astype(np.uint8)]
        white = 255
    if kind == "MINISWHITE":
        samples = samples.copy()
        if white:
            samples[..., 0] = white - samples[..., 0]
        else:
            samples[..., 0] = _reversed(samples[..., 0])
    if kind == "YCBCR" and page.compression.name not in _DECODED_TO_RGB:
        samples = samples[..., :1]
        colours = 1
    return to_grey(samples, colours, reading, white, page.extrasamples[:1] == (_ASSOCIATED_ALPHA,))


def _reversed(values: np.ndarray) -> np.ndarray:
    return -values if values.dtype.kind == "f" else ~values


def _narrowed(palette: np.ndarray) -> np.ndarray:
    """Return a palette in 8 bits if that is what it holds, however it was widened."""
    for factor in (257, 256, 1):
        if not (palette % factor).any() and palette.max() // factor < 256:
            return (palette // factor).astype(np.uint8)
    return palette
