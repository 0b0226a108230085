"""Arrays that are too large to hold, kept in a temporary file."""

import tempfile
import weakref
from collections.abc import Callable, Iterable
from functools import partial
from typing import IO, TypeAlias

import numpy as np

from ..._base.blocks import Box

Spooled: TypeAlias = Callable[[Box], np.ndarray]  # reads a box of one array, on any thread


class Spool:
    """Arrays of heights. The file has no name, and goes with this object."""

    def __init__(self) -> None:
        self._file: IO[bytes] | None = None
        self._places: list[tuple[int, tuple[int, ...]]] = []  # each one's offset and shape

    def add(self, shape: tuple[int, ...], slabs: Iterable[np.ndarray]) -> Spooled:
        """Write an array, given its parts in order along the first axis."""
        if self._file is None:
            self._file = tempfile.TemporaryFile()  # noqa: SIM115
            weakref.finalize(self, self._file.close)
        self._places.append((self._file.seek(0, 2), shape))
        for slab in slabs:
            try:
                self._file.write(np.ascontiguousarray(slab, np.int16).data)
                self._file.flush()
            except OSError as error:
                advice = f"{error.strerror}: set TMPDIR to a folder with room for the reduced image"
                raise OSError(error.errno, advice, tempfile.gettempdir()) from error
        return partial(self._read, len(self._places) - 1)

    def _read(self, number: int, box: Box) -> np.ndarray:
        assert self._file is not None
        # It is mapped anew each time, so that what has been read does not stay resident.
        return np.array(np.memmap(self._file, np.int16, "r", *self._places[number])[box])

    def __reduce__(self) -> tuple:
        # The workers of a cluster cannot see the file.
        return _filled, ([self._read(number, ()) for number in range(len(self._places))],)


def _filled(arrays: list[np.ndarray]) -> Spool:
    spool = Spool()
    for array in arrays:
        spool.add(array.shape, [array])
    return spool
