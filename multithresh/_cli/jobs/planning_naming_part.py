"""What an input's result is called in a folder."""

import contextlib
import os
from pathlib import Path

from ..._files.format_table import BY_SUFFIX, PNG, TIFF
from ..._files.format_table_record_part import Format
from ..._files.identify import format_of
from ..._files.model import Reading
from ..._files.paths import STDIN
from ..._files.paths_names_part import suffix_of
from ..._files.read import opened
from ..settings_job_part import Input


def output_name(one: Input, extension: str | None, keeps_suffix: bool = False) -> str:
    """Return the name. With the input's own suffix in it, it differs from that of its export."""
    form = _format_for_naming(one.path)
    stem = one.path.name if keeps_suffix and not one.series else _stem(one, form)
    suffix = f".{extension}" if extension else _natural_suffix(one, form)
    if suffix.startswith(".ome.") and stem.lower().endswith(".ome"):
        suffix = suffix.removeprefix(".ome")
    return stem + suffix


def may_have_an_export(path: Path) -> bool:
    """Test for a format that people often keep beside a TIFF or a PNG of the same name."""
    return suffix_of(path) in TIFF.loose_suffixes or bool(_format_for_naming(path).extra)


def _format_for_naming(path: Path) -> Format:
    """Return a file's format. Everyday pictures are often misnamed, and go by their names."""
    found, named = format_of(path), BY_SUFFIX.get(suffix_of(path))
    return found if found and found.extra else named or found or PNG


def _stem(one: Input, form: Format) -> str:
    path, suffix = one.path, suffix_of(one.path)
    if one.series:
        folder = Path(os.path.abspath(path)).parent.name
        return f"{folder}-{one.series.replace(' ', '-')}"
    if path == STDIN:
        return "stdin"
    is_known = suffix in (*BY_SUFFIX, *form.suffixes, *form.loose_suffixes)
    # What follows the dot of a name like page.001 may be all that tells it from the next.
    is_numbered = one.is_listed or bool(form.slices)
    if is_numbered and not is_known and not form.is_store:
        return path.name
    return path.name[: len(path.name) - len(suffix)]


def _natural_suffix(one: Input, form: Format) -> str:
    """Return that of a lossless format which holds whatever this input does."""
    suffix = suffix_of(one.path)
    is_odd_tiff = form is TIFF and suffix not in TIFF.suffixes and not one.is_listed
    if form.may_be_animated or is_odd_tiff:
        return (PNG if _is_one_picture(one.path, may_be_slide=is_odd_tiff) else TIFF).written[0]
    return suffix if suffix in form.results else form.results[0]


def _is_one_picture(path: Path, may_be_slide: bool) -> bool:
    """Test for a file of one frame. One that does not open is reported in its turn."""
    with contextlib.suppress(OSError, ValueError, ImportError), opened(path, Reading()) as stack:
        return stack.count == 1 and not (may_be_slide and next(stack.frames).is_slide)
    return True
