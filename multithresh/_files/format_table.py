"""The one table of file formats. Whatever names, reads or writes a format asks it."""

import importlib
import re
from collections.abc import Sequence
from contextlib import AbstractContextManager
from dataclasses import dataclass, field, replace
from functools import partial
from pathlib import Path
from types import ModuleType
from typing import Protocol, cast

from .._base.messages import needs
from .model import Holds, Output, Reading, Series


class Reader(Protocol):
    """A module that reads a format."""

    def opened(self, path: Path, reading: Reading) -> AbstractContextManager[list[Series]]:
        """Describe the images of a file, whose planes can be read until the block ends."""


class Writer(Protocol):
    """A module that writes a format."""

    def write(self, output: Output) -> None:
        """Write the frames, which have been checked against what the format holds."""


class MarkReader(Protocol):
    """A module that finds where a format names the program that wrote a file."""

    def software(self, path: Path) -> str:
        """Return the name of the program that wrote a file."""


class SliceSorter(Protocol):
    """A module for a format whose files say themselves which volume they are slices of."""

    def is_image(self, path: Path) -> bool:
        """Test whether a file holds pixels, as a report or an index does not."""

    def series_among(self, paths: Sequence[Path]) -> dict[str, list[Path]]:
        """Sort a folder's files into named volumes."""

    def series_of(self, paths: Sequence[Path], reading: Reading) -> Series:
        """Describe the volume whose slices these files are."""


@dataclass(frozen=True)
class Format:
    """All that is known of a file format. Its modules are imported when a file first needs them.

    Attributes
    ----------
    suffixes, loose_suffixes : tuple of str
        The suffixes that tell the format, and the ones that it shares, for which the magic decides.
    reader, writer, mark, slices : str
        The names of its modules in this package, or "" where it has none.
    magic, loose_magic : bytes
        Regular expressions for its first bytes. The second is weaker, and needs a loose suffix.
    extra : str
        What must be installed for its modules.
    results : tuple of str
        The suffix of its results in a folder: an input's own if that is here, and else the first.
    written : tuple of str
        The suffixes that its writer takes, and `holds` what such a file can hold.
    may_be_animated, may_be_zipped, is_store : bool
        A file may have several frames, though most have one; it may be gzipped; it is a folder.
    data_suffixes : tuple of str
        The suffixes of a file of pixels that lies beside a header with a loose suffix.
    """

    name: str
    suffixes: tuple[str, ...]
    reader: str
    magic: bytes = b""
    extra: str = ""
    results: tuple[str, ...] = (".png",)
    written: tuple[str, ...] = ()
    writer: str = ""
    holds: Holds = field(default_factory=Holds)
    mark: str = ""
    slices: str = ""
    loose_suffixes: tuple[str, ...] = ()
    loose_magic: bytes = b""
    data_suffixes: tuple[str, ...] = ()
    may_be_animated: bool = False
    may_be_zipped: bool = False
    is_store: bool = False
    advice: str = ""  # on what to install besides the extra

    def has_magic(self, start: bytes, suffix: str = "") -> bool:
        """Test whether a file's first bytes are those of this format, given any suffix."""
        patterns = [self.magic]
        if suffix in self.loose_suffixes:
            patterns.append(self.loose_magic)
        return any(pattern and re.match(pattern, start, re.DOTALL) for pattern in patterns)

    def load_reader(self) -> Reader:
        """Import the module that reads the format, or say what to install."""
        return cast(Reader, self._load(self.reader, "reading"))

    def load_writer(self) -> Writer:
        """Import the module that writes the format, or say what to install."""
        return cast(Writer, self._load(self.writer, "writing"))

    def load_mark(self) -> MarkReader:
        """Import the module that finds which program wrote a file."""
        return cast(MarkReader, self._load(self.mark, "reading"))

    def load_slices(self) -> SliceSorter:
        """Import the module that sorts files into volumes."""
        return cast(SliceSorter, self._load(self.slices, "reading"))

    def _load(self, module: str, doing: str) -> ModuleType:
        """Import one of the format's modules. If an extra is missing, say what needs it."""
        if not self.extra:
            return importlib.import_module(f"{__package__}.{module}")
        with needs(self.extra, f"{doing} {self.name}", self.advice):
            return importlib.import_module(f"{__package__}.{module}")


_8_BITS = ("uint8",)
_16_BITS = ("uint8", "uint16")
_PILLOW = "formats.pillow"
_picture = partial(Format, reader=_PILLOW, mark=_PILLOW)
_video = partial(
    Format, reader="formats.video", extra="video", results=(".mkv",), mark="formats.video"
)

PNG = _picture(
    "PNG",
    (".png", ".apng"),
    magic=rb"\x89PNG",
    written=(".png",),
    writer=_PILLOW,
    holds=Holds(_16_BITS, bilevel=True),
    may_be_animated=True,
)
JPEG = _picture(
    "JPEG",
    (".jpg", ".jpeg", ".jfif"),
    magic=rb"\xff\xd8\xff",
    written=(".jpg", ".jpeg"),
    writer=_PILLOW,
    holds=Holds(_8_BITS, longest=65500, exact_instead=".png"),
)
TIFF = Format(
    "TIFF",
    (".tif", ".tiff", ".btf"),
    "formats.tiff",
    magic=rb"II[*+]\0|MM\0[*+]",
    results=(".tif",),
    written=(".tif", ".tiff", ".ome.tif", ".ome.tiff"),
    writer="formats.tiff_writing",
    holds=Holds(bilevel=True, many=True, pages=True, tiles=True, position=True),
    mark="formats.tiff",
    loose_suffixes=(  # of microscopes and slide scanners
        *(".svs", ".avs", ".ndpi", ".scn", ".bif", ".qptiff", ".qpi", ".ptif", ".ptiff", ".zif"),
        *(".lsm", ".stk", ".flex", ".gel", ".seq", ".pcoraw", ".tf2", ".tf8", ".gtif", ".gtiff"),
    ),
)
ZARR = Format(
    "Zarr",
    (),
    "formats.zarr",
    extra="dask",
    results=(".zarr",),
    written=(".zarr", ".ome.zarr"),
    writer="formats.zarr",
    holds=Holds(many=True, unlike_series=True),
    mark="identify",
    is_store=True,
)
# Its row for each suffix that an installed plugin of BioIO's reads has that suffix for a name.
BIOIO = Format("", (), "formats.bioio", extra="bio", results=(".ome.tif",))

# In the order in which their magic is tried.
FORMATS = (
    Format(
        "PDF",
        (".pdf",),
        "formats.pdf",
        magic=rb"%PDF-",
        extra="pdf",
        results=(".pdf",),
        written=(".pdf",),
        writer="formats.pdf_writing",
        holds=Holds(_16_BITS, bilevel=True, many=True, pages=True, document=True),
        mark="formats.pdf",
    ),
    Format(
        "DICOM",
        (".dcm", ".dicom", ".ima"),
        "formats.dicom",
        # With no preamble, a file starts with group 2 or 8, and soon names its standard.
        magic=rb".{128}DICM|(\0[\x02\x08]|[\x02\x08]\0).*(1\.2\.840\.10008\.|ACR-NEMA)",
        extra="medical",
        results=(".tif",),
        slices="formats.dicom",
    ),
    Format(
        "NIfTI",
        (".nii", ".nii.gz"),
        "formats.nifti",
        # The last two are Analyze's: the header's length and its axes, in either byte order.
        magic=rb".{344}n[+i]1\0|.{4}n[+i]2\0"
        rb"|\x5c\x01\0\0.{36}[\x02-\x07]\0|\0\0\x01\x5c.{36}\0[\x02-\x07]",
        extra="medical",
        results=(".nii.gz", ".nii"),
        written=(".nii", ".nii.gz"),
        writer="formats.nifti",
        holds=Holds(many=True, longest=2**15 - 1, affine=True),
        mark="formats.nifti",
        loose_suffixes=(".hdr", ".hdr.gz"),
        data_suffixes=(".img", ".img.gz"),
        may_be_zipped=True,
    ),
    Format("NRRD", (".nrrd", ".nhdr"), "formats.nrrd", rb"NRRD000\d", "nrrd", results=(".tif",)),
    Format(
        "MRC",
        (".mrc", ".mrcs", ".mrc.gz", ".mrcs.gz"),
        "formats.mrc",
        magic=rb".{208}MAP[ \0][\x44\x11\0]",
        extra="mrc",
        results=(".tif",),
        loose_suffixes=(".map", ".rec", ".st", ".ali", ".map.gz", ".rec.gz", ".st.gz", ".ali.gz"),
        # Older files have no stamp. They start with three lengths and a known mode, and have the
        # order of their axes at byte 64, all as words of either byte order.
        loose_magic=rb"((?!\0{3})...\0){3}[\0-\4\6\x0c\x10\x65]\0{3}.{48}([\0-\3]\0{3}){3}"
        rb"|(\0(?!\0{3})...){3}\0{3}[\0-\4\6\x0c\x10\x65].{48}(\0{3}[\0-\3]){3}",
        may_be_zipped=True,
    ),
    Format(
        "HEIC",
        (".heic", ".heif", ".hif"),
        "formats.heic",
        magic=rb".{4}ftyphei[cxms]",
        extra="heic",
        may_be_animated=True,
    ),
    Format("LIF", (".lif",), "formats.lif", extra="bio", results=(".ome.tif",)),
    Format("ND2", (".nd2",), "formats.nd2", rb"\xda\xce\xbe\x0a", "bio", results=(".ome.tif",)),
    replace(
        BIOIO,
        name="CZI",
        suffixes=(".czi",),
        magic=rb"ZISRAWFILE",
        reader="formats.czi",
        advice=" bioio-czi (that plugin is under the GPL, and so is not in the extra)",
    ),
    TIFF,
    PNG,
    JPEG,
    ZARR,
    Format(
        "NumPy",
        (".npy",),
        "formats.npy",
        magic=rb"\x93NUMPY",
        results=(".npy",),
        written=(".npy",),
        writer="formats.npy",
        holds=Holds(many=True, signals=True),
    ),
    _picture("BMP", (".bmp",), written=(".bmp",), writer=_PILLOW, holds=Holds(_8_BITS)),
    _picture(
        "PNM", (".pgm", ".ppm", ".pnm"), written=(".pgm",), writer=_PILLOW, holds=Holds(_16_BITS)
    ),
    _picture(
        "PBM", (".pbm",), written=(".pbm",), writer=_PILLOW, holds=Holds(("bool",), bilevel=True)
    ),
    _picture(
        "WebP",
        (".webp",),
        written=(".webp",),
        writer=_PILLOW,
        holds=Holds(_8_BITS, longest=16383),
        may_be_animated=True,
    ),
    _picture("GIF", (".gif",), results=(".tif",)),
    _picture("JPEG 2000", (".jp2", ".j2k", ".jpf", ".jpx", ".j2c")),
    _picture("AVIF", (".avif",), may_be_animated=True),
    _video(
        "Matroska video",
        (".mkv",),
        written=(".mkv",),
        writer="formats.video",
        holds=Holds(_16_BITS, many=True),
    ),
    _video(
        "MP4 video",
        (".mp4",),
        written=(".mp4",),
        writer="formats.video",
        holds=Holds(_8_BITS, many=True, longest=16384, exact_instead=".mkv"),
    ),
    _video("video", (".mov", ".m4v", ".avi", ".webm", ".mpg", ".mpeg", ".ogv")),
)
BY_SUFFIX = {suffix: form for form in FORMATS for suffix in form.suffixes}
WRITTEN = {suffix: form for form in FORMATS for suffix in form.written}

# Images that have no reader here. Outside these two kinds, a suffix is its format's name.
UNREAD_KINDS = {
    "camera raw": ".dng .nef .nrw .cr2 .cr3 .crw .arw .orf .raf .rw2 .pef .srw .3fr .iiq",
    "video": ".wmv .flv .mts .m2ts .3gp .mxf",
}
UNREAD_OF_MICROSCOPES = ".lof .oib .oif .oir .vsi .ims .zvi .dv .ics .mrxs .dm3 .dm4"
UNREAD_OTHERS = (
    ".djvu .djv .jxl .jb2 .psd .xcf .exr .hdr .tga .pcx .svg .eps .fits .fit .fts .mha .mhd .h5 "
    ".hdf5 .nc"
)
