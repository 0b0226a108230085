"""Finding that a video is cut short, from the sizes that its container declares.

FFmpeg stops quietly at the end of the file, wherever that is.
"""

import os
from typing import BinaryIO

_MATROSKA = b"\x1a\x45\xdf\xa3"


def is_cut(file: BinaryIO) -> bool:
    """Test whether the last top-level part of an MP4, AVI or Matroska file ends past the file."""
    size, at = file.seek(0, os.SEEK_END), 0
    file.seek(0)
    start = file.read(8)
    measure = {_MATROSKA: _element, b"RIFF": _chunk}.get(start[:4], _box)
    while at + 8 <= size:
        file.seek(at)
        if not (length := measure(file.read(16))):
            break
        at += length
    file.seek(0)
    return at > size


# Each returns the whole length of the part that starts here, or 0 if that is not known.


def _box(head: bytes) -> int:
    if head[4:8] not in (b"ftyp", b"moov", b"mdat", b"moof", b"free", b"wide", b"skip", b"sidx"):
        return 0
    length = int.from_bytes(head[:4])
    return int.from_bytes(head[8:16]) if length == 1 else length


def _chunk(head: bytes) -> int:
    length = int.from_bytes(head[4:8], "little")
    return 8 + length if head[:4] == b"RIFF" and 0 < length < 2**32 - 1 else 0


def _element(head: bytes) -> int:
    if head[:4] not in (_MATROSKA, b"\x18\x53\x80\x67") or not head[4]:
        return 0
    width = 9 - head[4].bit_length()
    unknown = 2 ** (7 * width) - 1
    length = int.from_bytes(head[4 : 4 + width]) & unknown
    return 0 if length == unknown else 4 + width + length
