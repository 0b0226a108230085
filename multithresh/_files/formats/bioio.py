"""Reading microscopes' own formats, through whichever plugins BioIO has."""

import contextlib
import inspect
import re
from collections.abc import Callable, Iterator
from dataclasses import replace
from datetime import timedelta
from pathlib import Path
from typing import Any, TypeAlias

import numpy as np
from bioio import BioImage

from ..._base.blocks import Box
from ..._base.stored import Stored
from .. import identify
from ..grey import as_grey, check_numbers
from ..model import Reading, Scale, Series, UnreadableError, decoding
from ..paths import suffix_of
from ..units import usable_steps

# Takes an image at its current scene, and a series that is made of that, and returns a better one.
Amend: TypeAlias = Callable[[Any, Series], Series]

_MADE_UP_NAME = re.compile(r"Channel:\d+:\d+")  # what BioIO calls a channel with no name
_PLANE = "YXSA"  # the CZI plugin has its own letter for the samples of a colour


@contextlib.contextmanager
def opened(path: Path, reading: Reading) -> Iterator[list[Series]]:
    """Open a file with the plugin that its name asks for."""
    yield scenes(path, suffix_of(path), reading)


def scenes(
    path: Path, suffix: str, reading: Reading, amend: Amend | None = None, is_bgr: bool = False
) -> list[Series]:
    """Describe each scene as a series, by the plugin for a suffix."""
    what = f"{suffix[1:].upper()} file"
    found = []
    with decoding(what):
        image = _image(path, suffix, what)
        for number in range(len(image.scenes)):
            image.set_scene(number)
            series = _scene(image, what, reading, is_bgr)
            found.append(amend(image, series) if amend else series)
    if not found:
        raise UnreadableError(f"the {what} holds no image")
    return found


def _image(path: Path, suffix: str, what: str) -> Any:
    """Open a file with the first plugin that takes it, whatever the file is called."""
    failure = None
    for reader in identify.plugin_readers(suffix):
        # A plugin with this option reads a whole stack for each plane unless it is told not to.
        # The CZI plugin takes it among its other keywords, so only its docstring names it.
        takes_chunks = "chunk_dims" in f"{inspect.signature(reader)} {reader.__init__.__doc__}"
        options = {"chunk_dims": list(_PLANE)} if takes_chunks else {}
        try:
            return BioImage(path.absolute(), reader=reader, **options)
        except Exception as error:  # the next may do better
            failure = error
    raise UnreadableError(f"the {what} is truncated or damaged") from failure


def _scene(image: Any, what: str, reading: Reading, is_bgr: bool) -> Series:
    """Describe the image's current scene as a series that is read by blocks."""
    reading.check_level(len(image.resolution_levels))
    image.set_resolution_level(image.resolution_levels[reading.level])
    array = image.dask_data
    letters = image.dims.order
    check_numbers(array)
    for letter, length in zip(image.reader.dims.order, image.reader.dims.shape, strict=True):
        if length > 1 and letter not in f"{letters}M":  # those of a mosaic have been put together
            reading.note(f"only the first of the {length} places along its axis {letter} is read")

    # Axes with only one place are dropped, but for a plane's own.
    kept = [k for k, letter in enumerate(letters) if letter in "YX" or array.shape[k] > 1]
    outer = [letters[k] for k in kept if letters[k] not in _PLANE]
    axes = "".join(letter if letter in "TCZ" else "Q" for letter in outer)
    has_samples = letters[kept[-1]] == "S"

    def read(box: Box) -> np.ndarray:
        sides = dict(zip(kept, box, strict=True))
        with decoding(what):
            part = array[tuple(sides.get(k, 0) for k in range(array.ndim))]
            block = np.asarray(part.compute(scheduler="synchronous"))
        return block[..., 2::-1] if has_samples and is_bgr else block

    shape = [array.shape[k] for k in kept]
    chunk = [array.chunksize[k] for k in kept]
    rows, columns, *_ = chunk[len(axes) :]
    reading.check_size(columns, rows)
    of_samples = reading.within_planes(axes)
    stored = as_grey(Stored.of(shape, array.dtype, read, chunk, 1), has_samples, of_samples)
    names = (
        "" if _MADE_UP_NAME.fullmatch(name) else name for name in map(str, image.channel_names)
    )
    series = Series(lambda _: None, stored.shape[: len(axes)], axes, _scale(image, axes), stored)
    name = str(image.current_scene)
    return replace(series, name=name, channel_names=tuple(names), level=reading.level)


def _scale(image: Any, axes: str) -> Scale:
    """Return the steps of the current scene along its axes, in micrometres and seconds."""
    steps = dict(zip("ZYX", image.physical_pixel_sizes, strict=True))
    steps["T"] = _time_step(image) if "T" in axes else None
    size = usable_steps(steps)
    return Scale(size, {axis: "s" if axis == "T" else "µm" for axis in size})


def _time_step(image: Any) -> float | None:
    """Return the interval that was set, or else the usual one between the frames' own times.

    None is set for a film that was taken as fast as possible, or in several phases.
    """
    interval = image.time_interval
    if interval:
        return float(interval.total_seconds() if isinstance(interval, timedelta) else interval)
    starts: dict[int, float] = {}
    for plane in getattr(image.reader, "acquisition_times", None) or ():
        turn = plane.get("T", 0)
        time = plane["acquisition_time"].timestamp()
        starts[turn] = min(time, starts.get(turn, time))
    steps = np.diff(sorted(starts.values()))
    return round(float(np.median(steps)), 6) if steps.size else None
