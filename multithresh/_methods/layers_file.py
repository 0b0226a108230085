"""The layers file: an ``.npz`` of packed bits. docs/layers-format.md describes it."""

import contextlib
import math
import os
import tempfile
import zipfile
import zlib
from collections.abc import Iterable, Iterator, Sequence
from typing import IO, NamedTuple

import numpy as np

from .._base.atomic import whole_file
from .._base.blocks import ceil_div

MARK = "multithresh-layers"
VERSION = 1

_PIECE = 2**20  # bytes, and so a multiple of 8 pixels
_ZIP_MAGIC = b"PK\3\4"
_SMALL = 4096  # bytes: no member but the planes is larger
_DEFLATE_RATIO = 1032  # the most that deflate can expand


class LayersHeader(NamedTuple):
    """Everything in the file but the planes."""

    shape: tuple[int, ...]
    dtype: str
    low: np.ndarray
    high: np.ndarray
    psnr: np.ndarray
    dpi: tuple[float, float] | None = None

    @property
    def planes_shape(self) -> tuple[int, int]:
        """The layers, and the bytes that each one's packed bits take."""
        return len(self.low), ceil_div(math.prod(self.shape), 8)


class _InconsistentError(Exception):
    """The parts of a file contradict each other."""

    pass


def write(
    path: str | os.PathLike[str],
    header: LayersHeader,
    pieces: Iterable[np.ndarray],
    bits: Sequence[np.ndarray],
) -> None:
    """Write the file. Plane k is ``bits[k][index]``, and the index comes once, in flat pieces."""
    members = {"format": MARK, "format_version": VERSION, **header._asdict()}
    with whole_file(path) as file, zipfile.ZipFile(file, "w") as archive:
        for name, value in members.items():
            if value is not None:
                with archive.open(f"{name}.npy", "w") as member:
                    np.save(member, np.asarray(value), allow_pickle=False)
        with archive.open("planes.npy", "w", force_zip64=True) as member:
            description = {"descr": "|u1", "fortran_order": False, "shape": header.planes_shape}
            np.lib.format.write_array_header_1_0(member, description)
            # The file has one plane after the other, so a large index waits on the disk.
            with tempfile.SpooledTemporaryFile(_PIECE, dir=os.path.dirname(file.name)) as spool:
                for piece in pieces:
                    spool.write(piece.data)
                for plane in bits:
                    spool.seek(0)
                    while data := spool.read(_PIECE):
                        index = np.frombuffer(data, piece.dtype)
                        member.write(np.packbits(plane[index]).data)


@contextlib.contextmanager
def read(
    path: str | os.PathLike[str], most_layers: int
) -> Iterator[tuple[LayersHeader, Iterator[np.ndarray]]]:
    """Check a file, then yield its header and an iterator over its flat planes of 0 and 1."""
    name = os.fspath(path)
    foreign = ValueError(f"{name} is not a multithresh layers file")
    with open(path, "rb") as file:
        if not _ZIP_MAGIC.startswith(file.read(len(_ZIP_MAGIC))):  # a part of it is a cut file
            raise foreign
        try:
            with zipfile.ZipFile(file) as archive:
                reader = _Archive(archive, os.fstat(file.fileno()).st_size)
                if not reader.is_ours():
                    raise foreign
                _check_version(name, int(reader.read_small("format_version", "iu", 0)))
                header = reader.read_header(most_layers)
                with reader.member("planes") as (member, shape, dtype):
                    pixels = math.prod(header.shape)
                    expected = header.planes_shape
                    fault = f"planes is {dtype} {shape}, and its header calls for uint8 {expected}"
                    _require(shape == expected and dtype == np.uint8, fault)
                    rows = (np.frombuffer(_take(member, shape[1]), dtype) for _ in range(shape[0]))
                    yield header, (np.unpackbits(row, count=pixels) for row in rows)
        except _InconsistentError as error:
            raise ValueError(f"{name} is inconsistent: {error}") from None
        except (zipfile.BadZipFile, zlib.error, EOFError, RuntimeError, OSError) as error:
            raise ValueError(f"{name} is truncated or damaged: {error}") from None


def _check_version(name: str, version: int) -> None:
    """Refuse a format version that this release does not know."""
    if version > VERSION:
        raise ValueError(
            f"{name} has the newer format version {version}, and this release reads "
            f"up to {VERSION}: upgrade multithresh"
        )
    _require(version >= 1, f"its format version is {version}")


class _Archive:
    """Reads the members of an ``.npz``, and trusts no size that they declare."""

    def __init__(self, archive: zipfile.ZipFile, size: int) -> None:
        self.archive = archive
        self.size = size
        members = (name for name in archive.namelist() if name.endswith(".npy"))
        self.names = {name.removesuffix(".npy") for name in members}

    def is_ours(self) -> bool:
        """Test for the member that names our format."""
        try:
            return str(self.read_small("format", "U", 0)) == MARK
        except _InconsistentError:
            return False

    def read_header(self, most_layers: int) -> LayersHeader:
        """Read and check everything but the planes."""
        shape = tuple(self.read_small("shape", "iu", 1).tolist())
        _require(1 <= len(shape) < 64 and min(shape) > 0, f"shape is {shape}")
        dtype = str(self.read_small("dtype", "U", 0))
        known = {np.dtype(code).name for code in "?bBhHiIqQefd"}
        _require(dtype in known, f"dtype is {dtype!r}")

        low = self.read_small("low", "f", 1).astype(float)
        high = self.read_small("high", "f", 1).astype(float)
        psnr = self.read_small("psnr", "f", 1).astype(float)
        lengths = f"low, high and psnr have lengths {len(low)}, {len(high)} and {len(psnr)}"
        _require(1 <= len(low) == len(high) == len(psnr) <= most_layers, lengths)
        _require(np.isfinite([low, high]).all(), "low or high is not finite")
        if "dpi" not in self.names:
            return LayersHeader(shape, dtype, low, high, psnr)
        dpi = self.read_small("dpi", "f", 1)
        _require(len(dpi) == 2 and np.isfinite(dpi).all() and dpi.min() > 0, f"dpi is {dpi}")
        return LayersHeader(shape, dtype, low, high, psnr, (float(dpi[0]), float(dpi[1])))

    def read_small(self, name: str, kinds: str, ndim: int) -> np.ndarray:
        """Read a small member, which must have one of some dtype kinds and `ndim` axes."""
        with self.member(name) as (member, shape, dtype):
            size = math.prod(shape) * dtype.itemsize
            is_right = dtype.kind in kinds and len(shape) == ndim and 0 < size <= _SMALL
            _require(is_right, f"{name} is {dtype} {shape}")
            return np.frombuffer(_take(member, size), dtype).reshape(shape)

    @contextlib.contextmanager
    def member(self, name: str) -> Iterator[tuple[IO[bytes], tuple[int, ...], np.dtype]]:
        """Open a member at its data, once its header, its entry and the file agree on its size."""
        _require(name in self.names, f"it has no {name}")
        entry = self.archive.getinfo(f"{name}.npy")
        ratio = 1 if entry.compress_type == zipfile.ZIP_STORED else _DEFLATE_RATIO
        if entry.file_size > ratio * min(entry.compress_size, self.size):
            raise EOFError(f"{name} is larger than the file can hold")
        with self.archive.open(entry) as member:
            try:
                _require(np.lib.format.read_magic(member) == (1, 0), f"{name} is not .npy 1.0")
                shape, is_fortran, dtype = np.lib.format.read_array_header_1_0(member)
            except Exception as error:  # a bad header fails in many ways
                raise _InconsistentError(f"{name} has a bad header: {error}") from None
            size = math.prod(shape) * dtype.itemsize
            is_plain = not (is_fortran or dtype.hasobject)
            is_right = is_plain and member.tell() + size == entry.file_size
            _require(is_right, f"{name} does not hold the {dtype} {shape} that it declares")
            yield member, shape, dtype


def _take(member: IO[bytes], size: int) -> bytes:
    """Read exactly so many bytes."""
    data = member.read(size)
    if len(data) < size:
        raise EOFError("its data ends early")
    return data


def _require(condition: object, complaint: str) -> None:
    """Refuse the file as inconsistent unless a condition holds."""
    if not condition:
        raise _InconsistentError(complaint)
