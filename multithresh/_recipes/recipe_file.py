"""A recipe as a small JSON object, which people edit by hand. docs/recipes.md describes it."""

import json
import os
from collections import Counter
from collections.abc import Callable, Mapping
from typing import TypeVar

from .._base.atomic import whole_file

T = TypeVar("T")

_FORMAT = "multithresh recipe"
_VERSION = 2
_NEW_IN_2 = "channel_axis", "volume", "split", "clear_border", "keep_largest", "object_connectivity"
_MOST_BYTES = 2**16  # a recipe has a few hundred
_NAMES = "method", "channel", "objects"  # which may be typed in any case, as on the command line
_EXACT = 2**53  # floats beyond this are all whole


def save(arguments: Mapping[str, object], path: str | os.PathLike[str]) -> None:
    """Write each of a recipe's arguments on a line of its own."""
    stated = {"format": _FORMAT, "version": _VERSION, **arguments}
    stated["fill_holes"] = arguments["fill_holes"] or False  # which shows how to turn it on
    items = stated.items()
    lines = (f'  "{key}": {json.dumps(value, ensure_ascii=False)}' for key, value in items)
    with whole_file(path) as file:
        file.write(("{\n" + ",\n".join(lines) + "\n}\n").encode("utf-8", "backslashreplace"))


def load(path: str | os.PathLike[str], make: Callable[..., T]) -> T:
    """Return ``make(**arguments)`` of a file, or say in a ValueError what is wrong with it."""
    with open(os.fspath(path), "rb") as file:
        data = file.read(_MOST_BYTES + 1)
    try:
        return make(**_parse_arguments(data))
    except RecursionError:
        problem = "it is nested too deeply"
    except UnicodeDecodeError:
        problem = "it is not text in UTF-8"
    except json.JSONDecodeError as error:
        problem = f"it is not valid JSON at line {error.lineno}, column {error.colno}: {error.msg}"
    except (TypeError, ValueError) as error:
        problem = str(error)
    raise ValueError(f"{os.fspath(path)} is no usable recipe: {problem}")


def _parse_arguments(data: bytes) -> dict[str, object]:
    """Return the arguments that a file's bytes state."""
    if not data.strip():
        raise ValueError("it is empty")
    if len(data) > _MOST_BYTES:
        raise ValueError(f"it has over {_MOST_BYTES:,} bytes")
    found = json.loads(data, object_pairs_hook=_refuse_repeats, parse_float=_parse_number)
    if not isinstance(found, dict) or found.pop("format", _FORMAT) != _FORMAT:
        raise ValueError(f'it must be a JSON object whose "format" is "{_FORMAT}"')

    version = found.pop("version", None)
    if version not in (1, _VERSION) or version is True:
        states = "no version" if version is None else f"version {version!r}"
        raise ValueError(f'it states {states}, and this multithresh reads "version": 1 or 2')
    for key in _NEW_IN_2:
        if version == 1 and key in found:
            raise ValueError(f'{key!r} needs "version": 2')

    if found.get("fill_holes") == 1:  # no hole is smaller than that, so it can only mean true
        found["fill_holes"] = True
    names = {key: found[key] for key in _NAMES if isinstance(found.get(key), str)}
    return found | {key: name.strip().lower() for key, name in names.items()}


def _refuse_repeats(pairs: list[tuple[str, object]]) -> dict[str, object]:
    """Return a JSON object as a dict. A key that is given twice would be lost in silence."""
    repeated = [key for key, count in Counter(key for key, _ in pairs).items() if count > 1]
    if repeated:
        raise ValueError(f"it gives {repeated[0]!r} twice")
    return dict(pairs)


def _parse_number(text: str) -> float:
    """Read 30.0 as a whole number, since JSON has only one kind."""
    value = float(text)
    return int(value) if value.is_integer() and abs(value) < _EXACT else value
