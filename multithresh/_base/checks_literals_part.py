"""The value of an option that someone has typed."""

import re


def literal(text: str) -> float | list[float | None] | str | None:
    """Parse a number, several, none or a name, for the library to check."""
    if text.lower() in ("none", "off"):
        return None
    try:
        parts = re.split("[,x×]", text.lower())
        numbers = [None if part.strip() == "none" else number(part) for part in parts]
    except ValueError:
        return text.lower().replace("-", "_") if text[:1].isalpha() else text
    return numbers[0] if len(numbers) == 1 else numbers


def number(text: str) -> int | float:
    """Parse a number, exactly if it is whole."""
    value = float(text)
    if not value.is_integer() or abs(value) > 2**64:  # which no dtype holds as an integer
        return value
    try:
        return int(text)
    except ValueError:
        return int(value) if abs(value) < 2**53 else value
