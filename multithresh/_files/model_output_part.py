"""What a writer is handed, and what a format can hold."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import replace
from pathlib import Path
from typing import NamedTuple

from .._base.messages import Argument, worded
from .._base.stored import Stored
from .model import Placed, Plane, RefusedError, Series, Writing, planes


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
        most = self.writing.max_pixels
        for number, place, frame in self.frames:
            for at, pixels in planes(place, frame):
                if isinstance(pixels, Stored):
                    is_too_large = math.prod(pixels.shape) > most
                    is_tiled = self.holds.tiles and (frame.is_slide or is_too_large)
                    if is_too_large and not is_tiled:
                        why = f"{self.suffix} is written from memory, and the image is over the "
                        why += f"limit of {most:,} pixels: write .tif or .zarr, or raise "
                        raise RefusedError(worded(why, Argument("max_pixels")))
                    pixels = pixels if is_tiled else pixels.gather()
                yield number, at, replace(frame, pixels=pixels)

    def cannot_hold(self, what: str, instead: str = ".tif or .npy") -> RefusedError:
        """Return the error for something that the format has no place for."""
        return RefusedError(f"{self.suffix} cannot hold {what}: write {instead}")
