"""Reading Nikon's ND2, through nd2. Its colours start with blue."""

import contextlib
import threading
from collections.abc import Iterator
from functools import partial
from pathlib import Path
from typing import Any

import nd2
import numpy as np

from ..grey import to_grey
from ..model import Raster, Reading, Scale, Series, decoding
from ..units import positive, usable_steps

_WHAT = "ND2 file"
_POSITION = "P"
_IN_A_FRAME = "CYXS"  # the other axes are the loops of the experiment, which number its frames
_COLOURS = 3


@contextlib.contextmanager
def opened(path: Path, reading: Reading) -> Iterator[list[Series]]:
    """Open each position as a series, whatever the file is called."""
    with contextlib.ExitStack() as held:
        with decoding(_WHAT):
            file = held.enter_context(nd2.ND2File(path))
            series = _list_series(file, reading)
        yield series


def _list_series(file: nd2.ND2File, reading: Reading) -> list[Series]:
    """Describe the positions, which share all but their names."""
    sizes = dict(file.sizes)  # which has no axis of length 1
    reading.check_size(file.attributes.widthPx, file.attributes.heightPx)
    for axis, length in sizes.items():
        if axis not in f"TZ{_POSITION}{_IN_A_FRAME}":
            reading.note(f"only the first of the {length} places along its axis {axis} is read")

    axes = "".join(axis for axis in "TCZ" if axis in sizes)
    shape = tuple(sizes[axis] for axis in axes)
    of_planes = reading.within_planes(axes)
    lock = threading.Lock()

    def read(position: int, number: int) -> Raster:
        place = dict(zip(axes, np.unravel_index(number, shape), strict=True))
        with decoding(_WHAT), lock:
            samples = _read_samples(file, {_POSITION: position, **place})
        return Raster(to_grey(samples, samples.shape[-1], of_planes))

    scale = _scale(file)
    names = tuple(one.channel.name for one in file.metadata.channels or ())
    if len(names) != sizes.get("C", 1):  # a colour camera beside a grey one gives more planes
        names = ()
    return [
        Series(partial(read, position), shape, axes, scale, name=name, channel_names=names)
        for position, name in enumerate(_name_positions(file))
    ]


def _frame_number(file: nd2.ND2File, place: dict[str, Any]) -> int:
    """Return the number of the frame at a place. An axis that is not named is at its start."""
    number = 0
    for axis, length in file.sizes.items():
        if axis not in _IN_A_FRAME:
            number = number * length + int(place.get(axis, 0))
    return number


def _read_samples(file: nd2.ND2File, place: dict[str, Any]) -> np.ndarray:
    """Return a copy of one plane, as (rows, columns, samples) of grey or of red, green and blue."""
    height = file.attributes.heightPx
    width = file.attributes.widthPx
    per_channel = file.components_per_channel
    frame = file.read_frame(_frame_number(file, place)).reshape(-1, height, width, per_channel)
    channel = place.get("C", 0)
    if per_channel != _COLOURS:
        channel, component = divmod(channel, per_channel)
        return frame[channel, ..., component, None].copy()
    if file.is_legacy:  # its planes are JPEG 2000, which starts with red
        return frame[channel].copy()
    return frame[channel, ..., ::-1].copy()


def _find_loop(file: nd2.ND2File, kind: str) -> Any:
    """Return the parameters of the experiment's loop of one kind, or None."""
    return next((loop.parameters for loop in file.experiment if loop.type == kind), None)


def _name_positions(file: nd2.ND2File) -> list[str]:
    """Return each position's name, or else its number."""
    loop = _find_loop(file, "XYPosLoop")
    stated = dict(enumerate(point.name for point in loop.points)) if loop else {}
    return [stated.get(k) or f"XYPos:{k}" for k in range(file.sizes.get(_POSITION, 1))]


def _scale(file: nd2.ND2File) -> Scale:
    """Return the steps that the file states. The library gives 1 for any that it does not."""
    steps: dict[str, float | None] = {}
    if file.metadata.channels:
        volume = file.metadata.channels[0].volume
        for k, axis in enumerate("XY"):
            # In a line scan, the rows are moments.
            if volume.axesCalibrated[k] and volume.axesInterpretation[k] == "distance":
                steps[axis] = volume.axesCalibration[k]

    stack = _find_loop(file, "ZStackLoop")
    if stack is not None:
        steps["Z"] = stack.stepUm
    if "T" in file.sizes:
        steps["T"] = _set_interval(file) or _usual_interval(file)
    size = usable_steps(steps)
    return Scale(size, {axis: "s" if axis == "T" else "µm" for axis in size})


def _set_interval(file: nd2.ND2File) -> float | None:
    """Return the seconds between times, unless they were as few as possible or had phases."""
    loop = _find_loop(file, "TimeLoop")
    phases = _find_loop(file, "NETimeLoop")
    if loop is None and phases is not None and len(phases.periods) == 1:
        loop = phases.periods[0]
    milliseconds = positive(loop.periodMs) if loop else None
    return milliseconds / 1000 if milliseconds else None


def _usual_interval(file: nd2.ND2File) -> float | None:
    """Return the median of the seconds between the first position's times, if they are known."""
    with contextlib.suppress(AttributeError, IndexError, TypeError):  # many files have no times
        numbers = [_frame_number(file, {"T": turn}) for turn in range(file.sizes["T"])]
        starts = [file.frame_metadata(k).channels[0].time.relativeTimeMs for k in numbers]
        return round(float(np.median(np.diff(starts))) / 1000, 6)
    return None
