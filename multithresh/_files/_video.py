"""Reading and writing video, one frame at a time."""

from __future__ import annotations

import contextlib
import itertools
from collections.abc import Iterator
from fractions import Fraction
from pathlib import Path
from typing import Any, BinaryIO

import numpy as np

from .._base._extras import needs
from ._grey import to_grey
from ._model import Frame, Reading, Stack

with needs("video", "video"):
    import av

# Playlists and the like could name other files or hosts, so only plain containers are opened.
_LOCAL_ONLY = {"format_whitelist": "mov,matroska,avi,mpeg,mpegts,ogg", "protocol_whitelist": "none"}
_STILL_RATE = Fraction(10)  # frames a second, for pages that have no timing


@contextlib.contextmanager
def opened(path: Path, reading: Reading) -> Iterator[Stack]:
    """Open the first video stream of a local file."""
    with (
        path.open("rb") as file,
        _explained(),
        av.open(file, container_options=_LOCAL_ONLY) as container,
    ):
        if not container.streams.video:
            raise ValueError("the file has no video stream")
        stream = container.streams.video[0]
        reading.check_size(stream.width, stream.height)
        stream.thread_type = "AUTO"
        timing = {
            "rate": stream.guessed_rate or stream.average_rate or _STILL_RATE,
            "time_base": stream.time_base,
            "aspect": stream.sample_aspect_ratio,
            "expected": stream.frames or None,
            "has_sound": bool(container.streams.audio),
        }
        yield Stack(_frames(container, stream, timing, reading), None, "", timing)


@contextlib.contextmanager
def _explained() -> Iterator[None]:
    try:
        yield
    except av.FFmpegError as error:
        raise ValueError(f"the video is damaged or not supported: {error.strerror}") from error


def _frames(
    container: Any, stream: Any, timing: dict[str, Any], reading: Reading
) -> Iterator[Frame]:
    time = None
    for frame in _decoded(container, stream):
        reading.check_size(frame.width, frame.height)
        step = frame.duration * stream.time_base if frame.duration else 1 / timing["rate"]
        stamp = None if frame.pts is None else frame.pts * stream.time_base
        if time is None:
            time = stamp or Fraction(0)
            if timing["aspect"] and frame.rotation % 180:
                timing["aspect"] = 1 / timing["aspect"]
        else:  # some containers have no stamps, or have them out of order
            time = stamp if stamp is not None and stamp > time else time + step
        pixels = np.rot90(_grey(frame, reading), round(frame.rotation / 90))
        yield Frame(np.ascontiguousarray(pixels), None, time, step)
    if time is None:
        raise ValueError("the video has no frame")


def _decoded(container: Any, stream: Any) -> Iterator[Any]:
    """Decode a stream. FFmpeg stops quietly where a file is cut short, so look out for that."""
    end = 0
    for packet in container.demux():
        if packet.pts is not None:
            end = max(end, (packet.pts + (packet.duration or 0)) * packet.time_base)
        if packet.stream.index == stream.index:
            if packet.is_corrupt:
                raise ValueError(f"the video is truncated or damaged at {float(end):.1f} s")
            yield from packet.decode()
    declares_length = container.format.name.startswith(("mov", "matroska"))
    if declares_length and end + 1 < (length := (container.duration or 0) / av.time_base):
        raise ValueError(f"the video is truncated: it ends at {float(end):.1f} of {length:.1f} s")


def _grey(frame: Any, reading: Reading) -> np.ndarray:
    is_deep = frame.format.components[0].bits > 8
    if reading.channel is None and not (frame.format.is_rgb or frame.format.has_palette):
        return frame.to_ndarray(format="gray16le" if is_deep else "gray")
    return to_grey(frame.to_ndarray(format="rgb48le" if is_deep else "rgb24"), 3, reading)


def write(file: BinaryIO, stack: Stack, suffix: str) -> None:
    """Write H.264 in ``.mp4``, or lossless FFV1 in ``.mkv``."""
    head = next(stack.frames)
    height, width = head.pixels.shape[-2:]
    grey = "gray" if head.pixels.dtype == np.uint8 else "gray16le"
    rate = stack.calibration.get("rate", _STILL_RATE)
    time_base = stack.calibration.get("time_base", 1 / rate)
    with (
        _explained(),
        av.open(file, "w", format="matroska" if suffix == ".mkv" else "mp4") as container,
    ):
        if suffix == ".mkv":
            stream = container.add_stream("ffv1", rate)
            stream.pix_fmt = grey
        else:
            # Without reordered frames, uneven timing survives as it is.
            stream = container.add_stream(
                "libx264", rate, options={"crf": "16", "preset": "veryfast", "bf": "0"}
            )
            stream.pix_fmt = (
                "yuv444p" if width % 2 or height % 2 else "yuv420p"
            )  # 4:2:0 needs even sizes
        stream.width, stream.height = width, height
        stream.time_base = stream.codec_context.time_base = time_base
        if stack.calibration.get("aspect"):
            stream.codec_context.sample_aspect_ratio = stack.calibration["aspect"]

        durations: dict[int, int] = {}

        def send(picture: Any) -> None:
            for packet in stream.encode(picture):
                packet.duration = durations.pop(packet.pts)
                container.mux(packet)

        index = itertools.count()
        for frame in itertools.chain([head], stack.frames):
            for plane in frame.pixels.reshape(-1, height, width):
                picture = av.VideoFrame.from_ndarray(np.ascontiguousarray(plane), format=grey)
                time = next(index) / rate if frame.time is None else frame.time
                picture.pts, picture.time_base = round(time / time_base), time_base
                durations[picture.pts] = round((frame.duration or 1 / rate) / time_base)
                send(picture)
        send(None)
