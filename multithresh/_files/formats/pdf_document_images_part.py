"""The samples of an image."""

import io
from typing import Any

import numpy as np
import pikepdf
from pikepdf import Stream
from PIL import Image

from ..model import Reading, UnreadableError
from . import pdf_document_fax_part, pillow_jpeg_part

_COLOURS = {"/DeviceGray": 1, "/CalGray": 1, "/DeviceRGB": 3, "/CalRGB": 3}
_FAX_FILTERS = "/CCITTFaxDecode", "/JBIG2Decode"
_LOST = "the PDF is damaged: an image has lost data"


def has_profile(image: Stream) -> bool:
    """Test for colours that a viewer corrects, and that we take as they are stored."""
    name, *_ = _listed(image.get("/ColorSpace")) or [""]
    return str(name) in ("/ICCBased", "/CalGray", "/CalRGB")


def is_see_through(image: Stream) -> bool:
    """Test for an image with a mask, as the layers of a compressed scan have."""
    return "/Mask" in image or "/SMask" in image or bool(image.get("/SMaskInData"))


def samples_of(image: Stream, reading: Reading) -> np.ndarray | None:
    """Return (rows, columns, samples) of plain grey or RGB, or None if pdfium has to decode it.

    Damage is refused in either case, since pdfium would fill in what is missing.
    """
    width, height = int(image.Width), int(image.Height)
    reading.check_size(width, height)
    last, data = _last_layer(image)
    colours, bits = _colours(image), int(image.get("/BitsPerComponent", 1))
    is_plain = colours and list(image.get("/Decode", [0, 1] * colours)) == [0, 1] * colours
    if last == "/DCTDecode":
        with Image.open(io.BytesIO(data), formats=["JPEG"]) as jpeg:
            reading.check_size(*jpeg.size)
            pillow_jpeg_part.check(data, jpeg.mode == "CMYK", reading)
            samples = np.asarray(jpeg)
    elif last == "/JPXDecode":
        import imagecodecs

        samples = imagecodecs.jpeg2k_decode(data)
    elif last in _FAX_FILTERS:
        details = (_listed(image.get("/DecodeParms")) or [None])[-1]
        is_jbig2 = last == "/JBIG2Decode"
        if (
            pdf_document_fax_part.is_cut_jbig2(data)
            if is_jbig2
            else pdf_document_fax_part.is_cut(data, details, width, height)
        ):
            raise UnreadableError(_LOST)
        return None
    else:
        row_bytes = -(-width * (colours or 1) * bits // 8)
        if len(data) < row_bytes * height:
            raise UnreadableError(_LOST)
        if not is_plain or bits < 8:
            return None
        values = np.frombuffer(data, f">u{bits // 8}", width * height * colours)
        samples = values.astype(f"u{bits // 8}").reshape(height, width, colours)
    samples = np.atleast_3d(samples)
    return samples if is_plain and samples.shape == (height, width, colours) else None


def _last_layer(image: Stream) -> tuple[str, bytes]:
    """Undo the filters that any data may have. Return the image codec that is left, if any is."""
    filters = [str(name) for name in _listed(image.get("/Filter"))]
    last = filters[-1] if filters else ""
    if last not in ("/DCTDecode", "/JPXDecode", *_FAX_FILTERS):
        return "", image.read_bytes(pikepdf.StreamDecodeLevel.specialized)
    if len(filters) == 1:
        return last, image.read_raw_bytes()
    with pikepdf.new() as scratch:
        outer = scratch.make_stream(image.read_raw_bytes())
        outer.Filter = [pikepdf.Name(name) for name in filters[:-1]]
        return last, outer.read_bytes(pikepdf.StreamDecodeLevel.specialized)


def _colours(image: Stream) -> int:
    """Return 1 for grey, 3 for RGB, and 0 for any other colour space."""
    name, *details = _listed(image.get("/ColorSpace")) or [""]
    if name == "/ICCBased":  # whose profile is ignored, as in any other file
        return int(details[0].N) if details[0].N in (1, 3) else 0
    return _COLOURS.get(str(name), 0)


def _listed(value: object) -> list[Any]:
    if isinstance(value, pikepdf.Array):
        return list(value)
    return [] if value is None else [value]
