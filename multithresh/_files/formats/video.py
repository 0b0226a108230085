"""Reading and writing video through PyAV, one frame at a time.

``.mp4`` is written as H.264, and ``.mkv`` as lossless FFV1.
"""

from __future__ import annotations

import contextlib
import errno
import itertools
import os
from collections.abc import Iterator
from dataclasses import replace
from fractions import Fraction
from pathlib import Path
from typing import Any, BinaryIO

import av
import numpy as np
from av import VideoFrame, VideoStream

from ..._base.atomic import whole_file
from .. import units
from ..grey import TURNED, to_grey, upright
from ..model import Output, Raster, Reading, RefusedError, Scale, Series

# Playlists and the like could name other files or hosts, so only plain containers are opened.
_LOCAL_ONLY = {"format_whitelist": "mov,matroska,avi,mpeg,mpegts,ogg", "protocol_whitelist": "none"}
_DEPTHS = 8, 9, 10, 12, 14, 16
# EXIF's orientations, by whether the display matrix flips across, and down.
_UPRIGHT = {(False, False): 1, (False, True): 4, (True, False): 2, (True, True): 3}
_TURNED = {(False, False): 5, (False, True): 8, (True, False): 6, (True, True): 7}
_ASKEW = 50  # a display matrix whose sine is over 1/50 of its cosine is no quarter turn
_UNREADABLE = "the video is damaged or not supported"
STILL_RATE = Fraction(10)  # frames a second, for pages that have no timing


@contextlib.contextmanager
def opened(path: Path, reading: Reading) -> Iterator[list[Series]]:
    """Open the first video stream of a local file."""
    with path.open("rb") as file, contextlib.ExitStack() as held:
        if is_cut(file):
            raise RefusedError("the video is truncated: the file is shorter than it declares")
        with _explaining_reading():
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
        latest_number = -1
        latest: Raster | None = None

        def plane(number: int) -> Raster | None:
            nonlocal latest_number, latest
            with _explaining_reading():
                while latest_number < number:  # it can only go on
                    latest_number, latest = next(frames, (number, None))
            return latest

        yield [Series(plane, None, "T", Scale({"T": float(1 / rate)}, {"T": "s"}, video=timing))]


def software(path: Path) -> str:
    """Return the name of the program that encoded a video."""
    with path.open("rb") as file, av.open(file, container_options=_LOCAL_ONLY) as container:
        own = container.streams.video[0].metadata
        return str(own.get("ENCODER") or container.metadata.get("encoder", ""))


@contextlib.contextmanager
def _explaining_reading() -> Iterator[None]:
    """Put a failure of FFmpeg's to read into our words."""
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
    """Yield a stream's frames in grey and upright, each with its time."""
    time = None
    is_lossy = stream.codec_context.codec.lossy
    for frame in _decode(container, stream):
        reading.check_size(frame.width, frame.height)
        if frame.duration:
            step = frame.duration * stream.time_base
        else:
            step = 1 / timing["rate"]
        stamp = None if frame.pts is None else frame.pts * stream.time_base
        orientation = _orientation(frame, reading)
        if time is None:
            time = stamp or Fraction(0)
            if timing["aspect"] and orientation in TURNED:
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
    if min(abs(a), abs(b)) * _ASKEW > max(abs(a), abs(b)):
        reading.note("its rotation was rounded to a quarter turn")
    if abs(a) >= abs(b):
        return _UPRIGHT[a < 0, d < 0]
    return _TURNED[c < 0, b < 0]


def _decode(container: av.container.InputContainer, stream: VideoStream) -> Iterator[VideoFrame]:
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
    length = (container.duration or 0) / av.time_base
    if declares_length and end + 1 < length:
        raise RefusedError(f"the video is truncated: it ends at {float(end):.1f} of {length:.1f} s")


def _grey(frame: VideoFrame, reading: Reading) -> np.ndarray:
    """Return a frame's luma or one of its colours, with as many bits as the video has."""
    form = frame.format
    bits = _bits(frame)
    is_luma = reading.channel is None or reading.is_mask
    if is_luma and not (form.is_rgb or form.has_palette):
        return frame.to_ndarray(format="gray" if bits == 8 else f"gray{bits}le")
    if bits == 8:
        return to_grey(frame.to_ndarray(format="rgb24"), 3, reading)
    return to_grey(frame.to_ndarray(format=f"gbrp{bits}le"), 3, reading)


def _bits(frame: VideoFrame) -> int:
    """Return the fewest bits that hold a frame's samples, of those that FFmpeg has a grey for."""
    return next((bits for bits in _DEPTHS if bits >= frame.format.components[0].bits), _DEPTHS[-1])


# --- Files that are cut short. FFmpeg stops quietly at the end, wherever that is. ---


_MATROSKA = b"\x1a\x45\xdf\xa3"


def is_cut(file: BinaryIO) -> bool:
    """Test whether the last top-level part of an MP4, AVI or Matroska file ends past the file."""
    size = file.seek(0, os.SEEK_END)
    at = 0
    file.seek(0)
    start = file.read(8)
    measure = {_MATROSKA: _matroska_element_length, b"RIFF": _avi_chunk_length}.get(
        start[:4], _mp4_box_length
    )
    while at + 8 <= size:
        file.seek(at)
        length = measure(file.read(16))
        if not length:
            break
        at += length
    file.seek(0)
    return at > size


def _mp4_box_length(head: bytes) -> int:
    """Return the whole length of the MP4 box that starts so, or 0 if it is not known."""
    if head[4:8] not in (b"ftyp", b"moov", b"mdat", b"moof", b"free", b"wide", b"skip", b"sidx"):
        return 0
    length = int.from_bytes(head[:4])
    return int.from_bytes(head[8:16]) if length == 1 else length


def _avi_chunk_length(head: bytes) -> int:
    """Return the whole length of the AVI chunk that starts so, or 0 if it is not known."""
    length = int.from_bytes(head[4:8], "little")
    return 8 + length if head[:4] == b"RIFF" and 0 < length < 2**32 - 1 else 0


def _matroska_element_length(head: bytes) -> int:
    """Return the whole length of the element that starts so, or 0 if it is not known."""
    if head[:4] not in (_MATROSKA, b"\x18\x53\x80\x67") or not head[4]:
        return 0
    width = 9 - head[4].bit_length()
    unknown = 2 ** (7 * width) - 1
    length = int.from_bytes(head[4 : 4 + width]) & unknown
    return 0 if length == unknown else 4 + width + length


# --- Writing ---


_MATROSKA_TICK = Fraction(1, 1000)  # seconds, to which that container rounds times
_SHORTEST_STEP = 1e-5  # seconds between the frames of a film that a player can show
_LONGEST_STEP = 10


def write(output: Output) -> None:
    """Write the frames with their times."""
    scale = output.series[0].scale
    suffix = output.suffix
    note = output.writing.note
    software = output.writing.software
    frames = (frame for *_, frame in output.planes())
    head = next(frames)
    height, width = head.pixels.shape
    grey = "gray" if head.pixels.dtype == np.uint8 else "gray16le"
    rate = _frame_rate(scale)
    kind = "matroska" if suffix == ".mkv" else "mp4"
    time_base = scale.video.get("time_base", 1 / rate)
    with (
        whole_file(output.path) as file,
        _explaining_writing(),
        av.open(file, "w", format=kind) as container,
    ):
        if suffix == ".mkv":
            stream = container.add_stream("ffv1", rate)
            stream.codec_context.pix_fmt = grey
            stream.metadata["encoder"] = software  # FFmpeg puts its own name on the container
        else:
            # Without reordered frames, uneven timing survives as it is.
            options = {"crf": "16", "preset": "veryfast", "bf": "0"}
            stream = container.add_stream("libx264", rate, options=options)
            is_even = width % 2 == height % 2 == 0  # which 4:2:0 needs
            stream.codec_context.pix_fmt = "yuv420p" if is_even else "yuv444p"
        container.metadata["encoding_tool"] = software
        stream.codec_context.width = width
        stream.codec_context.height = height
        stream.time_base = stream.codec_context.time_base = time_base
        if scale.video.get("aspect"):
            stream.codec_context.sample_aspect_ratio = scale.video["aspect"]

        # The encoder drops a frame's duration, so it is put back on the packet.
        durations: dict[int, int] = {}

        def send(picture: VideoFrame | None) -> None:
            for packet in stream.encode(picture):
                packet.duration = durations.pop(packet.pts, 0)
                container.mux(packet)

        for index, frame in enumerate(itertools.chain([head], frames)):
            pixels = np.ascontiguousarray(frame.pixels, frame.pixels.dtype.newbyteorder("="))
            picture = VideoFrame.from_ndarray(pixels, format=grey)
            time = index / rate if frame.time is None else frame.time
            duration = frame.duration or 1 / rate
            picture.pts = round(time / time_base)
            picture.time_base = time_base
            durations[picture.pts] = round(duration / time_base)
            if suffix == ".mkv" and duration < _MATROSKA_TICK:
                note("frame times did not survive: .mkv rounds them to milliseconds; .mp4 does not")
            send(picture)
        send(None)


@contextlib.contextmanager
def _explaining_writing() -> Iterator[None]:
    """Report a failure to write as the system's, such as a full disk, where it is that."""
    try:
        yield
    except av.FFmpegError as error:
        cause = error
        if isinstance(error.__context__, OSError):
            cause = error.__context__
        if isinstance(cause, OSError) and cause.errno and cause.errno in errno.errorcode:
            raise OSError(cause.errno, os.strerror(cause.errno)) from error
        raise RefusedError("these frames cannot be encoded as video: write .tif or .npy") from error


def _frame_rate(scale: Scale) -> Any:
    """Return the frames a second: a video's own, or a time series' if that can be played."""
    if "rate" in scale.video:
        return scale.video["rate"]
    step = units.in_base_units(scale, "T")
    if step is not None and _SHORTEST_STEP < step < _LONGEST_STEP:
        return 1 / Fraction(step).limit_denominator(10**5)
    return STILL_RATE
