"""Errors, warnings and advice.

A message knows which arguments it names, so that the command line can name its flags instead.
"""

from __future__ import annotations

import contextlib
import functools
import re
import shlex
import sys
import warnings
from collections.abc import Callable, Iterator, Sequence
from contextvars import ContextVar
from types import FrameType

_listener: ContextVar[Callable[[str], object] | None] = ContextVar(
    "multithresh_hears", default=None
)


class NothingToCountError(ValueError):
    """No pixel of an image counts."""


class Argument(str):
    """An argument as a message writes it: ``classes``, ``mask=`` or ``classes=3``."""


class Message(str):
    """The text of an error or a warning, and the `parts` of it that hold outside Python too."""

    parts: tuple[str, ...]


def compose(*parts: str, in_python: str = "") -> Message:
    """Join text and `Argument`s. Advice that holds only `in_python` goes last."""
    message = Message("".join(parts) + in_python)
    flattened: list[str] = []
    for part in parts:
        flattened.extend(part.parts if isinstance(part, Message) else [part])
    message.parts = tuple(flattened)
    return message


def about(name: str, complaint: str) -> Message:
    """Return a message that begins with an argument."""
    subject = name if isinstance(name, Message) else Argument(name)
    return compose(subject, " ", complaint)


@contextlib.contextmanager
def redirect_warnings(listener: Callable[[str], object]) -> Iterator[None]:
    """Hand this thread's warnings to a function. Python's filters would change for all threads."""
    token = _listener.set(listener)
    try:
        yield
    finally:
        _listener.reset(token)


silence_warnings = functools.partial(redirect_warnings, lambda _: None)


_ON_THE_WAY = "multithresh.", "torch._dynamo."  # modules that lie between a caller and a warning


def warn(message: str, category: type[Warning] = UserWarning) -> None:
    """Warn at the line that called into this package."""
    listener = _listener.get()
    if listener is not None:
        listener(message)
        return
    level = 1
    frame: FrameType | None = sys._getframe()
    while frame and f"{frame.f_globals.get('__name__')}.".startswith(_ON_THE_WAY):
        level += 1
        frame = frame.f_back
    warnings.warn(message, category, stacklevel=level)


# Text that users give us, such as the names of files and channels, stays text wherever it goes.


_UNSAFE = re.compile(
    "["
    "\x00-\x1f\x7f-\x9f"  # controls, which steer a terminal, end a line or are no XML
    "\u2028\u2029"  # the other ends of a line
    "\u202a-\u202e\u2066-\u2069"  # these reorder the rest of the line
    "\ud800-\udfff\ufffe\uffff"  # no characters at all, such as a name's undecodable bytes
    "]"
)


def escape_controls(text: str, kept: str = "") -> str:
    r"""Spell out the characters that would act and not show, but for those that are to be `kept`.

    Examples
    --------
    >>> print(escape_controls("µm\n\x1b[2J"))
    µm\n\x1b[2J
    """

    def escape(found: re.Match[str]) -> str:
        if found[0] in kept:
            return found[0]
        return found[0].encode("unicode_escape").decode()

    return _UNSAFE.sub(escape, text)


_PLAIN_ON_WINDOWS = re.compile(r"[\w.:/\\=+-]+")  # in both cmd.exe and PowerShell


def join_command(words: Sequence[str]) -> str:
    """Return a command as it is typed into this system's shell."""
    if sys.platform != "win32":
        return shlex.join(words)
    return " ".join(map(_quote_for_windows, words))


def _quote_for_windows(word: str) -> str:
    """Put a word in double quotes, which are the only ones that cmd.exe knows, if it needs any."""
    if _PLAIN_ON_WINDOWS.fullmatch(word):
        return word
    # Backslashes are plain characters, except before a quote.
    doubled = re.sub(r'(\\+)(?="|$)', r"\1\1", word)
    return '"' + doubled.replace('"', '""') + '"'


# Optional dependencies, and the one line that says how to get them.


@contextlib.contextmanager
def needs(extra: str, purpose: str, more: str = "") -> Iterator[None]:
    """Turn a failed import in the block into advice."""
    try:
        yield
    except ImportError as error:
        raise ImportError(advice_for(extra, purpose) + more) from error


def advice_for(extra: str, purpose: str) -> str:
    """Say which extra something needs, and how to install it."""
    command = f'pip install ".[{extra}]"'
    return f"{purpose} needs the {extra} extra. In a clone of multithresh, run: {command}"
