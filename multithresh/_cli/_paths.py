"""Which files to read, and where each result goes: all settled before any work."""

from __future__ import annotations

import contextlib
import os
import unicodedata
from argparse import Namespace
from collections import defaultdict
from collections.abc import Collection, Sequence
from pathlib import Path
from typing import NamedTuple

from .._files._formats import IMAGE_SUFFIXES, INSTRUMENT_SUFFIXES, VIDEO_SUFFIXES, head, is_tiff
from .._files._mark import mark_of
from .._files._model import Reading
from .._files._read import opened
from .._files._slices import slice_indices
from .._files._write import FORMATS
from ._listing import Listing, identity, is_folder, natural_order
from ._report import UsageError, say

PLOT_SUFFIXES = (".png", ".pdf", ".svg", ".jpg", ".jpeg")


class Job(NamedTuple):
    """One file, or the slices of one volume, with the output or one for each slice."""

    sources: list[Path]
    targets: list[Path]

    @property
    def name(self) -> Path:
        """What it is called in results and messages."""
        return self.sources[0] if len(self.sources) == 1 else self.sources[0].parent


class Plan(NamedTuple):
    """All the jobs of a call."""

    jobs: list[Job]
    is_many: bool
    listing: Listing


class _Input(NamedTuple):
    path: Path
    folder: Path  # that it has in the output
    is_listed: bool  # it was found in a folder, and not named


def plan(arguments: Namespace) -> Plan:
    """Pair the input files with their outputs."""
    names, output = arguments.inputs, arguments.output
    target = None if output is None else Path(output)
    is_many = len(names) > 1 or is_folder(names[0])
    listing = Listing(arguments.recursive, target)
    inputs = _inputs(names, listing)
    is_one_file = target is not None and _names_a_file(output, is_many)
    if target is None:
        jobs = [Job([one.path], []) for one in inputs]
    elif is_one_file:
        kept = (one for one in inputs if not (one.is_listed and _is_our(target, one.path)))
        jobs = [Job([one.path], []) for one in kept]
    else:
        jobs = _into_folder(inputs, target, arguments.format, arguments.skip_existing)
    if not jobs:
        advice = "" if arguments.recursive else "; --recursive searches subfolders"
        raise UsageError(f"{', '.join(map(str, names))} holds no image or video to do{advice}")
    if arguments.volume and is_many:
        jobs = _slices_together(jobs, arguments.max_pixels)
    if target is not None and is_one_file:
        if len(jobs) > 1 or (is_many and len(jobs[0].sources) == 1):
            raise UsageError(
                f"-o must be a folder when the input is several files or a folder, got {output}"
            )
        _check_format(target, arguments.format)
        jobs = [Job(jobs[0].sources, [target])]
    return Plan(jobs, is_many, listing)


def check_suffix(option: str, path: Path | None, allowed: Collection[str]) -> None:
    """Refuse an output whose format cannot be told or written."""
    if path is not None and path.suffix.lower() not in allowed:
        raise UsageError(f"{option} must end in {', '.join(allowed)}; got {path}")


def _check_format(target: Path, extension: str | None) -> None:
    check_suffix("-o", target, FORMATS)
    if extension is None:
        return
    kind, _, suffix = extension.rpartition(".")
    is_same = FORMATS[f".{suffix}"] is FORMATS[target.suffix.lower()]
    if not is_same or (kind == "ome" and not target.stem.lower().endswith(".ome")):
        raise UsageError(f"--format {extension} contradicts -o {target}")


def _inputs(names: Sequence[Path], listing: Listing) -> list[_Input]:
    inputs = []
    for name in names:
        if not is_folder(name):
            inputs.append(_Input(name, Path(), False))
            continue
        # Each of several trees keeps its name.
        top = Path(name.resolve().name if listing.recursive and len(names) > 1 else "")
        for path in listing.images(name):
            inputs.append(_Input(path, top / path.parent.relative_to(name), True))
    return inputs


def _names_a_file(output: str, is_many: bool) -> bool:
    suffix = Path(output).suffix.lower()
    if suffix != ".zarr" and (os.path.isdir(output) or output.endswith(("/", os.sep))):
        return False
    return not is_many or os.path.exists(output) or suffix in FORMATS


def _is_our(output: Path, path: Path) -> bool:
    return identity(path) == identity(output) and bool(mark_of(path))


def _into_folder(
    inputs: list[_Input], folder: Path, extension: str | None, skips_existing: bool
) -> list[Job]:
    """Name each input's output. Those of an earlier run, among the inputs, are left out."""
    targets = [folder / one.folder / _output_name(one, extension) for one in inputs]
    sharing = defaultdict(list)
    for one, target in zip(inputs, targets, strict=True):
        sharing[_folded(target)].append(one.path)

    def is_result(one: _Input, target: Path) -> bool:
        others = [path for path in sharing[_folded(target)] if path != one.path]
        if identity(one.path) == identity(target):
            is_left = bool(others) and skips_existing  # so whatever it is, it is safe
            return is_left or (one.is_listed and bool(mark_of(one.path)))
        has_original = not all(map(mark_of, others))
        return one.is_listed and has_original and bool(mark_of(one.path))

    kept = [pair for pair in zip(inputs, targets, strict=True) if not is_result(*pair)]
    if len(kept) < len(inputs):
        say(f"note: {len(inputs) - len(kept)} files were taken for earlier outputs, not for inputs")

    jobs = []
    taken: dict[str, Path] = {}
    paths = {one.path for one, _ in kept}
    for one, target in kept:
        rivals = paths.intersection(sharing[_folded(target)]) - {one.path}
        if rivals and one.path.suffix.lower() in INSTRUMENT_SUFFIXES:  # as beside its own export
            target = target.with_name(one.path.name + target.name.removeprefix(one.path.stem))
        if (key := _folded(target)) in taken:
            raise UsageError(f"{taken[key]} and {one.path} would share the output {target}")
        taken[key] = one.path
        jobs.append(Job([one.path], [target]))
    return jobs


def _folded(path: Path) -> str:
    """Return a name as those file systems see it that ignore case, or how an accent is encoded."""
    return unicodedata.normalize("NFC", str(path)).casefold()


def _output_name(one: _Input, extension: str | None) -> str:
    path = one.path
    is_known = path.suffix.lower() in (*IMAGE_SUFFIXES, *VIDEO_SUFFIXES, *INSTRUMENT_SUFFIXES)
    # What follows the dot of a name like page.001 may be all that tells it from the next.
    stem = path.stem if is_known or os.path.isdir(path) or not one.is_listed else path.name
    if extension and extension.startswith("ome.") and stem.lower().endswith(".ome"):
        extension = extension.removeprefix("ome.")
    return f"{stem}.{extension or _natural_format(one)}"


def _natural_format(one: _Input) -> str:
    """Return a lossless format that holds whatever this input does."""
    path, suffix = one.path, one.path.suffix.lower()
    if suffix in VIDEO_SUFFIXES:
        return "mkv"
    if os.path.isdir(path):
        return "zarr"
    if suffix == ".npy":
        return "npy"
    if suffix in (".tif", ".tiff", ".btf", ".gif"):
        return "tif"
    if suffix in (".png", ".apng", ".webp", ".avif"):
        from .._files._pillow import is_animated

        return "tif" if is_animated(path) else "png"
    if suffix not in IMAGE_SUFFIXES:
        with contextlib.suppress(OSError, ValueError):  # which is reported in its turn
            if is_tiff(head(path)) and (one.is_listed or _has_several_frames(path)):
                return "tif"
    return "png"


def _has_several_frames(path: Path) -> bool:
    with opened(path, Reading()) as stack:
        return stack.count != 1


def _slices_together(jobs: list[Job], max_pixels: int) -> list[Job]:
    """Make one job of the slices of each folder. An OME set has one for each time and channel."""
    indices: dict[Path, dict[str, int] | None] = {}
    for job in jobs:
        with contextlib.suppress(OSError, ValueError, ImportError):
            indices[job.name] = slice_indices(job.name, max_pixels)
    with_slices = {path.parent for path, found in indices.items() if found is not None}

    groups: dict[object, list[Job]] = defaultdict(list)
    for job in jobs:
        # A damaged file among slices fails their volume, which would otherwise have a gap.
        found = indices.get(job.name, {} if job.name.parent in with_slices else None)
        if found is None:
            groups[job.name].append(job)
        else:
            time = found.get("t") if "z" in found else None
            groups[job.name.parent, found.get("channel"), time].append(job)

    def depth(job: Job) -> tuple[int, object]:
        found = indices.get(job.name) or {}
        return found.get("z", found.get("t", 0)), natural_order(job.name)

    ordered = (sorted(group, key=depth) for group in groups.values())
    return [Job([j.name for j in own], [t for j in own for t in j.targets]) for own in ordered]
