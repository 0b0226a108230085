"""What the header of a file says of each of its frames."""

from __future__ import annotations

import warnings
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pydicom

from .._model import RefusedError, UnreadableError, decoding
from .._rescale import Rescale

# What tells apart the slices that share a position, from the most telling on.
_TURN = "TemporalPositionIdentifier", "EchoNumbers", "AcquisitionNumber", "InstanceNumber"


class NoImageError(RefusedError):
    """The file is a report, a plan or an index."""


class Slice(NamedTuple):
    """One frame. Lengths are in millimetres, along the patient's left, back and top."""

    path: Path
    frame: int
    frames: int  # in its file
    series_uid: str
    series_number: int | None
    instance: str
    shape: tuple[int, int]
    turn: tuple[float, ...]  # orders the slices that share a position
    position: np.ndarray | None
    directions: np.ndarray | None  # of its rows, and of its columns
    pixel: np.ndarray | None  # the distance between its rows, and between its columns
    thickness: float | None
    rescale: Rescale | None


def dataset(path: Path, with_pixels: bool = False) -> Any:
    """Read a file, even one that lacks the preamble, as old archives do."""
    # pydicom's warnings quote the values that it objects to, which may be a patient's.
    warnings.filterwarnings("ignore", module=r"pydicom|multithresh\._files\._dicom")
    return pydicom.dcmread(path, stop_before_pixels=not with_pixels, force=True)


def slices_in(path: Path) -> list[Slice]:
    """Describe the frames of a file."""
    with decoding("DICOM file"):
        header = dataset(path)
        if "Rows" not in header:
            kind = header.file_meta.get("MediaStorageSOPClassUID") or header.get("SOPClassUID")
            if kind and kind.name.endswith("Storage") and "Image" not in kind.name:
                raise NoImageError("the DICOM file holds no image")
            raise UnreadableError("the DICOM file is truncated or damaged")
        frames = max(int(header.get("NumberOfFrames") or 1), 1)
        if frames > path.stat().st_size:  # each takes at least a byte
            raise UnreadableError("the DICOM file is truncated or damaged")
        return [_slice(path, header, frame, frames) for frame in range(frames)]


def _slice(path: Path, header: Any, frame: int, frames: int) -> Slice:
    def numbers(group: str, name: str, count: int = 1) -> Any:
        values = np.ravel(_looked_up(header, frame, group, name) or [np.nan]).astype(float)
        if values.size != count or not np.isfinite(values).all():
            return None
        return values if count > 1 else values.item()

    position = numbers("PlanePositionSequence", "ImagePositionPatient", 3)
    directions = numbers("PlaneOrientationSequence", "ImageOrientationPatient", 6)
    directions = None if directions is None else directions.reshape(2, 3)
    if frames > 1 and "PerFrameFunctionalGroupsSequence" not in header:
        position = _in_a_grid(header, frame, position, directions)
    pixel = numbers("PixelMeasuresSequence", "PixelSpacing", 2)
    thickness = numbers("PixelMeasuresSequence", "SpacingBetweenSlices")
    thickness = thickness or numbers("PixelMeasuresSequence", "SliceThickness")
    slope = numbers("PixelValueTransformationSequence", "RescaleSlope")
    slope = slope or numbers("", "DoseGridScaling")
    intercept = numbers("PixelValueTransformationSequence", "RescaleIntercept")
    number = header.get("SeriesNumber")
    return Slice(
        path,
        frame,
        frames,
        series_uid=str(header.get("SeriesInstanceUID")),
        series_number=int(number) if isinstance(number, int) else None,
        instance=str(header.get("SOPInstanceUID")),
        shape=(int(header.Rows), int(header.Columns)),
        turn=(*(numbers("", name) or 0 for name in _TURN), frame),
        position=position,
        directions=directions,
        pixel=pixel if pixel is not None and pixel.all() else None,
        thickness=abs(thickness) if thickness else None,
        rescale=Rescale(slope or 1, intercept or 0) if slope or intercept else None,
    )


def _looked_up(header: Any, frame: int, group: str, name: str) -> Any:
    """Find a value among those of one frame, those that all share, or the file's own."""
    own = header.get("PerFrameFunctionalGroupsSequence", [])[frame : frame + 1]
    for groups in (*own, *header.get("SharedFunctionalGroupsSequence", [])):
        for item in groups.get(group) or ():
            if name in item:
                return item.get(name)
    return header.get(name)


def _in_a_grid(header: Any, frame: int, first: Any, directions: Any) -> Any:
    """Return a frame's position in an older file of many, of which only a dose grid says it."""
    offsets = header.get("GridFrameOffsetVector")
    if not offsets or first is None or directions is None:
        return None
    return first + np.cross(*directions) * (float(offsets[frame]) - float(offsets[0]))
