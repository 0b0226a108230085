"""Reading microscopes' own formats, through whichever plugins BioIO has."""

from __future__ import annotations

import contextlib
import inspect
import logging
import re
from collections.abc import Iterator
from dataclasses import replace
from datetime import timedelta
from pathlib import Path
from typing import Any

import numpy as np
from bioio import BioImage

from .._base._blocks import Box
from .._base._stored import Stored
from . import _formats, _optional, _plugins
from ._model import Reading, Scale, Series, UnreadableError, decoding
from ._plain_arrays import as_grey, check_numbers
from ._units import positive

_MADE_UP_NAME = re.compile(r"Channel:\d+:\d+")  # what BioIO calls a channel with no name

logging.getLogger("bioio").setLevel(logging.CRITICAL)  # it logs each reader that fails


@contextlib.contextmanager
def opened(path: Path, reading: Reading) -> Iterator[list[Series]]:
    """Open each scene as a series."""
    known = _optional.format_of(path, _formats.head(path))
    assert known is not None
    what = f"{known.name} file"
    with decoding(what):
        image = _image(path, known.suffixes[0], what)
        series = [_scene(image, number, what, reading) for number in range(len(image.scenes))]
    if not series:
        raise UnreadableError(f"the {what} holds no image")
    yield series


def _image(path: Path, suffix: str, what: str) -> Any:
    """Open a file with the first plugin that takes it, whatever the file is called."""
    failure = None
    for reader in _plugins.readers(suffix):
        # A plugin with this option reads a whole stack for each plane unless it is told not to.
        # The CZI plugin takes it among its other keywords, so only its docstring names it.
        takes_chunks = "chunk_dims" in f"{inspect.signature(reader)} {reader.__init__.__doc__}"
        options = {"chunk_dims": ["Y", "X", "S"]} if takes_chunks else {}
        try:
            return BioImage(path.absolute(), reader=reader, **options)
        except Exception as error:  # the next may do better
            failure = error
    raise UnreadableError(f"the {what} is truncated or damaged") from failure


def _scene(image: Any, number: int, what: str, reading: Reading) -> Series:
    image.set_scene(number)
    reading.check_level(len(image.resolution_levels))
    image.set_resolution_level(image.resolution_levels[reading.level])
    array, letters = image.dask_data, image.dims.order
    check_numbers(array)
    kept = [k for k, letter in enumerate(letters) if letter in "YX" or array.shape[k] > 1]
    outer = [letters[k] for k in kept if letters[k] not in "YXS"]
    axes = "".join(letter if letter in "TCZ" else "Q" for letter in outer)
    has_samples = letters[kept[-1]] == "S"

    def read(box: Box) -> np.ndarray:
        sides = dict(zip(kept, box, strict=True))
        with decoding(what):
            part = array[tuple(sides.get(k, 0) for k in range(array.ndim))]
            return np.asarray(part.compute(scheduler="synchronous"))

    shape, chunk = ([sizes[k] for k in kept] for sizes in (array.shape, array.chunksize))
    rows, columns, *_ = chunk[len(axes) :]
    reading.check_size(columns, rows)
    of_samples = reading.within_planes(axes)
    stored = as_grey(Stored.of(shape, array.dtype, read, chunk, 1), has_samples, of_samples)
    names = (
        "" if _MADE_UP_NAME.fullmatch(name) else name for name in map(str, image.channel_names)
    )
    series = Series(lambda _: None, stored.shape[: len(axes)], axes, _scale(image), stored)
    name = str(image.current_scene)
    return replace(series, name=name, channel_names=tuple(names), level=reading.level)


def _scale(image: Any) -> Scale:
    steps = dict(zip("ZYX", image.physical_pixel_sizes, strict=True))
    steps["T"] = _time_step(image)
    size = {axis: value for axis, step in steps.items() if (value := positive(step))}
    return Scale(size, {axis: "s" if axis == "T" else "µm" for axis in size})


def _time_step(image: Any) -> float | None:
    if (interval := image.time_interval) is not None:
        return float(interval.total_seconds() if isinstance(interval, timedelta) else interval)
    # Only this plugin is known to give its time axis in seconds, and it states no interval.
    coordinates = image.xarray_dask_data.coords
    if type(image.reader).__module__.startswith("bioio_lif") and "T" in coordinates:
        times = np.asarray(coordinates["T"])
        return float(times[1] - times[0]) if len(times) > 1 else None
    return None
