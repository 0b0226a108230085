"""The command of each method, and ``apply``.

`run` settles all that can make the call a wrong one. `_Command` then works on one job after the
other: it runs the recipe on each frame, writes the picture, and prints the frame's row.
"""

import contextlib
import itertools
import os
from collections import Counter
from collections.abc import Callable, Generator, Iterable, Mapping, Sequence
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any, TypeAlias

import numpy as np

from ..._base.atomic import sweep
from ..._base.messages import NothingToCountError
from ..._base.stored import Pixels
from ..._files.format_table import FORMATS, WRITTEN
from ..._files.mark import make_mark, mark_of
from ..._files.model import AXIS_NAMES, Holds, Place, Placed, Raster, RefusedError, Series, Writing
from ..._files.paths import suffix_of
from ..._files.read import Entry, Stack, in_memory, unstack
from ..._files.write import write
from ..._methods.common.frame_warnings import NoiseWarning
from ..._methods.common.method import Options
from ..._recipes.recipe import Recipe, run_recipe, take_grey
from ..jobs import planning
from ..jobs.markers import markers_beside
from ..jobs.masks import MaskOf
from ..jobs.replacing import Guard, check_kept, check_plot, check_text, protect
from ..jobs.workers import Inputs
from ..report import (
    Attempt,
    Record,
    UsageError,
    is_unread,
    print_result,
    progress,
    say,
    say_tally,
    write_csv,
    write_objects,
    write_text,
)
from ..request import Request, channel_arguments, make_checksum, make_request
from ..results.frame_report import FrameReport, warn_if_unsplit
from ..results.object_table import Scene, check_table_flags, word_count
from ..results.overlay import Overlays
from ..results.painting import Painter
from ..results.pool import Pool
from ..settings import Job, Settings

_INCOMPLETE = "it was not written, since it would lack the pages that failed"
_ADVICE_ON_NOISE = (
    "With --pool, images that have objects set the threshold for those that have none."
)

# The thresholds of each channel of a job, if they are known before it is read.
_KnownThresholds: TypeAlias = Sequence[Any]
_RowPart: TypeAlias = tuple[Record, str]  # some columns of a frame's row, and the same in words


def run(settings: Settings, arguments: Options) -> int:
    """Threshold every frame of every input."""
    request = make_request(settings, arguments)
    settings = _read_as_recipe_says(settings, request.recipe)
    plan = planning.plan(settings)

    # No output may replace an input, and each must be able to hold what is asked for.
    sources = [path for job in plan.jobs for path in job.sources]
    pictures = _list_pictures(plan)
    others = settings.plot, settings.csv, settings.per_object, settings.save_recipe
    written = pictures + [path for path in others if path]
    overlays = planning.plan_overlays(plan, settings.overlay)
    outputs = [*written, *overlays.values()]
    protect([*sources, settings.mask, settings.truth, settings.recipe], outputs)
    held = {WRITTEN[suffix_of(path)].holds for path in pictures}
    if any(holds.dtypes == ("bool",) for holds in held):
        settings = replace(settings, bits=1)
    _check_outputs(settings, request, plan.jobs, held)
    check_plot(settings.plot, sources)
    inputs = Inputs(settings, plan.jobs, request.recipe)
    protect([*inputs.partners, *plan.listing.unread], outputs)

    # The call is right, and the work begins.
    for folder in {path.parent for path in outputs}:
        sweep(folder)
    named_output = Path(settings.output) if settings.output else None
    guard = Guard(sources, named_output, settings.overwrite)
    drawer = Overlays(overlays, settings.overlay, guard, [*sources, *inputs.partners, *written])
    command = _Command(request, inputs, guard, drawer)
    tally = command.tally
    tally.update(failed=plan.listing.unlisted, skipped=len(plan.listing.unread))
    jobs, thresholds = command.prepare(plan.jobs)
    if plan.book:
        command.write_book(jobs, thresholds, plan.book)
    elif not command.do_jobs(jobs, thresholds, has_outputs=bool(outputs)):
        return 1
    command.write_texts()

    if plan.is_many or settings.volume or settings.pool or settings.skip_existing:
        say_tally(tally)
    return 1 if tally["failed"] else 0


def _read_as_recipe_says(settings: Settings, recipe: Recipe) -> Settings:
    """Return settings that read the recipe's channel, and volumes if it is made for those."""
    channel = settings.channel
    if channel is None:
        channel = recipe.channel_name or recipe.channel
    return replace(settings, channel=channel, volume=recipe.volume)


def _list_pictures(plan: planning.Plan) -> list[Path]:
    """Return the files into which frames are painted."""
    if plan.book:
        return [plan.book]
    return [path for job in plan.jobs for path in job.targets]


def _check_outputs(
    settings: Settings, request: Request, jobs: Sequence[Job], held: set[Holds]
) -> None:
    """Refuse options that do not go with each other, or with what the outputs can hold."""
    check_text("--csv", settings.csv, is_recipe=False)
    check_text("--per-object", settings.per_object, is_recipe=False)
    check_text("--save-recipe", settings.save_recipe, is_recipe=True)
    check_table_flags(settings)
    if settings.plot and (len(jobs) > 1 or settings.pool):
        raise UsageError("--plot draws one image, so it takes one input and no --pool")
    if (settings.labels or settings.label_objects) and any(holds.exact_instead for holds in held):
        flag = "--labels" if settings.labels else "--label-objects"
        raise UsageError(f"{flag} would not survive a lossy format: write .png, .tif or .mkv")
    if settings.label_objects and not held:
        raise UsageError("--label-objects writes label images, so say where with -o")
    if settings.label_objects and settings.bits == 1:
        raise UsageError("--label-objects needs more than one bit a pixel: write .png or .tif")
    is_mask = request.classes.number == 2 and not settings.labels
    if (settings.bits == 1 or settings.invert) and not is_mask:
        flag = "--invert" if settings.invert else "--bits 1"
        raise UsageError(f"{flag} is for a mask, of two classes and with no --labels")
    if settings.save_recipe and request.classes.takes_search and not settings.pool:
        raise UsageError("a recipe cannot hold --select error")
    if settings.bits == 1 and not all(holds.bilevel for holds in held):
        able = ", ".join(form.written[0] for form in FORMATS if form.holds.bilevel)
        raise UsageError(f"--bits 1 needs one of {able}: name one with -o or --format")


class _Command:
    """The work on each job, and the rows that it gives.

    Attributes
    ----------
    tally : Counter
        How many inputs were "done", "skipped" or "failed".
    """

    def __init__(self, request: Request, inputs: Inputs, guard: Guard, overlays: Overlays) -> None:
        self.tally: Counter[str] = Counter()
        self._request = request
        self._inputs = inputs
        self._settings = inputs.settings
        self._guard = guard
        self._overlays = overlays
        self._painter = Painter(inputs.settings, request)
        self._pool: Pool | None = None
        self._rows: list[Record] = []
        self._objects: list[tuple[Record, dict[str, np.ndarray]]] = []
        self._has_finished_a_job = False

    # Jobs

    def prepare(self, jobs: list[Job]) -> tuple[list[Job], list[_KnownThresholds]]:
        """Return the jobs that are to be painted, and the thresholds that are known of each."""
        if not self._settings.pool:
            fixed = self._request.fixed_thresholds()
            known = [fixed] if fixed else []
            return jobs, [known] * len(jobs)

        # A pool counts all inputs before any is painted, and drops those that fail.
        pool = Pool(self._inputs, jobs, self._request)
        pool.choose()
        self._pool = pool
        self.tally.update(failed=pool.failed, skipped=len(jobs) - len(pool.jobs) - pool.failed)
        return list(pool.jobs.values()), [pool.thresholds_of_job(number) for number in pool.jobs]

    def do_jobs(
        self, jobs: list[Job], thresholds: list[_KnownThresholds], has_outputs: bool
    ) -> bool:
        """Do each job. Return False if the run was given up, since nobody reads its only result."""

        def work(number: int, attempt: Attempt) -> None:
            self._do_job(jobs[number], thresholds[number], attempt)

        with contextlib.closing(self._inputs.workers.each(work, jobs)) as finished:
            for attempt, _ in finished:
                self.tally[attempt.verdict] += 1
                if is_unread() and not has_outputs:
                    return False
        return True

    def _do_job(self, job: Job, thresholds: _KnownThresholds, attempt: Attempt) -> None:
        """Do one job. If its outputs are kept, it is still read for the sake of any table."""
        writing = self._make_writing(thresholds, attempt)
        wanted = self._choose_outputs(job.targets, writing.software, attempt)
        if not attempt.is_skipped or self._settings.has_tables:
            self._threshold_file(job, wanted, writing, attempt)
        self._has_finished_a_job = True

    def _threshold_file(
        self, job: Job, wanted: set[Path], writing: Writing, attempt: Attempt
    ) -> None:
        """Threshold a job's frames, and write them to those of its outputs that are wanted."""
        with self._inputs.open(job, attempt) as (stack, mask_of):
            series = [one.of_channel(stack.reading.channel) for one in stack.series]
            frames = self._threshold_frames(job, stack, mask_of, attempt, paints=bool(wanted))
            with contextlib.closing(frames):
                if wanted and len(job.targets) == 1:
                    write(job.targets[0], series, frames, writing)
                elif wanted:  # a volume that came as slices goes back as slices
                    slices = unstack(series[0], frames)
                    for target, (one, own_frames) in zip(job.targets, slices, strict=True):
                        if target in wanted:
                            write(target, [one], own_frames, writing)
                _exhaust(frames)

    def write_book(self, jobs: list[Job], thresholds: list[_KnownThresholds], book: Path) -> None:
        """Write the frames of all jobs as the pages of one file."""
        if self.tally["failed"]:
            say(f"{book}: error: {_INCOMPLETE}")
            return
        with Attempt(book) as attempt:
            writing = self._make_writing(thresholds[0], attempt)
            is_wanted = bool(self._choose_outputs([book], writing.software, attempt))
            if not attempt.is_skipped or self._settings.has_tables:
                with contextlib.closing(self._threshold_pages(jobs, is_wanted)) as pages:
                    numbered = ((0, (number,), page) for number, page in enumerate(pages))
                    if is_wanted:
                        write(book, [Series(lambda _: None, None, "I")], numbered, writing)
                    _exhaust(numbered)
            self._has_finished_a_job = True
        self.tally[attempt.verdict] += 1 if attempt.failed else len(jobs)

    def _threshold_pages(self, jobs: Sequence[Job], paints: bool) -> Generator[Raster]:
        """Yield the frames of all jobs in their order. One job that fails ends the book."""
        with progress(len(jobs), "file") as advance:
            for job in jobs:
                with Attempt(job.name) as attempt, self._inputs.open(job, attempt) as opened:
                    stack, mask_of = opened
                    if stack.series[0].document is not None:
                        attempt.note("its pages go into the book as pictures, without their text")
                    elif any(set(one.axes) & set(AXIS_NAMES) for one in stack.series):
                        attempt.note("its planes go into the book as pages, without their axes")
                    for _, _, page in self._threshold_frames(job, stack, mask_of, attempt, paints):
                        yield page
                if attempt.failed:
                    raise RefusedError(_INCOMPLETE)
                advance(1)

    def _make_writing(self, thresholds: _KnownThresholds, attempt: Attempt) -> Writing:
        """Return how an output is written, with a mark that says by which steps it was made."""
        settings = self._settings
        besides = self._painter.describe(), settings.level, settings.dpi, settings.mask is not None
        by_spacing = [settings.spacing] if settings.spacing and self._request.recipe.split else []
        checksum = make_checksum(self._request, [*besides, *by_spacing], thresholds)
        mark = make_mark(checksum, thresholds)
        return Writing(attempt.note, mark, settings.max_pixels, settings.dpi)

    def _choose_outputs(self, targets: Sequence[Path], mark: str, attempt: Attempt) -> set[Path]:
        """Return the outputs that are to be written. An attempt that has none left is skipped."""
        settings = self._settings
        wanted = set()
        for target in targets:
            if not (settings.skip_existing and os.path.exists(target)):
                self._guard.check(target, attempt.note)
                wanted.add(target)
                continue

            # The output is kept, so nothing else that this run writes may contradict it.
            if self._guard.is_beside(target) and not mark_of(target):
                unmarked = "is not marked as written by multithresh"
                attempt.note(f"{target} was left as it is, but {unmarked}")
            if settings.has_tables or settings.pool or settings.save_recipe:
                check_kept(target, mark, attempt.note)
        attempt.is_skipped = bool(targets) and not wanted
        return wanted

    # Frames

    def _threshold_frames(
        self, job: Job, stack: Stack, mask_of: MaskOf, attempt: Attempt, paints: bool
    ) -> Generator[Placed]:
        """Yield each frame's picture if it `paints`, and print what was found."""
        settings = self._settings
        attempt.advice[NoiseWarning] = _ADVICE_ON_NOISE
        is_single = stack.count == 1
        holds_any_type = not any(WRITTEN[suffix_of(path)].holds.dtypes for path in job.targets)

        # With several files, the bar counts those and not their frames.
        total = stack.count or stack.series[0].expected
        with (
            progress(total if self._inputs.count == 1 else 1, "frame") as advance,
            self._inputs.truths_beside(stack, job) as truth_of,
            markers_beside(stack, job, settings, attempt) as markers_of,
        ):
            for turn, entry in enumerate(stack.entries()):
                attempt.frame = None if is_single else entry.number
                place: Record = {"input": str(job.path), "frame": entry.number, **entry.named}
                with self._inputs.watch(entry.frame) as frame:
                    mask = mask_of(entry)
                    truth = truth_of(entry) if settings.truth else None
                    report = self._run_recipe(entry._replace(frame=frame), mask, stack, attempt)
                    if settings.plot and turn == 0:
                        image = in_memory(frame, stack.reading).pixels
                        report.plot(settings.plot, job.path.name, image)

                    # The row comes after the picture, since a stored mask is measured as it is
                    # written.
                    if paints:
                        picture = report.paint(is_one_of_many=not is_single and holds_any_type)
                        yield entry.series, _place_in_output(entry, stack), picture
                    if settings.overlay:
                        self._overlays.write(job, report.scene, report.labels, is_single)
                    parts = self._make_row(report, truth, markers_of(entry), place, attempt)

                name = job.name if is_single else f"{job.name} frame {entry.number}"
                attempt.emit(partial(self._print_row, name, place, parts))
                advance(1)
                if is_unread() and not (paints or settings.has_tables or settings.overlay):
                    return

    def _run_recipe(
        self, entry: Entry, mask: Pixels | None, stack: Stack, attempt: Attempt
    ) -> FrameReport:
        """Run the recipe on a frame. One of several, in which nothing counts, has no result."""
        recipe, classes, thresholds = self._request
        if recipe.threshold is not None:
            warn_if_unsplit(entry.frame, mask, self._request.fixed_thresholds())
        known = self._pool.thresholds_of(entry) if self._pool else thresholds

        pixels = entry.frame.pixels
        backend = self._inputs.choose_backend(stack, pixels)
        series = stack.series[entry.series]
        scene = Scene(entry, series, mask, backend, self._settings, attempt.note)
        spacing = scene.extent_or_pixels(is_quiet=True).sides if recipe.split else None
        frames = take_grey(pixels, mask, backend)
        result = None
        try:
            result = run_recipe(recipe, frames, classes, known, spacing)
        except NothingToCountError:
            if stack.count == 1:
                raise
            attempt.note("some frames have no countable pixel, and get no foreground")
        return FrameReport(result, scene, self._painter)

    def _make_row(
        self,
        report: FrameReport,
        truth: Pixels | None,
        markers: Mapping[str, Raster],
        place: Record,
        attempt: Attempt,
    ) -> list[_RowPart]:
        """Return the parts of a frame's row, and keep the rows of its objects."""
        settings = self._settings
        parts = [report.describe()]
        if settings.measure:
            parts.append(report.measure())

        table = None
        if settings.per_object:
            table = report.table(markers)
            attempt.emit(partial(self._objects.append, (place, table)))
        if settings.count:
            count = report.count() if table is None else len(table["label"])
            parts.append(({"count": count}, word_count(count)))

        scores = None if truth is None else report.score(truth)
        if scores is not None:
            parts.append((scores, f"Dice {scores['dice']:.3f}"))
        return parts

    def _print_row(self, name: str, place: Record, parts: list[_RowPart]) -> None:
        """Print a frame's row, and keep it for ``--csv``."""
        record = place | {"method": self._request.recipe.method or "apply"}
        for columns, _ in parts:
            record |= columns
        words = "; ".join(text for _, text in parts)
        print_result(self._settings.json, record, f"{name}: {words}")
        if self._settings.csv:
            self._rows.append(record)

    # Tables and the recipe

    def write_texts(self) -> None:
        """Write the tables and the recipe, unless the run came to nothing."""
        settings = self._settings
        if settings.csv:
            self._write_text(settings.csv, partial(write_csv, records=self._rows))
        if settings.per_object:
            self._write_text(settings.per_object, partial(write_objects, frames=self._objects))
        if settings.save_recipe:
            self._write_text(settings.save_recipe, self._save_recipe)

    def _write_text(self, path: Path, write_file: Callable[[Path], None]) -> None:
        """Write one table or recipe, and count it if that fails."""
        if write_text(path, write_file, self._has_finished_a_job).failed:
            self.tally["failed"] += 1

    def _save_recipe(self, path: Path) -> None:
        """Write the recipe, with any pooled threshold as a fixed one."""
        recipe = self._request.recipe
        channel = self._settings.channel
        if self._inputs.is_named_by_file and channel is not None:
            recipe = recipe.replace(**channel_arguments(channel, is_named_by_file=True))
        if self._pool:
            pooled = list(itertools.chain(*self._pool.thresholds.values()))
            if len(pooled) != 1:
                raise RefusedError(f"--pool found {len(pooled)} thresholds: pick one --channel")
            recipe = recipe.replace(threshold=pooled[0])
        path.parent.mkdir(parents=True, exist_ok=True)
        recipe.save(path)


def _place_in_output(entry: Entry, stack: Stack) -> Place:
    """Return where a frame lies in the output, which has no channels if one was picked."""
    series = stack.series[entry.series]
    kept_axes = series.of_channel(stack.reading.channel).axes
    positions = zip(series.axes, entry.place, strict=True)
    return tuple(position for axis, position in positions if axis in kept_axes)


def _exhaust(frames: Iterable[object]) -> None:
    """Draw the frames that no writer has drawn, so that their rows are printed."""
    for _ in frames:
        pass
