"""Writing a file or a folder so that it appears whole or not at all."""

import contextlib
import os
import shutil
import stat
import sys
from collections.abc import Iterator
from pathlib import Path
from typing import BinaryIO

_PART_NAME = ".multithresh-{}.part"
_GUARD = ".lock"  # ends the name of the file that guards a part on Windows


@contextlib.contextmanager
def whole_file(path: str | os.PathLike[str]) -> Iterator[BinaryIO]:
    """Yield a new file that takes the place of `path` only if the block ends without error."""
    target = os.path.realpath(path)  # write through a link, as `open` would
    if os.path.exists(target) and not os.path.isfile(target):
        raise OSError(f"{os.fspath(path)} exists and is not a regular file")
    with (
        _temporary_name(path, target) as temporary,
        open(temporary, "x+b") as file,
        _lock(temporary),
    ):
        yield file
        if not file.closed:
            file.flush()
            os.fsync(file.fileno())  # a full disk may only show now
            file.close()

        # A file that is replaced keeps its permissions.
        with contextlib.suppress(FileNotFoundError):
            os.chmod(temporary, stat.S_IMODE(os.stat(target).st_mode))
        os.replace(temporary, target)


@contextlib.contextmanager
def whole_folder(path: str | os.PathLike[str]) -> Iterator[Path]:
    """Yield a path for a folder that takes the place of `path` if the block ends without error."""
    target = os.path.realpath(path)
    with _temporary_name(path, target) as temporary:
        os.mkdir(temporary)
        with _lock(temporary):
            # The new folder lies inside another until it is whole, so that no reader finds it.
            new = Path(temporary, "new")
            old = Path(temporary, "old")
            yield new
            try:
                if os.path.exists(target):
                    os.rename(target, old)
                os.rename(new, target)
            finally:
                # If the second renaming failed, the old folder goes back.
                if old.exists() and not os.path.exists(target):
                    os.rename(old, target)


def sweep(folder: Path) -> None:
    """Remove the parts that a killed run has left in a folder, but not those of a live one."""
    pattern = _PART_NAME.format("[0-9a-f]" * 16)
    if sys.platform == "win32":
        for path in folder.glob(f"{pattern}*"):
            _remove_unless_guarded(str(path).removesuffix(_GUARD))
        return
    for part in folder.glob(pattern):
        with _lock(part) as is_ours:
            if is_ours:
                _remove(part)


def _remove_unless_guarded(part: str) -> None:
    """Remove a part and its guard, unless a live run holds that guard open."""
    with contextlib.suppress(OSError):
        Path(part + _GUARD).unlink(missing_ok=True)
        _remove(part)


@contextlib.contextmanager
def _temporary_name(path: str | os.PathLike[str], target: str) -> Iterator[str]:
    """Yield a name beside the target, blame its errors on `path`, and leave nothing under it."""
    temporary = os.path.join(os.path.dirname(target), _PART_NAME.format(os.urandom(8).hex()))
    try:
        with _guard(temporary):
            yield temporary
    except OSError as error:
        if error.errno and str(error.filename or temporary).startswith(temporary):
            error.filename = os.fspath(path)
        raise
    finally:
        _remove(temporary)


@contextlib.contextmanager
def _guard(part: str) -> Iterator[None]:
    """On Windows, hold a file open beside a part. No folder can be locked there.

    No other process can remove that file until this one has closed it, or has ended.
    """
    with contextlib.ExitStack() as held:
        if sys.platform == "win32":
            held.callback(_remove, part + _GUARD)
            held.enter_context(open(part + _GUARD, "xb"))
        yield


@contextlib.contextmanager
def _lock(path: str | Path) -> Iterator[bool]:
    """Hold a lock that ends with the process. On Windows, `_guard` does that job."""
    with contextlib.ExitStack() as held:
        is_ours = True
        if sys.platform != "win32":
            import fcntl

            try:
                descriptor = os.open(path, os.O_RDONLY)
                held.callback(os.close, descriptor)
                fcntl.flock(descriptor, fcntl.LOCK_EX | fcntl.LOCK_NB)
            except OSError:
                is_ours = False
        yield is_ours


def _remove(path: str | Path) -> None:
    """Remove a file or a folder, if that is possible."""
    if os.path.isdir(path) and not os.path.islink(path):
        shutil.rmtree(path, ignore_errors=True)
    else:
        with contextlib.suppress(OSError):
            os.unlink(path)
