"""What an input's result is called in a folder."""

from __future__ import annotations

import contextlib
import os
from pathlib import Path

from .._files import _formats, _optional
from .._files._model import Reading, RefusedError
from .._files._pipes import STDIN, located
from .._files._read import opened, optional_format
from ._job import Input


def output_name(one: Input, extension: str | None, keeps_suffix: bool = False) -> str:
    """Return the name. With the input's own suffix in it, it differs from that of its export."""
    known = optional_format(one.path)
    stem = one.path.name if keeps_suffix and not one.series else _stem(one, known)
    extension = extension or _natural_format(one, known)
    if extension.startswith("ome.") and stem.lower().endswith(".ome"):
        extension = extension.removeprefix("ome.")
    return f"{stem}.{extension}"


def may_have_an_export(path: Path) -> bool:
    """Test for a format that people often keep beside a TIFF or a PNG of the same name."""
    return _formats.suffix_of(path) in _formats.INSTRUMENT_SUFFIXES or bool(optional_format(path))


def _stem(one: Input, known: _optional.OptionalFormat | None) -> str:
    path, suffix = one.path, _formats.suffix_of(one.path)
    if one.series:
        folder = Path(os.path.abspath(path)).parent.name
        return f"{folder}-{one.series.replace(' ', '-')}"
    if path == STDIN:
        return "stdin"
    is_known = suffix in (*_formats.OWN_SUFFIXES, *(known.suffixes if known else ()))
    # What follows the dot of a name like page.001 may be all that tells it from the next.
    is_numbered = one.is_listed or known is _optional.DICOM
    if is_numbered and not is_known and not os.path.isdir(path):
        return path.name
    return path.name[: len(path.name) - len(suffix)]


def _natural_format(one: Input, known: _optional.OptionalFormat | None) -> str:
    """Return a lossless format that holds whatever this input does."""
    path, suffix = one.path, _formats.suffix_of(one.path)
    if known is _optional.NIFTI and suffix == ".nii":
        return "nii"
    if known is _optional.HEIC and _has_several_frames(path):
        return "tif"
    if known is not None:
        return known.result
    if suffix in _formats.VIDEO_SUFFIXES:
        return "mkv"
    if os.path.isdir(path):
        return "zarr"
    if suffix == ".npy":
        return "npy"
    if suffix in (".tif", ".tiff", ".btf", ".gif"):
        return "tif"
    if suffix in (".png", ".apng", ".webp", ".avif"):
        from .._files._pillow import is_animated

        with contextlib.suppress(RefusedError):  # which is reported in its turn
            return "tif" if is_animated(located(path)) else "png"
    if suffix not in _formats.IMAGE_SUFFIXES:
        with contextlib.suppress(OSError, ValueError):  # which is reported in its turn
            is_tiff = _formats.is_tiff(_formats.head(located(path)))
            if is_tiff and (one.is_listed or _has_several_frames(path) or _is_slide(path)):
                return "tif"
    return "png"


def _has_several_frames(path: Path) -> bool:
    with contextlib.suppress(OSError, ValueError, ImportError), opened(path, Reading()) as stack:
        return stack.count != 1
    return False


def _is_slide(path: Path) -> bool:
    from .._files._tiff._series import is_slide

    return is_slide(located(path))
