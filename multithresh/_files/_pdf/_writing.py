"""Writing results as new pages, or in the place of a PDF's own scans."""

from __future__ import annotations

import contextlib
import functools
import math
import os
import tempfile
import zlib
from collections.abc import Callable, Iterable
from typing import Any, BinaryIO

import numpy as np
import pikepdf
from pikepdf import Dictionary, Name

from .._grey import as_stored
from .._model import Frame, Plane, Writing
from .._pillow import group_4
from ._document import POINTS_PER_INCH, Document

_BATCH = 2**24  # bytes of new images that are held at once
_SHORTEST, _LONGEST = 3, 14400  # units: the sides of a page that viewers take
_KEPT = "/OC", "/StructParent", "/Metadata"  # what an image says besides its pixels
_NEVER = "D:19700101000000Z"  # a date is required, and the same input should give the same file


def write(
    file: BinaryIO, document: Document | None, planes: Iterable[Plane], writing: Writing
) -> None:
    """Write a page for each plane, or if they come from a document, that with its scans swapped."""
    with contextlib.ExitStack() as held:
        pdf = document.parts if document else held.enter_context(pikepdf.new())
        images = _Images(pdf, os.path.dirname(file.name), held)
        for _, at, frame in planes:
            if document is None:
                images.add(frame.pixels, _new_page(pdf, frame, writing))
            else:
                number = at[0] if at else 0
                names, orientation = document.scans[number]
                swap = functools.partial(_swap, pdf, pdf.pages[number].obj, None, names)
                images.add(as_stored(frame.pixels, orientation), swap)
        images.flush()
        if document is not None:
            pdf.remove_unreferenced_resources()  # pages may share one list of all the scans
        if pdf.Root.get("/AcroForm", {}).get("/SigFlags"):
            writing.note("its signatures do not hold for the result")
        pieces = pdf.Root.get("/PieceInfo", Dictionary())
        pieces.multithresh = Dictionary(LastModified=_NEVER, Private=writing.software)
        pdf.Root.PieceInfo = pieces
        pdf.save(
            file,
            min_version="1.6" if document is None else "",  # for deep images and large pages
            stream_decode_level=pikepdf.StreamDecodeLevel.none,
            fix_metadata_version=False,
            deterministic_id=True,
        )


class _Images:
    """Makes a document's new images. They wait on the disk, from where pikepdf copies them."""

    def __init__(self, pdf: Any, folder: str, held: contextlib.ExitStack) -> None:
        self._pdf, self._folder, self._held = pdf, folder, held
        self._waiting: list[tuple[bytes, dict[str, Any], Callable[[Any], None]]] = []

    def add(self, pixels: np.ndarray, place: Callable[[Any], None]) -> None:
        """Encode an image. By the next `flush`, `place` has been called with it."""
        self._waiting.append((*_encoded(pixels), place))
        if sum(len(data) for data, *_ in self._waiting) > _BATCH:
            self.flush()

    def flush(self) -> None:
        """Move the images that are in memory to a temporary PDF, and put them in their places."""
        file = self._held.enter_context(tempfile.TemporaryFile(dir=self._folder))  # noqa: SIM115
        with pikepdf.new() as batch:
            batch.Root.Images = [batch.make_stream(data, **own) for data, own, _ in self._waiting]
            batch.save(file, stream_decode_level=pikepdf.StreamDecodeLevel.none)
        stored = self._held.enter_context(pikepdf.open(file))
        for image, (*_, place) in zip(stored.Root.Images, self._waiting, strict=True):
            place(self._pdf.copy_foreign(image))
        self._waiting.clear()


def _encoded(pixels: np.ndarray) -> tuple[bytes, dict[str, Any]]:
    """Return an image's data and description. A mask is Group 4, however it was painted."""
    height, width = pixels.shape
    described = {"Type": Name.XObject, "Subtype": Name.Image, "ColorSpace": Name.DeviceGray}
    described |= {"Width": width, "Height": height}
    is_black = pixels == 0
    if pixels.dtype == bool or (pixels.itemsize == 1 and (is_black | (pixels == 255)).all()):
        details = Dictionary(K=-1, Columns=width, Rows=height)
        described |= {"BitsPerComponent": 1, "Filter": Name.CCITTFaxDecode, "DecodeParms": details}
        return group_4(is_black), described
    described |= {"BitsPerComponent": 8 * pixels.itemsize, "Filter": Name.FlateDecode}
    return zlib.compress(pixels.astype(pixels.dtype.newbyteorder(">")).tobytes()), described


def _new_page(pdf: Any, frame: Frame, writing: Writing) -> Callable[[Any], None]:
    """Add a page of a frame's size on paper, and return what puts the image on it."""
    dots = np.array(frame.pixels.shape[::-1])
    size = dots / frame.dpi * POINTS_PER_INCH if frame.dpi else np.zeros(2)
    if size.max() < _SHORTEST:
        writing.note(f"it has no size on paper, and is placed at {writing.dpi:g} dpi")
        size = dots / writing.dpi * POINTS_PER_INCH
    unit = math.ceil(size.max() / _LONGEST)  # in points
    width, height = (size / unit).round(4).tolist()
    page = Dictionary(Type=Name.Page, MediaBox=[0, 0, width, height])
    page.Contents = pdf.make_stream(f"{width:f} 0 0 {height:f} 0 0 cm /Scan Do".encode())
    if unit > 1:
        page.UserUnit = unit
    pdf.pages.append(pikepdf.Page(page))
    added = pdf.pages[-1].obj

    def place(image: Any) -> None:
        added.Resources = Dictionary(XObject=Dictionary(Scan=image))

    return place


def _swap(pdf: Any, holder: Any, inherited: Any, names: tuple[str, ...], image: Any) -> None:
    """Change an image of a page or a form. What leads to it is copied, as others may share that."""
    resources = Dictionary(dict(holder.get("/Resources", inherited).items()))
    resources.XObject = Dictionary(dict(resources.XObject.items()))
    name, old = names[0], resources.XObject[names[0]]
    if len(names) == 1:
        new = image
        for key in filter(old.__contains__, _KEPT):
            new[key] = old[key]
    else:
        new = pdf.make_stream(old.read_raw_bytes(), old.stream_dict)
        _swap(pdf, new, resources, names[1:], image)
    resources.XObject[name] = new
    holder.Resources = resources
