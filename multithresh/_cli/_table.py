"""The rows of ``--json`` as a table for a spreadsheet."""

from __future__ import annotations

import csv
import io
from pathlib import Path
from typing import Any

from .._base._atomic import whole_file
from .._base._text import visible

_PLACE = "input", "frame", "series", "well", "field", "tile", "t", "z", "channel"
_MEASURES = "pixels", "fraction", "size", "unit"
_ORDER = *_PLACE, "method", "thresholds", "objects", "scale", "tiles", "bimodal", *_MEASURES
_QUOTABLE = "\t\r\n"  # a quoted cell holds these as they are
_STARTS_OF_FORMULAS = tuple("=+-@" + _QUOTABLE)


def write_csv(path: Path, records: list[dict[str, Any]]) -> None:
    """Write a column for each key that any record has."""
    keys = {"input", "frame", "method"}.union(*records)
    path.parent.mkdir(parents=True, exist_ok=True)
    with whole_file(path) as file:
        text = io.TextIOWrapper(file, "utf-8", "backslashreplace", newline="")
        writer = csv.DictWriter(text, [key for key in _ORDER if key in keys])
        writer.writeheader()
        writer.writerows({key: _cell(value) for key, value in row.items()} for row in records)
        text.detach()


def _cell(value: Any) -> Any:
    """Return a number as it is, and text so that no spreadsheet runs it as a formula."""
    if isinstance(value, list):
        value = value[0] if len(value) == 1 else " ".join(map(str, value))
    if not isinstance(value, str):
        return value
    text = visible(value, kept=_QUOTABLE)
    return f"'{text}" if text.lstrip(" ").startswith(_STARTS_OF_FORMULAS) else text
