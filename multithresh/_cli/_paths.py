"""Which files to read, and where each result goes: all settled before any work."""

from __future__ import annotations

import os
import re
import unicodedata
from collections.abc import Callable, Collection, Sequence
from pathlib import Path
from typing import NamedTuple, TypeAlias

import numpy as np

from .._files._model import IMAGE_SUFFIXES, VIDEO_SUFFIXES, Reading, RefusedError
from .._files._read import is_zarr, opened
from .._files._write import FORMATS
from ._report import UsageError, say

PLOT_SUFFIXES = (".png", ".pdf", ".svg", ".jpg", ".jpeg")
_READABLE = IMAGE_SUFFIXES + VIDEO_SUFFIXES

Pairs: TypeAlias = list[tuple[Path, Path | None]]


class Plan(NamedTuple):
    """Each input file with its output."""

    pairs: Pairs
    is_many: bool
    unlisted: int = 0  # folders that could not be read


def plan(names: Sequence[Path], output: str | None, extension: str | None, recursive: bool) -> Plan:
    """Pair each input file with its output."""
    target = None if output is None else Path(output)
    is_many = len(names) > 1 or _is_folder(names[0])
    inputs: list[tuple[Path, Path]] = []  # each with the folder that it has in the output
    unlisted: list[Path] = []
    for name in names:
        if not _is_folder(name):
            inputs.append((name, Path()))
            continue
        # Each of several trees keeps its name.
        top = Path(name.resolve().name if recursive and len(names) > 1 else "")
        for path in _listed(name, recursive, target, unlisted):
            inputs.append((path, top / path.parent.relative_to(name)))
    if not inputs:
        advice = "" if recursive else "; --recursive searches subfolders"
        raise UsageError(f"{', '.join(map(str, names))} holds no image or video{advice}")
    if target is None or output is None:
        return Plan([(path, None) for path, _ in inputs], is_many, len(unlisted))

    if _names_a_file(output):
        if not is_many:
            check_suffix("-o", target, FORMATS)
            if extension and FORMATS[f".{extension}"] != FORMATS[target.suffix.lower()]:
                raise UsageError(f"--format {extension} contradicts -o {output}")
            return Plan([(inputs[0][0], target)], False)
        if os.path.exists(target) or target.suffix.lower() in FORMATS:
            raise UsageError(
                f"-o must be a folder when the input is several files or a folder, got {output}"
            )

    taken: dict[str, Path] = {}
    pairs: Pairs = []
    for path, folder in inputs:
        result = folder / (path.stem + (f".{extension}" if extension else _natural_suffix(path)))
        # Some file systems ignore case, or how an accent is encoded.
        key = unicodedata.normalize("NFC", str(result)).casefold()
        if key in taken:
            raise UsageError(f"{taken[key]} and {path} would share the output {target / result}")
        taken[key] = path
        pairs.append((path, target / result))
    return Plan(pairs, is_many, len(unlisted))


def check_replacement(source: Path, target: Path, output: str, note: Callable[[str], None]) -> None:
    """Keep an output from replacing what is most likely not an older one."""
    if os.path.isdir(target) and os.listdir(target) and not is_zarr(target):
        raise RefusedError(f"{target} is a folder and no Zarr store, so it was not replaced")
    is_beside = os.path.exists(target) and os.path.samefile(source.parent, target.parent)
    if not is_beside or Path(output) == target:
        return
    try:
        with opened(target, Reading()) as stack:
            is_mask = bool(np.isin(next(stack.frames).pixels, (0, 255)).all())
    except (ValueError, OSError, ImportError):
        is_mask = False
    if not is_mask:
        raise RefusedError(
            f"{target} lies beside it and is no mask, so it was not replaced: write into another "
            "folder, or name the file with -o"
        )
    note(f"the older mask {target} was replaced")


def check_suffix(option: str, path: Path | None, allowed: Collection[str]) -> None:
    """Refuse an output whose format cannot be told or written."""
    if path is not None and path.suffix.lower() not in allowed:
        raise UsageError(f"{option} must end in {', '.join(allowed)}; got {path}")


def protect(inputs: Sequence[Path | None], outputs: Sequence[Path | None]) -> None:
    """Refuse to write over an input, or twice to one file, by whatever name or link."""
    sources = {_identity(path): path for path in inputs if path is not None}
    written = set()
    for path in filter(None, outputs):
        identity = _identity(path)
        if identity in sources:
            raise UsageError(f"writing {path} would overwrite the input {sources[identity]}")
        if os.path.isdir(path) and (inside := _inside(path, inputs)):
            raise UsageError(f"writing {path} would overwrite the input {inside}")
        if identity in written:
            raise UsageError(f"two outputs would share the file {path}")
        written.add(identity)


def _identity(path: Path) -> object:
    try:
        status = path.stat()
    except OSError:
        return os.path.realpath(path)
    return status.st_dev, status.st_ino


def _inside(folder: Path, paths: Sequence[Path | None]) -> Path | None:
    return next((p for p in paths if p and p.resolve().is_relative_to(folder.resolve())), None)


def _is_folder(path: Path) -> bool:
    return os.path.isdir(path) and not is_zarr(path)


def _names_a_file(output: str) -> bool:
    is_store = Path(output).suffix.lower() == ".zarr"
    return is_store or not (os.path.isdir(output) or output.endswith(("/", os.sep)))


def _listed(top: Path, recursive: bool, output: Path | None, unlisted: list[Path]) -> list[Path]:
    """Return a folder's images, as people count. Search none twice, and not the output."""
    images, others, seen = [], 0, {_identity(top), output and _identity(output)}

    def walk(folder: Path) -> None:
        nonlocal others
        try:
            paths = [path for path in folder.iterdir() if not path.name.startswith(".")]
        except OSError as error:
            say(f"{folder}: error: cannot be listed: {error.strerror}")
            unlisted.append(folder)
            return
        for path in sorted(paths, key=_natural_order):
            if not _is_folder(path) and (path.suffix.lower() in _READABLE or os.path.isdir(path)):
                images.append(path)
            elif not (recursive and os.path.isdir(path)):
                others += 1
            elif _identity(path) not in seen:
                seen.add(_identity(path))
                walk(path)

    walk(top)
    if others:
        say(f"{top}: note: skipped {others} other files{'' if recursive else ' or subfolders'}")
    elif not images:
        say(f"{top}: note: it is empty")
    return images


def _natural_order(path: Path) -> tuple[list[str | int], str]:
    parts = re.split(r"(\d+)", path.name.casefold())
    return [int(part) if k % 2 else part for k, part in enumerate(parts)], path.name


def _natural_suffix(path: Path) -> str:
    """Return a lossless format that holds whatever this input does."""
    suffix = path.suffix.lower()
    if suffix in VIDEO_SUFFIXES:
        return ".mkv"
    if os.path.isdir(path):
        return ".zarr"
    if suffix in (".png", ".apng", ".webp", ".avif"):
        from .._files._pillow import is_animated

        return ".tif" if is_animated(path) else ".png"
    return (
        ".tif"
        if suffix in (".tif", ".tiff", ".btf", ".gif")
        else ".npy"
        if suffix == ".npy"
        else ".png"
    )
