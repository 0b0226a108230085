"""Files of one slice each, taken together as a volume."""

import itertools
from collections.abc import Iterable, Iterator, Sequence
from contextlib import AbstractContextManager, contextmanager, nullcontext
from dataclasses import replace
from pathlib import Path

from .channels import resolved
from .identify import format_of
from .model import Placed, Raster, Reading, RefusedError, Series, blaming, planes
from .read import Stack, in_memory, indices_at, opened


def slice_indices(path: Path, max_pixels: int) -> dict[str, int] | None:
    """Return None for a stack. For a slice, return its t, z and channel in any OME set."""
    with opened(path, Reading(volume=True, max_pixels=max_pixels)) as stack:
        series, place = stack.series[0], next(stack.places(stack.series[0]))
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
    return nullcontext(_stacked(paths, reading)) if paths[1:] else opened(paths[0], reading)


def _stacked(paths: Sequence[Path], reading: Reading) -> Stack:
    """Return the slices as one stack. Each file is opened when its plane is needed."""
    if (form := format_of(paths[0])) and form.slices:
        reading = resolved(reading, [])
        reading.check_level(1)
        return Stack([form.load_slices().series_of(paths, reading)], reading)
    flat = replace(reading, volume=False)
    with _opened(paths[0], flat) as stack:
        own, place = stack.series[0], next(stack.places(stack.series[0]))
        first = own.of_channel(stack.reading.channel)
        named = indices_at(own, place) if "C" not in first.axes else {}

    def plane(number: int) -> Raster:
        depth, channel = divmod(number, first.count or 1)
        with _opened(paths[depth], flat) as stack:
            if stack.count != first.count:
                raise RefusedError(f"it has {stack.count} planes, and the first has {first.count}")
            place = next(itertools.islice(stack.places(stack.series[0]), channel, None))
            frame = stack.frame(stack.series[0], place)
            assert frame is not None  # only a video can end early
            return in_memory(frame, flat)

    depth_name = "z" if "z" in named else "t"
    named.pop(depth_name, None)
    axes = "ZC" if "C" in first.axes else "Z"
    shape = (len(paths), first.count or 1)[: len(axes)]
    series = Series(plane, shape, axes, first.scale, channel_names=first.channel_names, named=named)
    return Stack([series], reading)


def unstacked(series: Series, volumes: Iterable[Placed]) -> Iterator[tuple[Series, list[Placed]]]:
    """Cut the volume of each channel apart again, and yield what each slice's file holds."""
    one = replace(series, shape=(series.shape or ())[1:], axes=series.axes[1:])
    channels = [(planes(place, frame), frame) for _, place, frame in volumes]
    for found in zip(*(own for own, _ in channels), strict=True):
        frames = zip(found, channels, strict=True)
        yield one, [(0, at[1:], replace(frame, pixels=p)) for (at, p), (_, frame) in frames]


@contextmanager
def _opened(path: Path, reading: Reading) -> Iterator[Stack]:
    """Open a slice, and put its name to what is wrong with it."""
    with blaming(path), opened(path, reading) as stack:
        yield stack
