"""Reading video, one frame at a time."""

from __future__ import annotations

import contextlib
from collections.abc import Iterator
from dataclasses import replace
from fractions import Fraction
from pathlib import Path
from typing import Any

import av
import numpy as np
from av import VideoFrame, VideoStream

from ..grey import to_grey, upright
from ..model import Raster, Reading, RefusedError, Scale, Series
from .video_containers_part import is_cut

# Playlists and the like could name other files or hosts, so only plain containers are opened.
_LOCAL_ONLY = {"format_whitelist": "mov,matroska,avi,mpeg,mpegts,ogg", "protocol_whitelist": "none"}
_DEPTHS = 8, 9, 10, 12, 14, 16
# EXIF's orientations, by whether the display matrix flips across, and down.
_UPRIGHT = {(False, False): 1, (False, True): 4, (True, False): 2, (True, True): 3}
_TURNED = {(False, False): 5, (False, True): 8, (True, False): 6, (True, True): 7}
_UNREADABLE = "the video is damaged or not supported"
STILL_RATE = Fraction(10)  # frames a second, for pages that have no timing


@contextlib.contextmanager
def opened(path: Path, reading: Reading) -> Iterator[list[Series]]:
    """Open the first video stream of a local file."""
    with path.open("rb") as file, contextlib.ExitStack() as held:
        if is_cut(file):
            raise RefusedError("the video is truncated: the file is shorter than it declares")
        with _explained():
            container = held.enter_context(av.open(file, container_options=_LOCAL_ONLY))
        if not container.streams.video:
            raise RefusedError("the file has no video stream")
        stream = container.streams.video[0]
        codec = stream.codec_context
        if codec is None:
            raise RefusedError(_UNREADABLE)
        reading.check_size(codec.width, codec.height)
        codec.thread_type = "AUTO"
        rate = stream.guessed_rate or stream.average_rate or STILL_RATE
        lasting = round((container.duration or 0) / av.time_base * rate)
        timing = {
            "rate": rate,
            "time_base": stream.time_base,
            "aspect": stream.sample_aspect_ratio,
            "expected": stream.frames or lasting or None,
            "has_sound": bool(container.streams.audio),
        }
        frames = enumerate(_frames(container, stream, timing, reading))
        latest: list[Any] = [-1, None]

        def plane(number: int) -> Raster | None:
            with _explained():
                while latest[0] < number:  # it can only go on
                    latest[:] = next(frames, (number, None))
            return latest[1]

        yield [Series(plane, None, "T", Scale({"T": float(1 / rate)}, {"T": "s"}, video=timing))]


def software(path: Path) -> str:
    """Return the name of the program that encoded a video."""
    with path.open("rb") as file, av.open(file, container_options=_LOCAL_ONLY) as container:
        own = container.streams.video[0].metadata
        return str(own.get("ENCODER") or container.metadata.get("encoder", ""))


@contextlib.contextmanager
def _explained() -> Iterator[None]:
    try:
        yield
    except av.FFmpegError as error:
        raise RefusedError(_UNREADABLE) from error


def _frames(
    container: av.container.InputContainer,
    stream: VideoStream,
    timing: dict[str, Any],
    reading: Reading,
) -> Iterator[Raster]:
    time = None
    is_lossy = stream.codec_context.codec.lossy
    for frame in _decoded(container, stream):
        reading.check_size(frame.width, frame.height)
        step = frame.duration * stream.time_base if frame.duration else 1 / timing["rate"]
        stamp = None if frame.pts is None else frame.pts * stream.time_base
        orientation = _orientation(frame, reading)
        if time is None:
            time = stamp or Fraction(0)
            if timing["aspect"] and orientation > 4:
                timing["aspect"] = 1 / timing["aspect"]
        else:  # some containers have no stamps, or have them out of order
            time = stamp if stamp is not None and stamp > time else time + step
        grey = upright(_grey(frame, reading), orientation)
        white = 2 ** _bits(frame) - 1
        yield replace(grey, time=time, duration=step, white=white, is_lossy=is_lossy)
    if time is None:
        raise RefusedError("the video has no frame")


def _orientation(frame: VideoFrame, reading: Reading) -> int:
    """Return the turns and flips of the display matrix, as an EXIF orientation."""
    matrix = frame.side_data.get("DISPLAYMATRIX")
    if matrix is None:
        return 1
    a, b, _, c, d = np.frombuffer(bytes(matrix), np.int32)[:5].tolist()
    if min(abs(a), abs(b)) * 50 > max(abs(a), abs(b)):
        reading.note("its rotation was rounded to a quarter turn")
    if abs(a) >= abs(b):
        return _UPRIGHT[a < 0, d < 0]
    return _TURNED[c < 0, b < 0]


def _decoded(container: av.container.InputContainer, stream: VideoStream) -> Iterator[VideoFrame]:
    """Decode a stream. FFmpeg stops quietly where a file is cut short, so look out for that."""
    end = 0
    for packet in container.demux():
        if packet.pts is not None:
            end = max(end, (packet.pts + (packet.duration or 0)) * packet.time_base)
        if packet.stream.index == stream.index:
            if packet.is_corrupt:
                raise RefusedError(f"the video is truncated or damaged at {float(end):.1f} s")
            yield from packet.decode()
    declares_length = container.format.name.startswith(("mov", "matroska"))
    if declares_length and end + 1 < (length := (container.duration or 0) / av.time_base):
        raise RefusedError(f"the video is truncated: it ends at {float(end):.1f} of {length:.1f} s")


def _grey(frame: VideoFrame, reading: Reading) -> np.ndarray:
    """Return a frame's luma or one of its colours, with as many bits as the video has."""
    form, bits = frame.format, _bits(frame)
    is_luma = reading.channel is None or reading.is_mask
    if is_luma and not (form.is_rgb or form.has_palette):
        return frame.to_ndarray(format="gray" if bits == 8 else f"gray{bits}le")
    if bits == 8:
        return to_grey(frame.to_ndarray(format="rgb24"), 3, reading)
    return to_grey(frame.to_ndarray(format=f"gbrp{bits}le"), 3, reading)


def _bits(frame: VideoFrame) -> int:
    """Return the fewest bits that hold a frame's samples, of those that FFmpeg has a grey for."""
    return next((bits for bits in _DEPTHS if bits >= frame.format.components[0].bits), _DEPTHS[-1])
