"""Which files to read, and where each result goes: all settled before any work."""

import contextlib
import os
import unicodedata
from collections import Counter, defaultdict
from collections.abc import Collection, Sequence
from pathlib import Path
from typing import NamedTuple

from ..._files.format_table import BY_SUFFIX, PNG, TIFF, WRITTEN, Format
from ..._files.identify import format_of
from ..._files.mark import is_overlay, mark_of
from ..._files.model import Reading
from ..._files.paths import STDIN, is_pipe, suffix_of
from ..._files.read import opened, slice_indices
from ..report import UsageError, say
from ..settings import Input, Job, Settings
from .listing import Listing, identity, is_folder, natural_order
from .partners import is_partner

PLOT_SUFFIXES = (".png", ".pdf", ".svg", ".jpg", ".jpeg")
OVERLAY_SUFFIXES = (".png", ".jpg", ".jpeg")


class Plan(NamedTuple):
    """All the jobs of a call."""

    jobs: list[Job]
    is_many: bool
    listing: Listing
    inputs: dict[Path, Input]  # by their files
    book: Path | None = None  # the one file of which all the jobs' results are the pages


def plan(settings: Settings) -> Plan:
    """Pair the input files with their outputs."""
    names = settings.inputs
    output = settings.output
    target = None if output is None else Path(output)
    is_many = len(names) > 1 or is_folder(names[0])

    listing = Listing(settings.recursive, target)
    inputs = _list_inputs(names, listing)
    if is_many:
        named = settings.mask, settings.truth, settings.label_images
        inputs = [one for one in inputs if not (is_partner(one.path, *named) or _is_overlay(one))]
    if settings.volume and is_many:
        inputs = group_series(inputs)

    # In a folder, each input has an output of its own. One file is given to its jobs below.
    is_one_file = output is not None and _names_a_file(output, is_many)
    if target is None:
        jobs = [one.job() for one in inputs]
    elif is_one_file:
        jobs = [one.job() for one in inputs if not _is_our_output(one, target)]
    else:
        jobs = _plan_into_folder(inputs, target, settings.format, settings.skip_existing)
    if not jobs:
        advice = "" if settings.recursive else "; --recursive searches subfolders"
        raise UsageError(f"{', '.join(map(str, names))} holds no image or video to do{advice}")
    if settings.volume and is_many:
        jobs = group_slices(jobs, settings.max_pixels)

    found = Plan(jobs, is_many, listing, {one.path: one for one in inputs})
    if target is None or not is_one_file:
        return found
    _check_one_file(jobs, target, is_many, settings)
    if len(jobs) > 1:
        return found._replace(book=target)
    return found._replace(jobs=[jobs[0]._replace(targets=[target])])


def _check_one_file(jobs: list[Job], target: Path, is_many: bool, settings: Settings) -> None:
    """Refuse one output for several inputs, unless it takes them as its pages or is one volume."""
    form = WRITTEN.get(suffix_of(target))
    takes_pages = form is not None and form.holds.pages and not settings.volume
    is_lone_file_of_folder = is_many and len(jobs[0].sources) == 1
    if not takes_pages and (len(jobs) > 1 or is_lone_file_of_folder):
        series = sum(bool(job.series) for job in jobs)
        several = f"{series} DICOM series" if series > 1 else "several files or a folder"
        advice = "" if settings.volume else ". Only a PDF or a TIFF takes them as its pages"
        raise UsageError(
            f"-o must be a folder when the input is {several}, got {settings.output}{advice}"
        )
    _check_format(target, settings.format)


def check_suffix(option: str, path: Path | None, allowed: Collection[str]) -> None:
    """Refuse an output whose format cannot be told or written."""
    if path is not None and suffix_of(path) not in allowed:
        raise UsageError(f"{option} must end in {', '.join(allowed)}; got {path}")


def _check_format(target: Path, extension: str | None) -> None:
    """Refuse an output that cannot be written, or that ``--format`` contradicts."""
    check_suffix("-o", target, WRITTEN)
    if extension is None:
        return
    is_same = WRITTEN[f".{extension}"] is WRITTEN[suffix_of(target)]
    if not is_same or (extension.startswith("ome.") and not target.stem.lower().endswith(".ome")):
        raise UsageError(f"--format {extension} contradicts -o {target}")


def _list_inputs(names: Sequence[Path], listing: Listing) -> list[Input]:
    """Return the files that were named, and the images of the folders that were named."""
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
    """Test whether ``-o`` names one file or store, and not a folder for the outputs."""
    form = WRITTEN.get(suffix_of(Path(output)))
    is_store = form is not None and form.is_store
    looks_like_folder = os.path.isdir(output) or output.endswith(("/", os.sep))
    if looks_like_folder and not is_store:
        return False
    return not is_many or os.path.exists(output) or form is not None


def _is_overlay(one: Input) -> bool:
    """Test for a picture in a folder of inputs that an earlier ``--overlay`` has drawn."""
    return one.is_listed and suffix_of(one.path) in OVERLAY_SUFFIXES and is_overlay(one.path)


def plan_overlays(plan: Plan, overlay: str | None) -> dict[Path, Path]:
    """Return where each job's first overlay goes, by the job's first file."""
    if overlay is None:
        return {}
    target = Path(overlay)
    is_folder_name = os.path.isdir(target) or overlay.endswith(("/", os.sep))
    if not is_folder_name and (suffix_of(target) in WRITTEN or os.path.exists(target)):
        check_suffix("--overlay", target, OVERLAY_SUFFIXES)
        if len(plan.jobs) > 1:
            raise UsageError(f"--overlay must be a folder for several inputs, got {overlay}")
        return {plan.jobs[0].sources[0]: target}

    # Images that differ only in their suffixes keep those.
    inputs = [plan.inputs[job.sources[0]] for job in plan.jobs]
    names = [one.folder / output_name(one, "png") for one in inputs]
    sharing = Counter(map(_fold_name, names))
    overlays = {}
    for one, name in zip(inputs, names, strict=True):
        stem = Path(output_name(one, "png", keeps_suffix=sharing[_fold_name(name)] > 1)).stem
        overlays[one.path] = target / one.folder / f"{stem}_overlay.png"
    return overlays


def _is_our_output(one: Input, output: Path) -> bool:
    """Test for a file in a folder of inputs that is the output of an earlier run."""
    return one.is_listed and identity(one.path) == identity(output) and bool(mark_of(one.path))


def _plan_into_folder(
    inputs: list[Input], folder: Path, extension: str | None, skips_existing: bool
) -> list[Job]:
    """Name each input's output. Those of an earlier run, among the inputs, are left out."""
    targets = [folder / one.folder / output_name(one, extension) for one in inputs]
    sharing = defaultdict(list)
    for one, target in zip(inputs, targets, strict=True):
        sharing[_fold_name(target)].append(one.path)

    def is_result(one: Input, target: Path) -> bool:
        """Test whether an input is the output of an earlier run."""
        others = [path for path in sharing[_fold_name(target)] if path != one.path]
        if identity(one.path) == identity(target):
            is_left = bool(others) and skips_existing  # so whatever it is, it is safe
            return is_left or (one.is_listed and bool(mark_of(one.path)))
        has_original = not all(map(mark_of, others))
        return one.is_listed and has_original and bool(mark_of(one.path))

    kept = [pair for pair in zip(inputs, targets, strict=True) if not is_result(*pair)]
    if len(kept) < len(inputs):
        say(f"note: {len(inputs) - len(kept)} files were taken for earlier outputs, not for inputs")

    # No two outputs may share a name. A raw file that lies beside its export keeps its suffix.
    jobs = []
    taken: dict[str, Path] = {}
    paths = {one.path for one, _ in kept}
    for one, target in kept:
        rivals = paths.intersection(sharing[_fold_name(target)]) - {one.path}
        if rivals and may_have_an_export(one.path):
            target = target.with_name(output_name(one, extension, keeps_suffix=True))
        key = _fold_name(target)
        if key in taken:
            raise UsageError(f"{taken[key]} and {one.path} would share the output {target}")
        taken[key] = one.path
        jobs.append(one.job(target))
    return jobs


def _fold_name(path: Path) -> str:
    """Return a name as those file systems see it that ignore case, or how an accent is encoded."""
    return unicodedata.normalize("NFC", str(path)).casefold()


# What an input's result is called in a folder.


def output_name(one: Input, extension: str | None, keeps_suffix: bool = False) -> str:
    """Return the name of an input's output. It `keeps_suffix` to differ from its export's."""
    form = _format_for_naming(one.path)
    if keeps_suffix and not one.series:
        stem = one.path.name
    else:
        stem = _stem(one, form)
    suffix = f".{extension}" if extension else _natural_suffix(one, form)
    if suffix.startswith(".ome.") and stem.lower().endswith(".ome"):
        suffix = suffix.removeprefix(".ome")
    return stem + suffix


def may_have_an_export(path: Path) -> bool:
    """Test for a format that people often keep beside a TIFF or a PNG of the same name."""
    return suffix_of(path) in TIFF.loose_suffixes or bool(_format_for_naming(path).extra)


def _format_for_naming(path: Path) -> Format:
    """Return a file's format. Everyday pictures are often misnamed, and go by their names."""
    found = format_of(path)
    named = BY_SUFFIX.get(suffix_of(path))
    return found if found and found.extra else named or found or PNG


def _stem(one: Input, form: Format) -> str:
    """Return the name of an input's output, without its suffix."""
    path = one.path
    suffix = suffix_of(one.path)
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
    """Return the suffix of a lossless format that holds whatever an input does."""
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


# Which files make one volume, under ``--volume``.


def group_series(inputs: list[Input]) -> list[Input]:
    """Put one input in the place of each folder's slices of one series, as DICOM has them."""
    folders: dict[tuple[Path, Format], dict[Path, Input]] = defaultdict(dict)
    for one in inputs:
        form = _sorting_format(one.path)
        if form:
            folders[one.path.parent, form][one.path] = one
    merged: dict[Path, Input | None] = {}
    for (_, form), own in folders.items():
        with contextlib.suppress(ImportError):  # which each file reports in its turn
            for name, paths in form.load_slices().series_among(list(own)).items():
                merged |= dict.fromkeys(paths)
                merged[paths[0]] = own[paths[0]]._replace(slices=tuple(paths), series=name)
    return list(filter(None, (merged.get(one.path, one) for one in inputs)))


def _sorting_format(path: Path) -> Format | None:
    """Return a file's format, if that sorts its own slices. It cannot go back into a pipe."""
    form = None if is_pipe(path) else format_of(path)
    return form if form and form.slices else None


def group_slices(jobs: list[Job], max_pixels: int) -> list[Job]:
    """Make one job of the slices in each folder whose format does not sort them itself.

    An OME set has one for each time and channel.
    """
    indices: dict[Path, dict[str, int] | None] = {}
    for path in (job.sources[0] for job in jobs):
        with contextlib.suppress(OSError, ValueError, ImportError):
            if _sorting_format(path):
                indices[path] = None
            else:
                indices[path] = slice_indices(path, max_pixels)
    with_slices = {path.parent for path, found in indices.items() if found is not None}

    groups: dict[object, list[Job]] = defaultdict(list)
    for job in jobs:
        # A damaged file among slices fails their volume, which would otherwise have a gap.
        path = job.sources[0]
        found = indices.get(path, {} if path.parent in with_slices else None)
        if found is None:
            groups[path].append(job)
        else:
            time = found.get("t") if "z" in found else None
            groups[path.parent, found.get("channel"), time].append(job)

    def depth(job: Job) -> tuple[int, object]:
        found = indices.get(job.sources[0]) or {}
        return found.get("z", found.get("t", 0)), natural_order(job.sources[0])

    return [_join_jobs(sorted(group, key=depth)) for group in groups.values()]


def _join_jobs(jobs: list[Job]) -> Job:
    """Return one job that has the sources and the targets of several."""
    sources = [path for job in jobs for path in job.sources]
    return Job(sources, [path for job in jobs for path in job.targets], jobs[0].series)
