"""What a call is made of."""

from __future__ import annotations

from pathlib import Path
from typing import NamedTuple


class Input(NamedTuple):
    """A file that was named, or found in a folder."""

    path: Path
    folder: Path  # that it has in the output
    is_listed: bool  # it was found in a folder, and not named
    # Where it stands for a series of DICOM slices: all their files, and the series' name.
    slices: tuple[Path, ...] = ()
    series: str = ""

    def job(self, *targets: Path) -> Job:
        """Return the job that writes its result to these files."""
        return Job(list(self.slices or [self.path]), list(targets), self.series)


class Job(NamedTuple):
    """One file, or the slices of one volume, with the output or one for each slice."""

    sources: list[Path]
    targets: list[Path]
    series: str = ""

    @property
    def path(self) -> Path:
        """Its file, or the folder of its slices."""
        return self.sources[0] if len(self.sources) == 1 else self.sources[0].parent

    @property
    def name(self) -> str:
        """What it is called in messages."""
        return f"{self.path} {self.series}" if self.series else str(self.path)
