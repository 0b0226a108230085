"""Opening any supported file as grey frames: its planes, or its volumes."""

from __future__ import annotations

import contextlib
import functools
import itertools
import math
import os
from collections.abc import Iterator
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from .._base._blocks import Box, box_shape
from .._base._stored import Stored
from . import _units
from ._model import VIDEO_SUFFIXES, Frame, Place, Reading, RefusedError, Series

_TIFF_MAGIC = (b"II*\0", b"MM\0*", b"II+\0", b"MM\0+")
_HELD = 2**26  # bytes: a larger volume is not held, but read as it is used
_BLOCK = 2**22  # pixels of it that are read at a time


class Entry(NamedTuple):
    """A frame, and where in its file it lies."""

    series: int
    place: Place
    named: dict[str, int]  # its t, z and channel, and its series if there are several
    frame: Frame


@dataclass(frozen=True)
class Stack:
    """The frames of a file, which are read one at a time."""

    series: list[Series]
    reading: Reading

    @property
    def count(self) -> int | None:
        """The number of frames, if it is known."""
        if self.series[0].shape is None:
            return 1 if self.reading.volume else None
        return sum(math.prod(map(len, self._choices(series))) for series in self.series)

    @property
    def frames(self) -> Iterator[Frame]:
        """The frames in the file's order."""
        return (entry.frame for entry in self.entries())

    @property
    def channels(self) -> set[int]:
        """The channels that the file has. One without any is channel 0."""
        sizes = (dict(zip(s.axes, s.shape or (), strict=False)).get("C", 1) for s in self.series)
        return set(range(max(sizes)))

    def entries(self, channel: int | None = None) -> Iterator[Entry]:
        """Yield the frames with their places, or only those of one channel."""
        for number, series in enumerate(self.series):
            for place in self.places(series):
                letters = zip(series.axes, place, strict=True)
                named = {_NAMES[a]: k for a, k in letters if a in _NAMES and k is not None}
                if len(self.series) > 1:
                    named = {"series": number, **named}
                if channel is None or named.get("channel", 0) == channel:
                    if (frame := self.frame(series, place)) is None:
                        break
                    yield Entry(number, place, named, frame)

    def places(self, series: Series) -> Iterator[Place]:
        """Yield where the frames of a series lie."""
        if series.shape is not None:
            return itertools.product(*self._choices(series))
        return iter([(None,)]) if self.reading.volume else zip(itertools.count())

    def frame(self, series: Series, place: Place) -> Frame | None:
        """Read one frame. There is none past the end of a video."""
        if series.array is not None:
            frame = Frame(self._held(_part(series.array, place, self.reading)))
        elif None in place:
            frame = self._volume(series, place)
        elif (plane := series.plane(_number(series, place))) is not None:
            frame = plane
        else:
            return None
        return frame if frame.dpi else replace(frame, dpi=_units.dpi(series.scale))

    def _choices(self, series: Series) -> list[Any]:
        """Return the positions along each axis that are read."""
        choices: list[Any] = [range(length) for length in series.shape or ()]
        if self.reading.channel is not None and "C" in series.axes:
            axis, channel = series.axes.index("C"), self.reading.channel
            if channel not in choices[axis]:
                raise RefusedError(
                    f"--channel {channel} is not there: the stack has channels 0 to "
                    f"{choices[axis][-1]}"
                )
            choices[axis] = [channel]
        if self.reading.volume:  # depth if there is any, and else time; never the channels
            long = [k for k, a in enumerate(series.axes) if a != "C" and len(choices[k]) > 1]
            if long:
                choices[max(long, key=lambda k: (_DEPTH.get(series.axes[k], 1), k))] = [None]
        return choices

    def _volume(self, series: Series, place: Place) -> Frame:
        @functools.lru_cache(maxsize=1)
        def plane(depth: int) -> Frame | None:
            return series.plane(_number(series, tuple(depth if k is None else k for k in place)))

        def pixels(depth: int) -> Any:
            if (frame := plane(depth)) is None:
                return None
            if (frame.pixels.shape, frame.pixels.dtype) != (first.pixels.shape, first.pixels.dtype):
                raise RefusedError("--volume needs frames of one size and type, and these differ")
            return frame.pixels

        def read(box: Box) -> np.ndarray:
            self.reading.check_size(*box_shape(box)[::-1])
            block = np.empty(box_shape(box), first.pixels.dtype)
            for k, depth in enumerate(range(box[0].start, box[0].stop)):
                block[k] = pixels(depth)[box[1:]]
            return block

        first: Any = plane(0)
        if series.shape is None:  # a video can only be read in order
            held: list[np.ndarray] = []
            while (found := pixels(len(held))) is not None:
                self.reading.check_size(*found.shape[::-1], len(held) + 1)
                held.append(found)
            return Frame(np.stack(held))
        shape = series.shape[place.index(None)], *first.pixels.shape
        most = min(_BLOCK, self.reading.max_pixels // 2)
        stored = Stored.of(shape, first.pixels.dtype, read, (1, *shape[1:]), most)
        return replace(first, pixels=self._held(stored), time=None, duration=None)

    def _held(self, stored: Stored) -> Any:
        size = math.prod(stored.shape)
        is_small = size <= self.reading.max_pixels and size * stored.dtype.itemsize <= _HELD
        return stored.read(tuple(slice(0, n) for n in stored.shape)) if is_small else stored


_NAMES = {"T": "t", "Z": "z", "C": "channel"}
_DEPTH = {"Z": 2, "T": 0}  # how much an axis is like depth; one with no name is in between


def is_zarr(path: Path) -> bool:
    """Test for a folder that is a Zarr store."""
    return any(os.path.isfile(path / name) for name in ("zarr.json", ".zarray", ".zgroup"))


@contextlib.contextmanager
def opened(path: Path, reading: Reading) -> Iterator[Stack]:
    """Open a file by what is in it, whatever its name says; only video goes by its suffix."""
    magic = b"zarr"
    if not os.path.isdir(path):
        with path.open("rb") as file:
            magic = file.read(6)
    if not magic:
        raise RefusedError("the file is empty")
    if os.path.isdir(path):
        from ._zarr import opened as reader
    elif magic.startswith(_TIFF_MAGIC):
        from ._tiff._series import opened as reader
    elif magic == b"\x93NUMPY":
        from ._npy import opened as reader
    elif path.suffix.lower() in VIDEO_SUFFIXES:
        from ._video import opened as reader
    else:
        from ._pillow import opened as reader
    with reader(path, reading) as series:
        yield Stack(series, reading)


def in_memory(frame: Frame, reading: Reading) -> Frame:
    """Return a frame with all its pixels read, if the limit allows."""
    if not isinstance(frame.pixels, Stored):
        return frame
    reading.check_size(*frame.pixels.shape[::-1])
    return replace(frame, pixels=frame.pixels.gather())


def _number(series: Series, place: Any) -> int:
    return int(np.ravel_multi_index(place, series.shape) if series.shape else sum(place))


def _part(array: Stored, place: Place, reading: Reading) -> Stored:
    """Return the plane or the volume at a place of an array."""
    kept = [k for k in range(array.ndim) if k >= len(place) or place[k] is None]

    def read(box: Box) -> np.ndarray:
        reading.check_size(*box_shape(box)[::-1])
        sides = iter(box)
        whole = [next(sides) if k is None else slice(k, k + 1) for k in place]
        return array.read((*whole, *sides)).reshape(box_shape(box))

    shape, chunk = zip(*((array.shape[k], array.chunks[k][0]) for k in kept), strict=True)
    return Stored.of(shape, array.dtype, read, chunk, min(_BLOCK, reading.max_pixels // 2))
