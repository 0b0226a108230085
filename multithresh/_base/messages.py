"""Errors and warnings that know which arguments they name, so that a command can name its flags."""

import contextlib
import functools
import sys
import warnings
from collections.abc import Callable, Iterator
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
def redirected(listener: Callable[[str], object]) -> Iterator[None]:
    """Hand this thread's warnings to a function. Python's filters would change for all threads."""
    token = _listener.set(listener)
    try:
        yield
    finally:
        _listener.reset(token)


silenced = functools.partial(redirected, lambda _: None)


def warn(message: str, category: type[Warning] = UserWarning) -> None:
    """Warn at the line that called into this package."""
    if (listener := _listener.get()) is not None:
        listener(message)
        return
    level = 1
    frame: FrameType | None = sys._getframe()
    while frame and frame.f_globals.get("__name__", "").partition(".")[0] == "multithresh":
        level, frame = level + 1, frame.f_back
    warnings.warn(message, category, stacklevel=level)
