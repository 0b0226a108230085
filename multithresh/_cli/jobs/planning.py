"""Which files to read, and where each result goes: all settled before any work."""

import os
import unicodedata
from collections import defaultdict
from collections.abc import Collection, Sequence
from pathlib import Path
from typing import NamedTuple

from ..._files.format_table import WRITTEN
from ..._files.mark import mark_of
from ..._files.paths_names_part import suffix_of
from ..report import UsageError, say
from ..settings import Settings
from ..settings_job_part import Input, Job
from . import planning_naming_part, planning_volumes_part
from .listing import Listing, identity, is_folder
from .partners import is_partner

PLOT_SUFFIXES = (".png", ".pdf", ".svg", ".jpg", ".jpeg")


class Plan(NamedTuple):
    """All the jobs of a call."""

    jobs: list[Job]
    is_many: bool
    listing: Listing
    book: Path | None = None  # the one file of which all the jobs' results are the pages


def plan(settings: Settings) -> Plan:
    """Pair the input files with their outputs."""
    names, output = settings.inputs, settings.output
    target = None if output is None else Path(output)
    is_many = len(names) > 1 or is_folder(names[0])
    listing = Listing(settings.recursive, target)
    inputs = _inputs(names, listing)
    if is_many:
        inputs = [one for one in inputs if not is_partner(one.path, settings.mask, settings.truth)]
    if settings.volume and is_many:
        inputs = planning_volumes_part.series_together(inputs)
    is_one_file = output is not None and _names_a_file(output, is_many)
    if target is None:
        jobs = [one.job() for one in inputs]
    elif is_one_file:
        kept = (one for one in inputs if not (one.is_listed and _is_our(target, one.path)))
        jobs = [one.job() for one in kept]
    else:
        jobs = _into_folder(inputs, target, settings.format, settings.skip_existing)
    if not jobs:
        advice = "" if settings.recursive else "; --recursive searches subfolders"
        raise UsageError(f"{', '.join(map(str, names))} holds no image or video to do{advice}")
    if settings.volume and is_many:
        jobs = planning_volumes_part.slices_together(jobs, settings.max_pixels)
    if target is not None and is_one_file:
        form = WRITTEN.get(suffix_of(target))
        takes_pages = form is not None and form.holds.pages and not settings.volume
        if takes_pages and len(jobs) > 1:
            _check_format(target, settings.format)
            return Plan(jobs, is_many, listing, target)
        if len(jobs) > 1 or (is_many and len(jobs[0].sources) == 1 and not takes_pages):
            series = sum(bool(job.series) for job in jobs)
            several = f"{series} DICOM series" if series > 1 else "several files or a folder"
            advice = "" if settings.volume else ". Only a PDF or a TIFF takes them as its pages"
            raise UsageError(
                f"-o must be a folder when the input is {several}, got {output}{advice}"
            )
        _check_format(target, settings.format)
        jobs = [jobs[0]._replace(targets=[target])]
    return Plan(jobs, is_many, listing)


def check_suffix(option: str, path: Path | None, allowed: Collection[str]) -> None:
    """Refuse an output whose format cannot be told or written."""
    if path is not None and suffix_of(path) not in allowed:
        raise UsageError(f"{option} must end in {', '.join(allowed)}; got {path}")


def _check_format(target: Path, extension: str | None) -> None:
    check_suffix("-o", target, WRITTEN)
    if extension is None:
        return
    is_same = WRITTEN[f".{extension}"] is WRITTEN[suffix_of(target)]
    if not is_same or (extension.startswith("ome.") and not target.stem.lower().endswith(".ome")):
        raise UsageError(f"--format {extension} contradicts -o {target}")


def _inputs(names: Sequence[Path], listing: Listing) -> list[Input]:
    inputs = []
    for name in names:
        if not is_folder(name):
            inputs.append(Input(name, Path(), False))
            continue
        # Each of several trees keeps its name.
        top = Path(name.resolve().name if listing.recursive and len(names) > 1 else "")
        for path in listing.images(name):
            inputs.append(Input(path, top / path.parent.relative_to(name), True))
    return inputs


def _names_a_file(output: str, is_many: bool) -> bool:
    form = WRITTEN.get(suffix_of(Path(output)))
    if not (form and form.is_store) and (os.path.isdir(output) or output.endswith(("/", os.sep))):
        return False
    return not is_many or os.path.exists(output) or form is not None


def _is_our(output: Path, path: Path) -> bool:
    return identity(path) == identity(output) and bool(mark_of(path))


def _into_folder(
    inputs: list[Input], folder: Path, extension: str | None, skips_existing: bool
) -> list[Job]:
    """Name each input's output. Those of an earlier run, among the inputs, are left out."""
    targets = [
        folder / one.folder / planning_naming_part.output_name(one, extension) for one in inputs
    ]
    sharing = defaultdict(list)
    for one, target in zip(inputs, targets, strict=True):
        sharing[_folded(target)].append(one.path)

    def is_result(one: Input, target: Path) -> bool:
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
        if rivals and planning_naming_part.may_have_an_export(one.path):
            target = target.with_name(
                planning_naming_part.output_name(one, extension, keeps_suffix=True)
            )
        if (key := _folded(target)) in taken:
            raise UsageError(f"{taken[key]} and {one.path} would share the output {target}")
        taken[key] = one.path
        jobs.append(one.job(target))
    return jobs


def _folded(path: Path) -> str:
    """Return a name as those file systems see it that ignore case, or how an accent is encoded."""
    return unicodedata.normalize("NFC", str(path)).casefold()
