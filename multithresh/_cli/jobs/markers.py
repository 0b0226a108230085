"""The channels of ``--intensity``, which are read beside the one whose objects are found."""

import contextlib
from collections.abc import Callable, Iterator
from dataclasses import replace
from typing import TypeAlias

from ..._base.messages import Argument, Message, compose
from ..._files.model import Raster, RefusedError
from ..._files.read import Entry, Stack, opened_together
from ..report import Attempt
from ..settings import Job, Settings

MarkersOf: TypeAlias = Callable[[Entry], dict[str, Raster]]  # a frame's other channels, by name


@contextlib.contextmanager
def markers_beside(
    stack: Stack, job: Job, settings: Settings, attempt: Attempt
) -> Iterator[MarkersOf]:
    """Open a job once more for each channel that is to be measured."""
    with contextlib.ExitStack() as held:
        others = {}
        for channel in settings.intensity:
            reading = replace(settings, channel=channel).reading(attempt)
            with _blaming_the_flag():
                others[str(channel)] = held.enter_context(opened_together(job.sources, reading))

        def markers_of(entry: Entry) -> dict[str, Raster]:
            with _blaming_the_flag():
                return {name: _find_beside(entry, stack, other) for name, other in others.items()}

        yield markers_of


def _find_beside(entry: Entry, stack: Stack, other: Stack) -> Raster:
    """Return the frame of another channel that lies at the same time and depth."""
    own_axes = stack.series[entry.series].axes
    shared = [at for axis, at in zip(own_axes, entry.place, strict=True) if axis != "C"]
    series = other.series[entry.series]
    if len(shared) != len(series.axes.replace("C", "")):
        raise RefusedError("a channel of --intensity has other planes than the objects' own")

    first = next(other.places(series))
    if "C" in series.axes:
        axis = series.axes.index("C")
        shared.insert(axis, first[axis])
    frame = other.frame(series, tuple(shared))
    if frame is None or frame.pixels.shape != entry.frame.pixels.shape:
        raise RefusedError("a channel of --intensity has another size than the objects' own")
    return frame


@contextlib.contextmanager
def _blaming_the_flag() -> Iterator[None]:
    """Word an error for ``--intensity``. A channel in another file is no reason to skip a file."""
    try:
        yield
    except RefusedError as error:
        message = error.args[0]
        if isinstance(message, Message):
            message = compose(*map(_rename, message.parts))
        raise RefusedError(message) from error


def _rename(part: str) -> str:
    """Put the argument ``intensity`` in the place of ``channel``."""
    if isinstance(part, Argument) and part.startswith("channel="):
        return Argument(part.replace("channel", "intensity", 1))
    return part
