"""Reading NRRD, through pynrrd. Its axes run from the fastest to the slowest."""

import contextlib
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import nrrd
import numpy as np

from ..grey import series_of
from ..model import Reading, RefusedError, Scale, Series, decoding
from ..units import usable_steps

_ENCODINGS = "raw", "ascii", "text", "txt", "gzip", "gz", "bzip2", "bz2"  # that pynrrd reads
_LETTERS = {"time": "T", "rgb-color": "S", "rgba-color": "S", "3-color": "S"}
_OF_SPACE = "domain", "space", "none", "???"  # the last two say nothing
# For each space of a patient, the signs that turn it to the right, the front and the top.
_SIGNS = {
    **dict.fromkeys(("right-anterior-superior", "ras"), (1, 1, 1)),
    **dict.fromkeys(("left-anterior-superior", "las"), (-1, 1, 1)),
    **dict.fromkeys(("left-posterior-superior", "lps"), (-1, -1, 1)),
}


@contextlib.contextmanager
def opened(path: Path, reading: Reading) -> Iterator[list[Series]]:
    """Open an image, which pynrrd reads whole."""
    with decoding("NRRD file"), path.open("rb") as file:
        header = nrrd.read_header(file)
        reading.check_size(*header["sizes"].tolist())
        data_file = header.get("data file", "")
        is_split = data_file == "LIST" or (" " in data_file and "%" in data_file)
        if is_split or header["encoding"].lower() not in _ENCODINGS:
            raise RefusedError(
                "NRRD in hex or in several data files is not read: save it as one .nrrd"
            )
        array = nrrd.read_data(header, file, str(path), index_order="C")
        letters = _letters(header)
        series = series_of(array, letters[::-1], _scale(header, letters), reading)
    yield [series]


def _letters(header: dict[str, Any]) -> str:
    """Name the axes. Any that is neither space, time nor colour holds channels."""
    count = header["dimension"]
    letters = ""
    steps = header.get("space directions", [0] * count)
    for kind, step in zip(header.get("kinds", ["domain"] * count), steps, strict=True):
        kind = str(kind).lower()
        is_space = kind in _OF_SPACE and step is not None and not np.isnan(step).any()
        wanted = "XYZT" if is_space else _LETTERS.get(kind, "C")
        letters += next((letter for letter in wanted if letter not in letters), "Q")
    return letters


def _scale(header: dict[str, Any], letters: str) -> Scale:
    """Return the steps, units and affine that a header states."""
    size = dict(zip(letters, header.get("spacings", ()), strict=False))
    unit = dict(zip(letters, header.get("units", ()), strict=False))
    affine = None
    placing = None
    if "space directions" in header:
        steps = dict(zip(letters, header["space directions"], strict=True))
        signs = _SIGNS.get(header.get("space", "").lower())
        length = header.get("space units", ["mm" if signs else ""])[0]  # as viewers take it
        for axis in steps.keys() & set("XYZ"):
            size[axis] = np.linalg.norm(steps[axis])
            unit[axis] = length
        nowhere = np.zeros(len(steps.get("X", ())))
        columns = [steps.get(axis, nowhere) for axis in "XYZ"]
        placing = np.column_stack([*columns, header.get("space origin", nowhere)])
        if "Z" in steps and len(steps["Z"]) == 3:
            normal = np.cross(steps["X"], steps["Y"])  # along which a sheared stack is shallower
            size["Z"] = abs(steps["Z"] @ normal) / np.linalg.norm(normal)
            if signs and length == "mm":
                affine = np.vstack([np.diag(signs) @ placing, [0, 0, 0, 1]])

    known = usable_steps({axis: size.get(axis) for axis in "XYZT"})
    units = {axis: unit[axis] for axis in known if unit.get(axis)}
    return Scale(known, units, affine=affine, placing=placing)
