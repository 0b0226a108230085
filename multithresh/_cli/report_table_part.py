"""The rows of ``--json``, and of the objects, as tables for a spreadsheet."""

import csv
import io
import itertools
from collections.abc import Iterable, Iterator
from pathlib import Path

import numpy as np

from .._base.atomic import whole_file
from .._base.messages_text_part import visible
from .report import Record

_PLACE = "input", "frame", "series", "well", "field", "tile", "t", "z", "channel"
_MEASURES = "pixels", "fraction", "size", "unit", "object_pixels", "object_fraction", "object_size"
_QUOTABLE = "\t\r\n"  # a quoted cell holds these as they are
_STARTS_OF_FORMULAS = tuple("=+-@" + _QUOTABLE)


def write_csv(path: Path, records: list[Record]) -> None:
    """Write a column for each key that any record has."""
    _write(path, itertools.chain(("input", "frame", "method"), *records), records)


def write_objects(path: Path, frames: list[tuple[Record, dict[str, np.ndarray]]]) -> None:
    """Write a row for each object, given where each frame lies and its objects' columns."""

    def rows() -> Iterator[Record]:
        for place, table in frames:
            for values in zip(*(column.tolist() for column in table.values()), strict=True):
                yield place | dict(zip(table, values, strict=True))

    names = [name for place, table in frames for name in (*place, *table)]
    _write(path, ["input", "frame", "label", *names], rows())


def _write(path: Path, names: Iterable[str], rows: Iterable[Record]) -> None:
    keys = dict.fromkeys(names)
    of_the_method = [key for key in keys if key not in (*_PLACE, *_MEASURES)]
    columns = [key for key in (*_PLACE, *of_the_method, *_MEASURES) if key in keys]
    path.parent.mkdir(parents=True, exist_ok=True)
    with whole_file(path) as file:
        text = io.TextIOWrapper(file, "utf-8", "backslashreplace", newline="")
        writer = csv.DictWriter(text, columns)
        writer.writeheader()
        writer.writerows({key: _cell(value) for key, value in row.items()} for row in rows)
        text.detach()


def _cell(value: object) -> object:
    """Return a number as it is, and text so that no spreadsheet runs it as a formula."""
    if isinstance(value, list):
        value = value[0] if len(value) == 1 else " ".join(map(str, value))
    if not isinstance(value, str):
        return value
    text = visible(value, kept=_QUOTABLE)
    return f"'{text}" if text.lstrip(" ").startswith(_STARTS_OF_FORMULAS) else text
