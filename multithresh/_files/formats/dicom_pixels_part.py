"""From a frame's stored numbers to its real values."""

from typing import Any

import numpy as np
from pydicom import pixels

from ..grey import to_grey
from ..model import Raster, Reading
from .dicom_frames_part import File
from .dicom_slices_part import Slice

_FLOAT_PREFIXES = {"float32": "Float", "float64": "DoubleFloat"}  # of the names of elements


def frame_of(one: Slice, file: File, reading: Reading) -> Raster:
    """Decode a frame of a file."""
    stored, data = file.stored(one.frame), file.elements
    if data.get("BurnedInAnnotation") == "YES":
        reading.note("it says that text is burned into its pixels, which the result will show")
    kind = data.get("PhotometricInterpretation")
    if kind == "PALETTE COLOR":
        stored = pixels.apply_color_lut(stored, data)
    if stored.ndim == 3:
        return Raster(to_grey(stored, 3, reading))
    stored = to_grey(stored[..., None], 1, reading)  # which refuses a channel
    if kind == "MONOCHROME1":
        reading.note("viewers show its high values dark; they are kept, and are white in a mask")

    values = stored
    if data.get("ModalityLUTSequence"):
        values = pixels.apply_modality_lut(stored, data)
    elif one.rescale is not None:
        values = one.rescale.applied(stored)
    if data.get("Modality") == "PT":  # each slice has a slope of its own, which may be whole
        values = values.astype(np.float64)
    return Raster(values, footprint=_footprint(stored, data))


def _footprint(stored: np.ndarray, data: Any) -> np.ndarray | None:
    """Return where a frame is not padding, which is named as a stored number or a range of them."""
    prefix = _FLOAT_PREFIXES.get(stored.dtype.name, "")
    ends = [data.get(f"{prefix}PixelPadding{name}") for name in ("Value", "RangeLimit")]
    numbers = [_as_stored(end, stored.dtype) for end in ends if end is not None and end != b""]
    return (stored < min(numbers)) | (stored > max(numbers)) if numbers else None


def _as_stored(value: Any, dtype: np.dtype) -> float:
    """Read 16 bits with the sign that the pixels have. Files often give them the other."""
    if dtype.kind == "f":
        return float(value)
    bits = int.from_bytes(value, "little") if isinstance(value, bytes) else int(value) % 2**16
    return bits - 2**16 if dtype.kind == "i" and bits >= 2**15 else bits
