"""Turning the text of an option into its value."""

import argparse
import math
from pathlib import Path

from .._base.checks_literals_part import number
from .._files.paths import STDIN
from .._methods.catalogue import METHODS
from ..backends._registry import BUILT_IN
from .settings import DECIMAL_POINT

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


def name(text: str) -> str:
    """Check the name of a file or a folder. An empty one would stand for the current folder."""
    if not text.strip():
        raise argparse.ArgumentTypeError("the name is empty, as when a variable is not set")
    return text


def destination(text: str) -> Path:
    """Parse the name of an output. It is never standard input, even if it is a dash."""
    path = Path(name(text))
    return path.absolute() if path == STDIN else path


def source(text: str) -> Path:
    """Parse the name of an input. Only a bare dash is standard input, and ./- is a file."""
    path = Path(name(text))
    return path.absolute() if path == STDIN and text != "-" else path


def thresholds(text: str) -> list[int | float]:
    """Parse ascending numbers."""
    found = [number(part) for part in text.split(",")]
    if not all(map(math.isfinite, found)) or found != sorted(found):
        advice = f". {DECIMAL_POINT}" if len(found) == 2 else ""
        raise argparse.ArgumentTypeError(f"must be finite and ascending, got {text}{advice}")
    return found


def numbers(text: str) -> object:
    """Parse one number or several, any of which may be none or be left empty."""
    parts = text.lower().split(",")
    found = [None if part.strip() in ("", "none") else number(part) for part in parts]
    return found if len(found) > 1 else found[0]


def channel(text: str) -> int | str:
    """Parse a channel's number or name."""
    if not text.strip() or text.startswith("-"):
        raise argparse.ArgumentTypeError(f"must be a name or a number from 0, got {text}")
    return int(text) if text.isdecimal() else text.strip()


def method_name(text: str) -> str:
    """Parse the name of a method."""
    if (usual := text.lower().replace("-", "_")) not in METHODS:
        raise argparse.ArgumentTypeError(f"must be one of {', '.join(METHODS)}, got {text}")
    return usual


def backend(text: str) -> str:
    """Parse the name of a backend. Only the built-in ones may be spelt in other ways."""
    usual = text.lower().replace("-", "_")
    return usual if usual in BUILT_IN else text


def suffix(text: str) -> str:
    """Parse a file's suffix, with or without its dot."""
    return text.lower().lstrip(".")
