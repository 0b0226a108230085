"""Writing a file so that it appears whole or not at all."""

from __future__ import annotations

import contextlib
import os
import stat
from collections.abc import Iterator
from typing import BinaryIO


@contextlib.contextmanager
def whole_file(path: str | os.PathLike[str]) -> Iterator[BinaryIO]:
    """Yield a new file that takes the place of `path` only if the block ends without error."""
    target = os.path.realpath(path)  # write through a link, as `open` would
    if os.path.exists(target) and not os.path.isfile(target):
        raise OSError(f"{os.fspath(path)} exists and is not a regular file")
    temporary = os.path.join(os.path.dirname(target), f".multithresh-{os.urandom(8).hex()}.part")
    try:
        with open(temporary, "x+b") as file:
            yield file
            if not file.closed:
                file.flush()
                os.fsync(file.fileno())  # a full disk may only show now
        with contextlib.suppress(FileNotFoundError):
            os.chmod(temporary, stat.S_IMODE(os.stat(target).st_mode))
        os.replace(temporary, target)
    except OSError as error:
        if error.errno and error.filename in (temporary, None):
            error.filename = os.fspath(path)
        raise
    finally:
        with contextlib.suppress(OSError):
            os.unlink(temporary)
