"""Argument checks and warnings that name the argument, its value and what is allowed."""

from __future__ import annotations

import math
import numbers
import operator
import sys
import warnings
from collections.abc import Collection
from types import FrameType
from typing import Any

import numpy as np

MAX_CLASSES = 1024
MAX_LEVELS = 2**24


def integer(name: str, value: Any, low: int, high: float = math.inf) -> int:
    """Return `value` as an int between `low` and `high`, both included."""
    if type(value) is int and low <= value <= high:
        return value
    if isinstance(value, bool) or not isinstance(value, numbers.Integral):
        raise TypeError(f"{name} must be an integer {_span(low, high)}, got {value!r}")
    if not low <= operator.index(value) <= high:
        raise ValueError(f"{name} must be an integer {_span(low, high)}, got {value!r}")
    return operator.index(value)


def number(
    name: str, value: Any, low: float, high: float = math.inf, *, above: bool = False
) -> float:
    """Return `value` as a float between `low` (excluded if `above`) and `high`."""
    if type(value) is float and low < value <= high:
        return value
    span = f"above {low}" if above else _span(low, high)
    if isinstance(value, bool) or not isinstance(value, numbers.Real):
        raise TypeError(f"{name} must be a number {span}, got {value!r}")
    if not low <= float(value) <= high or (above and value == low):
        raise ValueError(f"{name} must be a number {span}, got {value!r}")
    return float(value)


def finite(name: str, value: Any) -> float:
    """Return `value` as a finite float."""
    if isinstance(value, bool) or not isinstance(value, numbers.Real):
        raise TypeError(f"{name} must be a finite number, got {value!r}")
    if not math.isfinite(value):
        raise ValueError(f"{name} must be a finite number, got {value!r}")
    return float(value)


def flag(name: str, value: Any) -> bool:
    """Return `value`, which must be True or False."""
    if not isinstance(value, bool | np.bool):
        raise TypeError(f"{name} must be True or False, got {value!r}")
    return bool(value)


def choice(name: str, value: Any, allowed: Collection[str]) -> str:
    """Return `value`, which must be one of the `allowed` names."""
    if not isinstance(value, str) or value not in allowed:
        raise ValueError(f"{name} must be one of {', '.join(map(repr, allowed))}, got {value!r}")
    return value


def warn(message: str, category: type[Warning] = UserWarning) -> None:
    """Warn at the line that called into this package."""
    level = 1
    frame: FrameType | None = sys._getframe()
    while frame and frame.f_globals.get("__name__", "").partition(".")[0] == "multithresh":
        level, frame = level + 1, frame.f_back
    warnings.warn(message, category, stacklevel=level)


def _span(low: float, high: float) -> str:
    return f"of at least {low}" if high == math.inf else f"from {low} to {high}"
