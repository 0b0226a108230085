"""The command of each method, and ``apply``."""

from __future__ import annotations

import contextlib
import os
from argparse import Namespace
from collections import Counter
from collections.abc import Callable, Generator, Sequence
from functools import partial
from pathlib import Path
from typing import Any

from .._base._atomic import sweep
from .._files import _mark
from .._files._formats import FORMATS, WRITTEN
from .._files._model import AXIS_NAMES, Frame, Placed, RefusedError, Series, Writing
from .._files._names import suffix_of
from .._files._read import Entry, Stack, in_memory
from .._files._slices import unstacked
from .._files._write import write
from .._methods._shared._remarks import NoiseWarning, NothingToCountError
from . import _paths, _shared
from ._finding import Finder, Found
from ._job import Job
from ._masks import counted_in
from ._measuring import Measurer
from ._pool import Pool
from ._replacing import Guard, check_plot, check_table, protect
from ._report import Attempt, UsageError, is_unread, progress, result, say
from ._table import write_csv

_INCOMPLETE = "it was not written, since it would lack the pages that failed"


def run(arguments: Namespace) -> int:
    """Threshold every frame of every input."""
    finder, plan = Finder(arguments), _paths.plan(arguments)
    sources = [path for job in plan.jobs for path in job.sources]
    targets = [plan.book] if plan.book else [path for job in plan.jobs for path in job.targets]
    outputs = [path for path in (*targets, arguments.plot, arguments.csv) if path]
    protect([*sources, arguments.mask], outputs)
    check_table(arguments.csv)
    _check_outputs(arguments, finder.classes, plan.jobs, targets)
    check_plot(arguments.plot, sources)
    inputs = _shared.Inputs(arguments, len(plan.jobs))
    for folder in {path.parent for path in outputs}:
        sweep(folder)

    tally = Counter(failed=plan.listing.unlisted, skipped=plan.listing.unread)
    jobs, marks = plan.jobs, [_mark.SOFTWARE] * len(plan.jobs)
    if arguments.method is None:
        marks = [_mark.painted_at([arguments.threshold])] * len(jobs)
    elif arguments.pool:
        pool = Pool(arguments, inputs, jobs)
        pool.choose(finder.decide, finder.max_levels)
        finder.pool, jobs = pool, list(pool.jobs.values())
        marks = [_mark.painted_at(pool.thresholds_of_job(k)) for k in pool.jobs]
        tally.update(failed=pool.failed, skipped=len(plan.jobs) - len(jobs) - pool.failed)

    named = Path(arguments.output) if arguments.output else None
    command = _Command(arguments, finder, inputs, Guard(sources, named, arguments.overwrite))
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
    if arguments.csv:
        with Attempt(arguments.csv) as attempt:
            write_csv(arguments.csv, command.records)
        tally["failed"] += attempt.failed
    if plan.is_many or arguments.volume or arguments.pool or arguments.skip_existing:
        say(", ".join(f"{tally[word]} {word}" for word in ("done", "skipped", "failed")))
    return int(tally["failed"] > 0)


def _check_outputs(
    arguments: Namespace, classes: int, jobs: Sequence[Job], targets: Sequence[Path]
) -> None:
    """Refuse options that do not go with each other, or with the outputs."""
    held = {WRITTEN[suffix_of(path)].holds for path in targets}
    if arguments.plot and (len(jobs) > 1 or arguments.pool):
        raise UsageError("--plot draws one image, so it takes one input and no --pool")
    if arguments.labels and any(holds.exact_instead for holds in held):
        raise UsageError("--labels would not survive a lossy format: write .png, .tif or .mkv")
    if any(holds.dtypes == ("bool",) for holds in held):
        arguments.bits = 1
    if (arguments.bits == 1 or arguments.invert) and (classes > 2 or arguments.labels):
        flag = "--invert" if arguments.invert else "--bits 1"
        raise UsageError(f"{flag} is for a mask, of two classes and with no --labels")
    if arguments.measure and classes > 2:
        raise UsageError("--measure is for a mask, of two classes")
    if arguments.bits == 1 and not all(holds.bilevel for holds in held):
        able = ", ".join(form.written[0] for form in FORMATS if form.holds.bilevel)
        raise UsageError(f"--bits 1 needs one of {able}: name one with -o or --format")


class _Command:
    """The work on each job, and the rows that it gives."""

    def __init__(
        self, arguments: Namespace, finder: Finder, inputs: _shared.Inputs, guard: Guard
    ) -> None:
        self.arguments, self.finder, self.inputs, self.guard = arguments, finder, inputs, guard
        self.records: list[dict[str, Any]] = []

    def work(self, job: Job, mark: str, attempt: Attempt) -> None:
        """Do one job, and put a mark on its outputs."""
        arguments, wanted = self.arguments, self._wanted(job.targets, mark, attempt)
        if attempt.is_skipped and not arguments.csv:  # whose table is to have every row
            return
        writing = Writing(attempt.note, mark, arguments.max_pixels, arguments.dpi)
        with self.inputs.opened(job, attempt) as (stack, mask_of):
            series = [one.of_channel(arguments.channel) for one in stack.series]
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
        arguments, is_wanted = self.arguments, bool(self._wanted([book], mark, attempt))
        if attempt.is_skipped and not arguments.csv:
            return
        with contextlib.closing(self._pages(jobs, is_wanted)) as pages:
            numbered = ((0, (number,), page) for number, page in enumerate(pages))
            if is_wanted:
                writing = Writing(attempt.note, mark, arguments.max_pixels, arguments.dpi)
                write(book, [Series(lambda _: None, None, "I")], numbered, writing)
            for _ in numbered:
                pass

    def _pages(self, jobs: Sequence[Job], paints: bool) -> Generator[Frame]:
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
            if self.arguments.skip_existing and os.path.exists(target):
                self._check_kept(target, mark, attempt)
            else:
                self.guard.check(target, attempt.note)
                wanted.add(target)
        attempt.is_skipped = bool(targets) and not wanted
        return wanted

    def _check_kept(self, target: Path, mark: str, attempt: Attempt) -> None:
        """Make sure that an output which is left as it is agrees with what is reported of it."""
        is_beside, thresholds = self.guard.is_beside(target), _mark.thresholds_in(mark)
        is_reported = thresholds and (self.arguments.pool or self.arguments.csv)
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
        self,
        job: Job,
        stack: Stack,
        mask_of: Callable[[Entry], Any],
        attempt: Attempt,
        paints: bool,
    ) -> Generator[Placed]:
        """Yield each frame's result if it `paints`, and print what was found."""
        arguments, inputs, finder = self.arguments, self.inputs, self.finder
        attempt.advice[NoiseWarning] = (
            "With --pool, images that have objects set the threshold for those that have none."
        )
        total = stack.count or stack.series[0].expected
        with progress(total if inputs.count == 1 else 1, "frame") as advance:
            for turn, entry in enumerate(stack.entries()):
                attempt.frame = None if stack.count == 1 else entry.number
                series = stack.series[entry.series]
                with inputs.watched(entry.frame) as frame:
                    mask, backend = mask_of(entry), inputs.backend(stack, frame.pixels)
                    try:
                        found = finder.find(entry._replace(frame=frame), mask, backend)
                    except NothingToCountError:
                        if stack.count == 1:
                            raise
                        attempt.note("some frames have no countable pixel, and get no foreground")
                        found = finder.nothing(frame, mask)
                    if arguments.plot and turn == 0:
                        finder.plot(job.path.name, in_memory(frame, stack.reading), mask, backend)
                    measurer = None
                    if arguments.measure:
                        measurer = Measurer(found.paint(), counted_in(frame, mask))
                    if paints:
                        sides = zip(series.axes, entry.place, strict=True)
                        place = (at for a, at in sides if a != "C" or arguments.channel is None)
                        paint = measurer.watched if measurer else found.paint
                        yield entry.series, tuple(place), paint()
                    if measurer:
                        facts, text = measurer.result(series, entry.place, attempt.note)
                        found = Found(found.facts | facts, f"{found.text}; {text}", found.paint)
                method = finder.method.name if finder.method else "apply"
                record = {"input": str(job.path), "frame": entry.number, **entry.named}
                record |= {"method": method, **found.facts}
                name = job.name if stack.count == 1 else f"{job.name} frame {entry.number}"
                attempt.emit(partial(self._report, record, f"{name}: {found.text}"))
                advance(1)
                if is_unread() and not (paints or arguments.csv):
                    return

    def _report(self, record: dict[str, Any], text: str) -> None:
        result(self.arguments.json, record, text)
        if self.arguments.csv:
            self.records.append(record)
