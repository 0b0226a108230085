"""An open PDF, as both libraries see it."""

import contextlib
import hashlib
import os
import threading
from collections.abc import Iterator
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pikepdf
import pypdfium2
from pikepdf import Pdf, Stream
from pypdfium2 import PdfPage

from ..._base.blocks import Box
from ..model import Reading, RefusedError, UnreadableError, decoding

POINTS_PER_INCH = 72

_TAIL = 2**16  # bytes, in which a whole file says that it has ended
# pdfium holds the images of every page that it has seen until it is closed, and opening it again
# takes as long as the document is. So it is closed by their bytes, and not every few pages.
_BYTES_KEPT, _BYTES_OF_A_PAGE = 2**25, 2**16

pdfium_lock = threading.RLock()  # it must not run on two threads, even for two files


class Part(NamedTuple):
    """One image of a scan, which most scans have just one of."""

    names: tuple[str, ...]  # that lead to it from the page, through any forms
    image: Stream
    box: Box  # where it lies in the upright scan
    unchanged: bytes  # the digest of a result that would show what it shows, if any would


class Scan(NamedTuple):
    """What is needed to put a result in the place of a page's scan."""

    parts: list[Part]
    orientation: int  # which made it upright


def digest(pixels: np.ndarray) -> bytes:
    """Return what is the same for two images only if their pixels are. True is white."""
    pixels = pixels.view(np.uint8) * np.uint8(255) if pixels.dtype == bool else pixels
    found = hashlib.sha1(f"{pixels.shape}{pixels.dtype}".encode(), usedforsecurity=False)
    found.update(np.ascontiguousarray(pixels).data)
    return found.digest()


class Document:
    """`parts` and `pages` are pikepdf's view. `shown` gives pdfium's."""

    def __init__(self, path: Path, parts: Pdf) -> None:
        self.path, self.parts = path, parts
        self.pages = list(parts.pages)  # pikepdf lists them all again for each that is asked for
        self.scans: dict[int, Scan] = {}  # by the number of their page, as far as they were read
        self.used: dict[int, set[str]] = {}  # likewise, the names of all that a page draws
        self._shown: Any = None
        self._bytes_seen = 0

    @contextlib.contextmanager
    def shown(self, number: int, weight: int) -> Iterator[PdfPage]:
        """Yield pdfium's page, of so many bytes, which must not be used after the block."""
        with pdfium_lock:
            if self._bytes_seen > _BYTES_KEPT:
                self.close()
            if self._shown is None:
                self._shown = pypdfium2.PdfDocument(self.path)
                self._shown.init_forms()  # so that the entries of a form are drawn
                if len(self._shown) != len(self.pages):
                    raise UnreadableError("the PDF is damaged: it has lost some pages")
            self._bytes_seen += weight + _BYTES_OF_A_PAGE
            with contextlib.closing(self._shown[number]) as page:
                yield page

    def close(self) -> None:
        """Let go of what pdfium holds."""
        with pdfium_lock:
            if self._shown is not None:
                self._shown.close()
            self._shown, self._bytes_seen = None, 0


@contextlib.contextmanager
def opened(path: Path, reading: Reading) -> Iterator[Document]:
    """Open a PDF that is whole, needs no password, and permits what is to be done."""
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
                raise RefusedError(
                    "the PDF is encrypted: save a copy without its password"
                ) from None
        with parts:
            with decoding("PDF"):
                document = Document(path, parts)
                _check(document, reading)
                # Parsed one by one between the drawings of pages, the objects would split up the
                # free memory: 3,000 small pages then take five times as much.
                len(parts.objects)
            with contextlib.closing(document):
                yield document


def _check(document: Document, reading: Reading) -> None:
    parts = document.parts
    if parts.is_encrypted and not parts.owner_password_matched:
        action = "changing" if reading.keeps_document else "copying from"
        if not (parts.allow.modify_other if reading.keeps_document else parts.allow.extract):
            raise RefusedError(f"the PDF is encrypted, and its owner does not permit {action} it")
    if not document.pages:
        raise RefusedError("the PDF has no pages")
    if parts.get_warnings():
        reading.note("the PDF has faults that were worked around: look at the result")
