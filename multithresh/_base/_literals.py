"""The value of an option that someone has typed."""

from __future__ import annotations

import re
from typing import Any


def literal(text: str) -> Any:
    """Parse a number, several, none or a name, for the library to check."""
    if text.lower() in ("none", "off"):
        return None
    try:
        numbers = [number(part) for part in re.split("[,x]", text)]
    except ValueError:
        return text.replace("-", "_") if text[:1].isalpha() else text
    return numbers[0] if len(numbers) == 1 else numbers


def number(text: str) -> int | float:
    """Parse a number, exactly if it is whole."""
    try:
        return int(text)
    except ValueError:
        value = float(text)
        return int(value) if value.is_integer() and abs(value) < 2**53 else value
