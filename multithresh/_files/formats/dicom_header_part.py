"""A file's header, and whether the file is an image that can be read."""

import warnings
from pathlib import Path
from typing import Any, NamedTuple

import pydicom
from pydicom import uid

from ..model import RefusedError, UnreadableError

_DAMAGED = "the DICOM file is truncated or damaged"
_ITEM_HEADER = 8  # bytes, which each compressed frame has


class NoImageError(RefusedError):
    """The file is a report, a plan, an index, or a maker's own data."""


class Header(NamedTuple):
    """The elements before the pixels."""

    elements: pydicom.Dataset
    frames: int
    pixels_at: int | None  # where the element of the pixels begins, unless the file is deflated


def dataset(file: Any, with_pixels: bool = False) -> Any:
    """Read a file, even one that lacks the preamble, as old archives do."""
    # pydicom's warnings quote the values that it objects to, which may be a patient's.
    warnings.filterwarnings("ignore", module=r"pydicom|multithresh\._files\._dicom")
    data = pydicom.dcmread(file, stop_before_pixels=not with_pixels, force=True)
    if not data.file_meta.get("TransferSyntaxUID"):
        is_implicit, is_little = data.original_encoding
        explicit = uid.ExplicitVRLittleEndian if is_little else uid.ExplicitVRBigEndian
        data.file_meta.TransferSyntaxUID = uid.ImplicitVRLittleEndian if is_implicit else explicit
    return data


def header_of(path: Path) -> Header:
    """Read the header of an image, and check its claims against the size of the file."""
    with path.open("rb") as file:
        elements, pixels_at = dataset(file), file.tell()
    syntax, rest = elements.file_meta.TransferSyntaxUID, path.stat().st_size - pixels_at
    is_deflated = syntax == uid.DeflatedExplicitVRLittleEndian
    if not (elements.get("Rows") and (rest > 0 or (is_deflated and "BitsAllocated" in elements))):
        if _should_have_pixels(elements):
            raise UnreadableError(_DAMAGED)
        raise NoImageError("the DICOM file holds no image")

    frames = max(int(elements.get("NumberOfFrames") or 1), 1)
    if is_deflated:
        fits = frames <= pixels_at
    elif syntax in uid.UncompressedTransferSyntaxes:
        fits = frames * elements.Rows * elements.Columns * elements.BitsAllocated <= 8 * rest
    else:
        fits = frames * _ITEM_HEADER <= rest
    if not fits:
        raise UnreadableError(
            f"{_DAMAGED}: it is too short for its {frames:,} frames" if frames > 1 else _DAMAGED
        )
    return Header(elements, frames, None if is_deflated else pixels_at)


def _should_have_pixels(elements: pydicom.Dataset) -> bool:
    """Tell an image that is cut short from a sound file of another class."""
    kind = elements.file_meta.get("MediaStorageSOPClassUID") or elements.get("SOPClassUID")
    if not (kind and len(elements)):
        return True
    if kind.is_private:  # a maker's own, which may state rows and columns all the same
        return False
    has_samples = (
        "Rows" in elements and "BitsAllocated" in elements and "Spectroscopy" not in kind.name
    )
    return "Image" in kind.name or has_samples
