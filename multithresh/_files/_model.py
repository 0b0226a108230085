"""What readers give and writers take."""

from __future__ import annotations

import contextlib
import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from fractions import Fraction
from typing import Any, TypeAlias

import numpy as np

from .._base._stored import Stored

MAX_PIXELS = 1_000_000_000

IMAGE_SUFFIXES = (
    *(".png", ".apng", ".jpg", ".jpeg", ".jfif", ".tif", ".tiff", ".btf", ".bmp", ".webp", ".gif"),
    *(".jp2", ".j2k", ".jpf", ".jpx", ".j2c", ".avif", ".pbm", ".pgm", ".ppm", ".pnm", ".npy"),
)
VIDEO_SUFFIXES = (".mp4", ".mkv", ".mov", ".m4v", ".avi", ".webm", ".mpg", ".mpeg", ".ogv")

# A frame's place along the axes of its series. A volume spans the axis that is None.
Place: TypeAlias = tuple[int | None, ...]


class RefusedError(ValueError):
    """A file cannot be read as asked. The message is ours, and says why."""


@contextlib.contextmanager
def decoding(what: str) -> Iterator[None]:
    """Put a decoder's failure into our words. Those fail in every way there is."""
    try:
        yield
    except Exception as error:
        is_system = isinstance(error, OSError) and error.errno not in (None, 22)  # 22: a wild seek
        if is_system or isinstance(error, RefusedError | MemoryError | ImportError):
            raise
        raise RefusedError(f"the {what} is truncated or damaged") from error


@dataclass(frozen=True)
class Reading:
    """How to read a file."""

    channel: int | None = None
    volume: bool = False
    max_pixels: int = MAX_PIXELS
    note: Callable[[str], None] = lambda message: None
    is_mask: bool = False  # so what is transparent is black, and it need not have the channel

    def check_size(self, *shape: int) -> None:
        """Refuse, from its header, an image too large to decode."""
        if math.prod(shape) > self.max_pixels:
            raise RefusedError(
                f"{' x '.join(map(str, shape))} pixels is over the limit of {self.max_pixels:,}; "
                "raise it with --max-pixels"
            )


@dataclass(frozen=True)
class Frame:
    """One upright grey image, or a volume. A large one is `Stored`, and read as it is used."""

    pixels: Any
    dpi: tuple[float, float] | None = None  # across, then down
    time: Fraction | None = None  # in seconds, in a video
    duration: Fraction | None = None
    white: float | None = None  # where the file says, and the dtype does not
    no_data: float | None = None
    tags: dict[int, Any] = field(default_factory=dict)  # a TIFF's resolution and position


@dataclass(frozen=True)
class Scale:
    """What a series says of the world. Units are as the file spells them."""

    size: dict[str, float] = field(default_factory=dict)  # of a step along X, Y, Z and T
    unit: dict[str, str] = field(default_factory=dict)
    origin: dict[str, float] = field(default_factory=dict)  # in those units
    imagej: dict[str, Any] = field(default_factory=dict)  # ImageJ's own words for all that
    video: dict[str, Any] = field(default_factory=dict)
    zarr_format: int | None = None


@dataclass(frozen=True)
class Series:
    """The planes of one image of a file, which most files have just one of."""

    plane: Callable[[int], Frame | None]  # by its number in C order; None past a video's end
    shape: tuple[int, ...] | None = ()  # how the planes are arranged; None if only reading tells
    axes: str = ""  # what those axes mean, in ImageJ's letters; I or Q if the file does not say
    scale: Scale = field(default_factory=Scale)
    array: Stored | None = None  # all the planes, if the file is best read by blocks

    @property
    def count(self) -> int | None:
        """The number of planes, if it is known."""
        return None if self.shape is None else math.prod(self.shape)

    @property
    def expected(self) -> int | None:
        """The same, or else what a video's header suggests."""
        return self.count or self.scale.video.get("expected")


def planes(place: Place, frame: Frame) -> Iterator[tuple[tuple[int, ...], np.ndarray]]:
    """Yield each plane of a frame with its own place, reading a stored one a slab at a time."""
    pixels = frame.pixels
    if None not in place:
        yield place, pixels.gather() if isinstance(pixels, Stored) else pixels  # type: ignore[misc]
        return
    slabs = pixels.slabs() if isinstance(pixels, Stored) else [pixels]
    for depth, plane in enumerate(plane for slab in slabs for plane in slab):
        yield tuple(depth if k is None else k for k in place), plane
