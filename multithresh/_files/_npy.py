"""Reading and writing NumPy's ``.npy``, without holding it whole."""

from __future__ import annotations

import contextlib
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import Any, BinaryIO

import numpy as np

from .._base._blocks import Box, box_shape, whole_box
from .._base._stored import Stored
from ._grey import to_grey
from ._model import Frame, Reading, RefusedError, Series

_MAPPED = 2**26  # bytes


@contextlib.contextmanager
def opened(path: Path, reading: Reading) -> Iterator[list[Series]]:
    """Open an array whose last two axes, before any of colour, are the image."""
    try:
        array = np.load(path, mmap_mode="r", allow_pickle=False)
    except (ValueError, EOFError):
        raise RefusedError("the .npy file is truncated, or holds no plain array") from None
    if array.dtype.kind not in "biuf" or not array.size or not array.ndim:
        raise RefusedError(
            f"the array must be real numbers and not empty, got {array.dtype} {array.shape}"
        )
    has_samples = array.ndim > 2 + reading.volume and array.shape[-1] in (1, 3, 4)
    samples = array.shape[-1] if has_samples else 1
    if samples > 1:
        reading.note(f"the last axis of shape {array.shape} was taken as colour")
    # Wider integers have no agreed white, and mostly hold 8-bit values.
    white = 255 if array.dtype.kind in "iu" and array.itemsize > 2 else None
    shape = array.shape[: array.ndim - has_samples]
    reading.check_size(*shape[-2:])

    def grey(values: np.ndarray) -> np.ndarray:
        rows = values.reshape(-1, *values.shape[len(shape) - 1 : len(shape)], samples)
        return to_grey(rows, min(samples, 3), reading, white).reshape(values.shape[: len(shape)])

    def read(box: Box) -> np.ndarray:
        return grey(_copied(path, array, (*box, *whole_box(array.shape[len(box) :]))))

    dtype = read(whole_box([1] * len(shape))).dtype
    stored = Stored.of(shape, dtype, read, (*[1] * len(shape[:-2]), *shape[-2:]), 1)
    yield [Series(lambda _: None, shape[:-2], "Q" * len(shape[:-2]), array=stored)]


def _copied(path: Path, array: Any, box: Box) -> np.ndarray:
    """Copy a box out. Pages that a map has touched count as memory, so each piece has its own."""
    axis = array.ndim - 1 if np.isfortran(array) else 0
    block, step = np.empty(box_shape(box), array.dtype), max(_MAPPED // array.strides[axis], 1)
    order, side = "F" if axis else "C", box[axis]
    for at in range(0, side.stop - side.start, step):
        mapped = np.memmap(path, array.dtype, "r", array.offset, array.shape, order)  # type: ignore[call-overload]
        piece = *[slice(None)] * axis, slice(at, at + step)
        block[piece] = mapped[box][piece]
    return block


def write(
    file: BinaryIO, shape: tuple[int, ...] | None, planes: Iterable[tuple[int, Frame]]
) -> None:
    """Write numbered planes, which may come in any order, as an array with these first axes."""

    def write_header(outer: tuple[int, ...], pixels: np.ndarray) -> int:
        header = {"descr": pixels.dtype.str, "fortran_order": False, "shape": outer + pixels.shape}
        file.seek(0)
        np.lib.format.write_array_header_1_0(file, header)
        return file.tell()

    start = 0
    for number, frame in planes:
        start = start or write_header((0,) if shape is None else shape, frame.pixels)
        file.seek(start + number * frame.pixels.nbytes)
        file.write(np.ascontiguousarray(frame.pixels).data)
    if shape is None:  # the header leaves room for its first axis to grow
        write_header((number + 1,), frame.pixels)
