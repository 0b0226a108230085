"""Which channel a name means: one that the file states, or else one of ours."""

from collections import Counter
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

from .._steps.colour import FORMULAS, NAMES, PRIMARIES
from .model import ElsewhereError, Reading, Series, no_channel


def ours(name: str) -> str | None:
    """Return a name as `grey` spells it, if it is one of those."""
    initials = {colour[0]: colour for colour in PRIMARIES}
    spelt = name.lower().replace("-", "_")
    return spelt if spelt in NAMES else initials.get(spelt)


def resolved(reading: Reading, series: Sequence[Series]) -> Reading:
    """Return how to read the channel that was named, given what a file has."""
    name = reading.channel_name
    reading = replace(reading, channel_name=None)
    if name is None:
        return reading
    stated = [pair for one in series for pair in names_of_channels(one).items() if pair[1]]
    numbers = {number for number, own in stated if own.strip().casefold() == name.casefold()}
    if not numbers and ours(name):  # as where the file says G, and we were told green
        numbers = {number for number, own in stated if ours(own.strip()) == ours(name)}
    if len(numbers) > 1:
        raise no_channel(name, "the file's images have it in different places, so give a number")
    if numbers:
        return replace(reading, channel=numbers.pop(), is_named_by_file=True)
    own = ours(name)
    if own in FORMULAS:  # readers keep the colours apart if a channel is picked
        return replace(reading, channel=0, formula=own)
    if own is not None:
        return replace(reading, channel=PRIMARIES.get(own))
    theirs = ", ".join(dict.fromkeys(own for _, own in stated)) or "none"
    error = no_channel(name, f"the file names {theirs}, and ours are {', '.join(NAMES)}")
    is_part = any(one.indices is not None or "channel" in one.named for one in series)
    raise ElsewhereError(*error.args) if is_part else error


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
