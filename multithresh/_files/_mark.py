"""The mark by which we know our own outputs: our name, where a format keeps the software's."""

import os
from collections.abc import Iterable
from pathlib import Path

from .._base._version import __version__
from ._identify import format_of

SOFTWARE = f"multithresh {__version__}"
_PAINTED_AT = " at thresholds "


def painted_at(thresholds: Iterable[Iterable[object]]) -> str:
    """Return the mark of an output that was painted with these thresholds of each channel."""
    listed = "; ".join(",".join(map(str, own)) or "none" for own in thresholds)
    return SOFTWARE + _PAINTED_AT + listed


def thresholds_in(mark: str) -> str:
    """Return the thresholds that a mark names, if it names any."""
    return mark.partition(_PAINTED_AT)[2]


def mark_of(path: Path) -> str:
    """Return our mark on a file or a store. It is empty if there is none, or none can be read."""
    try:
        software = _software(path)
    except Exception:  # whatever is wrong with the file, we cannot show that it is ours
        return ""
    return software if software.startswith("multithresh ") else ""


def _software(path: Path) -> str:
    if not (os.path.isfile(path) or os.path.isdir(path)):  # a pipe would be waited for
        return ""
    form = format_of(path)
    return form.load_mark().software(path) if form and form.mark else ""
