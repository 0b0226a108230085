"""Writing H.264 in ``.mp4``, or lossless FFV1 in ``.mkv``."""

import contextlib
import errno
import itertools
import os
from collections.abc import Iterator
from fractions import Fraction

import av
import numpy as np
from av import VideoFrame

from ..._base.atomic import whole_file
from .. import units
from ..model import RefusedError
from ..model_output_part import Output
from .video import STILL_RATE

_MATROSKA_TICK = Fraction(1, 1000)


def write(output: Output) -> None:
    """Write the frames with their times."""
    scale, suffix = output.series[0].scale, output.suffix
    note, software = output.writing.note, output.writing.software
    frames = (frame for *_, frame in output.planes())
    head = next(frames)
    height, width = head.pixels.shape
    grey = "gray" if head.pixels.dtype == np.uint8 else "gray16le"
    step = units.in_base_units(scale, "T")
    is_playable = step is not None and 1e-5 < step < 10
    rate = 1 / Fraction(step or 1).limit_denominator(10**5) if is_playable else STILL_RATE
    rate, kind = scale.video.get("rate", rate), "matroska" if suffix == ".mkv" else "mp4"
    time_base = scale.video.get("time_base", 1 / rate)
    with whole_file(output.path) as file, _blamed(), av.open(file, "w", format=kind) as container:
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
            picture.pts, picture.time_base = round(time / time_base), time_base
            durations[picture.pts] = round(duration / time_base)
            if suffix == ".mkv" and duration < _MATROSKA_TICK:
                note("frame times did not survive: .mkv rounds them to milliseconds; .mp4 does not")
            send(picture)
        send(None)


@contextlib.contextmanager
def _blamed() -> Iterator[None]:
    """Report a failure to write as the system's, such as a full disk, where it is that."""
    try:
        yield
    except av.FFmpegError as error:
        cause = error.__context__ if isinstance(error.__context__, OSError) else error
        if isinstance(cause, OSError) and cause.errno and cause.errno in errno.errorcode:
            raise OSError(cause.errno, os.strerror(cause.errno)) from error
        raise RefusedError("these frames cannot be encoded as video: write .tif or .npy") from error
