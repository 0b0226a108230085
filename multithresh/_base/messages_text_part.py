"""Text that users give us, such as the names of files and channels, stays text wherever it goes."""

from __future__ import annotations

import re

_UNSAFE = re.compile(
    "["
    "\x00-\x1f\x7f-\x9f"  # controls, which steer a terminal, end a line or are no XML
    "\u2028\u2029"  # the other ends of a line
    "\u202a-\u202e\u2066-\u2069"  # these reorder the rest of the line
    "\ud800-\udfff\ufffe\uffff"  # no characters at all, such as a name's undecodable bytes
    "]"
)


def visible(text: str, kept: str = "") -> str:
    r"""Spell out the characters that would act and not show, but for those that are to be `kept`.

    Examples
    --------
    >>> print(visible("µm\n\x1b[2J"))
    µm\n\x1b[2J
    """

    def spelt(found: re.Match[str]) -> str:
        return found[0] if found[0] in kept else found[0].encode("unicode_escape").decode()

    return _UNSAFE.sub(spelt, text)
