"""Writing results as new pages, or in the place of a PDF's own scans."""

import contextlib
import functools
import io
import math
import os
import re
import tempfile
import zlib
from collections.abc import Callable
from typing import Any, BinaryIO, NamedTuple

import numpy as np
import pikepdf
from pikepdf import Dictionary, Name, Object, Pdf, Stream

from ..._base.atomic import whole_file
from ..grey import as_stored
from ..model import DPI, Output, Raster, Writing
from ..units import SCREEN_DPI
from .pdf_document import POINTS_PER_INCH, Document, ScanImage, digest
from .pillow import group_4

_BATCH = 2**24  # bytes of new images that are held at once
_IMAGES_IN_A_BATCH = 512
# Viewers take pages whose sides have between these many units.
_SHORTEST = 3
_LONGEST = 14400
_LONGEST_PAPER = 14  # inches: that of a legal page, which a camera's picture at 72 dpi exceeds
_KEPT = "/OC", "/StructParent", "/Metadata"  # what an image says besides its pixels
_NEVER = "D:19700101000000Z"  # a date is required, and the same input should give the same file
# The white point and the gamma of a grey that is the same on every device.
_D65 = [0.9505, 1, 1.089]
_GAMMA = 2.2


def write(output: Output) -> None:
    """Write a page for each plane. If they come from a PDF, write that with its scans swapped."""
    document = output.series[0].document
    writing = output.writing
    with whole_file(output.path) as file, contextlib.ExitStack() as held:
        pdf = document.parts if document else held.enter_context(pikepdf.new())
        images = _Images(pdf, os.path.dirname(file.name), held)
        for _, at, frame in output.planes():
            if document is None:
                images.add(frame.pixels, _new_page(pdf, frame, writing))
            else:
                _swap_scan(document, at[0] if at else 0, frame.pixels, images)
        images.flush()
        if document is not None:
            _drop_old_scans(document)
        if pdf.Root.get("/AcroForm", {}).get("/SigFlags"):
            writing.note("its signatures do not hold for the result")

        pieces = pdf.Root.get("/PieceInfo", Dictionary())
        pieces.multithresh = Dictionary(LastModified=_NEVER, Private=writing.software)
        pdf.Root.PieceInfo = pieces
        _save(pdf, file, min_version="1.6" if document is None else "")  # for deep images


def _save(pdf: Pdf, file: BinaryIO, min_version: str = "") -> None:
    """Save a document, with the encryption and the permissions that it has."""
    as_they_are = {"stream_decode_level": pikepdf.StreamDecodeLevel.none, "deterministic_id": True}
    options = {"encryption": True} if pdf.is_encrypted else as_they_are
    sink = _Sink(file)
    pdf.save(sink, min_version=min_version, fix_metadata_version=False, **options)
    if sink.error is not None:
        raise sink.error
    file.flush()


class _Sink(io.RawIOBase):
    """Keeps a failure to write until pikepdf is done. One in its midst can abort the process."""

    def __init__(self, file: BinaryIO) -> None:
        self._file = file
        self.error: OSError | None = None

    def seekable(self) -> bool:
        return True  # which pikepdf asks for, and does not need

    def write(self, data: Any) -> int:
        if self.error is None:
            try:
                self._file.write(data)
            except OSError as error:
                self.error = error
        return len(data)


class _Encoded(NamedTuple):
    """The data of a new image, and the entries that describe it."""

    data: bytes
    described: dict[str, object]


class _Images:
    """Makes a document's new images. They wait on the disk, from where pikepdf copies them."""

    def __init__(self, pdf: Pdf, folder: str, held: contextlib.ExitStack) -> None:
        self._pdf = pdf
        self._folder = folder
        self._held = held
        self._needs_calibrated_grey = _claims_pdfa(pdf) and not pdf.Root.get("/OutputIntents")
        self._made: dict[object, Stream] = {}  # by the image that each replaces, and its own digest
        self._waiting: dict[object, _Encoded] = {}
        self._places: list[tuple[object, Callable[[Stream], None]]] = []
        self._bytes_waiting = 0

    def add(
        self, pixels: np.ndarray, place: Callable[[Stream], None], old: Stream | None = None
    ) -> None:
        """Encode an image, but once for pages that share it. By the next `flush` it is placed."""
        key = object() if old is None else (old.objgen, digest(pixels))
        if key not in self._made and key not in self._waiting:
            is_stencil = bool(old and old.get("/ImageMask"))
            encoded = self.encode(pixels, is_stencil)
            self._waiting[key] = encoded
            self._bytes_waiting += len(encoded.data)
        self._places.append((key, place))
        if self._bytes_waiting > _BATCH or len(self._waiting) >= _IMAGES_IN_A_BATCH:
            self.flush()

    def flush(self) -> None:
        """Move the images that are in memory to a temporary PDF, and put them in their places."""
        file = self._held.enter_context(tempfile.TemporaryFile(dir=self._folder))  # noqa: SIM115
        with pikepdf.new() as batch:
            batch.Root.Images = [
                batch.make_stream(data, **own) for data, own in self._waiting.values()
            ]
            _save(batch, file)
        stored = self._held.enter_context(pikepdf.open(file))
        copies = map(self._pdf.copy_foreign, stored.Root.Images)
        self._made |= zip(self._waiting, copies, strict=True)
        for key, place in self._places:
            place(self._made[key])
        self._waiting = {}
        self._places = []
        self._bytes_waiting = 0

    def encode(self, pixels: np.ndarray, is_stencil: bool) -> _Encoded:
        """Return an image's data and description. A mask is Group 4, however it was painted."""
        height, width = pixels.shape
        described = {"Type": Name.XObject, "Subtype": Name.Image, "Width": width, "Height": height}
        if is_stencil:  # through which all that lies under it must go on showing
            described["ImageMask"] = True
        elif self._needs_calibrated_grey:
            described["ColorSpace"] = [Name.CalGray, Dictionary(WhitePoint=_D65, Gamma=_GAMMA)]
        else:
            described["ColorSpace"] = Name.DeviceGray

        is_black = pixels == 0
        is_mask = pixels.dtype == bool
        if not is_mask and pixels.itemsize == 1:
            is_mask = (is_black | (pixels == 255)).all()
        if is_mask or is_stencil:
            details = Dictionary(K=-1, Columns=width, Rows=height)
            described |= {
                "BitsPerComponent": 1,
                "Filter": Name.CCITTFaxDecode,
                "DecodeParms": details,
            }
            return _Encoded(group_4(is_black), described)
        described |= {"BitsPerComponent": 8 * pixels.itemsize, "Filter": Name.FlateDecode}
        big_endian = pixels.astype(pixels.dtype.newbyteorder(">"))
        return _Encoded(zlib.compress(big_endian.tobytes()), described)


def _claims_pdfa(pdf: Pdf) -> bool:
    """Test for an archival PDF, which may use a device's grey only if it describes the device."""
    metadata = pdf.Root.get("/Metadata")
    with contextlib.suppress(pikepdf.PdfError):
        return isinstance(metadata, Stream) and bool(
            re.search(b"aiim.org/pdfa/ns/id", metadata.read_bytes())
        )
    return False


def _new_page(pdf: Pdf, frame: Raster, writing: Writing) -> Callable[[Stream], None]:
    """Add a page of a frame's size on paper, and return what puts the image on it."""
    dots = np.array(frame.pixels.shape[::-1])
    size = dots / frame.dpi * POINTS_PER_INCH if frame.dpi else np.zeros(2)
    is_doubtful = writing.dpi is not None or size.max() > _LONGEST_PAPER * POINTS_PER_INCH
    is_made_up = frame.dpi is not None and round(frame.dpi[0]) in SCREEN_DPI and is_doubtful
    if size.max() < _SHORTEST or is_made_up:
        writing.note(f"it has no size on paper, and is placed at {writing.dpi or DPI:g} dpi")
        size = dots / (writing.dpi or DPI) * POINTS_PER_INCH
    unit = math.ceil(size.max() / _LONGEST)  # in points
    width, height = (size / unit).round(4).tolist()

    # Straight into the tree of pages, since pikepdf would list them all again for each.
    tree = pdf.Root.Pages
    page = pdf.make_indirect(
        Dictionary(Type=Name.Page, Parent=tree, MediaBox=[0, 0, width, height])
    )
    page.Contents = pdf.make_stream(f"{width:f} 0 0 {height:f} 0 0 cm /Scan Do".encode())
    if unit > 1:
        page.UserUnit = unit
    tree.Kids.append(page)
    tree.Count += 1

    def place(image: Stream) -> None:
        page.Resources = Dictionary(XObject=Dictionary(Scan=image))

    return place


def _swap_scan(document: Document, number: int, pixels: np.ndarray, images: _Images) -> None:
    """Put a result in the place of each image of a page's scan."""
    scan = document.scans.pop(number)
    page = document.pages[number].obj
    used = document.used[number]
    for part in scan.parts:
        if not _is_as_good(part, pixels[part.box], images):
            swap = functools.partial(_swap, document.parts, page, None, part.names, used)
            images.add(as_stored(pixels[part.box], scan.orientation), swap, part.image)


def _is_as_good(part: ScanImage, result: np.ndarray, images: _Images) -> bool:
    """Test for an image that shows the result already, and that is bilevel or else no larger."""
    if not part.unchanged or part.unchanged != digest(result):
        return False
    if part.image.get("/BitsPerComponent", 1) == 1:
        return True
    return result.dtype != bool and part.image.Length <= len(images.encode(result, False).data)


def _swap(
    pdf: Pdf,
    holder: Object,
    inherited: Object,
    names: tuple[str, ...],
    used: set[str],
    image: Stream,
) -> None:
    """Change an image of a page or a form. What leads to it is copied, as others may share that."""
    resources = _narrow_resources(holder.get("/Resources", inherited), used)
    name = names[0]
    old = resources.XObject[name]
    if len(names) == 1:
        new = image
        for key in filter(old.__contains__, _KEPT):
            new[key] = old[key]
    else:
        new = pdf.make_stream(old.read_raw_bytes(), old.stream_dict)
        _swap(pdf, new, resources, names[1:], used, image)
    resources.XObject[name] = new
    holder.Resources = resources


def _narrow_resources(resources: Object, used: set[str]) -> Dictionary:
    """Copy resources with only the images and forms in use. They may list every page's."""
    own = Dictionary(dict(resources.items()))
    listed = resources.XObject
    own.XObject = Dictionary({name: listed[name] for name in sorted(used) if name in listed})
    return own


def _drop_old_scans(document: Document) -> None:
    """Take the scans that were swapped off the lists that other pages and forms share."""
    for number, used in document.used.items():  # or pikepdf would copy a whole list for each page
        page = document.pages[number].obj
        if isinstance(page.get("/Resources", {}).get("/XObject"), Dictionary):
            page.Resources = _narrow_resources(page.Resources, used)
    document.parts.remove_unreferenced_resources()
