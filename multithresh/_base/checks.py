"""Argument checks, whose errors name the argument, its value and what is allowed.

Each check is named for what it lets through, and returns the value in its plain form.
"""

import math
import numbers
import re
from collections.abc import Collection
from typing import Any, cast

import numpy as np

from .messages import about

MAX_CLASSES = 1024
MAX_LEVELS = 2**24
DEFAULT_LEVELS = 65536  # one for each value of a 16-bit image


def integer(name: str, value: object, low: int, high: float = math.inf) -> int:
    """Return `value` as an int between `low` and `high`, both included."""
    if type(value) is int and low <= value <= high:
        return value
    is_integer = isinstance(value, numbers.Integral) and not isinstance(value, bool)
    if is_integer:
        whole = int(cast(int, value))
        if low <= whole <= high:
            return whole
    raise _make_error(name, f"an integer {_describe_range(low, high)}", value, is_integer)


def number(
    name: str, value: object, low: float, high: float = math.inf, *, above: bool = False
) -> float:
    """Return `value` as a float between `low` (excluded if `above`) and `high`."""
    real = _as_float(value)
    if real is not None and low <= real <= high and not (above and real == low):
        return real
    span = f"above {low}" if above else _describe_range(low, high)
    raise _make_error(name, f"a number {span}", value, real is not None)


def finite(name: str, value: object) -> float:
    """Return `value` as a finite float."""
    real = _as_float(value)
    if real is not None and math.isfinite(real):
        return real
    raise _make_error(name, "a finite number", value, real is not None)


def flag(name: str, value: object) -> bool:
    """Return `value`, which must be True or False."""
    if isinstance(value, (bool, np.bool)):
        return bool(value)
    raise _make_error(name, "True or False", value, has_right_type=False)


def choice(name: str, value: object, allowed: Collection[str]) -> str:
    """Return `value`, which must be one of the `allowed` names."""
    if isinstance(value, str) and value in allowed:
        return value
    raise _make_error(name, f"one of {', '.join(map(repr, allowed))}", value, has_right_type=True)


def max_levels(value: object) -> int:
    """Return the argument ``max_levels`` as an int."""
    return integer("max_levels", value, 2, MAX_LEVELS)


def for_each_axis(name: str, value: Any, ndim: int, kind: str = "integer") -> list[object]:
    """Return a list with a value for each axis, given such a list or one value for all."""
    values = list(value) if np.ndim(value) == 1 else [value] * ndim
    if len(values) != ndim:
        raise _make_error(name, f"one {kind} or {ndim}, one per axis", value, has_right_type=True)
    return values


def _as_float(value: object) -> float | None:
    """Return a real number as a float, and None for anything else."""
    if type(value) is float:
        return value
    if isinstance(value, bool) or not isinstance(value, numbers.Real):
        return None
    try:
        return float(value)
    except OverflowError:  # an integer of hundreds of digits
        return -math.inf if value < 0 else math.inf


def _make_error(name: str, allowed: str, value: object, has_right_type: bool) -> Exception:
    """Return the error for a wrong argument: a ValueError, unless its type is wrong too."""
    message = about(name, f"must be {allowed}, got {value!r}")
    return ValueError(message) if has_right_type else TypeError(message)


def _describe_range(low: float, high: float) -> str:
    return f"of at least {low}" if high == math.inf else f"from {low} to {high}"


# The value of an option that someone has typed.


def parse_literal(text: str) -> float | list[float | None] | str | None:
    """Parse a number, several, none or a name, for the library to check."""
    if text.lower() in ("none", "off"):
        return None
    try:
        parts = re.split("[,x×]", text.lower())
        values = [None if part.strip() == "none" else parse_number(part) for part in parts]
    except ValueError:
        is_name = text[:1].isalpha()
        return text.lower().replace("-", "_") if is_name else text
    return values[0] if len(values) == 1 else values


def parse_number(text: str) -> int | float:
    """Parse a number, exactly if it is whole."""
    value = float(text)
    if not value.is_integer() or abs(value) > 2**64:  # which no dtype holds as an integer
        return value
    try:
        return int(text)
    except ValueError:  # such as 2e9, which is exact up to the floats' 53 bits
        return int(value) if abs(value) < 2**53 else value
