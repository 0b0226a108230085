"""Standard input as a file named ``-``. Readers must seek, so it is copied to the disk."""

from __future__ import annotations

import contextlib
import shutil
import sys
import tempfile
from collections.abc import Iterator
from pathlib import Path

from ._model import RefusedError

STDIN = Path("-")

_copy: Path | None = None


@contextlib.contextmanager
def copied() -> Iterator[None]:
    """Read standard input to its end, and keep it for the length of the block."""
    global _copy
    with tempfile.TemporaryDirectory(prefix="multithresh-") as folder:
        copy = Path(folder, "stdin")
        if sys.stdin is not None and not sys.stdin.isatty():
            with copy.open("wb") as file:
                shutil.copyfileobj(sys.stdin.buffer, file)
            _copy = copy
        try:
            yield
        finally:
            _copy = None


def located(path: Path) -> Path:
    """Return where the bytes of an input lie."""
    if path != STDIN:
        return path
    if _copy is None:
        raise RefusedError("it stands for standard input, and nothing is piped into that")
    return _copy
