"""Telling what a file is: one that we read, an image that we do not, or something else."""

from __future__ import annotations

import os
from pathlib import Path

IMAGE_SUFFIXES = (
    *(".png", ".apng", ".jpg", ".jpeg", ".jfif", ".tif", ".tiff", ".btf", ".bmp", ".webp", ".gif"),
    *(".jp2", ".j2k", ".jpf", ".jpx", ".j2c", ".avif", ".pbm", ".pgm", ".ppm", ".pnm", ".npy"),
)
VIDEO_SUFFIXES = (".mp4", ".mkv", ".mov", ".m4v", ".avi", ".webm", ".mpg", ".mpeg", ".ogv")
# Microscopes and slide scanners save TIFFs under these. Other programs use some of them too.
INSTRUMENT_SUFFIXES = (
    *(".svs", ".avs", ".ndpi", ".scn", ".bif", ".qptiff", ".qpi", ".ptif", ".ptiff", ".zif"),
    *(".lsm", ".stk", ".flex", ".gel", ".seq", ".pcoraw", ".tf2", ".tf8", ".gtif", ".gtiff"),
)
# These only accompany an image or are a copy of one, even if they are TIFFs inside.
_SIDE_SUFFIXES = (".ovr", ".msk", ".aux", ".thm", ".bak", ".old", ".orig", ".tmp", ".part")

_TIFF_MAGIC = (b"II*\0", b"MM\0*", b"II+\0", b"MM\0+")
_HEAD = 132  # bytes, since DICOM names itself after a preamble of 128

# The formats that are not read: by an offset and the bytes there, and else by their suffixes.
_UNREAD_MAGIC = {
    "DICOM": (128, b"DICM"),
    "PDF": (0, b"%PDF-"),
    "HEIC": (4, b"ftypheic"),
    "CZI": (0, b"ZISRAWFILE"),
    "ND2": (0, b"\xda\xce\xbe\x0a"),
}
_UNREAD_SUFFIXES = {
    "DICOM": ".dcm .dicom .ima",
    "NIfTI": ".nii .nii.gz",
    "HEIC": ".heic .heif .hif",
    "camera raw": ".dng .nef .nrw .cr2 .cr3 .crw .arw .orf .raf .rw2 .pef .srw .3fr .iiq",
    "video": ".wmv .flv .mts .m2ts .3gp .mxf",
}
_UNREAD_BY_OWN_NAME = (  # whose suffix is the format's name
    ".pdf .djvu .djv .jxl .jb2 .psd .xcf .exr .hdr .tga .pcx .svg .eps .fits .fit .fts .czi .nd2 "
    ".lif .lof .oib .oif .oir .vsi .ims .zvi .dv .ics .mrxs .mrc .dm3 .dm4 .nrrd .mha .mhd .h5 "
    ".hdf5 .nc"
)


def head(path: Path) -> bytes:
    """Return a file's first bytes, which tell its format."""
    with path.open("rb") as file:
        return file.read(_HEAD)


def is_tiff(start: bytes) -> bool:
    """Test a file's first bytes."""
    return start.startswith(_TIFF_MAGIC)


def unread_format(path: Path, start: bytes) -> str | None:
    """Name the format of an image that has no reader here."""
    for name, (offset, magic) in _UNREAD_MAGIC.items():
        if start.startswith(magic, offset):
            return name
    for name, suffixes in _UNREAD_SUFFIXES.items():
        if path.name.lower().endswith(tuple(suffixes.split())):
            return name
    return path.suffix[1:].upper() if path.suffix.lower() in _UNREAD_BY_OWN_NAME.split() else None


def kind_in_folder(path: Path) -> str | None:
    """Return "image" for a file to read, the format of an image to pass over, or None."""
    suffix = path.suffix.lower()
    if suffix in IMAGE_SUFFIXES + VIDEO_SUFFIXES:
        return "image"
    if suffix in _SIDE_SUFFIXES or suffix.endswith("~") or not os.path.isfile(path):
        return None
    try:
        start = head(path)
    except OSError:
        return "image" if suffix in INSTRUMENT_SUFFIXES else unread_format(path, b"")
    if unread := unread_format(path, start):
        return unread
    if is_tiff(start) or start.startswith((b"\x89PNG", b"\xff\xd8\xff")):
        return "image"
    return suffix[1:].upper() if suffix in INSTRUMENT_SUFFIXES else None
