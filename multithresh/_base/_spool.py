"""Arrays that are too large to hold, kept in a temporary file."""

from __future__ import annotations

import tempfile
import weakref
from collections.abc import Iterable
from typing import IO, Any

import numpy as np

from ._blocks import Box


class Spool:
    """Arrays of one dtype, each under a key. The file has no name, and goes with this object."""

    def __init__(self, dtype: type) -> None:
        self._dtype = dtype
        self._file: IO[bytes] | None = None
        self._places: dict[int, tuple[int, tuple[int, ...]]] = {}  # each one's offset and shape

    def add(self, key: int, shape: tuple[int, ...], slabs: Iterable[np.ndarray]) -> None:
        """Write an array, given its parts in order along the first axis."""
        if self._file is None:
            self._file = tempfile.TemporaryFile()  # noqa: SIM115
            weakref.finalize(self, self._file.close)
        self._places[key] = self._file.seek(0, 2), shape
        for slab in slabs:
            try:
                self._file.write(np.ascontiguousarray(slab, self._dtype).data)
                self._file.flush()
            except OSError as error:
                advice = f"{error.strerror}: set TMPDIR to a folder with room for the reduced image"
                raise OSError(error.errno, advice, tempfile.gettempdir()) from error

    def read(self, key: int, box: Box) -> np.ndarray:
        """Return a box of an array. Any thread may call this."""
        assert self._file is not None
        offset, shape = self._places[key]
        # It is mapped anew each time, so that what has been read does not stay resident.
        return np.array(np.memmap(self._file, self._dtype, "r", offset, shape)[box])

    def __reduce__(self) -> tuple[Any, ...]:
        # The workers of a cluster cannot see the file.
        return _filled, (self._dtype, {key: self.read(key, ()) for key in self._places})


def _filled(dtype: type, arrays: dict[int, np.ndarray]) -> Spool:
    spool = Spool(dtype)
    for key, array in arrays.items():
        spool.add(key, array.shape, [array])
    return spool
