"""Where a table lives, and how much of it is counted at a time."""

from __future__ import annotations

import itertools
import math
from collections.abc import Iterator

import numpy as np

from .._base import _arrays, _blocks
from .._base._arrays import Array
from .._base._blocks import Box

# Tables are counted and decided this many cells at a time. Lazy arrays get larger helpings,
# as each one reads the data again.
CELLS, LAZY_CELLS = 2**22, 2**25
# A thread takes enough frames to outweigh its Python, during which the others may have to sleep.
_THREAD_CELLS, _THREAD_PIXELS = 2**19, 2**25
_SORTED_PIXELS = 2**18


def stays_on_device(data: Array, is_sequential: bool) -> bool:
    """Say whether a `resident` backend's tables are decided on where its pixels are.

    They move to the host if the method goes step by step, or the device has no 64-bit types.
    The other backends' always do: for Numba and Dask they are there
    already, and for CUDA a decision is some fifty launches, against one copy of a few kilobytes.
    """
    if is_sequential or isinstance(data, np.ndarray):
        return False
    return _arrays.has_dtype(data, "int64") and _arrays.has_dtype(data, "float64")


def placed(table: Array, shape: tuple[int, ...], on_device: bool) -> Array:
    """Return a kernel's table in a shape, where it is to be decided on."""
    if type(table) is np.ndarray:
        return table.reshape(shape)
    if on_device:
        return _arrays.namespace(table).reshape(table, shape)
    return _arrays.to_host(table).reshape(shape)


def helpings(shape: tuple[int, ...], cells: int, is_lazy: bool = False) -> tuple[Box, ...]:
    """Cut the frames, or (frames, *grid), into boxes whose tables of `cells` each fit memory."""
    return _blocks.cut(shape, max((LAZY_CELLS if is_lazy else CELLS) // cells, 1))


def sortable(shape: tuple[int, ...], pixels: int) -> list[Box]:
    """Cut (frames, *grid) tiles of so many `pixels` into boxes of one frame, to sort at once."""
    return _blocks.cut_frames(shape, max(min(_SORTED_PIXELS // pixels, CELLS // 256), 1))


def shares(shape: tuple[int, ...], cells: int, threads: int) -> tuple[Box, ...]:
    """Cut a batch into groups of whole frames for threads to take."""
    frames = min(_THREAD_CELLS // cells, _THREAD_PIXELS // math.prod(shape[1:]))
    return _blocks.cut(shape[:1], max(min(frames, shape[0] // threads), 1))


def passes(lengths: tuple[int, ...], cells: int) -> Iterator[slice]:
    """Group the frames of a lazy batch so that no chunk, of these lengths, is read twice."""
    start = 0
    for stop in itertools.accumulate(lengths):
        if stop > start and ((stop - start) * cells >= LAZY_CELLS or stop == sum(lengths)):
            yield slice(start, stop)
            start = stop
