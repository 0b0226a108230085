"""The formats that need an extra: how each is known, and which module reads it."""

from __future__ import annotations

import contextlib
import gzip
import importlib
import zlib
from pathlib import Path
from types import ModuleType
from typing import NamedTuple

from .._base._extras import needs
from . import _formats, _plugins


class OptionalFormat(NamedTuple):
    """A format whose library is imported only when such a file is met."""

    name: str
    extra: str
    module: str
    suffixes: tuple[str, ...]
    magic: tuple[tuple[int, bytes], ...]  # offsets and the bytes there, of which one must match
    result: str  # the format of its results in a folder

    def reader(self) -> ModuleType:
        """Import the module that reads it, or say what to install."""
        if self.extra == "bio":
            _plugins.require(self.name, self.suffixes[0])
        with needs(self.extra, f"reading {self.name}"):
            return importlib.import_module(f"{__package__}.{self.module}")


_HEVC_BRANDS = tuple((4, b"ftyp" + brand) for brand in (b"heic", b"heix", b"heim", b"heis"))

PDF = OptionalFormat("PDF", "pdf", "_pdf._reading", (".pdf",), ((0, b"%PDF-"),), "pdf")
DICOM = OptionalFormat(
    "DICOM", "medical", "_dicom._reading", (".dcm", ".dicom", ".ima"), ((128, b"DICM"),), "tif"
)
NIFTI = OptionalFormat(
    "NIfTI",
    "medical",
    "_nifti._reading",
    (".nii", ".nii.gz"),
    ((344, b"n+1\0"), (4, b"n+2\0")),
    "nii.gz",
)
HEIC = OptionalFormat("HEIC", "heic", "_heic", (".heic", ".heif", ".hif"), _HEVC_BRANDS, "png")


def _through_bioio(suffix: str, *magic: tuple[int, bytes]) -> OptionalFormat:
    return OptionalFormat(suffix[1:].upper(), "bio", "_bio", (suffix,), magic, "ome.tif")


_KNOWN = (
    *(PDF, DICOM, NIFTI, HEIC),
    _through_bioio(".czi", (0, b"ZISRAWFILE")),
    _through_bioio(".nd2", (0, b"\xda\xce\xbe\x0a")),
    _through_bioio(".lif"),
)


def format_of(path: Path, start: bytes) -> OptionalFormat | None:
    """Find a file's format by its first bytes, or else by its name."""
    suffix = _formats.suffix_of(path)
    if _formats.is_tiff(start) and suffix in _formats.OWN_SUFFIXES:
        return None  # a file can be DICOM as well, and then its name decides
    if start.startswith(_formats.GZIP_MAGIC) and _has_magic(NIFTI, _unzipped_head(path)):
        return NIFTI
    for known in _KNOWN:
        if _has_magic(known, start):
            return known
    is_read_anyway = _formats.is_everyday(start) and not _formats.why_unread(path)
    if suffix in _formats.OWN_SUFFIXES or is_read_anyway:
        return None
    for known in _KNOWN:
        if suffix in known.suffixes:
            return known
    return _through_bioio(suffix) if _plugins.reads(suffix) else None


def _has_magic(known: OptionalFormat, start: bytes) -> bool:
    return any(start.startswith(magic, offset) for offset, magic in known.magic)


def _unzipped_head(path: Path) -> bytes:
    with contextlib.suppress(OSError, EOFError, zlib.error), gzip.open(path) as file:
        return file.read(_formats.HEAD)
    return b""
