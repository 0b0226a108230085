"""Reading and writing NumPy's ``.npy``, without holding it whole."""

import contextlib
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import Any, BinaryIO

import numpy as np

from ..._base.atomic import whole_file
from ..._base.blocks import Box, box_shape
from ..._base.stored import Stored
from ..grey import as_grey, check_numbers, ends_in_samples
from ..model import Output, Raster, Reading, RefusedError, Series

_MAPPED = 2**26  # bytes that are read through one memory map


@contextlib.contextmanager
def opened(path: Path, reading: Reading) -> Iterator[list[Series]]:
    """Open an array whose last two axes, before any of colour, are the image."""
    try:
        array = np.load(path, mmap_mode="r", allow_pickle=False)
    except (ValueError, EOFError):
        raise RefusedError("the .npy file is truncated, or holds no plain array") from None
    check_numbers(array)

    def read(box: Box) -> np.ndarray:
        return _copy_box(path, array, box)

    has_samples = ends_in_samples(array.shape, reading)
    planes = max(array.ndim - 2 - has_samples, 0)
    chunk = (1,) * planes + array.shape[planes:]
    stored = as_grey(Stored.of(array.shape, array.dtype, read, chunk, 1), has_samples, reading)
    reading.check_size(*stored.shape[-2:])
    yield [Series(lambda _: None, stored.shape[:-2], "Q" * planes, array=stored)]


def _copy_box(path: Path, array: Any, box: Box) -> np.ndarray:
    """Copy a box out. Pages that a map has touched count as memory, so each piece has its own."""
    axis = array.ndim - 1 if np.isfortran(array) else 0
    block = np.empty(box_shape(box), array.dtype)
    step = max(_MAPPED // array.strides[axis], 1)
    order = "F" if axis else "C"
    side = box[axis]
    for at in range(0, side.stop - side.start, step):
        mapped = np.memmap(path, array.dtype, "r", array.offset, array.shape, order)  # type: ignore[call-overload]
        piece = (slice(None),) * axis + (slice(at, at + step),)
        block[piece] = mapped[box][piece]
    return block


def write(output: Output) -> None:
    """Write an array whose first axes are those of the series, and of several series if need be."""
    shape = output.series[0].shape
    planes = output.planes()
    if shape is None:
        numbered = ((at[0], frame) for _, at, frame in planes)
    elif any(one.shape != shape for one in output.series):
        raise output.cannot_hold("series of different shapes", ".tif")
    else:
        whole = len(output.series), *shape
        numbered = ((int(np.ravel_multi_index((k, *at), whole)), frame) for k, at, frame in planes)
        shape = shape if len(output.series) == 1 else whole
    with whole_file(output.path) as file:
        _write_planes(file, shape, numbered)


def _write_planes(
    file: BinaryIO, shape: tuple[int, ...] | None, planes: Iterable[tuple[int, Raster]]
) -> None:
    """Write numbered planes, which may come in any order, as an array with these first axes."""

    def write_header(outer: tuple[int, ...], pixels: np.ndarray) -> int:
        header = {"descr": pixels.dtype.str, "fortran_order": False, "shape": outer + pixels.shape}
        file.seek(0)
        np.lib.format.write_array_header_1_0(file, header)
        return file.tell()

    start = 0
    for number, frame in planes:
        if not start:
            start = write_header((0,) if shape is None else shape, frame.pixels)
        file.seek(start + number * frame.pixels.nbytes)
        file.write(np.ascontiguousarray(frame.pixels).data)
    if shape is None:  # the header leaves room for its first axis to grow
        write_header((number + 1,), frame.pixels)
