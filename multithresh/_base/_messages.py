"""Errors and warnings that know which arguments they name, so that a command can name its flags."""

import contextlib
import sys
import warnings
from collections.abc import Iterator
from contextvars import ContextVar
from types import FrameType

_is_silent = ContextVar("multithresh_silent", default=False)


class Argument(str):
    """An argument as a message writes it: ``classes``, ``mask=`` or ``classes=3``."""


class Message(str):
    """The text of an error or a warning, and the `parts` of it that hold outside Python too."""

    parts: tuple[str, ...]


def worded(*parts: str, in_python: str = "") -> Message:
    """Join text and `Argument`s. Advice that holds only `in_python` goes last."""
    message = Message("".join(parts) + in_python)
    message.parts = tuple(p for part in parts for p in getattr(part, "parts", [part]))
    return message


def about(name: str, complaint: str) -> Message:
    """Return a message that begins with an argument."""
    subject = name if isinstance(name, Message) else Argument(name)
    return worded(subject, " ", complaint)


@contextlib.contextmanager
def silenced() -> Iterator[None]:
    """Give no warnings on this thread. Python's own filters would be changed for all threads."""
    token = _is_silent.set(True)
    try:
        yield
    finally:
        _is_silent.reset(token)


def warn(message: str, category: type[Warning] = UserWarning) -> None:
    """Warn at the line that called into this package."""
    if _is_silent.get():
        return
    level = 1
    frame: FrameType | None = sys._getframe()
    while frame and frame.f_globals.get("__name__", "").partition(".")[0] == "multithresh":
        level, frame = level + 1, frame.f_back
    warnings.warn(message, category, stacklevel=level)
