"""Reading the HEIC photographs of phones, through pi-heif."""

import contextlib
from collections.abc import Iterator
from pathlib import Path

import numpy as np
import pi_heif

from ..grey import to_grey
from ..model import Raster, Reading, Series, decoding


@contextlib.contextmanager
def opened(path: Path, reading: Reading) -> Iterator[list[Series]]:
    """Open the pictures of a file, at their full depth. Thumbnails and depth maps are none."""
    data = path.read_bytes()

    def pictures() -> pi_heif.HeifFile:  # anew each time, as it keeps all that it has decoded
        return pi_heif.open_heif(data, convert_hdr_to_8bit=False, hdr_to_16bit=False)

    def plane(number: int) -> Raster:
        with decoding("HEIC file"):
            picture = pictures()[number]
            reading.check_size(*picture.size)
            samples = np.atleast_3d(np.array(picture))  # which libheif has turned upright
        colours = 3 if samples.shape[2] >= 3 else 1
        white = 2 ** picture.info["bit_depth"] - 1
        grey = to_grey(samples, colours, reading, white, picture.premultiplied_alpha)
        return Raster(np.ascontiguousarray(grey), white=white, is_lossy=True)

    with decoding("HEIC file"):
        count = len(pictures())
    yield [Series(plane, (count,), "I") if count > 1 else Series(plane)]
