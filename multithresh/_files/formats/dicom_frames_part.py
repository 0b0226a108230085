"""The stored numbers of any one frame of a file, without reading its header or the others again."""

import struct
from pathlib import Path
from typing import Any

import numpy as np
from pydicom import encaps, pixels, uid

from ..model import RefusedError
from . import dicom_codecs_part
from .dicom_header_part import dataset, header_of

_KEYWORDS = {0x0010: "PixelData", 0x0008: "FloatPixelData", 0x0009: "DoubleFloatPixelData"}

dicom_codecs_part.register()


class File:
    """One file. If it has many frames, they stay on the disk."""

    def __init__(self, path: Path, frames: int) -> None:
        self._path = path
        self.elements: Any = None
        pixels_at = None
        if frames > 1:
            self.elements, _, pixels_at = header_of(path)
        if pixels_at is None:
            self.elements = dataset(path, with_pixels=True)
        self._decoder = _decoder_for(self.elements.file_meta.TransferSyntaxUID)
        self._on_disk = None if pixels_at is None else self._located(pixels_at)

    def stored(self, frame: int) -> np.ndarray:
        """Decode a frame."""
        if self._on_disk is None:
            stored = pixels.pixel_array(self.elements, index=frame)
        else:
            start, options = self._on_disk
            with self._path.open("rb") as file:
                file.seek(start)
                stored, _ = self._decoder.as_array(file, index=frame, **options)
        return np.asarray(stored, stored.dtype.newbyteorder("="))

    def _located(self, element: int) -> tuple[int, dict[str, Any]]:
        """Return where the pixels begin, given their element's place, and how to decode them."""
        syntax, options = self._decoder.UID, pixels.as_pixel_options(self.elements)
        with self._path.open("rb") as file:
            file.seek(element)
            _, number, kind = struct.unpack(
                f"{'<' if syntax.is_little_endian else '>'}HH2s", file.read(6)
            )
            # A tag and a length, and between them the type and two spare bytes, if it is stated.
            start = file.seek(element + (8 if syntax.is_implicit_VR else 12))
            options["pixel_keyword"] = _KEYWORDS[number]
            if not syntax.is_implicit_VR:
                options["pixel_vr"] = kind.decode()
            if syntax.is_encapsulated and not encaps.parse_basic_offsets(file):
                options |= _offsets(file, options["number_of_frames"])
        return start, options


def _offsets(file: Any, frames: int) -> dict[str, Any]:
    """List the compressed frames once, or pydicom would walk past all that come before each."""
    count, starts = encaps.parse_fragments(file)
    if count != frames:
        return {}
    lengths = []
    for start in starts:
        file.seek(start + 4)
        lengths.append(int.from_bytes(file.read(4), "little"))
    return {"extended_offsets": ([start - starts[0] for start in starts], lengths)}


def _decoder_for(syntax: Any) -> Any:
    try:
        if (decoder := pixels.get_decoder(syntax)).is_available:
            return decoder
    except NotImplementedError:
        pass
    name = syntax.name if syntax in uid.AllTransferSyntaxes else "of an unknown kind"
    raise RefusedError(f"its compression, {name}, is not read: export it uncompressed")
