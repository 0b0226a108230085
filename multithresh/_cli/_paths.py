"""Which files to read, and where each result goes: all settled before any work."""

from __future__ import annotations

import os
import unicodedata
from collections.abc import Collection, Sequence
from pathlib import Path

from .._files._model import IMAGE_SUFFIXES, VIDEO_SUFFIXES
from .._files._write import FORMATS
from ._report import UsageError, say

PLOT_SUFFIXES = (".png", ".pdf", ".svg", ".jpg", ".jpeg")
_READABLE = IMAGE_SUFFIXES + VIDEO_SUFFIXES


def plan(
    names: Sequence[Path], output: str | None, extension: str | None
) -> list[tuple[Path, Path | None]]:
    """Pair each input file with its output."""
    inputs = [path for name in names for path in (_listed(name) if os.path.isdir(name) else [name])]
    if output is None:
        return [(path, None) for path in inputs]
    target = Path(output)
    is_many = len(names) > 1 or os.path.isdir(names[0])
    if not (os.path.isdir(target) or output.endswith(("/", os.sep))):
        if not is_many:
            check_suffix("-o", target, FORMATS)
            if extension and FORMATS[f".{extension}"] != FORMATS[target.suffix.lower()]:
                raise UsageError(f"--format {extension} contradicts -o {output}")
            return [(inputs[0], target)]
        if os.path.exists(target) or target.suffix.lower() in FORMATS:
            raise UsageError(
                f"-o must be a folder when the input is several files or a folder, got {output}"
            )

    taken: dict[str, Path] = {}
    pairs: list[tuple[Path, Path | None]] = []
    for path in inputs:
        name = path.stem + (f".{extension}" if extension else _natural_suffix(path))
        # Some file systems ignore case, or how an accent is encoded.
        key = unicodedata.normalize("NFC", name).casefold()
        if key in taken:
            raise UsageError(f"{taken[key]} and {path} would share the output {target / name}")
        taken[key] = path
        pairs.append((path, target / name))
    return pairs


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
        if identity in written:
            raise UsageError(f"two outputs would share the file {path}")
        written.add(identity)


def _identity(path: Path) -> object:
    try:
        status = path.stat()
    except OSError:
        return os.path.realpath(path)
    return status.st_dev, status.st_ino


def _listed(folder: Path) -> list[Path]:
    try:
        entries = sorted(path for path in folder.iterdir() if not path.name.startswith("."))
    except OSError as error:
        raise UsageError(f"cannot list {folder}: {error.strerror}") from None
    images = [
        path for path in entries if path.suffix.lower() in _READABLE and not os.path.isdir(path)
    ]
    if not images:
        raise UsageError(f"{folder} holds no image or video; subfolders are not searched")
    if len(images) < len(entries):
        say(f"{folder}: note: skipped {len(entries) - len(images)} other files or subfolders")
    return images


def _natural_suffix(path: Path) -> str:
    """Return a lossless format that holds whatever an input of this format does."""
    suffix = path.suffix.lower()
    if suffix in VIDEO_SUFFIXES:
        return ".mkv"
    return {".tif": ".tif", ".tiff": ".tif", ".gif": ".tif", ".npy": ".npy"}.get(suffix, ".png")
