"""What a Zarr store holds, read from its folders alone, so that no extra is needed to keep it."""

import json
import os
import re
from collections.abc import Iterator
from pathlib import Path
from typing import Any, NamedTuple

CREATOR = "_creator"  # the attribute in which OME-Zarr's writers name themselves

_NODE_FILES = ("zarr.json", ".zarray", ".zgroup")
_CHUNK = re.compile(r"(c|\d+)(\.\d+)*")


class _Item(NamedTuple):
    path: Path
    kind: str  # "array", "group", or "other" for what is no part of Zarr
    attributes: dict[str, Any]


def is_zarr(path: Path) -> bool:
    """Test for a folder that is a Zarr store."""
    return any(os.path.isfile(path / name) for name in _NODE_FILES)


def software(store: Path) -> str:
    """Return the program that wrote a store, unless something else has been put into it since."""
    root, *inside = _items(store)
    is_whole = all(item.kind == "group" or _creator(item) == _creator(root) for item in inside)
    return _creator(root) if is_whole else ""


def holds_one_image(store: Path) -> bool:
    """Test for a store with nothing in it but one array, or the resolutions of one image."""
    items = list(_items(store))
    arrays = {item.path for item in items if item.kind == "array"}
    described = items[0].attributes.get("ome", items[0].attributes)
    is_collection = bool({"plate", "well", "bioformats2raw.layout"} & described.keys())
    if is_collection or any(item.kind == "other" for item in items):
        return False
    images = described.get("multiscales") or [{"datasets": []}]
    return len(arrays) <= 1 or arrays <= {store / level["path"] for level in images[0]["datasets"]}


def _items(folder: Path) -> Iterator[_Item]:
    """Yield a node and all that lies under it, but for the chunks."""
    if (folder / "zarr.json").is_file():
        metadata = json.loads((folder / "zarr.json").read_bytes())
        is_array, attributes = metadata.get("node_type") == "array", metadata.get("attributes", {})
    else:
        is_array, listed = (folder / ".zarray").is_file(), folder / ".zattrs"
        attributes = json.loads(listed.read_bytes()) if listed.is_file() else {}
    yield _Item(folder, "array" if is_array else "group", attributes)
    for path in folder.iterdir():
        if is_zarr(path):
            yield from _items(path)
        elif path.name.startswith(".") or path.name == "zarr.json":
            continue
        elif not (is_array and _CHUNK.fullmatch(path.name)):
            yield _Item(path, "other", {})


def _creator(item: _Item) -> str:
    creator = item.attributes.get(CREATOR, {})
    return f"{creator.get('name', '')} {creator.get('version', '')}"
