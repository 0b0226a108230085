"""An open PDF, as both libraries see it."""

from __future__ import annotations

import contextlib
import os
import threading
from collections.abc import Iterator
from pathlib import Path
from typing import Any, NamedTuple

import pikepdf
import pypdfium2

from .._model import Reading, RefusedError, UnreadableError, decoding

POINTS_PER_INCH = 72
DEEPEST = 15  # forms within forms

_ENCRYPTED = "the PDF is encrypted: save a copy without its password or restrictions, and use that"
_TAIL = 2**16  # bytes, in which a whole file says that it has ended
_PAGES_KEPT = 8  # pdfium holds the images of every page that it has seen, until it is closed

_pdfium = threading.RLock()  # it must not run on two threads, even for two files


class Scan(NamedTuple):
    """What is needed to put a result in the place of a page's scan."""

    names: tuple[str, ...]  # that lead to it, through any forms
    orientation: int  # which made it upright


class Document:
    """`parts` is pikepdf's view. `page` gives pdfium's."""

    def __init__(self, path: Path, parts: Any) -> None:
        self.path, self.parts = path, parts
        self.scans: dict[int, Scan] = {}  # by the number of their page, as far as they were read
        self._shown: Any = None
        self._pages_seen = 0

    @contextlib.contextmanager
    def page(self, number: int) -> Iterator[Any]:
        """Yield a page of pdfium's, which must not be used after the block."""
        with _pdfium:
            if self._pages_seen == _PAGES_KEPT:
                self.close()
            if self._shown is None:
                self._shown = pypdfium2.PdfDocument(self.path)
                self._shown.init_forms()  # so that the entries of a form are drawn
            if len(self._shown) != len(self.parts.pages):
                raise UnreadableError("the PDF is damaged: it has lost some pages")
            self._pages_seen += 1
            with contextlib.closing(self._shown[number]) as page:
                yield page

    def close(self) -> None:
        """Let go of what pdfium holds."""
        with _pdfium:
            if self._shown is not None:
                self._shown.close()
            self._shown, self._pages_seen = None, 0


@contextlib.contextmanager
def opened(path: Path, reading: Reading) -> Iterator[Document]:
    """Open a PDF that is whole, and not encrypted."""
    with path.open("rb") as file:
        file.seek(max(file.seek(0, os.SEEK_END) - _TAIL, 0))
        # Both libraries make do with what is left of a cut file.
        _, has_ended, rest = file.read().rpartition(b"%%EOF")
        if not has_ended or b" obj" in rest:
            raise UnreadableError("the PDF is truncated or damaged")
        file.seek(0)
        with decoding("PDF"):
            try:
                parts = pikepdf.open(file)
            except pikepdf.PasswordError:
                raise RefusedError(_ENCRYPTED) from None
        with parts, contextlib.closing(Document(path, parts)) as document:
            with decoding("PDF"):
                _check(parts, reading)
            yield document


def _check(parts: Any, reading: Reading) -> None:
    if parts.is_encrypted:  # even if it opens with no password, as a result would not be
        raise RefusedError(_ENCRYPTED)
    if not len(parts.pages):
        raise RefusedError("the PDF has no pages")
    if parts.get_warnings():
        reading.note("the PDF has faults that were worked around: look at the result")
