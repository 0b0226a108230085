"""Reading and writing PNG, JPEG and the other everyday formats, at their full depth."""

import contextlib
import io
import re
import struct
import zlib
from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path
from typing import Any, BinaryIO

import numpy as np
from PIL import Image, UnidentifiedImageError

from ..._base.atomic import whole_file
from ..grey import to_grey, upright
from ..model import Output, Raster, Reading, RefusedError, Series, UnreadableError, decoding
from ..units import METRES_PER_INCH, states_a_lens

_COMMON = "PNG", "JPEG", "BMP", "PPM", "GIF"
_RARE = "WEBP", "JPEG2000", "AVIF"  # which take Pillow some time to load

# EXIF's and TIFF's tags.
_ORIENTATION = 0x0112
_X_RESOLUTION = 0x011A
_Y_RESOLUTION = 0x011B
_RESOLUTION_UNIT = 0x0128
_SOFTWARE = 0x0131
_EXIF_DIRECTORY = 0x8769
_STRIP_OFFSETS = 273
_STRIP_BYTES = 279

_INCH = 2  # the code of EXIF's usual unit of resolution
_UNITS_IN_AN_INCH = {_INCH: 1, 3: 2.54}

_PNG_HEADER = 33  # bytes, of the signature and the first chunk
_NAMES = {"MPO": "JPEG", "PPM": "PNM file", "JPEG2000": "JPEG 2000"}  # in messages
_PNM_MAGIC_LINE = 3  # bytes
_WEBP_HEAD = 2**16  # bytes, which leave room for a colour profile before the pixels
_MOST_DPI = {"PNG": 5e7, "BMP": 5e7, "JPEG": 65535}  # that their fields hold
# By Pillow's decoder. A pixel takes at least a bit, and deflate packs 1,032 bytes into one at best.
_MOST_PIXELS_IN_A_BYTE = {"raw": 8, "ppm": 1, "ppm_plain": 1, "zip": 8 * 1032}

Image.MAX_IMAGE_PIXELS = None  # it is below real scans; `Reading` has the limit


@contextlib.contextmanager
def opened(path: Path, reading: Reading) -> Iterator[list[Series]]:
    """Open a still or animated image."""
    with decoding("image"):
        image = _open_image(path)
    name = _NAMES.get(image.format, image.format)
    with image:
        reading.check_size(*image.size)
        with decoding(name):
            first, count = _frames_in(image)

        is_lossy = _is_lossy(name, path)

        def plane(number: int) -> Raster:
            with decoding(name):
                image.seek(first + number)
                reading.check_size(*image.size)
                _check_claim(image, path.stat().st_size)
                if name == "JPEG":
                    check_jpeg(path.read_bytes(), image.mode == "CMYK", reading)
                if reading.is_labels and image.mode == "P":
                    samples, white = np.asarray(image), None
                else:
                    samples, white = _samples(image, path, first + count > 1)
                has_lens = _has_lens(image.getexif())
                orientation = image.getexif().get(_ORIENTATION)
                dpi = _dpi(image)
            samples = np.atleast_3d(samples)
            colours = 3 if samples.shape[2] >= 3 else 1
            grey = to_grey(samples, 4 if image.mode == "CMYK" else colours, reading, white)
            frame = upright(grey, orientation, dpi)
            return replace(frame, white=white, is_lossy=is_lossy, has_lens=has_lens)

        yield [Series(plane, (count,), "I") if count > 1 else Series(plane)]


def software(path: Path) -> str:
    """Return the name of the program that wrote an image."""
    with _open_image(path) as image:
        if image.format == "PNG":
            return str(image.info.get("Software", ""))
        if image.format != "PPM":
            return str(image.getexif().get(_SOFTWARE, ""))
    with path.open("rb") as file:
        file.seek(_PNM_MAGIC_LINE)
        return file.readline(2**16).removeprefix(b"# ").decode().strip()


def _is_lossy(name: str, path: Path) -> bool:
    """Test whether a file of the named format has lossy compression."""
    if name != "WEBP":
        return name in ("JPEG", "AVIF")
    with path.open("rb") as file:
        return b"VP8L" not in file.read(_WEBP_HEAD)  # the chunk of its lossless code


def _check_claim(image: Any, size: int) -> None:
    """Refuse a header that claims more pixels than its file could hold, before any is allocated."""
    tile = next(iter(getattr(image, "tile", ())), None)
    most = _MOST_PIXELS_IN_A_BYTE.get(tile.codec_name) if tile else None
    if most and image.width * image.height > most * size:
        raise UnreadableError(
            f"the file is truncated or damaged: its {size:,} bytes cannot hold the "
            f"{image.width} x {image.height} pixels that it claims"
        )


def _open_image(path: Path) -> Any:
    """Open a file as one of the formats that we let Pillow read."""
    Image.preinit()
    for formats in (_COMMON, _RARE):
        if formats is _RARE:
            Image.init()
        with contextlib.suppress(UnidentifiedImageError):
            return Image.open(path, formats=[name for name in formats if name in Image.OPEN])
    raise UnreadableError(
        "not a readable PNG, JPEG, TIFF, BMP, WebP, GIF, JPEG 2000, AVIF, PGM or .npy image"
    )


def _frames_in(image: Any) -> tuple[int, int]:
    """Return the first frame and their number. A camera's previews and a PNG's cover are none."""
    count = 1 if image.format == "MPO" else getattr(image, "n_frames", 1)
    first = 1 if count > 1 and image.info.get("default_image") else 0
    return first, count - first


def _has_lens(exif: Image.Exif) -> bool:
    """Test whether a picture's EXIF states a lens. Damaged EXIF states nothing."""
    with contextlib.suppress(Exception):
        return states_a_lens(exif.get_ifd(_EXIF_DIRECTORY))
    return False


def _dpi(image: Any) -> Any:
    """Return the resolution, but not the one that Pillow makes up for a JPEG."""
    is_jpeg = image.format in ("JPEG", "MPO")
    if not is_jpeg or image.info.get("jfif_unit") in (1, 2):  # inches or centimetres
        return image.info.get("dpi")

    exif = image.getexif()
    across = exif.get(_X_RESOLUTION)
    down = exif.get(_Y_RESOLUTION, across)
    units = _UNITS_IN_AN_INCH.get(exif.get(_RESOLUTION_UNIT, _INCH))
    with contextlib.suppress(TypeError, ValueError, ZeroDivisionError):
        return float(across) * units, float(down) * units  # type: ignore[operator]
    return None


def _samples(image: Any, path: Path, is_animation: bool) -> tuple[np.ndarray, int | None]:
    """Decode the current frame, and find its white: by Pillow, except where it would lose depth."""
    tile = next(iter(getattr(image, "tile", ())), None)
    if image.format == "PPM" and tile and tile.codec_name[:3] == "ppm" and image.mode != "1":
        white = tile.args[-1]
        if white > 255:
            return _read_deep_pnm(image, path, tile), white
    elif not is_animation and tile and _may_lose_depth(image, tile):
        import imagecodecs

        codec = {"PNG": "png", "JPEG2000": "jpeg2k", "AVIF": "avif"}[image.format]
        samples = getattr(imagecodecs, f"{codec}_decode")(path.read_bytes())
        if image.format == "PNG":
            return samples, None
        if samples.itemsize > 1:
            has_alpha = samples.ndim == 3 and samples.shape[2] in (2, 4) and image.mode != "CMYK"
            if not has_alpha:
                return samples, None
            bits = max(int(samples[..., -1].max()).bit_length(), 1)  # only opaque alpha shows them
            return samples, 2**bits - 1
    if image.mode == "I":  # a 16-bit PGM
        return np.asarray(image).astype(np.uint16), None
    if image.mode in ("1", "P", "PA") or "transparency" in image.info:
        image = image.convert("L" if image.mode == "1" else "RGBA")
    return np.asarray(image), None


def _may_lose_depth(image: Any, tile: Any) -> bool:
    """Test for a picture that Pillow may cut to 8 bits, so that imagecodecs must decode it."""
    if image.format == "PNG":
        return ";16" in tile.args or "transparency" in image.info
    is_rich = image.mode not in ("L", "P", "PA")
    return image.format == "AVIF" or (image.format == "JPEG2000" and is_rich)


def _read_deep_pnm(image: Any, path: Path, tile: Any) -> np.ndarray:
    """Read the samples of a binary or plain PNM file with more than 8 bits."""
    shape = image.height, image.width, len(image.getbands())
    count = int(np.prod(shape))
    if tile.codec_name == "ppm":
        return np.fromfile(path, ">u2", count, offset=tile.offset).reshape(shape)
    words = re.sub(rb"#[^\r\n]*", b"", path.read_bytes()[tile.offset :]).split()
    return np.array([*map(int, words[:count])], np.uint16).reshape(shape)


def write(output: Output) -> None:
    """Write one image in one of Pillow's formats. BMP has no place for the software's name."""
    planes = output.planes()
    _, _, frame = next(planes)
    if next(planes, None) is not None:
        raise output.cannot_hold("several frames or a volume")
    Image.preinit()
    name = Image.EXTENSION.get(output.suffix) or Image.registered_extensions()[output.suffix]
    with whole_file(output.path) as file:
        _write_picture(file, frame, name, output.writing.software)


def _write_picture(file: BinaryIO, frame: Raster, name: str, software: str) -> None:
    """Write a frame, with its resolution and our mark, in the format that Pillow calls `name`."""
    dpi = None
    if frame.dpi and max(frame.dpi) <= _MOST_DPI.get(name, 0):
        dpi = frame.dpi
    if name == "PNG":
        file.write(_encode_png(frame.pixels, dpi, software))
    elif name == "PPM":
        encoded = _encode(frame.pixels, name)
        comment = f"# {software}\n".encode()
        file.write(encoded[:_PNM_MAGIC_LINE] + comment + encoded[_PNM_MAGIC_LINE:])
    else:
        options: dict[str, Any] = {"lossless": True, "quality": 95}
        if dpi or name == "BMP":  # which would get 96
            options["dpi"] = dpi or (0, 0)
        exif = Image.Exif()
        exif[_SOFTWARE] = software
        Image.fromarray(frame.pixels).save(file, name, exif=exif, **options)


def write_colour(path: Path, picture: np.ndarray, software: str) -> None:
    """Write a picture that has been drawn, with our mark, as a PNG or a JPEG."""
    path.parent.mkdir(parents=True, exist_ok=True)
    name = "PNG" if path.suffix.lower() == ".png" else "JPEG"
    with whole_file(path) as file:
        _write_picture(file, Raster(picture), name, software)


def group_4(is_black: np.ndarray) -> bytes:
    """Return the bare Group 4 code of a mask, which is taken out of a TIFF of one strip."""
    data = _encode(is_black, "TIFF", compression="group4", strip_size=is_black.size)
    with Image.open(io.BytesIO(data)) as image:
        tags = image.getexif()
        (start,) = np.ravel(tags[_STRIP_OFFSETS])
        (length,) = np.ravel(tags[_STRIP_BYTES])
    return data[start : start + length]


def _encode(pixels: np.ndarray, name: str, **options: Any) -> bytes:
    """Return the bytes of an image in the format that Pillow calls `name`."""
    buffer = io.BytesIO()
    Image.fromarray(pixels).save(buffer, name, **options)
    return buffer.getvalue()


def _encode_png(pixels: np.ndarray, dpi: tuple[float, float] | None, software: str) -> bytes:
    """Encode without the GIL, and without the search for filters that a mask has no use for."""
    if pixels.dtype == bool:
        data = _encode(pixels, "PNG", compress_level=3)
    else:
        import imagecodecs

        native = np.ascontiguousarray(pixels, pixels.dtype.newbyteorder("="))
        data = imagecodecs.png_encode(native, level=3, filter=imagecodecs.PNG.FILTER.NONE)

    chunks = [_png_chunk(b"tEXt", b"Software\0" + software.encode("latin-1"))]
    if dpi:
        across, down = (round(dots / METRES_PER_INCH) for dots in dpi)
        chunks.append(_png_chunk(b"pHYs", struct.pack(">IIB", across, down, 1)))
    return b"".join([data[:_PNG_HEADER], *chunks, data[_PNG_HEADER:]])


def _png_chunk(kind: bytes, body: bytes) -> bytes:
    """Frame the body of a PNG chunk with its length, its kind and its checksum."""
    checksum = zlib.crc32(kind + body)
    return struct.pack(">I", len(body)) + kind + body + struct.pack(">I", checksum)


# --- JPEGs that have lost data, for which Pillow hides libjpeg's warnings and fills in grey ---


# libjpeg's words for data that it had to make up, and for data that it had no use for.
_LOSS = re.compile("premature end|bad (huffman|arithmetic) code|instead of RST", re.IGNORECASE)
_SURPLUS = re.compile(r"(\d+) extraneous bytes before marker 0xd[0-79]")
_PADDING = 32  # bytes, which some cameras leave after sound data

# In coded data, FF is followed by 00 or by a restart marker, and FF FF is padding.
_MARKER = re.compile(rb"\xff([^\x00\x01\xd0-\xd8\xff])")
_END = 0xD9
_SCAN = 0xDA
# The markers that begin a frame, by how it is coded.
_SEQUENTIAL = (0xC0, 0xC1, 0xC9)
_PROGRESSIVE = (0xC2, 0xCA)
_HUFFMAN = 0xC0, 0xC1, 0xC2
_COEFFICIENTS = 64  # of a block, and so its pixels
_LOST = "the JPEG is truncated or damaged: it has lost data"


def check_jpeg(data: bytes, is_cmyk: bool, reading: Reading) -> None:
    """Refuse a JPEG that has lost data, and note one that may have."""
    import simplejpeg

    _check_scans(data, reading)
    colours = "CMYK" if is_cmyk else "GRAY"
    try:  # at the smallest size, which still reads all the data
        simplejpeg.decode_jpeg(data, colours, min_height=1, min_width=1, strict=True)
    except ValueError as error:
        if _LOSS.search(str(error)):
            raise RefusedError(_LOST) from error
        surplus = _SURPLUS.search(str(error))
        if surplus and int(surplus[1]) > _PADDING:
            reading.note(f"the JPEG may be damaged: {surplus[1]} bytes of its data were left over")


def _check_scans(data: bytes, reading: Reading) -> None:
    """See that the scans add up to the whole picture. libjpeg makes do with those it finds."""
    unsent_bits: dict[tuple[int, int], int | None] = {}  # by component and coefficient
    is_progressive = False
    for marker, body in _segments(data):
        if marker in (*_SEQUENTIAL, *_PROGRESSIVE):
            height, width = struct.unpack_from(">HH", body, 1)
            if marker in _HUFFMAN and height * width > _COEFFICIENTS * 8 * len(data):
                raise RefusedError(_LOST)  # since each block takes at least a bit
            is_progressive = marker in _PROGRESSIVE
            unsent_bits = {(c, k): None for c in body[6::3] for k in range(_COEFFICIENTS)}
        elif marker == _SCAN:
            components = body[1:-3:2]
            first, last, bits = body[-3:]
            if not is_progressive:
                first = 0
                last = _COEFFICIENTS - 1
                bits = 0
            sent = {(c, k) for c in components for k in range(first, last + 1)}
            if unsent_bits and not sent <= unsent_bits.keys():
                return  # its components are misnumbered, which libjpeg puts up with
            unsent_bits |= dict.fromkeys(sent, bits & 0x0F if is_progressive else 0)
    if None in unsent_bits.values():
        raise RefusedError("the JPEG is truncated: it ends before all its scans have come")
    if any(unsent_bits.values()):
        reading.note("the progressive JPEG lacks its last scans, and so its finest shades")


def _segments(data: bytes) -> Iterator[tuple[int, bytes]]:
    """Yield the markers of the first picture, each with what it holds."""
    position = 0
    while found := _MARKER.search(data, position):
        marker = found[1][0]
        if marker == _END:
            return
        start = found.end()
        position = start + int.from_bytes(data[start : start + 2])
        if position > len(data):
            raise RefusedError(_LOST)
        yield marker, data[start + 2 : position]
