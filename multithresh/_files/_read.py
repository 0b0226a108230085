"""Opening any supported file as a stack of grey frames."""

from __future__ import annotations

import contextlib
import itertools
import math
from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path

import numpy as np

from ._grey import to_grey
from ._model import VIDEO_SUFFIXES, Frame, Reading, Stack

_TIFF_MAGIC = (b"II*\0", b"MM\0*", b"II+\0", b"MM\0+")


@contextlib.contextmanager
def opened(path: Path, reading: Reading) -> Iterator[Stack]:
    """Open a file by what is in it, whatever its name says; only video goes by its suffix."""
    with path.open("rb") as file:
        magic = file.read(6)
    if not magic:
        raise ValueError("the file is empty")
    if magic.startswith(_TIFF_MAGIC):
        from ._tiff import opened as reader
    elif magic == b"\x93NUMPY":
        reader = _opened_npy
    elif path.suffix.lower() in VIDEO_SUFFIXES:
        from ._video import opened as reader
    else:
        from ._pillow import opened as reader
    with reader(path, reading) as stack:
        if reading.channel is not None and "C" in stack.axes:
            stack = _one_channel(stack, reading.channel)
        yield _as_volumes(stack, reading) if reading.volume else stack


def one_image(path: Path, reading: Reading) -> Frame:
    """Read a file that must hold a single image, or a single volume."""
    with opened(path, reading) as stack:
        first = next(stack.frames)
        if next(stack.frames, None) is not None:
            advice = (
                "pick one with --channel" if "C" in stack.axes else "take them as one with --volume"
            )
            raise ValueError(f"it has several frames, where one image is needed: {advice}")
        return first


@contextlib.contextmanager
def _opened_npy(path: Path, reading: Reading) -> Iterator[Stack]:
    try:
        array = np.load(path, mmap_mode="r", allow_pickle=False)
    except ValueError as error:
        raise ValueError(f"the .npy file is truncated or holds no plain array: {error}") from None
    if array.dtype.kind not in "biuf" or not array.size or not array.ndim:
        raise ValueError(
            f"the array must be real numbers and not empty, got {array.dtype} {array.shape}"
        )
    has_samples = array.ndim > 2 + reading.volume and array.shape[-1] in (1, 3, 4)
    if has_samples and array.shape[-1] > 1:
        reading.note(f"the last axis of shape {array.shape} was taken as colour")
    # Wider integers have no agreed white, and mostly hold 8-bit values.
    white = 255 if array.dtype.kind in "iu" and array.itemsize > 2 else None
    array = array if has_samples else array[..., None]
    reading.check_size(*array.shape[-3:-1])
    colours = min(array.shape[-1], 3)
    frames = (
        Frame(to_grey(array[at], colours, reading, white)) for at in np.ndindex(array.shape[:-3])
    )
    yield Stack(frames, array.shape[:-3])


def _one_channel(stack: Stack, channel: int) -> Stack:
    shape, axis = stack.shape or (), stack.axes.index("C")
    if channel >= shape[axis]:
        raise ValueError(
            f"--channel {channel} is not there: the stack has channels 0 to {shape[axis] - 1}"
        )
    frames = (
        f for at, f in zip(np.ndindex(shape), stack.frames, strict=True) if at[axis] == channel
    )
    return replace(
        stack,
        frames=frames,
        shape=shape[:axis] + shape[axis + 1 :],
        axes=stack.axes.replace("C", ""),
    )


def _as_volumes(stack: Stack, reading: Reading) -> Stack:
    """Join the frames along the depth axis. Each time and channel of a hyperstack is a volume."""
    if stack.shape == ():
        return stack
    if stack.shape is None:
        return Stack(_volumes(stack.frames, None, 1, reading), (), "", stack.calibration)
    axes = stack.axes or "Q" * len(stack.shape)
    axis = axes.index("Z") if "Z" in axes else max(len(axes.rstrip("C")) - 1, 0)
    frames = _volumes(stack.frames, stack.shape[axis], math.prod(stack.shape[axis + 1 :]), reading)
    shape = stack.shape[:axis] + stack.shape[axis + 1 :]
    return Stack(frames, shape, stack.axes[:axis] + stack.axes[axis + 1 :], stack.calibration)


def _volumes(
    frames: Iterator[Frame], depth: int | None, interleaved: int, reading: Reading
) -> Iterator[Frame]:
    for first in frames:
        planes = [first.pixels]
        reading.check_size(*first.pixels.shape[::-1], (depth or 1) * interleaved)
        for frame in itertools.islice(frames, depth and depth * interleaved - 1):
            reading.check_size(*first.pixels.shape[::-1], len(planes) + 1)
            if (frame.pixels.shape, frame.pixels.dtype) != (first.pixels.shape, first.pixels.dtype):
                raise ValueError("--volume needs frames of one size and type, and these differ")
            planes.append(frame.pixels)
        for k in range(interleaved):
            yield Frame(np.stack(planes[k::interleaved]), first.dpi)
