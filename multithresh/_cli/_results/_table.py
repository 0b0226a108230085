"""The rows of ``--json`` as a table for a spreadsheet."""

import csv
import io
import itertools
from pathlib import Path

from ..._base._atomic import whole_file
from ..._base._text import visible
from .._report import Record

_PLACE = "input", "frame", "series", "well", "field", "tile", "t", "z", "channel"
_MEASURES = "pixels", "fraction", "size", "unit"
_QUOTABLE = "\t\r\n"  # a quoted cell holds these as they are
_STARTS_OF_FORMULAS = tuple("=+-@" + _QUOTABLE)


def write_csv(path: Path, records: list[Record]) -> None:
    """Write a column for each key that any record has."""
    keys = dict.fromkeys(itertools.chain(("input", "frame", "method"), *records))
    of_the_method = [key for key in keys if key not in (*_PLACE, *_MEASURES)]
    columns = [key for key in (*_PLACE, *of_the_method, *_MEASURES) if key in keys]
    path.parent.mkdir(parents=True, exist_ok=True)
    with whole_file(path) as file:
        text = io.TextIOWrapper(file, "utf-8", "backslashreplace", newline="")
        writer = csv.DictWriter(text, columns)
        writer.writeheader()
        writer.writerows({key: _cell(value) for key, value in row.items()} for row in records)
        text.detach()


def _cell(value: object) -> object:
    """Return a number as it is, and text so that no spreadsheet runs it as a formula."""
    if isinstance(value, list):
        value = value[0] if len(value) == 1 else " ".join(map(str, value))
    if not isinstance(value, str):
        return value
    text = visible(value, kept=_QUOTABLE)
    return f"'{text}" if text.lstrip(" ").startswith(_STARTS_OF_FORMULAS) else text
