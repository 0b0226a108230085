"""From the samples of one TIFF page to grey frames.

`style_of` decides whether a page's samples are colours or planes of their own, `load` decodes the
page, and `frame` takes one upright grey frame out of it, with all that the tags say of that frame.
"""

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

RESOLUTION = 282  # the tag of the pixels in a unit of length, across

_PER_INCH = {2: 1.0, 3: 2.54}  # by ResolutionUnit: inches, centimetres
_ASSOCIATED_ALPHA = 1  # an extra sample by which the colours have been multiplied already
_ALPHA = 2
_DECODED_TO_RGB = "JPEG", "OJPEG", "APERIO_JP2000_YCBC"
_LOSSY = "JPEG", "OJPEG", "JPEG_LOSSY", "ALT_JPEG"
# The most bytes that each compression can pack into one.
_BEST_RATIOS = {"NONE": 1, "PACKBITS": 64, "LZW": 4096, "DEFLATE": 1032, "ADOBE_DEFLATE": 1032}
_COLOURS = {"MINISBLACK": 1, "MINISWHITE": 1, "PALETTE": 1, "RGB": 3, "YCBCR": 3, "SEPARATED": 4}


class Style(NamedTuple):
    """How the planes lie within a page."""

    depth: int
    planes: int  # for each depth: 1, unless each sample is a plane of its own
    sample_axis: str  # the letter of the axis that those samples lie along, or S for colour
    is_data: bool  # its numbers are measurements, whatever colours it asks to be shown in


class Loaded(NamedTuple):
    """A page that has been decoded, or a slide that is decoded as it is used."""

    page: TiffPage
    array: np.ndarray | Tiles  # of (separate samples, depth, rows, columns, samples)
    full: TiffPage  # of full resolution: the same page, unless that is a lower level of a pyramid
    mask: np.ndarray | Tiles | None = None  # the array of the page of its mask, if it has one
    scanned: tiff_slides.Scanned | None = None  # if a scanner has left tiles out


def style_of(page: TiffPage, kind: str, outer: str, inner: str, reading: Reading) -> Style:
    """Decide whether a page's samples are colours, or planes of their own.

    `kind` is tifffile's name for the file's description. `outer` are the letters of the axes
    that run over pages, and `inner` those of the axes inside a page.
    """
    _check_claim(page)
    _check_size(page, reading)
    colours = _colours(page)
    samples = page.samplesperpixel
    if _map_alpha(page) is not None:
        samples -= 1

    # A volume was asked for, and the samples of this one page are all that could be its slices.
    may_be_slices = reading.volume and not outer and page.imagedepth == 1 and samples > 1
    axis = _sample_axis(page, samples, kind, outer, inner, may_be_slices)
    if axis != "S":
        is_data = colours > 1 or _is_measurement(page, kind)
        return Style(page.imagedepth, samples, axis, is_data)

    if may_be_slices:
        reading.note(f"its {samples} samples were taken as colour, not as the slices of a volume")
    if units.is_map(page.tags) and samples > colours:
        reading.note(f"its first {colours} bands were taken as colour, and the others left out")
    return Style(page.imagedepth, 1, axis, _is_measurement(page, kind))


def _sample_axis(
    page: TiffPage, samples: int, kind: str, outer: str, inner: str, may_be_slices: bool
) -> str:
    """Return the letter of the axis that a page's samples lie along, or S if they are colours."""
    others = inner.replace("Y", "").replace("X", "")
    if page.imagedepth > 1:
        others = others[1:]
    if samples > 1 and others.startswith(("T", "Z", "C")):  # the description names the axis
        return others[0]

    is_stack = may_be_slices and page.planarconfig == tifffile.PLANARCONFIG.SEPARATE
    if is_stack and kind == "shaped":  # a short stack, which tifffile calls RGB
        return "Z"
    if _colours(page) == 1 and not _has_alpha(page):
        if "C" in outer or (is_stack and kind != "ome"):
            return "Q"
        return "C"
    if kind == "imagej" and "C" not in outer:  # ImageJ's own RGB has 8 bits, and no channels
        is_composite = page.parent.imagej_metadata.get("channels") == samples
        if is_composite or page.bitspersample != 8:
            return "C"
    return "S"


def _is_measurement(page: TiffPage, kind: str) -> bool:
    """Test for a microscope's grey page, whose table of colours only says how to show it."""
    is_grey = _colours(page) == 1 and page.bitspersample != 1  # a bilevel page has no such table
    has_palette = page.photometric == tifffile.PHOTOMETRIC.PALETTE
    return bool(is_grey and (kind == "imagej" or (kind == "ome" and has_palette)))


def _check_size(page: TiffPage, reading: Reading) -> None:
    """Refuse a page of which more would be held at once than the limit allows."""
    if is_slide(page, reading):
        reading.check_size(page.tilewidth, page.tilelength)
    elif page.imagedepth > 1:
        reading.check_size(page.imagewidth, page.imagelength, page.imagedepth)
    else:
        reading.check_size(page.imagewidth, page.imagelength)


def _check_claim(page: TiffPage) -> None:
    """Refuse a page that claims more than its file holds, before anything is allocated for it."""
    listed = len(page.dataoffsets)
    counts = page.databytecounts
    needed = 0 if page.is_contiguous else math.prod(page.chunked)
    if listed < needed:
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
    return Loaded(page.keyframe, decode(page, as_tiles), full, mask, scanned)


def decode(page: TiffPage, as_tiles: bool) -> np.ndarray | Tiles:
    """Return a page's (separate samples, depth, rows, columns, samples) array."""
    key = page.keyframe
    is_compressed = key.compression != tifffile.COMPRESSION.NONE
    if is_compressed and key.compression not in tifffile.TIFF.DECOMPRESSORS:
        name = getattr(key.compression, "name", key.compression)
        raise RefusedError(f"TIFF compression {name} is not supported")

    # Some decoders fill in what is missing.
    parts = zip(page.dataoffsets, page.databytecounts, strict=False)
    ends = (start + count for start, count in parts if count)
    if (as_tiles or is_compressed) and max(ends, default=0) > page.parent.filehandle.size:
        raise RefusedError("the TIFF is truncated: its pixels end past the file")

    if as_tiles:
        return Tiles(page)
    array = np.asarray(page.asarray(squeeze=False, maxworkers=1)).reshape(key.shaped)
    if tiff_slides.decodes_to_ycbcr(page):
        return tiff_slides.as_rgb(array)
    return array


def read_contiguous(key: TiffPage, number: int) -> np.ndarray:
    """Return the array of a plane that has no tags of its own, and follows the first page."""
    file = key.parent.filehandle
    file.seek(key.dataoffsets[0] + number * key.nbytes)
    values = file.read_array(key.parent.byteorder + key.dtype.char, key.size)
    return np.reshape(values, key.shaped)


def frame(loaded: Loaded, number: int, style: Style, reading: Reading) -> Raster:
    """Return one of the frames in a page, upright and with all that the tags say of it."""
    if loaded.array.dtype.kind not in "biuf":
        raise RefusedError(f"TIFF samples of type {loaded.array.dtype} are not supported")
    page = loaded.page
    is_tiles = isinstance(loaded.array, Tiles)
    if is_tiles:
        grey, footprint = _stream_plane(loaded, number, style, reading)
    else:
        box = whole_box(loaded.array.shape[2:4])
        grey, footprint = _read_plane(loaded, box, number, style, reading)

    rows = tiff_metadata.rows_above_data_bar(page)
    if rows and not (is_tiles or reading.is_mask or footprint is not None):
        reading.note(f"its data bar, below row {rows}, is left out")
        footprint = np.zeros(grey.shape, bool)
        footprint[:rows] = True

    orientation = loaded.full.tags.valueof("Orientation")
    resolution = _resolution(loaded)
    per_inch = _PER_INCH.get(loaded.full.resolutionunit)
    dpi = None
    if resolution and per_inch:
        dpi = [dots * per_inch for dots in resolution]
    found = upright(grey, orientation, dpi)
    if footprint is not None:
        footprint = upright(footprint, orientation).pixels

    # These tags are kept for the result. A resolution in no unit still gives the pixels' shape.
    tags = _position_tags(loaded, reading)
    if resolution and (found.dpi or not per_inch):
        if orientation in TURNED:
            resolution = resolution[::-1]
        tags[RESOLUTION] = resolution, int(loaded.full.resolutionunit)

    return replace(
        found,
        tags=tags,
        white=_white(page, grey.dtype),
        no_data=_no_data(loaded.full, grey.dtype),
        footprint=footprint,
        is_slide=is_tiles,
        has_lens=_has_lens(loaded.full),
        is_lossy=getattr(page.compression, "name", "") in _LOSSY,
        is_on_glass=loaded.scanned is not None and tiff_slides.is_bright_field(page),
    )


def _has_lens(page: TiffPage) -> bool:
    """Test whether a page's EXIF states a lens. Damaged EXIF states nothing."""
    with contextlib.suppress(Exception):
        return units.states_a_lens(page.tags.valueof("ExifTag") or {})
    return False


def _resolution(loaded: Loaded) -> tuple[float, float] | None:
    """Return the pixels in the file's unit of length, across and down, at the page's own level."""
    full = loaded.full
    if RESOLUTION not in full.tags or not all(0 < dots < math.inf for dots in full.resolution):
        return None
    across, down = full.resolution
    narrower, lower = reduction(full, loaded.page)
    return across / narrower, down / lower


def _position_tags(loaded: Loaded, reading: Reading) -> dict[int, Any]:
    """Return the tags that place a page on a map, as tifffile writes them, by their codes."""
    present = filter(None, map(loaded.page.tags.get, units.POSITION))
    tags = {tag.code: (tag.dtype, tag.count, tag.value) for tag in present}
    if units.is_map(loaded.full.tags) and not tags:
        reading.note(compose("its position on the map is kept only at ", Argument("level=0")))
    return tags


def _white(page: TiffPage, dtype: np.dtype) -> int | None:
    """Return the largest value of a page with more than 8 bits, which may be fewer than 16."""
    bits = page.bitspersample
    if dtype.kind == "u" and np.ndim(bits) == 0 and bits > 8:
        return int(2**bits - 1)
    return None


def reduction(full: TiffPage, page: TiffPage) -> tuple[float, float]:
    """Return how many times smaller a level of a pyramid is, across and down."""
    return full.imagewidth / page.imagewidth, full.imagelength / page.imagelength


def _read_plane(
    loaded: Any, box: Box, number: int, style: Style, reading: Reading
) -> tuple[Any, Any]:
    """Return a loaded box's grey values, and where it has data if the file says so."""
    page = loaded.page
    array = loaded.array
    footprint = None if loaded.mask is None else loaded.mask[0, 0, :, :, 0] > 0
    depth, sample = divmod(number, style.planes)
    samples = np.moveaxis(array[:, depth], 0, -1).reshape(*array.shape[2:4], -1)

    # A map's alpha and a scanner's missing tiles also say where there is no data.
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

    if style.sample_axis == "S":
        count = _colours(page) + _has_alpha(page)
    else:
        count = 1
    samples = samples[..., sample : sample + count]
    has_numbers = reading.is_labels and _colours(page) == 1 and page.bitspersample != 1
    if style.is_data or has_numbers:
        grey = to_grey(samples, 1, reading)
    else:
        grey = _picture_to_grey(page, samples, reading)
    return _calibrate(grey, page.parent, reading), footprint


def _stream_plane(slide: Any, number: int, style: Style, reading: Reading) -> tuple[Any, Any]:
    """Return a slide's grey values and its footprint, as arrays that are read by boxes."""

    def part(box: Box) -> tuple[Any, Any]:
        mask = slide.mask
        if mask is not None:
            mask = mask.read(box) if isinstance(mask, Tiles) else mask[:, :, *box]
        loaded = slide._replace(array=slide.array.read(box), mask=mask)
        return _read_plane(loaded, box, number, style, reading)

    # One pixel shows the dtype, and whether there is a footprint.
    corner, footprint = part((slice(0, 1), slice(0, 1)))
    grey = slide.array.stored(lambda box: part(box)[0], corner.dtype, reading)
    if footprint is None:
        return grey, None
    return grey, slide.array.stored(lambda box: part(box)[1], bool, reading)


def _calibrate(grey: np.ndarray, tiff: TiffFile, reading: Reading) -> np.ndarray:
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
    """Return how many of a pixel's samples make its colour, or refuse an unknown colour space."""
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


def _picture_to_grey(page: TiffPage, samples: np.ndarray, reading: Reading) -> np.ndarray:
    """Turn a picture's samples into grey, by the page's colour space."""
    kind = page.photometric.name
    colours = _colours(page)
    bits = np.max(page.bitspersample).item()
    white = None
    if samples.dtype.kind in "bu" and np.ndim(page.bitspersample) == 0:
        white = 2**bits - 1

    if kind == "PALETTE":
        if page.colormap is None:
            raise RefusedError("the TIFF's palette is missing")
        palette = _narrow_palette(page.colormap.T)
        index = samples.astype(np.min_scalar_type(2**bits - 1))
        white = np.iinfo(palette.dtype).max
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
            samples[..., 0] = _invert(samples[..., 0])
    if kind == "YCBCR" and page.compression.name not in _DECODED_TO_RGB:  # its luma is the grey
        samples = samples[..., :1]
        colours = 1
    is_premultiplied = page.extrasamples[:1] == (_ASSOCIATED_ALPHA,)
    return to_grey(samples, colours, reading, white, is_premultiplied)


def _invert(values: np.ndarray) -> np.ndarray:
    """Reverse the order of values whose type has no white."""
    return -values if values.dtype.kind == "f" else ~values


def _narrow_palette(palette: np.ndarray) -> np.ndarray:
    """Return a palette in 8 bits if that is what it holds, however it was widened."""
    for factor in (257, 256, 1):
        if not (palette % factor).any() and palette.max() // factor < 256:
            return (palette // factor).astype(np.uint8)
    return palette
