"""Where the compiled loops are kept."""

import contextlib
import functools
import os
import tempfile
from pathlib import Path

from numba import config


def _candidates() -> list[str]:
    asked = [Path(config.CACHE_DIR, "multithresh")] if config.CACHE_DIR else []
    own = os.environ.get("XDG_CACHE_HOME") or os.path.expanduser("~/.cache")
    beside = Path(__file__).parent / "__pycache__"
    users = [] if own.startswith("~") else [Path(own, "multithresh")]  # if there is a home
    return [os.path.abspath(folder) for folder in (*asked, beside, *users)]


@functools.cache
def for_writing() -> str | None:
    """Return the first folder that can be written, if there is one."""
    for folder in _candidates():
        with contextlib.suppress(OSError):
            os.makedirs(folder, exist_ok=True)
            tempfile.TemporaryFile(dir=folder).close()
            return folder
    return None


def for_reading() -> list[str]:
    """Return that folder, and the read-only ones before it, which may have been filled earlier."""
    folders, last = _candidates(), for_writing()
    return folders[: folders.index(last) + 1] if last else folders
