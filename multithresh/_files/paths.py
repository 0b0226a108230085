"""Getting at an input: the end of its name, its first bytes, and a copy if it is a pipe.

Standard input is named ``-``. Readers must seek, so it and any other pipe are copied to disk.
"""

import contextlib
import os
import shutil
import stat
import sys
import tempfile
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import BinaryIO

from .model import RefusedError

GZIP_MAGIC = b"\x1f\x8b"
HEAD = 348  # bytes, since NIfTI names itself at the end of a header of that length


def suffix_of(path: Path) -> str:
    """Return the end of a name in lower case. That of a gzipped file has two parts."""
    if path.suffix.lower() == ".gz":
        parts = path.suffixes[-2:]
    else:
        parts = [path.suffix]
    return "".join(parts).lower()


def with_suffix(path: Path, suffix: str) -> Path:
    """Return a name with another end, in capitals if its own is."""
    stem = path.name[: len(path.name) - len(suffix_of(path))]
    return path.with_name(stem + (suffix.upper() if path.suffix.isupper() else suffix))


def head(path: Path) -> bytes:
    """Return a file's first bytes."""
    with path.open("rb") as file:
        return file.read(HEAD)


STDIN = Path("-")

_NOTHING_PIPED = "it stands for standard input, and nothing is piped into that"

_copies: dict[Path, Path] = {}
_failures: dict[Path, str] = {}  # why a pipe has no copy


def is_pipe(path: Path) -> bool:
    """Test for an input that can be read only once, from its start to its end."""
    if path == STDIN:
        return True
    try:
        return stat.S_ISFIFO(path.stat().st_mode)
    except OSError:
        return False


@contextlib.contextmanager
def copying_pipes(paths: Iterable[Path]) -> Iterator[None]:
    """Read the pipes among these to their ends, and keep them for the length of the block."""
    with contextlib.ExitStack() as held:
        held.callback(_copies.clear)
        held.callback(_failures.clear)
        for path in dict.fromkeys(filter(is_pipe, paths)):
            if path == STDIN and (sys.stdin is None or sys.stdin.isatty()):
                continue
            try:
                folder = held.enter_context(tempfile.TemporaryDirectory(prefix="multithresh-"))
                _copies[path] = _copy(path, Path(folder))
            except OSError as error:
                _failures[path] = (
                    f"it could not be copied into a temporary folder: {error.strerror}. "
                    "Name a file, or set TMPDIR to a folder with room"
                )
        yield


def _copy(path: Path, folder: Path) -> Path:
    """Read a pipe to its end into a file in a folder, and return that file's path."""
    copy = folder / path.name  # a suffix may tell the format
    source: contextlib.AbstractContextManager[BinaryIO]
    if path == STDIN:
        source = contextlib.nullcontext(sys.stdin.buffer)
    else:
        source = path.open("rb")
    with source as pipe, copy.open("wb") as file:
        shutil.copyfileobj(pipe, file)
    return copy


def locate(path: Path) -> Path:
    """Return where the bytes of an input lie."""
    if path in _failures:
        raise RefusedError(_failures[path])
    if path == STDIN and path not in _copies:
        raise RefusedError(_NOTHING_PIPED)
    return _copies.get(path, path)


def status(path: Path) -> os.stat_result:
    """Return a file's status. Standard input has that of whatever is redirected into it."""
    if path != STDIN:
        return path.stat()
    if sys.stdin is None:
        raise FileNotFoundError(_NOTHING_PIPED)
    return os.fstat(sys.stdin.fileno())
