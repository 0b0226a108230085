"""The command of each method, and ``apply``."""

import contextlib
import os
from collections import Counter
from collections.abc import Generator, Iterator, Sequence
from dataclasses import replace
from functools import partial
from pathlib import Path

import numpy as np

from ..._base._atomic import sweep
from ..._base._stored import Pixels
from ..._files import _mark
from ..._files._formats import FORMATS, WRITTEN
from ..._files._model import AXIS_NAMES, Placed, Raster, RefusedError, Series, Writing
from ..._files._names import suffix_of
from ..._files._output import Holds
from ..._files._read import Stack, in_memory
from ..._files._slices import unstacked
from ..._files._write import write
from ..._methods._shared._remarks import NoiseWarning, NothingToCountError
from ..._recipes import _file
from ..._recipes._choices import fixed_at
from .._jobs import _inputs, _paths
from .._jobs._job import Job
from .._jobs._masks import MaskOf, counted_in
from .._jobs._replacing import Guard, check_plot, check_text, protect
from .._report import Attempt, Record, UsageError, is_unread, progress, result, say
from .._results._finding import Finder
from .._results._measuring import Measurer
from .._results._objects import Objects
from .._results._pool import Pool
from .._results._recipes import with_recipe
from .._results._table import write_csv, write_objects
from .._settings import Settings

_INCOMPLETE = "it was not written, since it would lack the pages that failed"


def run(settings: Settings) -> int:
    """Threshold every frame of every input."""
    settings = with_recipe(settings)
    finder, plan = Finder.of(settings), _paths.plan(settings)
    sources = [path for job in plan.jobs for path in job.sources]
    targets = [plan.book] if plan.book else [path for job in plan.jobs for path in job.targets]
    texts = {
        "--csv": settings.csv,
        "--per-object": settings.per_object,
        "--save-recipe": settings.save_recipe,
    }
    outputs = [path for path in (*targets, settings.plot, *texts.values()) if path]
    protect([*sources, settings.mask, settings.truth, settings.recipe], outputs)
    for flag, path in texts.items():
        check_text(flag, path)
    held = {WRITTEN[suffix_of(path)].holds for path in targets}
    if any(holds.dtypes == ("bool",) for holds in held):
        settings = replace(settings, bits=1)
    _check_outputs(settings, finder.classes, plan.jobs, held)
    check_plot(settings.plot, sources)
    inputs = _inputs.Inputs(settings, len(plan.jobs))
    protect([*inputs.partners, *plan.listing.unread], outputs)
    for folder in {path.parent for path in outputs}:
        sweep(folder)

    tally = Counter(failed=plan.listing.unlisted, skipped=len(plan.listing.unread))
    jobs, marks, pool = plan.jobs, [_mark.SOFTWARE] * len(plan.jobs), None
    if settings.method is None:
        marks = [_mark.painted_at([settings.range or settings.threshold])] * len(jobs)
    elif settings.pool:
        pool = Pool(settings, inputs, jobs, finder.recipe)
        pool.choose(finder.decide, finder.max_levels)
        jobs = list(pool.jobs.values())
        marks = [_mark.painted_at(pool.thresholds_of_job(k)) for k in pool.jobs]
        tally.update(failed=pool.failed, skipped=len(plan.jobs) - len(jobs) - pool.failed)

    finder = replace(finder, settings=settings, pool=pool)
    if settings.save_recipe:
        tally["failed"] += _save_recipe(settings.save_recipe, finder)
    named = Path(settings.output) if settings.output else None
    command = _Command(settings, finder, inputs, Guard(sources, named, settings.overwrite))
    if plan.book and tally["failed"]:
        say(f"{plan.book}: error: {_INCOMPLETE}")
    elif plan.book:
        with Attempt(plan.book) as attempt:
            command.bind(jobs, plan.book, marks[0], attempt)
        tally[attempt.verdict] += 1 if attempt.failed else len(jobs)
    else:
        each = inputs.workers.each(lambda k, own: command.work(jobs[k], marks[k], own), jobs)
        with contextlib.closing(each):
            for attempt, _ in each:
                tally[attempt.verdict] += 1
                if is_unread() and not outputs:
                    return 1
    if settings.csv:
        with Attempt(settings.csv) as attempt:
            write_csv(settings.csv, command.records)
        tally["failed"] += attempt.failed
    if settings.per_object:
        with Attempt(settings.per_object) as attempt:
            write_objects(settings.per_object, command.objects)
        tally["failed"] += attempt.failed
    if plan.is_many or settings.volume or settings.pool or settings.skip_existing:
        say(", ".join(f"{tally[word]} {word}" for word in ("done", "skipped", "failed")))
    return int(tally["failed"] > 0)


def _save_recipe(path: Path, finder: Finder) -> bool:
    """Write the recipe, with any pooled threshold as a fixed one. Return whether that failed."""
    with Attempt(path) as attempt:
        recipe = finder.recipe
        if finder.pool:
            pooled = [t for own in finder.pool.thresholds.values() for t in own]
            if len(pooled) != 1:
                raise RefusedError(f"--pool found {len(pooled)} thresholds: pick one --channel")
            recipe = fixed_at(recipe, pooled[0])
        path.parent.mkdir(parents=True, exist_ok=True)
        _file.save(recipe, path)
    return attempt.failed


def _check_outputs(settings: Settings, classes: int, jobs: Sequence[Job], held: set[Holds]) -> None:
    """Refuse options that do not go with each other, or with what the outputs can hold."""
    if settings.plot and (len(jobs) > 1 or settings.pool):
        raise UsageError("--plot draws one image, so it takes one input and no --pool")
    if settings.labels and any(holds.exact_instead for holds in held):
        raise UsageError("--labels would not survive a lossy format: write .png, .tif or .mkv")
    if (settings.bits == 1 or settings.invert) and (classes > 2 or settings.labels):
        flag = "--invert" if settings.invert else "--bits 1"
        raise UsageError(f"{flag} is for a mask, of two classes and with no --labels")
    if settings.save_recipe and settings.options.get("select") == "error" and not settings.pool:
        raise UsageError("a recipe cannot hold --select error")
    if settings.bits == 1 and not all(holds.bilevel for holds in held):
        able = ", ".join(form.written[0] for form in FORMATS if form.holds.bilevel)
        raise UsageError(f"--bits 1 needs one of {able}: name one with -o or --format")


class _Command:
    """The work on each job, and the rows that it gives."""

    def __init__(
        self, settings: Settings, finder: Finder, inputs: _inputs.Inputs, guard: Guard
    ) -> None:
        self.settings, self.finder, self.inputs, self.guard = settings, finder, inputs, guard
        self.records: list[Record] = []
        self.objects: list[tuple[Record, dict[str, np.ndarray]]] = []

    def work(self, job: Job, mark: str, attempt: Attempt) -> None:
        """Do one job, and put a mark on its outputs."""
        settings, wanted = self.settings, self._wanted(job.targets, mark, attempt)
        if attempt.is_skipped and not settings.has_tables:
            return
        writing = Writing(attempt.note, mark, settings.max_pixels, settings.dpi)
        with self.inputs.opened(job, attempt) as (stack, mask_of):
            series = [one.of_channel(stack.reading.channel) for one in stack.series]
            results = self._results(job, stack, mask_of, attempt, bool(wanted))
            with contextlib.closing(results):
                if wanted and len(job.targets) == 1:
                    write(job.targets[0], series, results, writing)
                elif wanted:
                    slices = unstacked(series[0], results)
                    for target, (one, frames) in zip(job.targets, slices, strict=True):
                        if target in wanted:
                            write(target, [one], frames, writing)
                for _ in results:  # with no output, nothing else has drawn them
                    pass

    def bind(self, jobs: Sequence[Job], book: Path, mark: str, attempt: Attempt) -> None:
        """Write the frames of all jobs as the pages of one file."""
        settings, is_wanted = self.settings, bool(self._wanted([book], mark, attempt))
        if attempt.is_skipped and not settings.has_tables:
            return
        with contextlib.closing(self._pages(jobs, is_wanted)) as pages:
            numbered = ((0, (number,), page) for number, page in enumerate(pages))
            if is_wanted:
                writing = Writing(attempt.note, mark, settings.max_pixels, settings.dpi)
                write(book, [Series(lambda _: None, None, "I")], numbered, writing)
            for _ in numbered:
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
                    yield from (
                        page for *_, page in self._results(job, stack, mask_of, attempt, paints)
                    )
                if attempt.failed:
                    raise RefusedError(_INCOMPLETE)
                advance(1)

    def _wanted(self, targets: Sequence[Path], mark: str, attempt: Attempt) -> set[Path]:
        """Return the outputs that are to be written. An attempt that has none left is skipped."""
        wanted = set()
        for target in targets:
            if self.settings.skip_existing and os.path.exists(target):
                self._check_kept(target, mark, attempt)
            else:
                self.guard.check(target, attempt.note)
                wanted.add(target)
        attempt.is_skipped = bool(targets) and not wanted
        return wanted

    def _check_kept(self, target: Path, mark: str, attempt: Attempt) -> None:
        """Make sure that an output which is left as it is agrees with what is reported of it."""
        is_beside, thresholds = self.guard.is_beside(target), _mark.thresholds_in(mark)
        is_reported = thresholds and (self.settings.pool or self.settings.csv)
        if not (is_beside or is_reported):
            return
        own = _mark.mark_of(target)
        if is_beside and not own:
            attempt.note(f"{target} was left as it is, but is not marked as written by multithresh")
        advice = "run without --skip-existing to paint all alike"
        if is_reported and not _mark.thresholds_in(own):
            attempt.note(f"{target} does not say if it was painted at {thresholds}: {advice}")
        elif is_reported and _mark.thresholds_in(own) != thresholds:
            raise RefusedError(
                f"{target} was painted at {_mark.thresholds_in(own)}, and the threshold is now "
                f"{thresholds}: {advice}"
            )

    def _results(
        self, job: Job, stack: Stack, mask_of: MaskOf, attempt: Attempt, paints: bool
    ) -> Generator[Placed]:
        """Yield each frame's result if it `paints`, and print what was found."""
        settings, inputs, finder = self.settings, self.inputs, self.finder
        attempt.advice[NoiseWarning] = (
            "With --pool, images that have objects set the threshold for those that have none."
        )
        total = stack.count or stack.series[0].expected
        with (
            progress(total if inputs.count == 1 else 1, "frame") as advance,
            inputs.truths.beside(stack, job) as truth_of,
        ):
            for turn, entry in enumerate(stack.entries()):
                attempt.frame = None if stack.count == 1 else entry.number
                series = stack.series[entry.series]
                place: Record = {"input": str(job.path), "frame": entry.number, **entry.named}
                with inputs.watched(entry.frame) as frame:
                    mask, backend = mask_of(entry), inputs.backend(stack, frame.pixels)
                    truth = truth_of(entry) if settings.truth else None
                    try:
                        found = finder.find(entry := entry._replace(frame=frame), mask, backend)
                    except NothingToCountError:
                        if stack.count == 1:
                            raise
                        attempt.note("some frames have no countable pixel, and get no foreground")
                        found = finder.nothing(frame, mask)
                    if settings.plot and turn == 0:
                        whole = in_memory(frame, stack.reading)
                        finder.plot(settings.plot, job.path.name, whole, mask, backend)
                    measurer, paint, parts = None, found.paint, [(found.facts, found.text)]
                    if settings.measure:
                        counted = found.label() if finder.classes > 2 else found.paint()
                        measurer = Measurer(counted, counted_in(frame, mask), finder.classes)
                        paint = paint if finder.classes > 2 else measurer.watched
                    if paints:
                        kept = series.of_channel(stack.reading.channel).axes
                        sides = zip(series.axes, entry.place, strict=True)
                        yield entry.series, tuple(at for a, at in sides if a in kept), paint()
                    if measurer:
                        parts.append(measurer.result(series, entry.place, attempt.note))
                    objects = Objects(found.run, entry, series, mask, backend)
                    parts += self._of_objects(objects, truth, place, attempt)
                record = place | {"method": settings.method.name if settings.method else "apply"}
                record |= {key: value for facts, _ in parts for key, value in facts.items()}
                name = job.name if stack.count == 1 else f"{job.name} frame {entry.number}"
                texts = "; ".join(text for _, text in parts)
                attempt.emit(partial(self._report, record, f"{name}: {texts}"))
                advance(1)
                if is_unread() and not (paints or settings.has_tables):
                    return

    def _of_objects(
        self, objects: Objects, truth: Pixels | None, place: Record, attempt: Attempt
    ) -> Iterator[tuple[Record, str]]:
        """Yield what a frame's row says of its objects, and keep their own rows."""
        table = objects.table(attempt.note) if self.settings.per_object else None
        if table is not None:
            attempt.emit(partial(self.objects.append, (place, table)))
        if self.settings.count:
            count = objects.count() if table is None else len(table["label"])
            yield {"count": count}, f"{count} object{'' if count == 1 else 's'}"
        if truth is not None and objects.run:
            scores = objects.scores(~truth if self.settings.foreground == "black" else truth)
            yield scores, f"Dice {scores['dice']:.3f}"

    def _report(self, record: Record, text: str) -> None:
        result(self.settings.json, record, text)
        if self.settings.csv:
            self.records.append(record)
