"""Telling what a file is: one that we read, an image that we do not read, or something else.

Nothing here needs an extra. A Zarr store is known by its folders alone, so that a store is safe
from being overwritten even where Zarr is not installed.
"""

import contextlib
import functools
import gzip
import json
import os
import re
import threading
import zlib
from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path
from typing import Any, NamedTuple

from . import format_table, paths
from .format_table import BY_SUFFIX, FORMATS, TIFF, ZARR, Format
from .model import RefusedError
from .paths import GZIP_MAGIC, HEAD, head, suffix_of, with_suffix

CREATOR = "_creator"  # the attribute in which OME-Zarr's writers name themselves

_NODE_FILES = ("zarr.json", ".zarray", ".zgroup")
_CHUNK = re.compile(r"(c|\d+)(\.\d+)*")


class _Node(NamedTuple):
    """A folder or a file inside a Zarr store."""

    path: Path
    kind: str  # "array", "group", or "other" for what is no part of Zarr
    attributes: dict[str, Any]


def is_zarr(path: Path) -> bool:
    """Test for a folder that is a Zarr store."""
    return any(os.path.isfile(path / name) for name in _NODE_FILES)


def software(store: Path) -> str:
    """Return the program that wrote a store, unless something else has been put into it since."""
    root, *inside = _walk(store)
    is_whole = all(item.kind == "group" or _creator(item) == _creator(root) for item in inside)
    return _creator(root) if is_whole else ""


def holds_one_image(store: Path) -> bool:
    """Test for a store with nothing in it but one array, or the resolutions of one image."""
    items = list(_walk(store))
    arrays = {item.path for item in items if item.kind == "array"}
    described = items[0].attributes.get("ome", items[0].attributes)
    is_collection = bool({"plate", "well", "bioformats2raw.layout"} & described.keys())
    if is_collection or any(item.kind == "other" for item in items):
        return False
    images = described.get("multiscales") or [{"datasets": []}]
    return len(arrays) <= 1 or arrays <= {store / level["path"] for level in images[0]["datasets"]}


def _walk(folder: Path) -> Iterator[_Node]:
    """Yield a node and all that lies under it, but for the chunks."""
    if (folder / "zarr.json").is_file():
        metadata = json.loads((folder / "zarr.json").read_bytes())
        is_array = metadata.get("node_type") == "array"
        attributes = metadata.get("attributes", {})
    else:
        is_array = (folder / ".zarray").is_file()
        listed = folder / ".zattrs"
        attributes = json.loads(listed.read_bytes()) if listed.is_file() else {}
    yield _Node(folder, "array" if is_array else "group", attributes)
    for path in folder.iterdir():
        if is_zarr(path):
            yield from _walk(path)
        elif path.name.startswith(".") or path.name == "zarr.json":
            continue
        elif not (is_array and _CHUNK.fullmatch(path.name)):
            yield _Node(path, "other", {})


def _creator(item: _Node) -> str:
    """Return the name and the version of the program that wrote a node of a store."""
    creator = item.attributes.get(CREATOR, {})
    return f"{creator.get('name', '')} {creator.get('version', '')}"


# These only accompany an image or are a copy of one, even if they are TIFFs inside.
_SIDE_SUFFIXES = (".ovr", ".msk", ".aux", ".thm", ".bak", ".old", ".orig", ".tmp", ".part")


def format_of(path: Path) -> Format | None:
    """Find a file's format by its first bytes, or else by its name."""
    if os.path.isdir(path):
        return ZARR if is_zarr(path) else None
    with contextlib.suppress(RefusedError):  # which is reported when the file is opened
        path = paths.locate(path)
    path = header_of(path)
    suffix = suffix_of(path)
    found = _by_content(path)
    if found is None and suffix in BY_SUFFIX:
        return BY_SUFFIX[suffix]

    # A plugin knows more than we do of a format that is built on TIFF.
    if found:
        is_for_a_plugin = bool(why_unread(path))
    else:
        is_for_a_plugin = suffix not in TIFF.loose_suffixes
    has_own_reader = bool(found and found.extra)
    if is_for_a_plugin and not has_own_reader and has_plugin(suffix):
        return replace(format_table.BIOIO, name=suffix[1:].upper(), suffixes=(suffix,))
    return found


def _by_content(path: Path) -> Format | None:
    """Find a file's format by its first bytes."""
    try:
        start = head(path)
    except OSError:
        return None
    suffix = suffix_of(path)
    if start.startswith(GZIP_MAGIC):
        start = _unzipped_head(path)
        return next((f for f in FORMATS if f.may_be_zipped and f.has_magic(start, suffix)), None)
    if TIFF.has_magic(start) and suffix in (*TIFF.suffixes, *TIFF.loose_suffixes):
        return TIFF  # a file can be DICOM as well, and then its name decides
    return next((form for form in FORMATS if form.has_magic(start, suffix)), None)


def _unzipped_head(path: Path) -> bytes:
    """Return the first bytes inside a gzipped file, or none if it is damaged."""
    with contextlib.suppress(OSError, EOFError, zlib.error), gzip.open(path) as file:
        return file.read(HEAD)
    return b""


def header_of(path: Path) -> Path:
    """Return the header that lies beside a file of bare pixels, or else the file itself."""
    for form in FORMATS:
        if suffix_of(path) not in form.data_suffixes:
            continue
        for suffix in form.loose_suffixes:
            header = with_suffix(path, suffix)
            if _by_content(header) is form:
                return header
    return path


def is_beside_an_image(path: Path) -> bool:
    """Test for a file that is no input of its own, whatever it holds."""
    suffix = suffix_of(path)
    is_copy = suffix in _SIDE_SUFFIXES or suffix.endswith("~")
    return is_copy or not os.path.isfile(path) or header_of(path) != path


def why_unread(path: Path) -> str | None:
    """Say that a file's name is that of a format with no reader here, and what can be done."""
    suffix = suffix_of(path)
    advice = "export them as TIFF"
    for name, suffixes in format_table.UNREAD_KINDS.items():
        if suffix in suffixes.split():
            return f"{name} files are not read ({advice})"
    if suffix in format_table.UNREAD_OF_MICROSCOPES.split():
        advice += ", or install a BioIO plugin for them"
    elif suffix not in format_table.UNREAD_OTHERS.split():
        return None
    return f"{suffix[1:].upper()} files are not read ({advice})"


_ENTRY_POINTS = "bioio.readers"
# Some plugins claim these too. A folder's notes and tables must not cost the import of BioIO.
_NO_IMAGES = (
    *("", ".txt", ".csv", ".tsv", ".json", ".xml", ".md", ".log", ".html", ".yaml", ".yml", ".ini"),
    *(".xls", ".xlsx", ".doc", ".docx", ".py", ".db", ".zip", ".gz", ".npz"),
)

_loading = threading.Lock()  # BioIO rebuilds its one list of plugins in place


def has_plugin(suffix: str) -> bool:
    """Test whether a plugin of BioIO's takes files with this suffix. A broken one takes none."""
    with contextlib.suppress(Exception):
        return suffix not in _NO_IMAGES and bool(plugin_readers(suffix))
    return False


def plugin_readers(suffix: str) -> list[Any]:
    """Return the reader classes for a suffix, in the order that BioIO tries them."""
    with _loading:
        return [plugin.metadata.get_reader() for plugin in _by_suffix().get(suffix, ())]


@functools.cache
def _by_suffix() -> dict[str, list[Any]]:
    """Return BioIO's installed plugins by the suffixes that they read."""
    from importlib.metadata import entry_points

    if not entry_points(group=_ENTRY_POINTS):
        return {}
    from bioio.plugins import get_plugins

    return dict(get_plugins(use_cache=True))
