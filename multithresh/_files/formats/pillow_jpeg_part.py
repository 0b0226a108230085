"""Finding that a JPEG has lost data. Pillow hides libjpeg's warnings, and fills in grey."""

import re
import struct
from collections.abc import Iterator

from ..model import Reading, RefusedError

# libjpeg's words for data that it had to make up, and for data that it had no use for.
_LOSS = re.compile("premature end|bad (huffman|arithmetic) code|instead of RST", re.IGNORECASE)
_SURPLUS = re.compile(r"(\d+) extraneous bytes before marker 0xd[0-79]")
_PADDING = 32  # bytes, which some cameras leave after sound data

# In coded data, FF is followed by 00 or by a restart marker, and FF FF is padding.
_MARKER = re.compile(rb"\xff([^\x00\x01\xd0-\xd8\xff])")
_END, _SCAN = 0xD9, 0xDA
_SEQUENTIAL, _PROGRESSIVE = (0xC0, 0xC1, 0xC9), (0xC2, 0xCA)  # the markers that begin such frames
_HUFFMAN = 0xC0, 0xC1, 0xC2
_COEFFICIENTS = 64  # of a block, and so its pixels
_LOST = "the JPEG is truncated or damaged: it has lost data"


def check(data: bytes, is_cmyk: bool, reading: Reading) -> None:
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
            components, (first, last, bits) = body[1:-3:2], body[-3:]
            if not is_progressive:
                first, last, bits = 0, _COEFFICIENTS - 1, 0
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
    while (found := _MARKER.search(data, position)) and found[1][0] != _END:
        start = found.end()
        position = start + int.from_bytes(data[start : start + 2])
        if position > len(data):
            raise RefusedError(_LOST)
        yield found[1][0], data[start + 2 : position]
