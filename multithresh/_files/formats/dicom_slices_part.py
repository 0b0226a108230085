"""What the header of a file says of each of its frames."""

from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from ..grey_rescale_part import Rescale
from ..model import RefusedError, decoding
from .dicom_header_part import header_of

# What tells apart the slices that share a position, from the most telling on.
_TURN = "TemporalPositionIdentifier", "EchoNumbers", "AcquisitionNumber", "InstanceNumber"
# A radiograph may state only the size of a pixel on its detector, and a scanned film that on film.
_SPACINGS = (
    ("PixelMeasuresSequence", "PixelSpacing"),
    ("FramePixelDataPropertiesSequence", "ImagerPixelSpacing"),
    ("", "NominalScannedPixelSpacing"),
    ("", "ImagePlanePixelSpacing"),
)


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
    gap: float | None  # from its middle to that of the next, if it says
    rescale: Rescale | None
    stack: str  # among those of an enhanced file
    is_at_detector: bool  # where its pixel's size holds, and the patient is a little smaller
    is_mosaic: bool  # Siemens's sheet of all the slices of a volume


def slices_in(path: Path) -> list[Slice]:
    """Describe the frames of a file."""
    with decoding("DICOM file"):
        header, frames, _ = header_of(path)
        if frames > 1 and "TotalPixelMatrixColumns" in header:
            raise RefusedError(
                "it is a DICOM slide, whose frames are the tiles of one picture, and is not read: "
                "export it as a tiled TIFF, as QuPath and libvips do"
            )
        each = list(header.get("PerFrameFunctionalGroupsSequence", ()))
        shared = list(header.get("SharedFunctionalGroupsSequence", ()))
        return [_slice(path, header, each[k : k + 1] + shared, k, frames) for k in range(frames)]


def _slice(path: Path, header: Any, groups: list[Any], frame: int, frames: int) -> Slice:
    def numbers(group: str, name: str, count: int = 1) -> Any:
        values = np.ravel(_looked_up(header, groups, group, name) or [np.nan]).astype(float)
        if values.size != count or not np.isfinite(values).all():
            return None
        return values if count > 1 else values.item()

    position = numbers("PlanePositionSequence", "ImagePositionPatient", 3)
    directions = numbers("PlaneOrientationSequence", "ImageOrientationPatient", 6)
    directions = None if directions is None else directions.reshape(2, 3)
    if frames > 1 and "PerFrameFunctionalGroupsSequence" not in header:
        position = _in_a_grid(header, frame, position, directions)
    spacings = ((name, numbers(group, name, 2)) for group, name in _SPACINGS)
    spacing, pixel = next(((n, p) for n, p in spacings if p is not None and p.all()), ("", None))
    gap = numbers("PixelMeasuresSequence", "SpacingBetweenSlices")
    thickness = numbers("PixelMeasuresSequence", "SliceThickness")
    time = numbers("FrameContentSequence", "TemporalPositionIndex") or 0
    indices = np.ravel(
        _looked_up(header, groups, "FrameContentSequence", "DimensionIndexValues") or ()
    )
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
        turn=(time, *(numbers("", name) or 0 for name in _TURN), *indices.tolist(), frame),
        position=position,
        directions=directions,
        pixel=pixel,
        thickness=abs(thickness) if thickness else None,
        gap=abs(gap) if gap else None,
        rescale=Rescale(slope or 1, intercept or 0) if slope or intercept else None,
        stack=str(_looked_up(header, groups, "FrameContentSequence", "StackID")),
        is_at_detector=spacing == "ImagerPixelSpacing",
        is_mosaic="MOSAIC" in (header.get("ImageType") or ()),
    )


def _looked_up(header: Any, groups: list[Any], group: str, name: str) -> Any:
    """Find a value among those of one frame, those that all share, or the file's own."""
    for own in groups if group else ():
        for item in own.get(group) or ():
            if name in item:
                return item.get(name)
    return header.get(name)


def _in_a_grid(header: Any, frame: int, first: Any, directions: Any) -> Any:
    """Return a frame's position in an older file of many, of which only a dose grid says it."""
    offsets = header.get("GridFrameOffsetVector")
    if not offsets or first is None or directions is None:
        return None
    return first + np.cross(*directions) * (float(offsets[frame]) - float(offsets[0]))
