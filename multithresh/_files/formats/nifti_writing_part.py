"""Writing NIfTI that lies where its input did, and says nothing else of it."""

from __future__ import annotations

import gzip
import itertools
import os
import shutil
import tempfile
from collections.abc import Iterable
from typing import Any

import nibabel
import numpy as np

from ..._base.atomic import whole_file
from .. import units
from ..mark import without_thresholds
from ..model import Plane, Raster, RefusedError, Scale, Series
from ..model_output_part import Output

_GEOMETRY = (
    *("dim", "dim_info", "pixdim", "xyzt_units", "toffset", "qform_code", "sform_code"),
    *("quatern_b", "quatern_c", "quatern_d", "qoffset_x", "qoffset_y", "qoffset_z"),
    *("srow_x", "srow_y", "srow_z"),
)
_DESCRIPTION = 79  # bytes
_MILLIMETRE = 1e-3


def write(output: Output) -> None:
    """Write the planes, which may come in any order."""
    (series, *others), software = output.series, output.writing.software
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
    letters, planes = series.lettered("ZTC"), iter(planes)
    if "?" in letters:
        raise RefusedError(f"NIfTI is not written with {len(letters) + 2} axes: write .npy")
    first = next(planes)
    sides = dict(zip(letters, series.shape or (), strict=True))
    outer = [sides.get(axis, 1) for axis in "CTZ"]
    header = _header(series, first[-1], outer, software)
    header.write_to(file)
    for _, at, frame in itertools.chain([first], planes):
        place = dict(zip(letters, at, strict=True))
        number = int(np.ravel_multi_index([place.get(axis, 0) for axis in "CTZ"], outer))
        pixels = np.ascontiguousarray(frame.pixels, header.get_data_dtype())
        file.seek(header.get_data_offset() + number * pixels.nbytes)
        file.write(pixels.data)


def _header(series: Series, frame: Raster, outer: list[int], software: str) -> nibabel.Nifti1Header:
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
    header["descrip"] = software if len(software) <= _DESCRIPTION else without_thresholds(software)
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
