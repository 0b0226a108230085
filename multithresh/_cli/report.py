"""What a command says: results on standard output or in tables, and messages on standard error."""

from __future__ import annotations

import contextlib
import csv
import errno
import io
import itertools
import json
import logging
import os
import sys
import threading
import warnings
from collections.abc import Callable, Iterable, Iterator, Mapping
from contextvars import ContextVar
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from types import TracebackType
from typing import TextIO, TypeAlias

import numpy as np

from .._base.atomic import whole_file
from .._base.messages import Argument, Message, escape_controls
from .._files.model import DEPRECATIONS, ElsewhereError, RefusedError

Record: TypeAlias = dict[str, object]  # a row of results


class UsageError(Exception):
    """The command was called wrongly, and nothing has been done."""


@dataclass
class StandardOutput:
    """What has become of standard output."""

    is_closed: bool = False  # as by `head`, which has seen enough
    has_failed: bool = False


_output = StandardOutput()
_compiling = logging.getLogger("multithresh.compiling")
interrupted = threading.Event()
_attempt: ContextVar[Attempt | None] = ContextVar("multithresh_attempt", default=None)


@contextlib.contextmanager
def reporting() -> Iterator[StandardOutput]:
    """Make warnings, on any thread, notes on the file at hand, and print no library's log."""

    def show(message: Warning | str, category: type[Warning], *_: object, **__: object) -> None:
        attempt = _attempt.get()
        if attempt is not None:
            attempt.warn(word_in_flags(message), category)

    _output.is_closed = False
    _output.has_failed = False
    interrupted.clear()
    with warnings.catch_warnings(action="always", category=UserWarning):
        warnings.showwarning = show
        # What other libraries say to each other's programmers is no news of a file.
        for category in DEPRECATIONS:
            warnings.filterwarnings("ignore", category=category, module="(?!multithresh)")
        quiet = logging.NullHandler()  # the readers say what matters of the libraries' logs
        logging.root.addHandler(quiet)
        _compiling.setLevel(logging.DEBUG)
        _compiling.addFilter(_say_compiling)
        try:
            yield _output
        finally:
            _compiling.removeFilter(_say_compiling)
            logging.root.removeHandler(quiet)


def _say_compiling(_: logging.LogRecord) -> bool:
    """Tell the user why the first run is slow. As a logging filter, it lets all through."""
    _compiling.removeFilter(_say_compiling)  # once is enough
    say("compiling, which takes some seconds; later runs take the result from the cache")
    return True


def interrupt(*_: object) -> None:
    """Unwind the run. Some codecs swallow any exception, so long work also asks `interrupted`."""
    interrupted.set()
    raise KeyboardInterrupt


@contextlib.contextmanager
def wrong_call() -> Iterator[None]:
    """Treat what the library refuses in this block as a wrong call."""
    try:
        yield
    except (ValueError, TypeError, ImportError) as error:
        raise UsageError(word_in_flags(error)) from error


def word_in_flags(said: Exception | str) -> str:
    """Return an error, a warning or a note, with flags for the arguments that it names."""
    message = said
    if isinstance(said, Exception) and said.args:
        message = said.args[0]
    if not isinstance(message, Message):
        return str(said)
    return "".join(flag(part) if isinstance(part, Argument) else part for part in message.parts)


def flag(argument: str) -> str:
    """Spell one of the library's arguments, with any value, as the command line does."""
    name, _, value = argument.partition("=")
    if not name.islower():  # a variable of the environment
        return argument
    spelt = "--" + name.replace("_", "-")
    value = value.strip('"')
    return spelt if value in ("", "True") else f"{spelt} {value}"


def say(message: str) -> None:
    """Print a message. If nobody can read it, the work goes on."""
    with contextlib.suppress(OSError):
        _print(f"multithresh: {message}", sys.stderr)


def say_tally(tally: Mapping[str, int]) -> None:
    """Say how many inputs have ended in each way."""
    say(", ".join(f"{tally[word]} {word}" for word in ("done", "skipped", "failed")))


def print_result(as_json: bool, record: Record, text: str) -> None:
    """Print one line of results, while standard output takes any."""
    try:
        if not _output.is_closed:
            _print(json.dumps(record, default=float) if as_json else text, sys.stdout)
    except OSError as error:
        _output.is_closed = True
        # Windows calls a write to a closed pipe invalid.
        is_invalid = sys.platform == "win32" and error.errno == errno.EINVAL
        _output.has_failed = not (isinstance(error, BrokenPipeError) or is_invalid)
        if _output.has_failed:
            say(f"error: standard output: {error.strerror}")


def is_unread() -> bool:
    """Test whether results are no longer being read."""
    return _output.is_closed


def _print(line: str, stream: TextIO) -> None:
    """Print a line that cannot steer the terminal."""
    line = escape_controls(line)
    try:
        if "tqdm" in sys.modules:
            sys.modules["tqdm"].tqdm.write(line, stream)  # around any progress bar
        else:
            stream.write(f"{line}\n")
        stream.flush()
    except OSError:  # what is left in its buffer would fail again at exit
        with contextlib.suppress(OSError, ValueError), open(os.devnull, "w") as nowhere:
            os.dup2(nowhere.fileno(), stream.fileno())
        raise


@contextlib.contextmanager
def progress(total: int | None, unit: str, **style: object) -> Iterator[Callable[[int], None]]:
    """Show a bar on a terminal, and yield what moves it on. Past its total it starts again."""
    if total == 1 or not sys.stderr.isatty():
        yield lambda steps: None
        return
    from tqdm import tqdm

    def advance(steps: int) -> None:
        if total and bar.n >= total:
            bar.reset()
        bar.update(min(steps, total - bar.n) if total else steps)

    with tqdm(total=total, unit=unit, leave=False, **style) as bar:
        yield advance


class Attempt:
    """The work on one file: its warnings and its failure are reported under its name.

    All that it has to say goes through `emit`, which may hold it back until the file's turn.
    """

    def __init__(self, path: Path | str, is_one_of_many: bool = False) -> None:
        self.path = path
        self.failed = False
        self.is_skipped = False
        self._is_one_of_many = is_one_of_many
        self.emit: Callable[[Callable[[], None]], None] = lambda act: act()
        self.frame: int | None = None  # the one at hand, in a file of several
        self.advice: dict[type[Warning], str] = {}  # to add to the library's warnings
        self._said: set[str] = set()
        self._frames_of: dict[str, list[int]] = {}  # by warning

    @property
    def verdict(self) -> str:
        """The word for how the work has ended: "done", "skipped" or "failed"."""
        if self.failed:
            return "failed"
        return "skipped" if self.is_skipped else "done"

    def note(self, message: str) -> None:
        """Say something about the file, once."""
        if message not in self._said:
            self._said.add(message)
            self.emit(partial(say, f"{self.path}: note: {word_in_flags(message)}"))

    def warn(self, message: str, category: type[Warning]) -> None:
        """Pass on a warning of the library. That of a frame waits for the others that share it."""
        if category in self.advice:
            message = f"{message} {self.advice[category]}"
        if self.frame is None:
            self.note(message)
        else:
            self._frames_of.setdefault(message, []).append(self.frame)

    def __enter__(self) -> Attempt:
        self._token = _attempt.set(self)
        return self

    def __exit__(
        self, kind: object, error: BaseException | None, traceback: TracebackType | None
    ) -> bool:
        _attempt.reset(self._token)
        for message, frames in self._frames_of.items():
            self.note(f"{_list_frames(frames)}: {message}")
        if isinstance(error, ElsewhereError) and self._is_one_of_many:
            self.note(f"skipped: {error}")
            self.is_skipped = True
        elif isinstance(error, Exception):  # one file must not stop the rest, however it fails
            self.emit(partial(say, f"{self.path}: error: {self._cause(error)}"))
            self.failed = True
        return isinstance(error, Exception)

    def _cause(self, error: Exception) -> str:
        """Return an error as one line for the user."""
        if isinstance(error, OSError) and error.strerror:
            is_other = error.filename not in (None, str(self.path))
            return f"{error.filename}: {error.strerror}" if is_other else error.strerror
        if isinstance(error, MemoryError):
            return "there is not enough memory"
        if isinstance(error, RefusedError | OSError | ImportError):
            return word_in_flags(error)
        is_worded = isinstance(error, ValueError | TypeError)
        text = word_in_flags(error) if is_worded else f"{type(error).__name__}: {error}"
        for note in getattr(error, "__notes__", ()):  # which names a user's method
            text = f"{text.removesuffix('.')}. {note}"
        return " ".join(text.split())


def _list_frames(frames: list[int]) -> str:
    """Name frames, and runs of them by their ends: "frames 0-3, 7"."""
    runs: list[list[int]] = []
    for frame in sorted(set(frames)):
        if runs and runs[-1][1] == frame - 1:
            runs[-1][1] = frame
        else:
            runs.append([frame, frame])
    named = ", ".join(str(first) if first == last else f"{first}-{last}" for first, last in runs)
    return f"frame {named}" if len(set(frames)) == 1 else f"frames {named}"


# The rows of ``--json``, and of the objects, as tables for a spreadsheet.


_PLACE = "input", "frame", "series", "well", "field", "tile", "t", "z", "channel"
_MEASURES = "pixels", "fraction", "size", "unit", "object_pixels", "object_fraction", "object_size"
_QUOTABLE = "\t\r\n"  # a quoted cell holds these as they are
_STARTS_OF_FORMULAS = tuple("=+-@" + _QUOTABLE)


def write_text(path: Path, write_file: Callable[[Path], None], has_results: bool) -> Attempt:
    """Write a table or a recipe, unless the run came to nothing. Return how that went."""
    with Attempt(path) as attempt:
        if has_results:
            write_file(path)
        else:
            attempt.note("it was not written, since no input was done")
    return attempt


def write_csv(path: Path, records: list[Record]) -> None:
    """Write a column for each key that any record has."""
    _write_table(path, itertools.chain(("input", "frame", "method"), *records), records, _MEASURES)


def write_objects(path: Path, frames: list[tuple[Record, dict[str, np.ndarray]]]) -> None:
    """Write a row for each object, given where each frame lies and its objects' columns."""

    def rows() -> Iterator[Record]:
        for place, table in frames:
            for values in zip(*(column.tolist() for column in table.values()), strict=True):
                yield place | dict(zip(table, values, strict=True))

    names = [name for place, table in frames for name in (*place, *table)]
    _write_table(path, ["input", "frame", "label", *names], rows(), last=())


def _write_table(
    path: Path, names: Iterable[str], rows: Iterable[Record], last: tuple[str, ...]
) -> None:
    """Write a CSV file, with the columns of the place first and some others last."""
    keys = dict.fromkeys(names)
    between = [key for key in keys if key not in (*_PLACE, *last)]
    columns = [key for key in (*_PLACE, *between, *last) if key in keys]
    path.parent.mkdir(parents=True, exist_ok=True)
    # Without a byte order mark, Excel on Windows reads a table in the system's own code page.
    encoding = "utf-8-sig" if sys.platform == "win32" else "utf-8"
    with whole_file(path) as file:
        text = io.TextIOWrapper(file, encoding, "backslashreplace", newline="")
        writer = csv.DictWriter(text, columns)
        writer.writeheader()
        writer.writerows({key: _to_cell(value) for key, value in row.items()} for row in rows)
        text.detach()


def _to_cell(value: object) -> object:
    """Return a number as it is, and text so that no spreadsheet runs it as a formula."""
    if isinstance(value, list):
        value = value[0] if len(value) == 1 else " ".join(map(str, value))
    if not isinstance(value, str):
        return value
    text = escape_controls(value, kept=_QUOTABLE)
    if text.lstrip(" ").startswith(_STARTS_OF_FORMULAS):
        return f"'{text}"
    return text
