"""Finding the images in a folder."""

import contextlib
import glob
import os
import re
import sys
from collections import defaultdict, deque
from collections.abc import Sequence
from pathlib import Path

from ..._files.format_table import BY_SUFFIX, TIFF
from ..._files.identify import format_of, is_beside_an_image, is_zarr, why_unread
from ..._files.paths import STDIN, is_pipe, status, suffix_of
from ..report import UsageError, say


class Listing:
    """Searches folders, and counts what it has to pass over."""

    def __init__(self, recursive: bool, output: Path | None) -> None:
        self.recursive = recursive
        self.output = output
        self.unlisted = 0  # folders that could not be read
        self.unread: list[Path] = []  # images in a format that has no reader

    def images(self, top: Path) -> list[Path]:
        """Return a folder's images in natural order. None is searched twice, nor the output."""
        images = []
        others = 0
        seen = set()
        if self.output and identity(self.output) != identity(top):
            seen.add(identity(self.output))
        waiting = deque([top])
        while waiting:
            folder = waiting.popleft()
            if identity(folder) in seen:
                continue
            seen.add(identity(folder))
            unread = defaultdict(list)
            for path in self._entries(folder):
                if not is_folder(path):
                    verdict = _is_input(path)
                    if isinstance(verdict, str):
                        unread[verdict].append(path.name)
                    elif verdict:
                        images.append(path)
                    else:
                        others += 1
                elif not self.recursive:
                    others += 1
                elif path.is_symlink():  # last, so that it displaces no folder under its own name
                    waiting.append(path)
                else:
                    waiting.appendleft(path)
            for why, names in unread.items():
                say(f"{folder}: note: {', '.join(names)}: not done, as {why}")
                self.unread += [folder / name for name in names]

        if others:
            kinds = "files" if self.recursive else "files or subfolders"
            say(f"{top}: note: skipped {others} other {kinds}")
        elif not (images or self.unread):
            say(f"{top}: note: it is empty")
        return sorted(images, key=natural_order)

    def _entries(self, folder: Path) -> list[Path]:
        """Return what a folder holds, but for hidden files."""
        try:
            paths = [path for path in folder.iterdir() if not path.name.startswith(".")]
        except OSError as error:
            say(f"{folder}: error: cannot be listed: {error.strerror}")
            self.unlisted += 1
            return []
        return sorted(paths, key=natural_order)


def _is_input(path: Path) -> bool | str:
    """Test for a file or a store to read. For an image that cannot be read, return the reason."""
    suffix = suffix_of(path)
    if is_pipe(path.absolute()):  # which would be waited for, perhaps for ever
        return False
    if not (os.path.isdir(path) or suffix in BY_SUFFIX) and is_beside_an_image(path):
        return False

    form = format_of(path)
    why = why_unread(path)
    if form is not None and form.extra:
        try:
            form.load_reader()
        except ImportError as error:
            return str(error)
        return not form.slices or form.load_slices().is_image(path)
    if form is None and suffix in TIFF.loose_suffixes:
        # One that cannot be opened is reported in its turn.
        if os.access(path, os.R_OK):
            return f"such {suffix[1:].upper()} files are not read"
        return True
    return why or form is not None


def expand_wildcards(names: Sequence[Path]) -> list[Path]:
    """Put the files that a pattern matches in its place, on Windows, whose shells do not."""
    if sys.platform != "win32":
        return list(names)
    paths = []
    for name in names:
        is_pattern = re.search(r"[*?]", str(name)) and not os.path.lexists(name)
        if not is_pattern:
            paths.append(name)
            continue
        pattern = str(name).replace("[", "[[]")  # a bracket is a plain character there
        matches = sorted(map(Path, glob.glob(pattern)), key=natural_order)
        if not matches:
            raise UsageError(f"no file matches the pattern {name}")
        paths += matches
    return paths


def is_folder(path: Path) -> bool:
    """Test for a folder of inputs, which a Zarr store is not."""
    return path != STDIN and os.path.isdir(path) and not is_zarr(path)


def identity(path: Path) -> object:
    """Return what is the same for a file under all its names and links."""
    with contextlib.suppress(OSError, ValueError):
        found = status(path)
        if found.st_ino != 0:  # on some network drives, every file has the inode 0
            return found.st_dev, found.st_ino
    return os.path.normcase(os.path.realpath(path))


def natural_order(path: Path) -> list[tuple[list[str | int], str]]:
    """Return a key that sorts p2 before p10."""

    def key(name: str) -> tuple[list[str | int], str]:
        parts = re.split(r"(\d+)", name.casefold())
        return [int(part) if k % 2 else part for k, part in enumerate(parts)], name

    return [key(name) for name in path.parts]
