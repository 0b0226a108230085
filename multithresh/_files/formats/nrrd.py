"""Reading NRRD, through pynrrd. Its axes run from the fastest to the slowest."""

import contextlib
import re
from collections.abc import Iterator
from pathlib import Path
from typing import Any, BinaryIO

import nrrd
import numpy as np

from ..grey import series_of
from ..model import Reading, RefusedError, Scale, Series, decoding
from ..units import find_unit, usable_steps

_ENCODINGS = "raw", "ascii", "text", "txt", "gzip", "gz", "bzip2", "bz2"  # that pynrrd reads
_LETTERS = {"time": "T", "rgb-color": "S", "rgba-color": "S", "3-color": "S"}
_OF_SPACE = "domain", "space", "none", "???"  # the last two say nothing
# A list of data files, or a pattern with its first number, its last, its step and perhaps an axis.
_SEVERAL_FILES = re.compile(r"LIST( \d+)?|.*%\d*d.*( +-?\d+){3,4}")
_STARTS_LIST = re.compile(r"data ?file: *LIST( \d+)?\s*$")
_MILLIMETRE = 1e-3  # the unit of an affine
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
        header = nrrd.read_header(_read_lines(file))
        reading.check_size(*header["sizes"].tolist())
        data_file = header.get("data file", header.get("datafile", ""))
        if _SEVERAL_FILES.fullmatch(data_file) or header["encoding"].lower() not in _ENCODINGS:
            raise RefusedError(
                "NRRD in hex or in several data files is not read: save it as one .nrrd"
            )
        array = nrrd.read_data(header, file, str(path), index_order="C")
        letters = _letters(header)
        series = series_of(array, letters[::-1], _scale(header, letters), reading)
    yield [series]


def _read_lines(file: BinaryIO) -> Iterator[str]:
    """Yield the header's lines as text. Given bytes, pynrrd would drop all but ASCII, as in µm."""
    for line in file:
        try:
            text = line.decode("utf-8")
        except UnicodeDecodeError:  # as older programs on Windows write it
            text = line.decode("latin-1")
        yield text
        if _STARTS_LIST.match(text):  # the lines that follow are names, and no fields
            return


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
        signs = _SIGNS.get(header.get("space", "").lower())
        lengths = header.get("space units", ["mm" if signs else ""])  # as viewers take it
        stated = dict(zip(letters, header["space directions"], strict=True))
        nowhere = np.zeros(len(stated.get("X", ())))
        columns = [stated.get(axis, nowhere) for axis in "XYZ"]
        placing = np.column_stack([*columns, header.get("space origin", nowhere)])

        # Each axis of space has a unit of its own, and the steps are given in the first.
        millimetres = np.resize([_in_millimetres(length) for length in lengths], len(nowhere))
        steps = {}
        for axis in stated.keys() & set("XYZ"):
            steps[axis] = stated[axis] * (millimetres / millimetres[0])
            size[axis] = np.linalg.norm(steps[axis])
            unit[axis] = lengths[0]
        if "Z" in steps and len(steps["Z"]) == 3:
            normal = np.cross(steps["X"], steps["Y"])  # along which a sheared stack is shallower
            size["Z"] = abs(steps["Z"] @ normal) / np.linalg.norm(normal)
            if signs:
                affine = np.vstack([np.diag(signs * millimetres) @ placing, [0, 0, 0, 1]])

    known = usable_steps({axis: size.get(axis) for axis in "XYZT"})
    units = {axis: unit[axis] for axis in known if unit.get(axis)}
    return Scale(known, units, affine=affine, placing=placing)


def _in_millimetres(name: str) -> float:
    """Return the size of a unit. One that is no known length is left as it is."""
    unit = find_unit(name)
    return unit.size / _MILLIMETRE if unit and unit.is_length else 1.0
