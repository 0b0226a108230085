"""Reading the MRC files of electron microscopy, through mrcfile."""

import contextlib
import warnings
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import mrcfile
import numpy as np
from mrcfile.gzipmrcfile import GzipMrcFile

from ..grey import series_of
from ..model import Reading, RefusedError, Scale, Series, UnreadableError, decoding
from ..paths import GZIP_MAGIC, head
from ..units import positive

_DEFLATE = b"\x08"  # the third byte of a gzipped file, without which a width could look like one
_UNREAD_MODES = {3: "complex integers", 16: "colour", 101: "4-bit values"}
# IMOD says in two spare words whether its bytes are signed, as the standard's always are.
_IMOD_WORDS = slice(38, 40)
_IMOD_STAMP = 1146047817
_IMOD_SIGNED = 1


@contextlib.contextmanager
def opened(path: Path, reading: Reading) -> Iterator[list[Series]]:
    """Open an image, a volume, or a stack of either. Rows stay in the order that they have."""
    # Many instruments leave out the stamps that the standard asks for, and mrcfile warns of it.
    warnings.filterwarnings("ignore", module="mrcfile")
    with contextlib.ExitStack() as held:
        with decoding("MRC file"):
            file = held.enter_context(_open(path, reading))
            header = file.header
            array = file.data
            kind = _UNREAD_MODES.get(int(header.mode))
            if kind:
                raise RefusedError(f"MRC files of {kind} are not read: export it as TIFF")
            if array is None:
                raise UnreadableError("the MRC file is truncated or damaged")

            stamp, flags = np.frombuffer(header.tobytes(), header.mode.dtype)[_IMOD_WORDS]
            if array.dtype == np.int8 and stamp == _IMOD_STAMP and not flags & _IMOD_SIGNED:
                array = array.view(np.uint8)

            has_depth = header.ispg != 0 or header.mz > 1  # else it is a stack of views
            letters = ("TZYX" if has_depth else "QYX")[-array.ndim :]
            series = series_of(array, letters, _scale(header, letters), reading)
        yield [series]


def _open(path: Path, reading: Reading) -> Any:
    """Map a file into memory. A gzipped one has to be read whole, if the limit allows."""
    if not head(path).startswith(GZIP_MAGIC + _DEFLATE):
        return mrcfile.mmap(path, permissive=True)
    with GzipMrcFile(path, permissive=True, header_only=True) as file:
        sizes = int(file.header.nx), int(file.header.ny), int(file.header.nz)
    reading.check_size(*sizes, or_else=", or unzip it")
    return GzipMrcFile(path, permissive=True)


def _scale(header: Any, letters: str) -> Scale:
    """Read the voxel's size. Columns, rows and sections may lie along any of the cell's axes."""
    cell = header.cella.item()
    samples = (header.mx, header.my, header.mz)
    order = [int(axis) - 1 for axis in (header.mapc, header.mapr, header.maps)]
    size = {}
    if sorted(order) != [0, 1, 2]:
        order = [0, 1, 2]
    for letter, axis in zip("XYZ", order, strict=True):
        if letter not in letters or not samples[axis]:
            continue
        # By way of text, so that a 32-bit 1.35 stays 1.35.
        step = positive(f"{cell[axis] / samples[axis]:.7g}")
        if step:
            size[letter] = step
    return Scale(size, dict.fromkeys(size, "Å"))
