"""Finding that a bilevel image is cut short. pdfium would make up the rest in silence."""

import io

import numpy as np
import pikepdf
import pypdfium2
from pikepdf import Dictionary, Name

from .pdf_document import pdfium_lock

_END_OF_BLOCK = "000000000001" * 2  # the bits with which Group 4 may end
# Each is the code of many more rows: white and black stripes in Group 3, and in Group 4 blank rows
# and rows whose edges move.
_MORE_ROWS = b"\x00\x1d\xdd\xdd\xdd" * 64, b"\xff" * 256, b"\x23\xa4\x74" * 128
_SHORTEST_HEADER, _UNKNOWN_LENGTH = 11, 2**32 - 1  # of a segment of JBIG2


def is_cut(data: bytes, details: Dictionary, width: int, height: int) -> bool:
    """Test a CCITT fax, given its parameters.

    It need not mark its end. But if it is whole, nothing that is put after it changes the picture.
    """
    last_bits = "".join(f"{byte:08b}" for byte in data.rstrip(b"\r\n")[-8:])
    if last_bits.rstrip("0").endswith(_END_OF_BLOCK):
        return False
    plain = _decoded(data, details, width, height)
    return any(
        (_decoded(data + more, details, width, height) != plain).any() for more in _MORE_ROWS
    )


def _decoded(data: bytes, details: Dictionary, width: int, height: int) -> np.ndarray:
    file = io.BytesIO()
    with pikepdf.new() as pdf:
        described = {"Width": width, "Height": height, "BitsPerComponent": 1}
        image = pdf.make_stream(data, Subtype=Name.Image, ColorSpace=Name.DeviceGray, **described)
        image.Filter = Name.CCITTFaxDecode
        image.DecodeParms = Dictionary(dict((details or {}).items()))
        page = pdf.add_blank_page()
        page.Resources, page.Contents = {"/XObject": {"/Fax": image}}, pdf.make_stream(b"/Fax Do")
        pdf.save(file, stream_decode_level=pikepdf.StreamDecodeLevel.none)
    with pdfium_lock, pypdfium2.PdfDocument(file.getvalue()) as shown:
        (drawn,) = shown[0].get_objects()
        return np.array(drawn.get_bitmap().to_numpy())


def is_cut_jbig2(data: bytes) -> bool:
    """Test whether the last of its segments, which state their lengths, ends past the data."""
    position = 0
    while len(data) - position >= _SHORTEST_HEADER:
        number, flags = int.from_bytes(data[position : position + 4]), data[position + 4]
        referred, count_bytes = data[position + 5] >> 5, 1
        if referred == 7:  # the long form, which has a bit for each segment that is referred to
            referred = int.from_bytes(data[position + 5 : position + 9]) % 2**29
            count_bytes = 4 + (referred + 8) // 8
        number_bytes = 1 if number <= 2**8 else 2 if number <= 2**16 else 4
        page_bytes = 4 if flags & 0x40 else 1
        position += 5 + count_bytes + referred * number_bytes + page_bytes + 4
        length = int.from_bytes(data[position - 4 : position])
        if length == _UNKNOWN_LENGTH:
            return False
        position += length
    return position > len(data) or bool(data[position:].strip(b"\0\r\n"))
