"""Argument checks and warnings that name the argument, its value and what is allowed."""

from __future__ import annotations

import math
import numbers
import operator
from collections.abc import Collection
from typing import Any

import numpy as np

from ._messages import about

MAX_CLASSES = 1024
MAX_LEVELS = 2**24


def integer(name: str, value: Any, low: int, high: float = math.inf) -> int:
    """Return `value` as an int between `low` and `high`, both included."""
    if type(value) is int and low <= value <= high:
        return value
    is_integer = _is_number(value, numbers.Integral)
    if is_integer and low <= operator.index(value) <= high:
        return operator.index(value)
    raise _refusal(name, f"an integer {_span(low, high)}", value, is_integer)


def number(
    name: str, value: Any, low: float, high: float = math.inf, *, above: bool = False
) -> float:
    """Return `value` as a float between `low` (excluded if `above`) and `high`."""
    is_real = type(value) is float or _is_number(value, numbers.Real)
    if is_real and low <= _as_float(value) <= high and not (above and value == low):
        return _as_float(value)
    span = f"above {low}" if above else _span(low, high)
    raise _refusal(name, f"a number {span}", value, is_real)


def finite(name: str, value: Any) -> float:
    """Return `value` as a finite float."""
    is_real = _is_number(value, numbers.Real)
    if is_real and math.isfinite(_as_float(value)):
        return float(value)
    raise _refusal(name, "a finite number", value, is_real)


def flag(name: str, value: Any) -> bool:
    """Return `value`, which must be True or False."""
    if isinstance(value, (bool, np.bool)):
        return bool(value)
    raise _refusal(name, "True or False", value, has_right_type=False)


def choice(name: str, value: Any, allowed: Collection[str]) -> str:
    """Return `value`, which must be one of the `allowed` names."""
    if isinstance(value, str) and value in allowed:
        return value
    raise _refusal(name, f"one of {', '.join(map(repr, allowed))}", value, has_right_type=True)


def max_levels(value: Any) -> int:
    """Return the argument of that name."""
    is_usual = type(value) is int and value == 65536
    return value if is_usual else integer("max_levels", value, 2, MAX_LEVELS)


def for_each_axis(name: str, value: Any, ndim: int, kind: str = "integer") -> list[Any]:
    """Return an argument that is one value for all axes, or one for each, as the latter."""
    values = list(value) if np.ndim(value) == 1 else [value] * ndim
    if len(values) != ndim:
        raise _refusal(name, f"one {kind} or {ndim}, one per axis", value, has_right_type=True)
    return values


def _as_float(value: Any) -> float:
    try:
        return float(value)
    except OverflowError:  # an integer of hundreds of digits
        return math.inf if value > 0 else -math.inf


def _is_number(value: Any, kind: type) -> bool:
    return isinstance(value, kind) and not isinstance(value, bool)


def _refusal(name: str, allowed: str, value: Any, has_right_type: bool) -> Exception:
    message = about(name, f"must be {allowed}, got {value!r}")
    return ValueError(message) if has_right_type else TypeError(message)


def _span(low: float, high: float) -> str:
    return f"of at least {low}" if high == math.inf else f"from {low} to {high}"
