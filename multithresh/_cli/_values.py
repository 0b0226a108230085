"""Turning the text of an option into its value."""

from __future__ import annotations

import argparse
import math
from pathlib import Path

from .._base._literals import number
from .._files._stdin import STDIN

# argparse names these in its errors, as in "invalid count value".


def count(text: str) -> int:
    """Parse a whole number from 1 up, which may be written as 2e9."""
    if not (float(text) >= 1 and float(text).is_integer()):
        raise argparse.ArgumentTypeError(f"must be a whole number of at least 1, got {text}")
    return int(float(text))


def index(text: str) -> int:
    """Parse a whole number from 0 up."""
    if not text.isdecimal():
        raise argparse.ArgumentTypeError(f"must be a whole number from 0, got {text}")
    return int(text)


def source(text: str) -> Path:
    """Parse the name of an input. Only a bare dash is standard input, and ./- is a file."""
    path = Path(text)
    return path.absolute() if path == STDIN and text != "-" else path


def thresholds(text: str) -> list[int | float]:
    """Parse ascending numbers."""
    found = [number(part) for part in text.split(",")]
    if not all(map(math.isfinite, found)) or found != sorted(found):
        raise argparse.ArgumentTypeError(f"must be finite and ascending, got {text}")
    return found


def channel(text: str) -> int:
    """Parse a channel's number or colour."""
    for index, name in enumerate(("red", "green", "blue")):
        if text.lower() in (name, name[0]):
            return index
    if not text.isdecimal():
        raise argparse.ArgumentTypeError(f"must be red, green, blue or a number from 0, got {text}")
    return int(text)


def suffix(text: str) -> str:
    """Parse a file's suffix, with or without its dot."""
    return text.lower().lstrip(".")
