"""What readers give and writers take."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from fractions import Fraction
from typing import Any

import numpy as np

MAX_PIXELS = 1_000_000_000

IMAGE_SUFFIXES = (
    *(".png", ".jpg", ".jpeg", ".jfif", ".tif", ".tiff", ".bmp", ".webp", ".gif"),
    *(".pbm", ".pgm", ".ppm", ".pnm", ".npy"),
)
VIDEO_SUFFIXES = (".mp4", ".mkv", ".mov", ".m4v", ".avi", ".webm", ".mpg", ".mpeg", ".ogv")


@dataclass(frozen=True)
class Reading:
    """How to read a file."""

    channel: int | None = None
    volume: bool = False
    max_pixels: int = MAX_PIXELS
    note: Callable[[str], None] = lambda message: None

    def check_size(self, *shape: int) -> None:
        """Refuse, from its header, an image too large to decode."""
        if math.prod(shape) > self.max_pixels:
            raise ValueError(
                f"{' x '.join(map(str, shape))} pixels is over the limit of {self.max_pixels:,}; "
                "raise it with --max-pixels"
            )


@dataclass(frozen=True)
class Frame:
    """One upright grey image, or a whole volume."""

    pixels: np.ndarray
    dpi: tuple[float, float] | None = None  # across, then down
    time: Fraction | None = None  # in seconds, in a video
    duration: Fraction | None = None


@dataclass(frozen=True)
class Stack:
    """The frames of a file, read one at a time, and what is known of them beforehand."""

    frames: Iterator[Frame]
    shape: tuple[int, ...] | None  # how the frames are arranged: () for one, None if unknown
    axes: str = ""  # what those axes mean, in ImageJ's letters
    calibration: dict[str, Any] = field(default_factory=dict)  # ImageJ's units, or a video's timing

    @property
    def count(self) -> int | None:
        """The number of frames, if it is known."""
        return None if self.shape is None else math.prod(self.shape)
