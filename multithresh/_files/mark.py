"""The mark by which we know our own outputs: our name, where a format keeps the software's."""

import os
import re
from collections.abc import Iterable
from pathlib import Path

from .._base.version import __version__
from .identify import format_of

SOFTWARE = f"multithresh {__version__}"
OVERLAY = f"{SOFTWARE} overlay"  # the mark of a picture with outlines, which is never an input

# A whole mark reads "multithresh 0.5.0 recipe 1a2b3c4d at thresholds 110 with black objects".
_RECIPE = re.compile(r" recipe (\w+)")
_BLACK_OBJECTS = " with black objects"
_THRESHOLDS = re.compile(f" at thresholds (.*?)(?={_BLACK_OBJECTS}|$)")


def make_mark(checksum: str, thresholds: Iterable[Iterable[object]] = ()) -> str:
    """Return the mark of a recipe's output, with any given thresholds of each channel."""
    listed = "; ".join(",".join(map(str, own)) or "none" for own in thresholds)
    return f"{SOFTWARE} recipe {checksum}" + (f" at thresholds {listed}" if listed else "")


def with_black_objects(mark: str) -> str:
    """Return a mark that also says that the objects of its mask are black."""
    return mark + _BLACK_OBJECTS


def without_thresholds(mark: str) -> str:
    """Return a mark less its one part that may be long, for a format with little room."""
    return _THRESHOLDS.sub("", mark)


def checksum_in(mark: str) -> str:
    """Return the checksum of the recipe that a mark names, if it names one."""
    found = _RECIPE.search(mark)
    return found[1] if found else ""


def thresholds_in(mark: str) -> str:
    """Return the thresholds that a mark names, if it names any."""
    found = _THRESHOLDS.search(mark)
    return found[1] if found else ""


def has_black_objects(mark: str) -> bool:
    """Test whether a mark says that the objects of its mask are black."""
    return mark.endswith(_BLACK_OBJECTS)


def is_overlay(path: Path) -> bool:
    """Test for a picture on which we have drawn outlines."""
    return mark_of(path).endswith(" overlay")


def mark_of(path: Path) -> str:
    """Return our mark on a file or a store. It is empty if there is none, or none can be read."""
    try:
        software = _software(path)
    except Exception:  # whatever is wrong with the file, we cannot show that it is ours
        return ""
    return software if software.startswith("multithresh ") else ""


def _software(path: Path) -> str:
    """Return the name of the program that wrote a file, where its format keeps one."""
    if not (os.path.isfile(path) or os.path.isdir(path)):  # a pipe would be waited for
        return ""
    form = format_of(path)
    return form.load_mark().software(path) if form and form.mark else ""
