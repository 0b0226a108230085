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
OWN_SUFFIXES = (*IMAGE_SUFFIXES, *VIDEO_SUFFIXES, *INSTRUMENT_SUFFIXES)
# These only accompany an image or are a copy of one, even if they are TIFFs inside.
_SIDE_SUFFIXES = (".ovr", ".msk", ".aux", ".thm", ".bak", ".old", ".orig", ".tmp", ".part")

_TIFF_MAGIC = (b"II*\0", b"MM\0*", b"II+\0", b"MM\0+")
GZIP_MAGIC = b"\x1f\x8b"
HEAD = 348  # bytes, since NIfTI names itself at the end of a header of that length

_UNREAD_SUFFIXES = {
    "camera raw": ".dng .nef .nrw .cr2 .cr3 .crw .arw .orf .raf .rw2 .pef .srw .3fr .iiq",
    "video": ".wmv .flv .mts .m2ts .3gp .mxf",
}
# The suffixes of these are their formats' names.
_UNREAD_OF_MICROSCOPES = ".lof .oib .oif .oir .vsi .ims .zvi .dv .ics .mrxs .mrc .dm3 .dm4"
_UNREAD_OTHERS = (
    ".djvu .djv .jxl .jb2 .psd .xcf .exr .hdr .tga .pcx .svg .eps .fits .fit .fts .nrrd .mha .mhd "
    ".h5 .hdf5 .nc"
)


def suffix_of(path: Path) -> str:
    """Return the end of a name that tells its format, in lower case."""
    return ".nii.gz" if path.name.lower().endswith(".nii.gz") else path.suffix.lower()


def head(path: Path) -> bytes:
    """Return a file's first bytes, which tell its format."""
    with path.open("rb") as file:
        return file.read(HEAD)


def is_tiff(start: bytes) -> bool:
    """Test a file's first bytes."""
    return start.startswith(_TIFF_MAGIC)


def is_everyday(start: bytes) -> bool:
    """Test for the first bytes of a TIFF, a PNG or a JPEG."""
    return is_tiff(start) or start.startswith((b"\x89PNG", b"\xff\xd8\xff"))


def is_beside_an_image(path: Path) -> bool:
    """Test for the name of a file that is no input of its own, whatever it holds."""
    suffix = suffix_of(path)
    return suffix in _SIDE_SUFFIXES or suffix.endswith("~") or not os.path.isfile(path)


def why_unread(path: Path) -> str | None:
    """Say that a file's name is that of a format with no reader here, and what can be done."""
    suffix, advice = suffix_of(path), "export them as TIFF"
    for name, suffixes in _UNREAD_SUFFIXES.items():
        if suffix in suffixes.split():
            return f"{name} files are not read ({advice})"
    if suffix in _UNREAD_OF_MICROSCOPES.split():
        advice += ", or install a BioIO plugin for them"
    elif suffix not in _UNREAD_OTHERS.split():
        return None
    return f"{suffix[1:].upper()} files are not read ({advice})"
