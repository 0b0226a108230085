"""Writing frames, whole or not at all, to a format that can hold them."""

import itertools
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import replace
from pathlib import Path

import numpy as np

from .._base.messages import Argument, compose
from .format_table import WRITTEN
from .mark import with_black_objects
from .model import Output, Placed, Raster, Series, Writing
from .paths import suffix_of
from .units import is_map


def write(path: Path, series: Sequence[Series], frames: Iterable[Placed], writing: Writing) -> None:
    """Write the frames as they come, in the format that the path's suffix names.

    Frames of bools are written with one bit a pixel.
    """
    suffix = suffix_of(path)
    count = sum(one.count or 1 for one in series)
    form = WRITTEN[suffix]
    output = Output(path, suffix, form.holds, series, iter(frames), writing)
    if not form.holds.many and count > 1:
        raise output.cannot_hold(f"{count} frames or a volume")

    writer = form.load_writer()
    frames = _check_frames(output)

    # The first frame decides what the file's mark says. A PDF without scans has no frame.
    first = list(itertools.islice(frames, 1))
    for *_, frame in first:
        _note_losses(output, frame)
        if frame.has_black_objects:
            software = with_black_objects(writing.software)
            output = output._replace(writing=replace(writing, software=software))
        else:  # the mark is written first, and cannot speak of later frames
            frames = _note_black_objects(frames, writing)

    path.parent.mkdir(parents=True, exist_ok=True)
    writer.write(output._replace(frames=itertools.chain(first, frames)))


def _note_losses(output: Output, frame: Raster) -> None:
    """Tell the user what the input has and the output's format cannot keep."""
    suffix = output.suffix
    holds = output.holds
    scale = output.series[0].scale
    note = output.writing.note
    exact = holds.exact_instead
    if exact:
        note(f"{suffix} is lossy, so values will be slightly off; {exact} is exact")
    if scale.video.get("has_sound"):
        note("the sound is left out")
    if not holds.position and is_map(frame.tags):
        note(f"{suffix} cannot hold the position on the map; .tif does")
    if not holds.affine and scale.nifti is not None:
        note(f"{suffix} cannot hold the affine; .nii.gz does")


def _note_black_objects(frames: Iterator[Placed], writing: Writing) -> Iterator[Placed]:
    """Pass frames on, and tell the user of any whose objects are black."""
    for number, place, frame in frames:
        if frame.has_black_objects:
            finding = "the objects are white in its first frame, and black in others: "
            writing.note(compose(finding, Argument("foreground"), " paints them all alike"))
        yield number, place, frame


def _check_frames(output: Output) -> Iterator[Placed]:
    """Pass frames on, and refuse the first that the output's format cannot hold."""
    holds = output.holds
    kinds: dict[int, tuple[tuple[int, ...], np.dtype]] = {}
    for number, place, frame in output.frames:
        shape = frame.pixels.shape
        dtype = frame.pixels.dtype
        kind = shape[-2:], dtype
        group = number if holds.unlike_series else 0
        is_alike = kinds.setdefault(group, kind) == kind
        if len(shape) < 2 and not holds.signals:
            raise output.cannot_hold("a 1-D signal", ".npy")
        is_bilevel = holds.bilevel and dtype.name == "bool"
        if holds.dtypes and dtype.name not in holds.dtypes and not is_bilevel:
            raise output.cannot_hold(f"{dtype} values")
        if max(shape[-2:]) > holds.longest:
            raise output.cannot_hold(f"a side of over {holds.longest} pixels")
        if not is_alike and not holds.pages:
            raise output.cannot_hold("frames of different sizes or types", ".tif")
        yield number, place, frame
