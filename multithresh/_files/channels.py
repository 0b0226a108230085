"""Finding a channel by its name: first among the file's own names, and then among `grey`'s."""

from collections import Counter
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

from .._steps.colour import FORMULAS, NAMES, PRIMARIES
from .model import ElsewhereError, Reading, Series, no_channel


def standard_name(name: str) -> str | None:
    """Return a channel's name as `grey` spells it, or None if `grey` does not know it."""
    spelling = name.lower().replace("-", "_")
    if spelling in NAMES:
        return spelling
    initials = {colour[0]: colour for colour in PRIMARIES}
    return initials.get(spelling)


def resolve_channel(reading: Reading, series: Sequence[Series]) -> Reading:
    """Turn the name of a channel into its number or its formula, given what a file holds."""
    name = reading.channel_name
    reading = replace(reading, channel_name=None)
    if name is None:
        return reading

    # The file's own names come first.
    stated = [
        (number, label)
        for one in series
        for number, label in names_of_channels(one).items()
        if label
    ]
    standard = standard_name(name)
    numbers = {number for number, label in stated if label.strip().casefold() == name.casefold()}
    if not numbers and standard:  # as where the file says G, and we were told green
        numbers = {number for number, label in stated if standard_name(label.strip()) == standard}
    if len(numbers) > 1:
        raise no_channel(name, "the file's images have it in different places, so give a number")
    if numbers:
        return replace(reading, channel=numbers.pop(), is_named_by_file=True)

    if standard in FORMULAS:  # readers keep the colours apart if a channel is picked
        return replace(reading, channel=0, formula=standard)
    if standard is not None:
        return replace(reading, channel=PRIMARIES.get(standard))

    labels = ", ".join(dict.fromkeys(label for _, label in stated)) or "none"
    error = no_channel(name, f"the file names {labels}, and ours are {', '.join(NAMES)}")
    is_part_of_set = any(one.indices is not None or "channel" in one.named for one in series)
    if is_part_of_set:
        raise ElsewhereError(*error.args)
    raise error


def names_of_channels(series: Series) -> dict[Any, str]:
    """Return each channel's name by its number, which is None if the frames state none."""
    numbers: Sequence[Any] = [series.named.get("channel")]
    if series.indices is not None:
        numbers = sorted({plane.get("C") for plane in series.indices}, key=lambda c: c or 0)
    elif "C" in series.axes:
        numbers = range(len(series.channel_names))
    names = {}
    seen = Counter[str]()
    for number, name in zip(numbers, series.channel_names, strict=False):
        seen[name] += 1
        if name and seen[name] > 1:
            names[number] = f"{name} ({seen[name]})"
        else:
            names[number] = name
    return names
