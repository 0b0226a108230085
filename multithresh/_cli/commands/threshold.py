"""The command of each method, and ``apply``."""

import contextlib
import os
from collections import Counter
from collections.abc import Callable, Generator, Iterator, Sequence
from dataclasses import replace
from functools import partial
from pathlib import Path

import numpy as np

from ..._base.atomic import sweep
from ..._base.messages import NothingToCountError
from ..._base.stored import Pixels
from ..._files.format_table import FORMATS, WRITTEN
from ..._files.mark import make_mark, mark_of
from ..._files.model import AXIS_NAMES, Holds, Placed, Raster, RefusedError, Series, Writing
from ..._files.paths import suffix_of
from ..._files.read import Entry, Stack, in_memory, unstacked
from ..._files.write import write
from ..._methods.common.frame_warnings import NoiseWarning
from ..._methods.common.method import Options
from ..._recipes.recipe import method_of, run_recipe, take_grey
from ..._recipes.result import Result
from ..jobs import planning
from ..jobs.masks import MaskOf
from ..jobs.replacing import Guard, check_kept, check_plot, check_text, protect
from ..jobs.running import Inputs
from ..report import (
    Attempt,
    Record,
    UsageError,
    is_unread,
    progress,
    result,
    say,
    write_csv,
    write_objects,
)
from ..request import Request, channel_arguments, checksum, make_request
from ..results.frame_report import FrameReport, warn_if_unsplit
from ..results.painting import Painter
from ..results.pool import Pool
from ..settings import Job, Settings

_INCOMPLETE = "it was not written, since it would lack the pages that failed"


def run(settings: Settings, arguments: Options) -> int:
    """Threshold every frame of every input."""
    # All that can make the call a wrong one is settled before any work.
    request = make_request(settings, arguments)
    recipe = request.recipe
    settings = replace(settings, volume=recipe.volume)
    if settings.channel is None:
        settings = replace(settings, channel=recipe.channel_name or recipe.channel)
    plan = planning.plan(settings)
    if plan.book:
        targets = [plan.book]
    else:
        targets = [path for job in plan.jobs for path in job.targets]
    texts = settings.csv, settings.per_object, settings.save_recipe
    outputs = [path for path in (*targets, settings.plot, *texts) if path]
    sources = [path for job in plan.jobs for path in job.sources]
    protect([*sources, settings.mask, settings.truth, settings.recipe], outputs)
    held = {WRITTEN[suffix_of(path)].holds for path in targets}
    if any(holds.dtypes == ("bool",) for holds in held):
        settings = replace(settings, bits=1)
    _check_outputs(settings, request, plan.jobs, held)
    check_plot(settings.plot, sources)
    inputs = Inputs(settings, plan.jobs, method_of(recipe))
    protect([*inputs.partners, *plan.listing.unread], outputs)
    for folder in {path.parent for path in outputs}:
        sweep(folder)

    # A pool counts all inputs before any is painted, and drops those that fail.
    tally = Counter(failed=plan.listing.unlisted, skipped=len(plan.listing.unread))
    jobs = plan.jobs
    pool = None
    fixed = request.fixed_thresholds()
    thresholds: list[Sequence] = [[fixed] if fixed else []] * len(jobs)
    if settings.pool:
        pool = Pool(inputs, jobs, request)
        pool.choose()
        jobs = list(pool.jobs.values())
        thresholds = [pool.thresholds_of_job(number) for number in pool.jobs]
        tally.update(failed=pool.failed, skipped=len(plan.jobs) - len(jobs) - pool.failed)

    named = Path(settings.output) if settings.output else None
    command = _Command(request, inputs, pool, Guard(sources, named, settings.overwrite))
    if plan.book and tally["failed"]:
        say(f"{plan.book}: error: {_INCOMPLETE}")
    elif plan.book:
        with Attempt(plan.book) as attempt:
            command.bind(jobs, plan.book, thresholds[0], attempt)
        tally[attempt.verdict] += 1 if attempt.failed else len(jobs)
    else:
        each = inputs.workers.each(lambda k, own: command.work(jobs[k], thresholds[k], own), jobs)
        with contextlib.closing(each):
            for attempt, _ in each:
                tally[attempt.verdict] += 1
                if is_unread() and not outputs:
                    return 1

    tally["failed"] += command.write_texts()
    if plan.is_many or settings.volume or settings.pool or settings.skip_existing:
        say(", ".join(f"{tally[word]} {word}" for word in ("done", "skipped", "failed")))
    return int(tally["failed"] > 0)


def _check_outputs(
    settings: Settings, request: Request, jobs: Sequence[Job], held: set[Holds]
) -> None:
    """Refuse options that do not go with each other, or with what the outputs can hold."""
    check_text("--csv", settings.csv, is_recipe=False)
    check_text("--per-object", settings.per_object, is_recipe=False)
    check_text("--save-recipe", settings.save_recipe, is_recipe=True)
    if settings.plot and (len(jobs) > 1 or settings.pool):
        raise UsageError("--plot draws one image, so it takes one input and no --pool")
    if settings.labels and any(holds.exact_instead for holds in held):
        raise UsageError("--labels would not survive a lossy format: write .png, .tif or .mkv")
    if (settings.bits == 1 or settings.invert) and (request.classes.number > 2 or settings.labels):
        flag = "--invert" if settings.invert else "--bits 1"
        raise UsageError(f"{flag} is for a mask, of two classes and with no --labels")
    if settings.save_recipe and request.classes.takes_search and not settings.pool:
        raise UsageError("a recipe cannot hold --select error")
    if settings.bits == 1 and not all(holds.bilevel for holds in held):
        able = ", ".join(form.written[0] for form in FORMATS if form.holds.bilevel)
        raise UsageError(f"--bits 1 needs one of {able}: name one with -o or --format")


class _Command:
    """The work on each job, and the rows that it gives."""

    def __init__(self, request: Request, inputs: Inputs, pool: Pool | None, guard: Guard) -> None:
        self.request = request
        self.inputs = inputs
        self.settings = inputs.settings
        self.pool = pool
        self.guard = guard
        self.painter = Painter(self.settings, request)
        self.records: list[Record] = []
        self.objects: list[tuple[Record, dict[str, np.ndarray]]] = []
        self.has_finished_a_job = False

    def work(self, job: Job, thresholds: Sequence, attempt: Attempt) -> None:
        """Do one job. The `thresholds` of its channels go into its mark, if they are known."""
        writing = self._writing(thresholds, attempt)
        wanted = self._wanted(job.targets, writing.software, attempt)
        if not attempt.is_skipped or self.settings.has_tables:
            self._do(job, wanted, writing, attempt)
        self.has_finished_a_job = True

    def bind(self, jobs: Sequence[Job], book: Path, thresholds: Sequence, attempt: Attempt) -> None:
        """Write the frames of all jobs as the pages of one file."""
        writing = self._writing(thresholds, attempt)
        is_wanted = bool(self._wanted([book], writing.software, attempt))
        if not attempt.is_skipped or self.settings.has_tables:
            with contextlib.closing(self._pages(jobs, is_wanted)) as pages:
                numbered = ((0, (number,), page) for number, page in enumerate(pages))
                if is_wanted:
                    write(book, [Series(lambda _: None, None, "I")], numbered, writing)
                for _ in numbered:  # with no output, nothing else has drawn them
                    pass
        self.has_finished_a_job = True

    def write_texts(self) -> int:
        """Write the tables and the recipe, unless the run came to nothing. Count the failures."""
        writers: list[tuple[Path | None, Callable[[Path], None]]] = [
            (self.settings.csv, partial(write_csv, records=self.records)),
            (self.settings.per_object, partial(write_objects, frames=self.objects)),
            (self.settings.save_recipe, self._save_recipe),
        ]
        failures = 0
        for path, write_text in writers:
            if path is None:
                continue
            with Attempt(path) as attempt:
                if self.has_finished_a_job:
                    write_text(path)
                else:
                    attempt.note("it was not written, since no input was done")
            failures += attempt.failed
        return failures

    def _save_recipe(self, path: Path) -> None:
        """Write the recipe, with any pooled threshold as a fixed one."""
        recipe = self.request.recipe
        if self.inputs.is_named_by_file and self.settings.channel is not None:
            recipe = recipe.replace(**channel_arguments(self.settings.channel, True))
        if self.pool:
            pooled = [t for own in self.pool.thresholds.values() for t in own]
            if len(pooled) != 1:
                raise RefusedError(f"--pool found {len(pooled)} thresholds: pick one --channel")
            recipe = recipe.replace(threshold=pooled[0])
        path.parent.mkdir(parents=True, exist_ok=True)
        recipe.save(path)

    def _writing(self, thresholds: Sequence, attempt: Attempt) -> Writing:
        settings = self.settings
        besides = self.painter.describe(), settings.level, settings.dpi, settings.mask is not None
        mark = make_mark(checksum(self.request, besides, thresholds), thresholds)
        return Writing(attempt.note, mark, settings.max_pixels, settings.dpi)

    def _wanted(self, targets: Sequence[Path], mark: str, attempt: Attempt) -> set[Path]:
        """Return the outputs that are to be written. An attempt that has none left is skipped."""
        settings = self.settings
        wanted = set()
        for target in targets:
            if not (settings.skip_existing and os.path.exists(target)):
                self.guard.check(target, attempt.note)
                wanted.add(target)
                continue
            if self.guard.is_beside(target) and not mark_of(target):
                unmarked = "is not marked as written by multithresh"
                attempt.note(f"{target} was left as it is, but {unmarked}")
            if settings.has_tables or settings.pool or settings.save_recipe:
                check_kept(target, mark, attempt.note)
        attempt.is_skipped = bool(targets) and not wanted
        return wanted

    def _do(self, job: Job, wanted: set[Path], writing: Writing, attempt: Attempt) -> None:
        with self.inputs.opened(job, attempt) as (stack, mask_of):
            series = [one.of_channel(stack.reading.channel) for one in stack.series]
            frames = self._frames(job, stack, mask_of, attempt, bool(wanted))
            with contextlib.closing(frames):
                if wanted and len(job.targets) == 1:
                    write(job.targets[0], series, frames, writing)
                elif wanted:
                    slices = unstacked(series[0], frames)
                    for target, (one, own) in zip(job.targets, slices, strict=True):
                        if target in wanted:
                            write(target, [one], own, writing)
                for _ in frames:  # with no output, nothing else has drawn them
                    pass

    def _pages(self, jobs: Sequence[Job], paints: bool) -> Generator[Raster]:
        with progress(len(jobs), "file") as advance:
            for job in jobs:
                with Attempt(job.name) as attempt, self.inputs.opened(job, attempt) as opened:
                    stack, mask_of = opened
                    if stack.series[0].document is not None:
                        attempt.note("its pages go into the book as pictures, without their text")
                    elif any(set(one.axes) & set(AXIS_NAMES) for one in stack.series):
                        attempt.note("its planes go into the book as pages, without their axes")
                    for *_, page in self._frames(job, stack, mask_of, attempt, paints):
                        yield page
                if attempt.failed:
                    raise RefusedError(_INCOMPLETE)
                advance(1)

    def _frames(
        self, job: Job, stack: Stack, mask_of: MaskOf, attempt: Attempt, paints: bool
    ) -> Generator[Placed]:
        """Yield each frame's picture if it `paints`, and print what was found."""
        settings = self.settings
        attempt.advice[NoiseWarning] = (
            "With --pool, images that have objects set the threshold for those that have none."
        )
        total = stack.count or stack.series[0].expected
        with (
            progress(total if self.inputs.count == 1 else 1, "frame") as advance,
            self.inputs.truths_beside(stack, job) as truth_of,
        ):
            for turn, entry in enumerate(stack.entries()):
                attempt.frame = None if stack.count == 1 else entry.number
                series = stack.series[entry.series]
                place: Record = {"input": str(job.path), "frame": entry.number, **entry.named}
                with self.inputs.watched(entry.frame) as frame:
                    mask = mask_of(entry)
                    truth = truth_of(entry) if settings.truth else None
                    entry = entry._replace(frame=frame)
                    found = self._find(entry, mask, stack, attempt)
                    report = FrameReport(found, entry, series, mask, self.painter, attempt.note)
                    if settings.plot and turn == 0:
                        whole = in_memory(frame, stack.reading)
                        report.plot(settings.plot, job.path.name, whole.pixels)
                    if paints:
                        kept = series.of_channel(stack.reading.channel).axes
                        sides = zip(series.axes, entry.place, strict=True)
                        within = tuple(at for axis, at in sides if axis in kept)
                        yield entry.series, within, report.paint()
                    parts = list(self._parts_of_row(report, truth, place, attempt))
                name = job.name if stack.count == 1 else f"{job.name} frame {entry.number}"
                attempt.emit(partial(self._print_row, name, place, parts))
                advance(1)
                if is_unread() and not (paints or settings.has_tables):
                    return

    def _find(
        self, entry: Entry, mask: Pixels | None, stack: Stack, attempt: Attempt
    ) -> Result | None:
        """Run the recipe on a frame. One of several, in which nothing counts, has no result."""
        recipe, classes, given = self.request
        if recipe.threshold is not None:
            warn_if_unsplit(entry.frame, mask, self.request.fixed_thresholds())
        thresholds = self.pool.thresholds_of(entry) if self.pool else given
        pixels = entry.frame.pixels
        frames = take_grey(pixels, mask, self.inputs.backend(stack, pixels))
        try:
            return run_recipe(recipe, frames, classes, thresholds)
        except NothingToCountError:
            if stack.count == 1:
                raise
            attempt.note("some frames have no countable pixel, and get no foreground")
            return None

    def _parts_of_row(
        self, report: FrameReport, truth: Pixels | None, place: Record, attempt: Attempt
    ) -> Iterator[tuple[Record, str]]:
        """Yield what a frame's row says, also in words, and keep the rows of its objects."""
        yield report.describe()
        if self.settings.measure:
            yield report.measure()
        table = report.table() if self.settings.per_object else None
        if table is not None:
            attempt.emit(partial(self.objects.append, (place, table)))
        if self.settings.count:
            count = report.count() if table is None else len(table["label"])
            yield {"count": count}, f"{count} object{'' if count == 1 else 's'}"
        scores = None if truth is None else report.score(truth)
        if scores is not None:
            yield scores, f"Dice {scores['dice']:.3f}"

    def _print_row(self, name: str, place: Record, parts: list[tuple[Record, str]]) -> None:
        record = place | {"method": self.request.recipe.method or "apply"}
        for facts, _ in parts:
            record |= facts
        texts = "; ".join(text for _, text in parts)
        result(self.settings.json, record, f"{name}: {texts}")
        if self.settings.csv:
            self.records.append(record)
