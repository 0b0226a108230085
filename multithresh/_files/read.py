"""Opening any supported file, or several slices together, as a stack of grey frames.

A frame is a plane, or a volume where volumes were asked for.
"""

import contextlib
import functools
import itertools
import math
import os
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import AbstractContextManager, contextmanager, nullcontext
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from .._base.blocks import Box, box_shape, whole_box
from .._base.messages import Argument, about, compose
from .._base.stored import Pixels, Stored
from . import model, paths, units
from .channels import names_of_channels, resolve_channel
from .dithering import looks_dithered
from .format_table import PNG
from .identify import format_of, header_of, why_unread
from .model import (
    AXIS_NAMES,
    HELD,
    Place,
    Placed,
    Raster,
    Reading,
    RefusedError,
    Series,
    UnreadableError,
    blaming,
    planes,
)
from .paths import head

_BLOCK = 2**22  # pixels of a stored volume that are read at a time
_DEPTH = {"Z": 2, "T": 0}  # how much an axis is like depth
_DEPTH_OF_UNNAMED = 1  # an axis with no name is more like depth than time is


class Entry(NamedTuple):
    """A frame, and where in its file it lies."""

    number: int  # among all the frames of the file
    series: int
    place: Place
    named: dict[str, Any]  # its t, z and channel, its well, and its series if there are several
    frame: Raster
    channel_name: str = ""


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
    def frames(self) -> Iterator[Raster]:
        """The frames in the file's order."""
        return (entry.frame for entry in self.entries())

    @property
    def channels(self) -> set[int]:
        """The channels that the file has. One without any is channel 0."""
        sizes = (dict(zip(s.axes, s.shape or (), strict=False)).get("C", 1) for s in self.series)
        return set(range(max(sizes)))

    def entries(self) -> Iterator[Entry]:
        """Yield the frames with their places."""
        numbers = itertools.count()
        for which, series in enumerate(self.series):
            names = names_of_channels(series)
            for place, number in zip(self.places(series), numbers, strict=False):
                named = {**series.named, **indices_at(series, place)}
                if len(self.series) > 1:
                    named = {"series": which, **named}
                frame = self.frame(series, place)
                if frame is not None:
                    name = names.get(named.get("channel"), "")
                    yield Entry(number, which, place, named, frame, name)
                elif series.shape is None:
                    break

    def places(self, series: Series) -> Iterator[Place]:
        """Yield where the frames of a series lie."""
        if series.shape is not None:
            return itertools.product(*self._choices(series))
        if self.reading.volume:
            return iter([(None,)])
        return ((number,) for number in itertools.count())

    def frame(self, series: Series, place: Place) -> Raster | None:
        """Read one frame, if there is one at that place."""
        if series.array is not None:
            frame = self._part(series, series.array, place)
        elif None in place:
            frame = self._volume(series, place)
        else:
            plane = series.plane(_plane_number(series, place))
            if plane is None:
                return None
            frame = plane
            self._note_dithering(frame)
        if self.reading.formula:  # in which neither paper nor glass is white
            frame = replace(frame, white=None, is_on_glass=False)
        return frame if frame.dpi else replace(frame, dpi=units.dpi(series.scale))

    def _note_dithering(self, frame: Raster) -> None:
        """Say if a still picture is dithered. A lossy codec would have blurred its dots."""
        is_picture = frame.is_in_memory and frame.time is None and not self.reading.is_mask
        if is_picture and not frame.is_lossy and looks_dithered(frame.pixels):
            finding = "it looks dithered to a palette, and a threshold takes the dots for marks. "
            advice = "Use the original if you have it, or blur them with "
            self.reading.note(compose(finding, advice, Argument("smooth=1")))

    def _choices(self, series: Series) -> list[Any]:
        """Return the positions that are read along each axis. None stands for a volume's depth."""
        choices: list[Any] = [range(length) for length in series.shape or ()]
        if self.reading.channel is not None and "C" in series.axes:
            axis = series.axes.index("C")
            channel = self.reading.channel
            if channel not in choices[axis]:
                raise model.no_channel(channel, f"the stack has channels 0 to {choices[axis][-1]}")
            choices[axis] = [channel]
        if self.reading.volume:  # it spans depth if there is any, and else time; never the channels
            candidates = [
                (_DEPTH.get(letter, _DEPTH_OF_UNNAMED), axis)
                for axis, letter in enumerate(series.axes)
                if letter != "C" and len(choices[axis]) > 1
            ]
            if candidates:
                _, depth_axis = max(candidates)
                choices[depth_axis] = [None]
        return choices

    def _part(self, series: Series, array: Stored, place: Place) -> Raster:
        """Return the frame at a place of a series that is read by blocks."""
        frame = Raster(self._load_if_small(_select(array, place, self.reading)))
        if series.scanned is None:
            return frame
        footprint: Any = _select(series.scanned, place, self.reading)
        footprint = footprint if isinstance(frame.pixels, Stored) else footprint.gather()
        return replace(frame, footprint=footprint, is_on_glass=series.is_on_glass)

    def _volume(self, series: Series, place: Place) -> Raster:
        """Return the volume at a place of a series that is read plane by plane."""

        @functools.lru_cache(maxsize=1)
        def read_plane(depth: int) -> Any:
            at = tuple(depth if k is None else k for k in place)
            frame = series.plane(_plane_number(series, at))
            return None if frame is None else in_memory(frame, self.reading)

        first = read_plane(0)

        def read_alike(depth: int) -> Any:
            frame = read_plane(depth)
            if frame is not None and _kind(frame) != _kind(first):
                why = "needs frames of one size and type, and these differ"
                raise RefusedError(about("volume", why))
            return frame

        if series.shape is None:  # a video can only be read in order
            held: list[np.ndarray] = []
            while (found := read_alike(len(held))) is not None:
                self.reading.check_size(*found.pixels.shape[::-1], len(held) + 1)
                held.append(found.pixels)
            return Raster(np.stack(held))

        shape = (series.shape[place.index(None)], *first.pixels.shape)
        block_size = min(_BLOCK, self.reading.max_pixels // 2)

        def stack_lazily(layer: Callable[[Raster], np.ndarray]) -> Any:
            def read(box: Box) -> np.ndarray:
                self.reading.check_size(*box_shape(box)[::-1])
                block = np.empty(box_shape(box), layer(first).dtype)
                for k, depth in enumerate(range(box[0].start, box[0].stop)):
                    block[k] = layer(read_alike(depth))[box[1:]]
                return block

            return Stored.of(shape, layer(first).dtype, read, (1, *shape[1:]), block_size)

        pixels = self._load_if_small(stack_lazily(lambda frame: frame.pixels))
        footprint = None
        if first.footprint is not None:
            footprint = stack_lazily(lambda frame: frame.footprint)
            if not isinstance(pixels, Stored):
                footprint = footprint.gather()
        return replace(first, pixels=pixels, footprint=footprint, time=None, duration=None)

    def _load_if_small(self, stored: Stored) -> Pixels:
        """Read a stored image into memory if it is small, and else leave it stored."""
        size = math.prod(stored.shape)
        is_small = size <= self.reading.max_pixels and size * stored.dtype.itemsize <= HELD
        return stored.read(whole_box(stored.shape)) if is_small else stored


@contextlib.contextmanager
def opened(path: Path, reading: Reading) -> Iterator[Stack]:
    """Open a file by what is in it, whatever its name says; only video goes by its suffix."""
    form = format_of(path)
    path = header_of(paths.locate(path))
    if form is None and os.path.isdir(path):
        raise RefusedError("it is a folder and no Zarr store: name a file")
    if not os.path.isdir(path) and not head(path):
        raise RefusedError("the file is empty")

    # A channel's name can be looked up only once the file has been opened.
    if reading.channel_name is not None:
        with opened(path, replace(reading, channel_name=None)) as stack:
            reading = resolve_channel(reading, stack.series)

    reader = (form or PNG).load_reader()  # which knows more formats by their content
    with contextlib.ExitStack() as held:
        try:
            series = held.enter_context(reader.opened(path, reading))
        except UnreadableError:
            why = why_unread(path)
            if why and not (form and form.extra):
                raise RefusedError(why) from None
            raise
        if any(one.level != reading.level for one in series):
            reading.check_level(1)
        yield Stack(series, reading)


def indices_at(series: Series, place: Place) -> dict[str, int]:
    """Return a frame's t, z and channel, as far as it has them, in the whole of its image."""
    if series.indices is None:
        indices = {a: k for a, k in zip(series.axes, place, strict=True) if k is not None}
    else:
        if series.shape and None in place:
            depths = range(series.shape[place.index(None)])
        else:
            depths = range(1)
        places = (tuple(depth if k is None else k for k in place) for depth in depths)
        first, *others = (series.indices[_plane_number(series, at)] for at in places)
        indices = {a: k for a, k in first.items() if all(other[a] == k for other in others)}
        if "C" in first and "C" not in indices:
            needs = compose(Argument("volume"), " needs ", Argument("channel"))
            raise RefusedError(compose("its channels are incomplete, so ", needs))
    return {AXIS_NAMES[axis]: index for axis, index in indices.items() if axis in AXIS_NAMES}


def in_memory(frame: Raster, reading: Reading) -> Raster:
    """Return a frame with all its pixels read, if the limit allows."""
    if not isinstance(frame.pixels, Stored):
        return frame
    or_else = ""
    if frame.is_slide:
        or_else = compose(", or pick a smaller ", Argument("level"))
    reading.check_size(*frame.pixels.shape[::-1], or_else=or_else)
    footprint = None if frame.footprint is None else np.asarray(frame.footprint)
    return replace(frame, pixels=frame.pixels.gather(), footprint=footprint, is_slide=False)


def _kind(frame: Raster) -> tuple[Any, ...]:
    """Return what the planes of a volume must agree in."""
    return frame.pixels.shape, frame.pixels.dtype.name, frame.footprint is None


def _plane_number(series: Series, place: Any) -> int:
    """Return the number, in C order, of the plane at a place of a series."""
    if not series.shape:  # the one plane of a picture, or a frame of a video
        return int(sum(place))
    return int(np.ravel_multi_index(place, series.shape))


def _select(array: Stored, place: Place, reading: Reading) -> Stored:
    """Return the plane or the volume at a place of an array."""
    kept = [k for k in range(array.ndim) if k >= len(place) or place[k] is None]

    def read(box: Box) -> np.ndarray:
        reading.check_size(*box_shape(box)[::-1])
        sides = iter(box)
        whole = [next(sides) if k is None else slice(k, k + 1) for k in place]
        return array.read((*whole, *sides)).reshape(box_shape(box))

    shape = tuple(array.shape[k] for k in kept)
    chunk = tuple(array.chunks[k][0] for k in kept)
    return Stored.of(shape, array.dtype, read, chunk, min(_BLOCK, reading.max_pixels // 2))


def slice_indices(path: Path, max_pixels: int) -> dict[str, int] | None:
    """Return None for a stack. For a slice, return its t, z and channel in any OME set."""
    with opened(path, Reading(volume=True, max_pixels=max_pixels)) as stack:
        series = stack.series[0]
        place = next(stack.places(stack.series[0]))
        is_signal = series.array is not None and series.array.ndim < 2
        is_whole = series.document is not None or len(stack.series) > 1  # whatever its length
        if is_whole or None in place or is_signal:
            return None
        indices = indices_at(series, place)
        if "C" in series.axes:  # it holds the channels itself
            indices.pop("channel", None)
        return indices


def opened_together(paths: Sequence[Path], reading: Reading) -> AbstractContextManager[Stack]:
    """Open one file, or several slices as one stack."""
    if len(paths) > 1:
        return nullcontext(_stack_slices(paths, reading))
    return opened(paths[0], reading)


def _stack_slices(paths: Sequence[Path], reading: Reading) -> Stack:
    """Return the slices as one stack. Each file is opened when its plane is needed."""
    form = format_of(paths[0])
    if form and form.slices:
        reading = resolve_channel(reading, [])
        reading.check_level(1)
        return Stack([form.load_slices().series_of(paths, reading)], reading)
    flat = replace(reading, volume=False)
    with _open_slice(paths[0], flat) as stack:
        own = stack.series[0]
        place = next(stack.places(stack.series[0]))
        first = own.of_channel(stack.reading.channel)
        named = indices_at(own, place) if "C" not in first.axes else {}

    def plane(number: int) -> Raster:
        depth, channel = divmod(number, first.count or 1)
        with _open_slice(paths[depth], flat) as stack:
            if stack.count != first.count:
                raise RefusedError(f"it has {stack.count} planes, and the first has {first.count}")
            place = next(itertools.islice(stack.places(stack.series[0]), channel, None))
            frame = stack.frame(stack.series[0], place)
            assert frame is not None  # only a video can end early
            return in_memory(frame, flat)

    depth_name = "z" if "z" in named else "t"
    named.pop(depth_name, None)
    axes = "ZC" if "C" in first.axes else "Z"
    shape = (len(paths), first.count or 1) if "C" in first.axes else (len(paths),)
    series = Series(plane, shape, axes, first.scale, channel_names=first.channel_names, named=named)
    return Stack([series], reading)


def unstack(series: Series, volumes: Iterable[Placed]) -> Iterator[tuple[Series, list[Placed]]]:
    """Cut the volume of each channel apart again, and yield what each slice's file holds."""
    one = replace(series, shape=(series.shape or ())[1:], axes=series.axes[1:])
    channels = [(planes(place, frame), frame) for _, place, frame in volumes]
    for found in zip(*(own for own, _ in channels), strict=True):
        frames = zip(found, channels, strict=True)
        yield one, [(0, at[1:], replace(frame, pixels=p)) for (at, p), (_, frame) in frames]


@contextmanager
def _open_slice(path: Path, reading: Reading) -> Iterator[Stack]:
    """Open a slice, and put its name to what is wrong with it."""
    with blaming(path), opened(path, reading) as stack:
        yield stack
