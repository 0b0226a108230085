"""An open PDF as both pikepdf and pdfium see it, and the samples of its images."""

import contextlib
import hashlib
import io
import os
import threading
from collections.abc import Iterator
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pikepdf
import pypdfium2
from pikepdf import Dictionary, Name, Pdf, Stream
from PIL import Image
from pypdfium2 import PdfPage

from ..._base.blocks import Box, ceil_div
from ..model import Reading, RefusedError, UnreadableError, decoding
from . import pillow

POINTS_PER_INCH = 72

_TAIL = 2**16  # bytes, in which a whole file says that it has ended
# pdfium holds the images of every page that it has seen until it is closed, and opening it again
# takes as long as the document is. So it is closed by their bytes, and not every few pages.
_BYTES_KEPT = 2**25
_BYTES_OF_A_PAGE = 2**16

pdfium_lock = threading.RLock()  # it must not run on two threads, even for two files


class ScanImage(NamedTuple):
    """One image of a scan, which most scans have just one of."""

    names: tuple[str, ...]  # that lead to it from the page, through any forms
    image: Stream
    box: Box  # where it lies in the upright scan
    unchanged: bytes  # the digest of a result that would show what it shows, if any would


class Scan(NamedTuple):
    """What is needed to put a result in the place of a page's scan."""

    parts: list[ScanImage]
    orientation: int  # which made it upright


def digest(pixels: np.ndarray) -> bytes:
    """Return a checksum of an image's pixels, in which True counts as white."""
    if pixels.dtype == bool:
        pixels = pixels.view(np.uint8) * np.uint8(255)
    found = hashlib.sha1(f"{pixels.shape}{pixels.dtype}".encode(), usedforsecurity=False)
    found.update(np.ascontiguousarray(pixels).data)
    return found.digest()


class Document:
    """An open PDF. `parts` and `pages` are pikepdf's view, and `shown` gives pdfium's."""

    def __init__(self, path: Path, parts: Pdf) -> None:
        self.path = path
        self.parts = parts
        self.pages = list(parts.pages)  # pikepdf lists them all again for each that is asked for
        self.scans: dict[int, Scan] = {}  # by the number of their page, as far as they were read
        self.used: dict[int, set[str]] = {}  # likewise, the names of all that a page draws
        self._shown: Any = None
        self._bytes_seen = 0

    @contextlib.contextmanager
    def shown(self, number: int, weight: int) -> Iterator[PdfPage]:
        """Yield pdfium's page, of so many bytes, which must not be used after the block."""
        with pdfium_lock:
            if self._bytes_seen > _BYTES_KEPT:
                self.close()
            if self._shown is None:
                self._shown = pypdfium2.PdfDocument(self.path)
                self._shown.init_forms()  # so that the entries of a form are drawn
                if len(self._shown) != len(self.pages):
                    raise UnreadableError("the PDF is damaged: it has lost some pages")
            self._bytes_seen += weight + _BYTES_OF_A_PAGE
            with contextlib.closing(self._shown[number]) as page:
                yield page

    def close(self) -> None:
        """Let go of what pdfium holds."""
        with pdfium_lock:
            if self._shown is not None:
                self._shown.close()
            self._shown = None
            self._bytes_seen = 0


@contextlib.contextmanager
def opened(path: Path, reading: Reading) -> Iterator[Document]:
    """Open a PDF that is whole, needs no password, and permits what is to be done."""
    with path.open("rb") as file:
        file.seek(max(file.seek(0, os.SEEK_END) - _TAIL, 0))
        # Both libraries make do with what is left of a cut file.
        _, has_ended, rest = file.read().rpartition(b"%%EOF")
        if not has_ended or b" obj" in rest:
            raise UnreadableError("the PDF is truncated or damaged")
        file.seek(0)
        with decoding("PDF"):
            try:
                parts = pikepdf.open(file)
            except pikepdf.PasswordError:
                raise RefusedError(
                    "the PDF is encrypted: save a copy without its password"
                ) from None
        with parts:
            with decoding("PDF"):
                document = Document(path, parts)
                _check(document, reading)
                # Parsed one by one between the drawings of pages, the objects would split up the
                # free memory: 3,000 small pages then take five times as much.
                len(parts.objects)
            with contextlib.closing(document):
                yield document


def _check(document: Document, reading: Reading) -> None:
    """Refuse a document that has no pages, or whose owner forbids what is to be done."""
    parts = document.parts
    if parts.is_encrypted and not parts.owner_password_matched:
        if reading.keeps_document:
            action = "changing"
            is_allowed = parts.allow.modify_other
        else:
            action = "copying from"
            is_allowed = parts.allow.extract
        if not is_allowed:
            raise RefusedError(f"the PDF is encrypted, and its owner does not permit {action} it")
    if not document.pages:
        raise RefusedError("the PDF has no pages")
    if parts.get_warnings():
        reading.note("the PDF has faults that were worked around: look at the result")


# --- The samples of an image ---


_COLOURS = {"/DeviceGray": 1, "/CalGray": 1, "/DeviceRGB": 3, "/CalRGB": 3}
_FAX_FILTERS = "/CCITTFaxDecode", "/JBIG2Decode"
_LOST = "the PDF is damaged: an image has lost data"


def has_profile(image: Stream) -> bool:
    """Test for colours that a viewer corrects, and that we take as they are stored."""
    name, *_ = _as_list(image.get("/ColorSpace")) or [""]
    return str(name) in ("/ICCBased", "/CalGray", "/CalRGB")


def is_see_through(image: Stream) -> bool:
    """Test for an image with a mask, as the layers of a compressed scan have."""
    return "/Mask" in image or "/SMask" in image or bool(image.get("/SMaskInData"))


def samples_of(image: Stream, reading: Reading) -> np.ndarray | None:
    """Return (rows, columns, samples) of plain grey or RGB, or None if pdfium has to decode it.

    Damage is refused in either case, since pdfium would fill in what is missing.
    """
    width = int(image.Width)
    height = int(image.Height)
    reading.check_size(width, height)
    last, data = _last_layer(image)
    colours = _colours(image)
    bits = int(image.get("/BitsPerComponent", 1))
    is_plain = colours and list(image.get("/Decode", [0, 1] * colours)) == [0, 1] * colours
    if last == "/DCTDecode":
        with Image.open(io.BytesIO(data), formats=["JPEG"]) as jpeg:
            reading.check_size(*jpeg.size)
            pillow.check_jpeg(data, jpeg.mode == "CMYK", reading)
            samples = np.asarray(jpeg)
    elif last == "/JPXDecode":
        import imagecodecs

        samples = imagecodecs.jpeg2k_decode(data)
    elif last in _FAX_FILTERS:
        details = (_as_list(image.get("/DecodeParms")) or [None])[-1]
        if last == "/JBIG2Decode":
            is_cut = is_cut_jbig2(data)
        else:
            is_cut = is_cut_fax(data, details, width, height)
        if is_cut:
            raise UnreadableError(_LOST)
        return None
    else:
        row_bytes = ceil_div(width * (colours or 1) * bits, 8)
        if len(data) < row_bytes * height:
            raise UnreadableError(_LOST)
        if not is_plain or bits < 8:
            return None
        values = np.frombuffer(data, f">u{bits // 8}", width * height * colours)
        samples = values.astype(f"u{bits // 8}").reshape(height, width, colours)
    samples = np.atleast_3d(samples)
    if is_plain and samples.shape == (height, width, colours):
        return samples
    return None


def _last_layer(image: Stream) -> tuple[str, bytes]:
    """Undo the filters that any data may have. Return the image codec that is left, if any is."""
    filters = [str(name) for name in _as_list(image.get("/Filter"))]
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
    name, *details = _as_list(image.get("/ColorSpace")) or [""]
    if name == "/ICCBased":  # whose profile is ignored, as in any other file
        return int(details[0].N) if details[0].N in (1, 3) else 0
    return _COLOURS.get(str(name), 0)


def _as_list(value: object) -> list[Any]:
    """Return a PDF value that may be missing, single or an array, as a list."""
    if isinstance(value, pikepdf.Array):
        return list(value)
    return [] if value is None else [value]


# --- Bilevel images that are cut short, of which pdfium would make up the rest in silence ---


_END_OF_BLOCK = "000000000001" * 2  # the bits with which Group 4 may end
# Each is the code of many more rows: white and black stripes in Group 3, and in Group 4 blank rows
# and rows whose edges move.
_MORE_ROWS = b"\x00\x1d\xdd\xdd\xdd" * 64, b"\xff" * 256, b"\x23\xa4\x74" * 128
_SHORTEST_HEADER = 11  # bytes, of a segment of JBIG2
_UNKNOWN_LENGTH = 2**32 - 1  # what such a segment states if it has to be read to its end


def is_cut_fax(data: bytes, details: Dictionary, width: int, height: int) -> bool:
    """Test whether a CCITT fax is cut short, given its parameters.

    It need not mark its end. But if it is whole, nothing that is put after it changes the picture.
    """
    last_bits = "".join(f"{byte:08b}" for byte in data.rstrip(b"\r\n")[-8:])
    if last_bits.rstrip("0").endswith(_END_OF_BLOCK):
        return False
    plain = _decode_fax(data, details, width, height)
    return any(
        (_decode_fax(data + more, details, width, height) != plain).any() for more in _MORE_ROWS
    )


def _decode_fax(data: bytes, details: Dictionary, width: int, height: int) -> np.ndarray:
    """Decode a CCITT fax by putting it into a PDF of its own, which pdfium can read."""
    file = io.BytesIO()
    with pikepdf.new() as pdf:
        described = {"Width": width, "Height": height, "BitsPerComponent": 1}
        image = pdf.make_stream(data, Subtype=Name.Image, ColorSpace=Name.DeviceGray, **described)
        image.Filter = Name.CCITTFaxDecode
        image.DecodeParms = Dictionary(dict((details or {}).items()))
        page = pdf.add_blank_page()
        page.Resources = {"/XObject": {"/Fax": image}}
        page.Contents = pdf.make_stream(b"/Fax Do")
        pdf.save(file, stream_decode_level=pikepdf.StreamDecodeLevel.none)
    with pdfium_lock, pypdfium2.PdfDocument(file.getvalue()) as shown:
        (drawn,) = shown[0].get_objects()
        return np.array(drawn.get_bitmap().to_numpy())


def is_cut_jbig2(data: bytes) -> bool:
    """Test whether a JBIG2 image is cut short. Each of its segments states its length."""
    position = 0
    while len(data) - position >= _SHORTEST_HEADER:
        number = int.from_bytes(data[position : position + 4])
        flags = data[position + 4]
        referred = data[position + 5] >> 5
        count_bytes = 1
        if referred == 7:  # the long form, which has a bit for each segment that is referred to
            referred = int.from_bytes(data[position + 5 : position + 9]) % 2**29
            count_bytes = 4 + (referred + 8) // 8
        if number <= 2**8:
            number_bytes = 1
        elif number <= 2**16:
            number_bytes = 2
        else:
            number_bytes = 4
        page_bytes = 4 if flags & 0x40 else 1
        position += 5 + count_bytes + referred * number_bytes + page_bytes + 4
        length = int.from_bytes(data[position - 4 : position])
        if length == _UNKNOWN_LENGTH:
            return False
        position += length
    return position > len(data) or bool(data[position:].strip(b"\0\r\n"))
