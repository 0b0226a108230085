"""The records that readers give and writers take, and the errors that they raise."""

from __future__ import annotations

import contextlib
import errno
import math
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from fractions import Fraction
from pathlib import Path
from typing import Any, NamedTuple, TypeAlias

import numpy as np

from .._base.messages import Argument, about, compose
from .._base.stored import Stored

MAX_PIXELS = 1_000_000_000
DPI = 300  # of a page that has no resolution of its own
HELD = 2**26  # bytes of a volume, or pixels of a slide, above which it is read as it is used
DEPRECATIONS = DeprecationWarning, PendingDeprecationWarning, FutureWarning

# A frame's place along the axes of its series. A volume spans the axis that is None.
Place: TypeAlias = tuple[int | None, ...]

AXIS_NAMES = {"T": "t", "Z": "z", "C": "channel"}  # in the rows of results


class RefusedError(ValueError):
    """A file cannot be read as asked. The message is ours, and says why."""


class UnreadableError(RefusedError):
    """A file is damaged, or is not in the format that it was taken for."""


class ElsewhereError(RefusedError):
    """The channel that was asked for lies in another file of a set."""


def no_channel(channel: int | str, instead: str) -> RefusedError:
    """Return the error for a channel that was asked for, given what the file has instead."""
    return RefusedError(about(f"channel={channel}", f"is not there: {instead}"))


@contextlib.contextmanager
def decoding(what: str) -> Iterator[None]:
    """Put a decoder's failure into our words. Those fail in every way there is."""
    try:
        yield
    except Exception as error:
        # A damaged offset makes a seek invalid, which is no fault of the system's.
        is_system = isinstance(error, OSError) and error.errno not in (None, errno.EINVAL)
        # Python can be told to raise warnings, and a deprecation says nothing of the file.
        is_deprecation = isinstance(error, DEPRECATIONS)
        is_explained = isinstance(error, RefusedError | MemoryError | ImportError)
        if is_system or is_deprecation or is_explained:
            raise
        raise UnreadableError(f"the {what} is truncated or damaged") from error


@contextlib.contextmanager
def blaming(path: Path) -> Iterator[None]:
    """Put the name of one file among several to what is wrong with it."""
    try:
        yield
    except RefusedError as error:
        raise type(error)(compose(f"{path.name}: ", *error.args)) from error


@dataclass(frozen=True)
class Reading:
    """How to read a file."""

    channel: int | None = None
    volume: bool = False
    max_pixels: int = MAX_PIXELS
    note: Callable[[str], None] = lambda message: None
    is_mask: bool = False  # so that no colour is lost, and what is transparent is told apart
    is_labels: bool = False  # a mask whose values name objects, so a palette is not applied
    level: int = 0  # of a pyramid, from its full resolution down
    dpi: float = DPI
    keeps_document: bool = False  # the results go back into it, so a PDF gives only its scans
    channel_name: str | None = None  # which becomes a channel, and perhaps a formula, on opening
    is_named_by_file: bool = False  # that name was the file's own, and none of ours
    formula: str | None = None  # of the colours, as `grey` names it

    def check_size(self, *shape: int, or_else: str = "") -> None:
        """Refuse, from its header, an image too large to decode."""
        if math.prod(shape) > self.max_pixels:
            over = f"{' x '.join(map(str, shape))} pixels is over the limit of {self.max_pixels:,}"
            raise RefusedError(compose(over, "; raise it with ", Argument("max_pixels"), or_else))

    def check_level(self, count: int) -> None:
        """Refuse a level that an image with this many does not have."""
        if self.level >= count:
            has = "no pyramid" if count == 1 else f"levels 0 to {count - 1}"
            raise RefusedError(about(f"level={self.level}", f"is not there: the image has {has}"))

    def within_planes(self, axes: str) -> Reading:
        """Return how to read each plane. A channel that is among these axes is not picked again."""
        return replace(self, channel=None) if "C" in axes else self


@dataclass(frozen=True)
class Writing:
    """How to write a file."""

    note: Callable[[str], None]
    software: str
    max_pixels: int = MAX_PIXELS
    dpi: float | None = None  # if one was asked for


@dataclass(frozen=True)
class Raster:
    """A frame of a file: an upright grey image or volume. A large one is read as it is used."""

    pixels: Any
    dpi: tuple[float, float] | None = None  # across, then down
    time: Fraction | None = None  # in seconds, in a video
    duration: Fraction | None = None
    white: float | None = None  # where the file says, and the dtype does not
    no_data: float | None = None
    footprint: Any = None  # False where the file has no data, or where nothing was scanned
    is_on_glass: bool = False  # what was not scanned stands for a slide's bright, empty glass
    tags: dict[int, Any] = field(default_factory=dict)  # a TIFF's resolution and position
    is_slide: bool = False  # it is read tile by tile, and is to be written so
    is_lossy: bool = False  # its compression has left ripples beside the edges
    has_lens: bool = False  # it is a photograph, whose resolution says nothing of the scene
    has_black_objects: bool = False  # it is a mask that we have painted so

    @property
    def is_in_memory(self) -> bool:
        """Whether all its pixels have been read, so that it needs its file no more."""
        return not isinstance(self.pixels, Stored)


@dataclass(frozen=True)
class Scale:
    """What a series says of the world. Units are as the file spells them."""

    size: dict[str, float] = field(default_factory=dict)  # of a step along X, Y, Z and T
    unit: dict[str, str] = field(default_factory=dict)
    origin: dict[str, float] = field(default_factory=dict)  # in those units
    imagej: dict[str, Any] = field(default_factory=dict)  # ImageJ's own words for all that
    video: dict[str, Any] = field(default_factory=dict)
    affine: np.ndarray | None = None  # from (column, row, slice) to the patient's right, front, top
    placing: np.ndarray | None = None  # from (column, row, slice, 1) to the file's own coordinates
    slice_depths: tuple[float, ...] = ()  # along Z, where the slices are not evenly spaced
    nifti: Any = None  # the header that said all that


@dataclass(frozen=True)
class InStore:
    """How a series lay in a Zarr store, so that its result can lie there alike."""

    zarr_format: int
    order: str  # the letters of the array's axes
    path: str = ""  # within a plate or a well
    groups: Mapping[str, dict[str, Any]] = field(default_factory=dict)  # those above it, by path


@dataclass(frozen=True)
class Series:
    """The planes of one image of a file, which most files have just one of."""

    # By its number in C order. It is None past a video's end, and for a page that is left as it is.
    plane: Callable[[int], Raster | None]
    shape: tuple[int, ...] | None = ()  # how the planes are arranged; None if only reading tells
    axes: str = ""  # what those axes mean, in ImageJ's letters; I or Q if the file does not say
    scale: Scale = field(default_factory=Scale)
    array: Stored | None = None  # all the planes, if the file is best read by blocks
    name: str = ""
    scanned: Stored | None = None  # the footprints of those planes, if a mosaic has gaps
    is_on_glass: bool = False
    channel_names: tuple[str, ...] = ()
    named: Mapping[str, int | str] = field(default_factory=dict)  # for its rows, such as its well
    # Where the file holds only some planes of an image: each one's index there, by axis.
    indices: Sequence[Mapping[str, int]] | None = None
    store: InStore | None = None
    document: Any = None  # the open PDF whose pages these are
    level: int = 0  # of its pyramid

    @property
    def count(self) -> int | None:
        """The number of planes, if it is known."""
        return None if self.shape is None else math.prod(self.shape)

    @property
    def expected(self) -> int | None:
        """The number of planes, or else the number that a video's header suggests."""
        return self.count or self.scale.video.get("expected")

    def name_axes(self, spare: str) -> str:
        """Return the axes' letters. From the last on, unnamed axes take `spare` ones, or "?"."""
        free = (letter for letter in spare if letter not in self.axes)
        letters = [axis if axis in "TZC" else next(free, "?") for axis in reversed(self.axes)]
        return "".join(reversed(letters))

    def of_channel(self, channel: int | None) -> Series:
        """Describe what is left of the series when one channel, if any, is picked."""
        if channel is None or "C" not in self.axes:
            return self
        sides = zip(self.axes, self.shape or (), strict=True)
        shape = tuple(length for axis, length in sides if axis != "C")
        names = self.channel_names[channel : channel + 1]
        return replace(self, shape=shape, axes=self.axes.replace("C", ""), channel_names=names)


# A frame, after the number of its series and its place there.
Placed: TypeAlias = tuple[int, Place, Raster]
# A frame that is no volume, after the number of its series and its place there.
Plane: TypeAlias = tuple[int, tuple[int, ...], Raster]


def planes(place: Place, frame: Raster) -> Iterator[tuple[tuple[int, ...], Any]]:
    """Yield each plane of a frame with its own place, reading a stored volume a slab at a time.

    A stored plane is left as it is, since some formats can take it in parts.
    """
    pixels = frame.pixels
    if None not in place:
        yield place, pixels  # type: ignore[misc]
        return
    slabs = pixels.slabs() if isinstance(pixels, Stored) else [pixels]
    for depth, plane in enumerate(plane for slab in slabs for plane in slab):
        yield tuple(depth if k is None else k for k in place), plane


class Holds(NamedTuple):
    """What a file of some format can hold."""

    dtypes: tuple[str, ...] = ()  # none means any
    bilevel: bool = False  # bools, with one bit a pixel
    longest: int = 2**31 - 1  # side, in pixels
    signals: bool = False  # of one axis
    many: bool = False  # frames
    pages: bool = False  # frames that differ in size and type, as the pages of a book do
    unlike_series: bool = False  # series that differ so
    tiles: bool = False  # so a plane need never be whole in memory
    position: bool = False  # on a map
    affine: bool = False
    document: bool = False  # all else that an input of the same format has, around the results
    exact_instead: str = ""  # if it is lossy, the suffix of a format like it that is not


class Output(NamedTuple):
    """A file that is to be written. Its frames are made as they are drawn, and only once."""

    path: Path
    suffix: str
    holds: Holds
    series: Sequence[Series]
    frames: Iterator[Placed]
    writing: Writing

    @property
    def is_ome(self) -> bool:
        """Whether its name asks for OME's metadata."""
        return self.path.stem.lower().endswith(".ome")

    def planes(self) -> Iterator[Plane]:
        """Yield each plane in memory, or still stored if it is to be written as tiles."""
        for number, place, frame in self.frames:
            for at, pixels in planes(place, frame):
                if isinstance(pixels, Stored):
                    pixels = self._load_unless_tiled(pixels, frame)
                yield number, at, replace(frame, pixels=pixels)

    def _load_unless_tiled(self, pixels: Stored, frame: Raster) -> Any:
        """Read a stored plane into memory, unless the writer will take it tile by tile."""
        limit = self.writing.max_pixels
        is_too_large = math.prod(pixels.shape) > limit
        if self.holds.tiles and (frame.is_slide or is_too_large):
            return pixels
        if is_too_large:
            why = (
                f"{self.suffix} is written from memory, and the image is over the "
                f"limit of {limit:,} pixels: write .tif or .zarr, or raise "
            )
            raise RefusedError(compose(why, Argument("max_pixels")))
        return pixels.gather()

    def cannot_hold(self, what: str, instead: str = ".tif or .npy") -> RefusedError:
        """Return the error for something that the format has no place for."""
        return RefusedError(f"{self.suffix} cannot hold {what}: write {instead}")
