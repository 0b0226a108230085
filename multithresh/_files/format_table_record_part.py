"""What the table of formats says of each, and what the modules that it names must have."""

import importlib
import re
from collections.abc import Sequence
from contextlib import AbstractContextManager
from dataclasses import dataclass, field
from pathlib import Path
from types import ModuleType
from typing import Protocol, cast

from .._base.messages_extras_part import needs
from .model import Reading, Series
from .model_output_part import Holds, Output


class Reader(Protocol):
    """A module that reads a format."""

    def opened(self, path: Path, reading: Reading) -> AbstractContextManager[list[Series]]:
        """Describe the images of a file, whose planes can be read until the block ends."""


class Writer(Protocol):
    """A module that writes a format."""

    def write(self, output: Output) -> None:
        """Write the frames, which have been checked against what the format holds."""


class MarkReader(Protocol):
    """A module that finds where a format names the program that wrote a file."""

    def software(self, path: Path) -> str:
        """Return that name."""


class SliceSorter(Protocol):
    """A module for a format whose files say themselves which volume they are slices of."""

    def is_image(self, path: Path) -> bool:
        """Test for a file that holds pixels, as some do not."""

    def series_among(self, paths: Sequence[Path]) -> dict[str, list[Path]]:
        """Sort a folder's files into named volumes."""

    def series_of(self, paths: Sequence[Path], reading: Reading) -> Series:
        """Describe one of those volumes."""


@dataclass(frozen=True)
class Format:
    """All that is known of a file format. Its modules are imported when a file first needs them.

    Attributes
    ----------
    suffixes, loose_suffixes : tuple of str
        Those that tell the format, and those that other formats use too, so that the magic decides.
    reader, writer, mark, slices : str
        The names of its modules in this package, or "" where it has none.
    magic : bytes
        A regular expression for its first bytes.
    extra : str
        What must be installed for its modules.
    results : tuple of str
        The suffix of its results in a folder: an input's own if that is here, and else the first.
    written : tuple of str
        The suffixes that its writer takes, and `holds` what such a file can hold.
    may_be_animated, may_be_zipped, is_store : bool
        A file may have several frames, though most have one; it may be gzipped; it is a folder.
    data_suffixes : tuple of str
        Those of a file of pixels that lies beside a header with one of the loose suffixes.
    """

    name: str
    suffixes: tuple[str, ...]
    reader: str
    magic: bytes = b""
    extra: str = ""
    results: tuple[str, ...] = (".png",)
    written: tuple[str, ...] = ()
    writer: str = ""
    holds: Holds = field(default_factory=Holds)
    mark: str = ""
    slices: str = ""
    loose_suffixes: tuple[str, ...] = ()
    data_suffixes: tuple[str, ...] = ()
    may_be_animated: bool = False
    may_be_zipped: bool = False
    is_store: bool = False
    advice: str = ""  # on what to install besides the extra

    def has_magic(self, start: bytes) -> bool:
        """Test a file's first bytes."""
        return bool(self.magic and re.match(self.magic, start, re.DOTALL))

    def load_reader(self) -> Reader:
        """Import its reader, or say what to install."""
        return cast(Reader, self._load(self.reader, "reading"))

    def load_writer(self) -> Writer:
        """Do the same for its writer."""
        return cast(Writer, self._load(self.writer, "writing"))

    def load_mark(self) -> MarkReader:
        """Do the same for what reads its mark."""
        return cast(MarkReader, self._load(self.mark, "reading"))

    def load_slices(self) -> SliceSorter:
        """Do the same for what sorts its slices."""
        return cast(SliceSorter, self._load(self.slices, "reading"))

    def _load(self, module: str, doing: str) -> ModuleType:
        if not self.extra:
            return importlib.import_module(f"{__package__}.{module}")
        with needs(self.extra, f"{doing} {self.name}", self.advice):
            return importlib.import_module(f"{__package__}.{module}")
