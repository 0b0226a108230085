"""Which existing files an output may take the place of."""

from __future__ import annotations

import contextlib
import os
from collections.abc import Callable, Iterable, Sequence
from pathlib import Path

from .._files._mark import mark_of
from .._files._model import RefusedError
from .._files._stores import holds_one_image, is_zarr
from ._listing import identity
from ._report import UsageError


def protect(inputs: Sequence[Path | None], outputs: Sequence[Path | None]) -> None:
    """Refuse to write over an input, or twice to one file, by whatever name or link."""
    sources = {identity(path): path for path in inputs if path is not None}
    holders = {folder: path for path in sources.values() for folder in _real(path).parents}
    written = set()
    for path in filter(None, outputs):
        own = identity(path)
        if lost := sources.get(own) or holders.get(_real(path)):
            raise UsageError(f"writing {path} would overwrite the input {lost}")
        if own in written:
            raise UsageError(f"two outputs would share the file {path}")
        written.add(own)


class Guard:
    """Keeps an output from replacing what we did not write, and the user may not have meant."""

    def __init__(self, inputs: Iterable[Path], named: Path | None, overwrites: bool) -> None:
        self._named, self._overwrites = named, overwrites
        self._folders = {folder for path in inputs for folder in _folders_of(path)}

    def check(self, target: Path, note: Callable[[str], None]) -> None:
        """Refuse a target that must stay as it is."""
        is_store = os.path.isdir(target) and bool(os.listdir(target))
        if is_store and not is_zarr(target):
            raise RefusedError(f"{target} is a folder and no Zarr store, so it was not replaced")
        if self.is_beside(target):
            reason, advice = "lies beside the inputs", "write into another folder"
        elif is_store and not _holds_one_image(target):
            reason, advice = "holds more than one image", "name another store"
        else:
            return
        if not (self._overwrites or mark_of(target)):
            raise RefusedError(
                f"{target} {reason} and is not marked as written by multithresh, so it was not "
                f"replaced: {advice}, or give --overwrite"
            )
        note(f"the older {target} was replaced")

    def is_beside(self, target: Path) -> bool:
        """Test for an existing file in a folder of inputs, whose name the user did not give."""
        is_derived = target != self._named and os.path.exists(target)
        return is_derived and not self._folders.isdisjoint(_folders_of(target))


def _real(path: Path) -> Path:
    return Path(os.path.realpath(path))


def _folders_of(path: Path) -> set[object]:
    """Return the folder of a file, and if it is a link, that of the file itself."""
    return {identity(path.parent), identity(_real(path).parent)}


def _holds_one_image(store: Path) -> bool:
    with contextlib.suppress(Exception):  # a store that we cannot make out may hold anything
        return holds_one_image(store)
    return False
