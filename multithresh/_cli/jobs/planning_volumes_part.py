"""Which files make one volume, under ``--volume``."""

import contextlib
from collections import defaultdict
from pathlib import Path

from ..._files.format_table_record_part import Format
from ..._files.identify import format_of
from ..._files.paths import is_pipe
from ..._files.read_slices_part import slice_indices
from ..settings_job_part import Input, Job
from .listing import natural_order


def series_together(inputs: list[Input]) -> list[Input]:
    """Put one input in the place of each folder's slices of one series, as DICOM has them."""
    folders: dict[tuple[Path, Format], dict[Path, Input]] = defaultdict(dict)
    for one in inputs:
        if form := _sorting_format(one.path):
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


def slices_together(jobs: list[Job], max_pixels: int) -> list[Job]:
    """Make one job of the other slices of each folder.

    An OME set has one for each time and channel.
    """
    indices: dict[Path, dict[str, int] | None] = {}
    for path in (job.sources[0] for job in jobs):
        with contextlib.suppress(OSError, ValueError, ImportError):
            indices[path] = None if _sorting_format(path) else slice_indices(path, max_pixels)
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

    return [_joined(sorted(group, key=depth)) for group in groups.values()]


def _joined(jobs: list[Job]) -> Job:
    sources = [path for job in jobs for path in job.sources]
    return Job(sources, [path for job in jobs for path in job.targets], jobs[0].series)
