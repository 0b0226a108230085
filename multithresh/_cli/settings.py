"""What a call reads and writes. What it is to find in the images is no part of this."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import NamedTuple

from .._files.model import DPI, MAX_PIXELS, Reading
from .._files.units import Extent
from .report import Attempt

DECIMAL_POINT = "A comma parts two thresholds, so write a fraction with a point, as in 0.5"


@dataclass(frozen=True)
class Settings:
    """A field for each flag of input and output, with its value in a command without it."""

    inputs: Sequence[Path] = ()
    mask: Path | None = None
    recursive: bool = False
    truth: Path | None = None
    label_images: Path | None = None
    channel: int | str | None = None
    intensity: Sequence[int | str] = ()  # more channels, which are only measured
    spacing: Extent | None = None
    volume: bool = False
    level: int = 0
    dpi: int | None = None
    max_pixels: int = MAX_PIXELS

    recipe: Path | None = None
    pool: bool = False
    by_position: bool = False
    backend: str | None = None
    threads: int | None = None

    output: str | None = None  # as it was typed, since a slash at its end makes it a folder
    target: Path | None = None  # the output of a command that writes one file
    format: str | None = None
    bits: int | None = None
    invert: bool = False
    foreground: str | None = None
    labels: bool = False
    label_objects: bool = False
    overlay: str | None = None  # as it was typed, like the output
    skip_existing: bool = False
    overwrite: bool = False
    measure: bool = False
    count: bool = False
    per_object: Path | None = None
    shape: bool = False
    save_recipe: Path | None = None
    json: bool = False
    csv: Path | None = None
    plot: Path | None = None

    layers: int | None = None
    check: bool = False
    backends: Sequence[str] | None = None
    dtypes: Sequence[str] | None = None
    names: Sequence[str] = ()  # of methods
    every_method: bool = False
    image_side: int | None = None
    repeat: int = 7

    @property
    def has_tables(self) -> bool:
        """Whether a file is to have a row for every input, even for one that is skipped."""
        return bool(self.csv or self.per_object)

    def reading(self, attempt: Attempt) -> Reading:
        """Return how to read an input."""
        reading = Reading(
            volume=self.volume,
            max_pixels=self.max_pixels,
            note=attempt.note,
            level=self.level,
            dpi=self.dpi or DPI,
        )
        if isinstance(self.channel, str):
            return replace(reading, channel_name=self.channel)
        return replace(reading, channel=self.channel)


class Input(NamedTuple):
    """A file that was named, or found in a folder."""

    path: Path
    folder: Path  # that it has in the output
    is_listed: bool  # it was found in a folder, and not named
    # Where it stands for a series of DICOM slices: all their files, and the series' name.
    slices: tuple[Path, ...] = ()
    series: str = ""

    def job(self, *targets: Path) -> Job:
        """Return the job that writes this input's result to some files."""
        return Job(list(self.slices or [self.path]), list(targets), self.series)


class Job(NamedTuple):
    """One file, or the slices of one volume, with the output or one for each slice."""

    sources: list[Path]
    targets: list[Path]
    series: str = ""

    @property
    def path(self) -> Path:
        """The job's file, or the folder of its slices."""
        return self.sources[0] if len(self.sources) == 1 else self.sources[0].parent

    @property
    def name(self) -> str:
        """What messages call the job."""
        return f"{self.path} {self.series}" if self.series else str(self.path)
