"""Reading and writing NIfTI-1 and NIfTI-2, in their real units and without holding them whole.

A file's axes run from the fastest to the slowest, so ours are reversed. A file that is written lies
where its input did, and says nothing else of that input.
"""

from __future__ import annotations

import contextlib
import gzip
import itertools
import logging
import math
import os
import shutil
import tempfile
import threading
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import Any

import nibabel
import numpy as np
from nibabel.fileslice import fileslice
from numpy.lib.recfunctions import structured_to_unstructured

from ..._base.atomic import whole_file
from ..._base.blocks import Box
from ..._base.stored import Stored
from .. import units
from ..grey import Rescale, as_grey, check_numbers
from ..mark import without_thresholds
from ..model import (
    HELD,
    Output,
    Plane,
    Raster,
    Reading,
    RefusedError,
    Scale,
    Series,
    UnreadableError,
    decoding,
)
from ..paths import GZIP_MAGIC, head, with_suffix

_AXES = "XYZTCQQ"

# The header's field xyzt_units holds the codes of both units.
_LENGTH_BITS = 0x07
_TIME_BITS = 0x38
_LENGTHS = {0: "mm", 1: "m", 2: "mm", 3: "µm"}  # viewers take an unknown one for millimetres
_TIMES = {8: "s", 16: "ms", 24: "µs"}
_PIECE = 2**20  # bytes that are unzipped at a time

logging.getLogger("nibabel.global").setLevel(logging.CRITICAL)  # it prints what it mends


@contextlib.contextmanager
def opened(path: Path, reading: Reading) -> Iterator[list[Series]]:
    """Open an image whose planes are those of its first two axes."""
    with contextlib.ExitStack() as held:
        with decoding("NIfTI file"):
            file = held.enter_context(_open_plain(path))
            header = _read_header(file)
            if header["magic"].item() == header.pair_magic:
                file = held.enter_context(_open_plain(_pixels_beside(path)))
            shape = header.get_data_shape()
            if len(shape) < 2:  # a signal is one row
                shape = *shape, 1
            reading.check_size(*shape[:2])

            length = header.get_data_offset() + math.prod(shape) * header.get_data_dtype().itemsize
            if isinstance(file, gzip.GzipFile):
                file = held.enter_context(_unzip(file, length))
            if file.seek(0, os.SEEK_END) < length:
                raise UnreadableError("the NIfTI file is truncated")
            series = _series(file, header, shape, reading)
        yield [series]


def software(path: Path) -> str:
    """Return a file's description, in which we name ourselves."""
    with _open_plain(path) as file:
        return str(_read_header(file)["descrip"].item().decode())


def _pixels_beside(header: Path) -> Path:
    """Return the second file of a pair."""
    names = [with_suffix(header, suffix) for suffix in (".img", ".img.gz")]
    if not any(map(os.path.isfile, names)):
        raise RefusedError(f"it is a NIfTI header, and its pixels, {names[0].name}, are missing")
    return next(filter(os.path.isfile, names))


def _open_plain(path: Path) -> Any:
    """Open a file for reading, and unzip it on the way if it is gzipped."""
    is_zipped = head(path).startswith(GZIP_MAGIC)
    return gzip.open(path) if is_zipped else path.open("rb")


def _read_header(file: Any) -> Any:
    """Read a header without its extensions, which may hold a patient's details."""
    block = file.read(nibabel.Nifti2Header.sizeof_hdr)
    for kind in (nibabel.Nifti1Header, nibabel.Nifti2Header):
        if kind.may_contain_header(block):
            header = kind(block[: kind.sizeof_hdr])
            if header["magic"].item() == kind.single_magic:
                header.set_data_offset(max(header.get_data_offset(), kind.single_vox_offset))
            return header
    if nibabel.AnalyzeHeader.may_contain_header(block):
        raise RefusedError(
            "Analyze 7.5 is not read, as it does not say how it lies: convert it to NIfTI"
        )
    raise UnreadableError("the NIfTI file is truncated or damaged")


@contextlib.contextmanager
def _unzip(zipped: Any, length: int) -> Iterator[Any]:
    """Unzip once, since each step back would start again, and only the end shows any damage."""
    zipped.seek(0)
    with tempfile.SpooledTemporaryFile(HELD) as file:
        while piece := zipped.read(_PIECE):
            if file.tell() < length:
                file.write(piece)
        yield file


def _series(
    file: Any, header: nibabel.Nifti1Header, shape: tuple[int, ...], reading: Reading
) -> Series:
    """Describe an open file as a series that is read by blocks."""
    stored = header.get_data_dtype()
    offset = header.get_data_offset()
    lock = threading.Lock()
    samples = len(stored.names or ())  # of RGB
    slope, intercept = header.get_slope_inter()
    rescale = Rescale(slope or 1, intercept or 0)
    is_rescaled = not samples and rescale != (1, 0)
    dtype = np.dtype(np.uint8) if samples else stored.newbyteorder("=")
    check_numbers(np.broadcast_to(np.zeros((), dtype), shape))
    if is_rescaled:
        dtype = rescale.dtype(dtype)

    # The file's axes in our order: those of a plane, and any others that are longer than 1.
    kept = [k for k in reversed(range(len(shape))) if k < 2 or shape[k] > 1]
    axes = "".join(_AXES[k] for k in kept[:-2])

    def read(box: Box) -> np.ndarray:
        sides = dict(zip(kept, box, strict=False))
        wanted = tuple(sides.get(k, 0) for k in range(len(shape)))
        block = fileslice(file, wanted, shape, stored, offset, "F", lock=lock).T
        if samples:
            return structured_to_unstructured(block)
        return rescale.apply(block) if is_rescaled else block.astype(dtype)

    lengths = [shape[k] for k in kept] + ([samples] if samples else [])
    chunk = [1] * len(axes) + lengths[len(axes) :]
    of_samples = reading.within_planes(axes)
    array = as_grey(Stored.of(lengths, dtype, read, chunk, 1), bool(samples), of_samples)
    return Series(lambda _: None, array.shape[:-2], axes, _scale(header), array)


def _scale(header: nibabel.Nifti1Header) -> Scale:
    """Return the steps, units and affine that a header states."""
    length = int(header["xyzt_units"]) & _LENGTH_BITS
    time = int(header["xyzt_units"]) & _TIME_BITS
    if length not in _LENGTHS:
        raise RefusedError("the NIfTI file states a unit that does not exist")
    header["xyzt_units"] = length | time  # without the spare bits, for the result
    units = dict.fromkeys("XYZ", _LENGTHS[length])
    if time in _TIMES:
        units["T"] = _TIMES[time]

    # By way of text, so that a 32-bit 0.3 stays 0.3.
    steps = {a: float(str(step)) for a, step in zip(_AXES, header.get_zooms(), strict=False)}
    size = {axis: step for axis, step in steps.items() if axis in units and 0 < step < math.inf}
    is_placed = header["sform_code"] or header["qform_code"]
    affine = header.get_best_affine() if is_placed else None
    placing = None if affine is None else affine[:3]
    known_units = {axis: units[axis] for axis in size}
    return Scale(size, known_units, affine=affine, placing=placing, nifti=header)


# The fields of a header that say where the image lies.


_GEOMETRY = (
    *("dim", "dim_info", "pixdim", "xyzt_units", "toffset", "qform_code", "sform_code"),
    *("quatern_b", "quatern_c", "quatern_d", "qoffset_x", "qoffset_y", "qoffset_z"),
    *("srow_x", "srow_y", "srow_z"),
)
_DESCRIPTION = 79  # the most bytes that a header's description holds
_MILLIMETRE = 1e-3


def write(output: Output) -> None:
    """Write the planes, which may come in any order."""
    series, *others = output.series
    software = output.writing.software
    if others or series.shape is None:
        raise output.cannot_hold("several series, or a video")
    with whole_file(output.path) as file:
        if output.suffix == ".nii":
            _write_plain(file, series, output.planes(), software)
            return
        with tempfile.TemporaryFile(dir=os.path.dirname(file.name)) as plain:
            _write_plain(plain, series, output.planes(), software)
            plain.seek(0)
            with gzip.GzipFile("", "wb", 3, file, mtime=0) as zipped:
                shutil.copyfileobj(plain, zipped)


def _write_plain(file: Any, series: Series, planes: Iterable[Plane], software: str) -> None:
    """Write an unzipped file. Each plane goes straight to its place."""
    letters = series.name_axes("ZTC")
    planes = iter(planes)
    if "?" in letters:
        raise RefusedError(f"NIfTI is not written with {len(letters) + 2} axes: write .npy")
    first = next(planes)
    sides = dict(zip(letters, series.shape or (), strict=True))
    outer = [sides.get(axis, 1) for axis in "CTZ"]
    header = _make_header(series, first[-1], outer, software)
    header.write_to(file)
    for _, at, frame in itertools.chain([first], planes):
        place = dict(zip(letters, at, strict=True))
        number = int(np.ravel_multi_index([place.get(axis, 0) for axis in "CTZ"], outer))
        pixels = np.ascontiguousarray(frame.pixels, header.get_data_dtype())
        file.seek(header.get_data_offset() + number * pixels.nbytes)
        file.write(pixels.data)


def _make_header(
    series: Series, frame: Raster, outer: list[int], software: str
) -> nibabel.Nifti1Header:
    """Return a header for planes like `frame`, with `outer` channels, times and slices."""
    old = series.scale.nifti
    header = nibabel.Nifti1Header() if old is None else type(old)()
    shape = [*frame.pixels.shape[::-1], *outer[::-1]]
    while len(shape) > 3 and shape[-1] == 1:
        shape.pop()
    if old is None:
        header.set_data_shape(shape)
        _place(header, series, units.with_resolution(series.scale, frame.dpi))
    else:
        for field in _GEOMETRY:
            header[field] = old[field]
        if np.prod(old.get_data_shape()) != np.prod(shape):  # one channel was picked
            header.set_data_shape(shape)
    dtype = frame.pixels.dtype.newbyteorder("=")
    header.set_data_dtype(np.float32 if dtype == np.float16 else dtype)
    header.set_data_offset(header.single_vox_offset)
    if len(software) <= _DESCRIPTION:
        header["descrip"] = software
    else:
        header["descrip"] = without_thresholds(software)
    return header


def _place(header: nibabel.Nifti1Header, series: Series, scale: Scale) -> None:
    """Give a new header the position that the input states, or else only its spacing."""
    metres = [units.in_base_units(scale, axis) for axis in "XYZ"]
    steps = [step / _MILLIMETRE if step else 1.0 for step in metres]
    header["pixdim"][1:4] = steps
    if scale.affine is None:
        header.set_sform(np.diag([*steps, 1]), "aligned")
    else:
        header.set_sform(scale.affine, "scanner")
        directions = scale.affine[:3, :3] / np.linalg.norm(scale.affine[:3, :3], axis=0)
        if np.allclose(directions.T @ directions, np.eye(3), atol=1e-4):  # it can hold no shear
            header.set_qform(scale.affine, "scanner")
    seconds = units.in_base_units(scale, "T") if "T" in series.axes else None
    header["pixdim"][4] = seconds or 1
    header.set_xyzt_units("mm" if any(metres) else None, "sec" if seconds else None)
