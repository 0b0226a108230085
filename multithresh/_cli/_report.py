"""Results go to standard output; messages and progress go to standard error."""

from __future__ import annotations

import contextlib
import json
import sys
import warnings
from collections.abc import Iterable, Iterator
from pathlib import Path
from types import TracebackType
from typing import Any, TextIO, TypeVar

from tqdm import tqdm

T = TypeVar("T")


class UsageError(Exception):
    """The command was called wrongly, and nothing has been done."""


@contextlib.contextmanager
def wrong_call() -> Iterator[None]:
    """Treat what the library refuses in this block as a wrong call."""
    try:
        with warnings.catch_warnings(action="ignore"):
            yield
    except (ValueError, TypeError, ImportError) as error:
        raise UsageError(str(error)) from error


def say(message: str) -> None:
    """Print a message."""
    _print(f"multithresh: {message}", sys.stderr)


def result(as_json: bool, record: dict[str, Any], text: str) -> None:
    """Print one line of results."""
    _print(json.dumps(record, default=float) if as_json else text, sys.stdout)


def _print(line: str, stream: TextIO) -> None:
    tqdm.write(line, stream)  # around any progress bar
    stream.flush()


def progress(items: Iterable[T], total: int | None, unit: str) -> Iterator[T]:
    """Show a progress bar on a terminal, if there is more than one item."""
    yield from tqdm(
        items, total=total, unit=unit, leave=False, disable=True if total == 1 else None
    )


class Attempt:
    """The work on one file: its warnings and its failure are reported under its name."""

    def __init__(self, path: Path | str) -> None:
        self.path, self.failed = path, False
        self._said: set[str] = set()
        self._warnings = warnings.catch_warnings(action="always", category=UserWarning)

    def note(self, message: object, *_: Any) -> None:
        """Say something about the file, once."""
        if str(message) not in self._said:
            self._said.add(str(message))
            say(f"{self.path}: note: {message}")

    def __enter__(self) -> Attempt:
        self._warnings.__enter__()
        warnings.showwarning = self.note  # type: ignore[assignment]
        return self

    def __exit__(
        self, kind: Any, error: BaseException | None, traceback: TracebackType | None
    ) -> bool:
        self._warnings.__exit__(None, None, None)
        # Decoders fail on a damaged file in every way there is, so no narrower net will do.
        if isinstance(error, Exception) and not isinstance(error, BrokenPipeError):
            say(f"{self.path}: error: {self._cause(error)}")
            self.failed = True
        return self.failed

    def _cause(self, error: Exception) -> str:
        if isinstance(error, OSError) and error.strerror:
            is_other = error.filename not in (None, str(self.path))
            return f"{error.filename}: {error.strerror}" if is_other else error.strerror
        if isinstance(error, MemoryError):
            return "there is not enough memory"
        is_worded = isinstance(error, ValueError | TypeError | OSError | ImportError)
        return " ".join((str(error) if is_worded else f"{type(error).__name__}: {error}").split())
