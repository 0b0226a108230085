"""Which existing files an output may take the place of."""

import codecs
import contextlib
import os
import re
from collections.abc import Callable, Iterable, Sequence
from pathlib import Path

from ..._files.identify import format_of, holds_one_image, is_zarr
from ..._files.mark import checksum_in, mark_of, thresholds_in
from ..._files.model import RefusedError
from ..report import UsageError
from .listing import identity

FIGURE_MARK = "Matplotlib"  # which names itself in the figures that it saves

_SNIFFED = 2**16  # bytes
_BINARY = re.compile("[\x00-\x08\x0e-\x19\x1c-\x1f]")
_TEXTUAL_IMAGE = re.compile(r"P[1-7]\s|%PDF-|NRRD\d")
_RECIPE = re.compile(r'\s*\{.*"version"', re.DOTALL)
_TABLE = re.compile(r'"?input"?[,;\t]')  # ours, also as a spreadsheet saves it again


def protect(inputs: Sequence[Path | None], outputs: Sequence[Path | None]) -> None:
    """Refuse to write over or into an input, or twice to one file, by whatever name or link."""
    sources = {identity(path): path for path in inputs if path is not None}
    holders = {folder: path for path in sources.values() for folder in _real(path).parents}
    stores = {_store_around(path) for path in sources.values()} - {None}
    written = set()
    for path in filter(None, outputs):
        own = identity(path)
        lost = sources.get(own) or holders.get(_real(path))
        if lost:
            raise UsageError(f"writing {path} would overwrite the input {lost}")
        inside = stores.intersection(_real(path).parents) if stores else None
        if inside:
            raise UsageError(f"{path} lies inside the input store {inside.pop()}: write beside it")
        if own in written:
            raise UsageError(f"two outputs would share the file {path}")
        written.add(own)


def check_text(flag: str, path: Path | None, is_recipe: bool) -> None:
    """Refuse a table or a recipe that would replace the other, or an image: ``--csv *.tif``."""
    if path is None or not os.path.exists(path):
        return
    text = _start_of_text(path)
    if text is None:
        kind = "no text file"
    elif _RECIPE.match(text):
        kind = "" if is_recipe else "a recipe"
    else:
        is_table = _TABLE.match(text) or (text and path.suffix.lower() == ".csv")
        kind = "a table" if is_recipe and is_table else ""
    if not kind:
        return
    raise UsageError(
        f"{flag} takes the name of the file to write, and {path} exists and is {kind}, "
        "so it was not replaced"
    )


def check_plot(path: Path | None, inputs: Sequence[Path]) -> None:
    """Refuse a plot that would replace a picture beside the inputs, as in ``--plot *.png``."""
    if path is None or not Guard(inputs, None, False).is_beside(path) or not os.path.isfile(path):
        return
    with contextlib.suppress(OSError):  # which is reported when the plot is written
        data = path.read_bytes()
        form = format_of(path)
        if form and form.has_magic(data) and FIGURE_MARK.encode() not in data:
            raise UsageError(
                f"--plot takes the name of the figure to draw, and {path} is a picture beside the "
                "inputs, so it was not replaced: choose another name"
            )


class Guard:
    """Keeps an output from replacing what we did not write, and the user may not have meant."""

    def __init__(self, inputs: Iterable[Path], named: Path | None, overwrites: bool) -> None:
        self._named = named
        self._overwrites = overwrites
        self._folders = {folder for path in inputs for folder in _folders_of(path)}

    def check(self, target: Path, note: Callable[[str], None]) -> None:
        """Refuse a target that must stay as it is."""
        is_store = os.path.isdir(target) and bool(os.listdir(target))
        if is_store and not is_zarr(target):
            raise RefusedError(f"{target} is a folder and no Zarr store, so it was not replaced")
        if self.is_beside(target):
            reason = "lies beside the inputs"
            advice = "write into another folder"
        elif is_store and not _holds_one_image(target):
            reason = "holds more than one image"
            advice = "name another store"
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


def _start_of_text(path: Path) -> str | None:
    """Return the start of a text in any encoding, or None. A PGM or a PDF is never a text."""
    if not os.path.isfile(path):
        return None
    try:
        with path.open("rb") as file:
            start = file.read(_SNIFFED)
    except OSError:
        return None
    is_wide = start.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE))
    text = start.removeprefix(codecs.BOM_UTF8).decode("utf-16" if is_wide else "latin-1", "ignore")
    return None if _BINARY.search(text) or _TEXTUAL_IMAGE.match(text) else text


def _store_around(path: Path) -> Path | None:
    """Return the whole Zarr store that an input is, or is a part of."""
    if not os.path.isdir(path):
        return None
    real = _real(path)
    return next(filter(is_zarr, [*reversed(real.parents), real]), None)


def _real(path: Path) -> Path:
    """Return a path with its links followed."""
    return Path(os.path.realpath(path))


def _folders_of(path: Path) -> set[object]:
    """Return the folder of a file, and if it is a link, that of the file itself."""
    return {identity(path.parent), identity(_real(path).parent)}


def _holds_one_image(store: Path) -> bool:
    """Test for a store that is known to hold a single image."""
    with contextlib.suppress(Exception):  # a store that we cannot make out may hold anything
        return holds_one_image(store)
    return False


_ADVICE = "run without --skip-existing to paint all alike"


def check_kept(target: Path, mark: str, note: Callable[[str], None]) -> None:
    """Refuse an output that this run, whose own outputs get `mark`, would paint otherwise."""
    old = mark_of(target)
    then = thresholds_in(old)
    now = thresholds_in(mark)
    if checksum_in(old) == checksum_in(mark):
        return
    if then and now and then != now:
        raise RefusedError(
            f"{target} was painted at {then}, and the threshold is now {now}: {_ADVICE}"
        )
    if checksum_in(old):
        raise RefusedError(f"{target} was painted by other steps than these: {_ADVICE}")
    how = f"at {now}" if now and not then else "by these steps"
    note(f"{target} does not say if it was painted {how}: {_ADVICE}")
