"""Telling what a file is: one that we read, an image that we do not, or something else."""

import contextlib
import gzip
import os
import zlib
from dataclasses import replace
from pathlib import Path

from . import format_table, identify_plugins_part, paths
from .format_table import BY_SUFFIX, FORMATS, TIFF, ZARR
from .format_table_record_part import Format
from .identify_stores_part import is_zarr
from .model import RefusedError
from .paths_names_part import GZIP_MAGIC, HEAD, head, suffix_of, with_suffix

# These only accompany an image or are a copy of one, even if they are TIFFs inside.
_SIDE_SUFFIXES = (".ovr", ".msk", ".aux", ".thm", ".bak", ".old", ".orig", ".tmp", ".part")


def format_of(path: Path) -> Format | None:
    """Find a file's format by its first bytes, or else by its name."""
    if os.path.isdir(path):
        return ZARR if is_zarr(path) else None
    with contextlib.suppress(RefusedError):  # which is reported when the file is opened
        path = paths.located(path)
    path = header_of(path)
    suffix, found = suffix_of(path), _by_content(path)
    if found is None and suffix in BY_SUFFIX:
        return BY_SUFFIX[suffix]
    # A plugin knows more than we do of a format that is built on TIFF.
    is_for_a_plugin = why_unread(path) if found else suffix not in TIFF.loose_suffixes
    if is_for_a_plugin and not (found and found.extra) and identify_plugins_part.reads(suffix):
        return replace(format_table.BIOIO, name=suffix[1:].upper(), suffixes=(suffix,))
    return found


def _by_content(path: Path) -> Format | None:
    try:
        start = head(path)
    except OSError:
        return None
    if start.startswith(GZIP_MAGIC):
        start = _unzipped_head(path)
        return next((f for f in FORMATS if f.may_be_zipped and f.has_magic(start)), None)
    if TIFF.has_magic(start) and suffix_of(path) in (*TIFF.suffixes, *TIFF.loose_suffixes):
        return TIFF  # a file can be DICOM as well, and then its name decides
    return next((form for form in FORMATS if form.has_magic(start)), None)


def _unzipped_head(path: Path) -> bytes:
    with contextlib.suppress(OSError, EOFError, zlib.error), gzip.open(path) as file:
        return file.read(HEAD)
    return b""


def header_of(path: Path) -> Path:
    """Return the header that lies beside a file of bare pixels, or else the file itself."""
    for form in FORMATS:
        for suffix in form.loose_suffixes if suffix_of(path) in form.data_suffixes else ():
            if _by_content(header := with_suffix(path, suffix)) is form:
                return header
    return path


def is_beside_an_image(path: Path) -> bool:
    """Test for a file that is no input of its own, whatever it holds."""
    suffix = suffix_of(path)
    is_copy = suffix in _SIDE_SUFFIXES or suffix.endswith("~")
    return is_copy or not os.path.isfile(path) or header_of(path) != path


def why_unread(path: Path) -> str | None:
    """Say that a file's name is that of a format with no reader here, and what can be done."""
    suffix, advice = suffix_of(path), "export them as TIFF"
    for name, suffixes in format_table.UNREAD_KINDS.items():
        if suffix in suffixes.split():
            return f"{name} files are not read ({advice})"
    if suffix in format_table.UNREAD_OF_MICROSCOPES.split():
        advice += ", or install a BioIO plugin for them"
    elif suffix not in format_table.UNREAD_OTHERS.split():
        return None
    return f"{suffix[1:].upper()} files are not read ({advice})"
