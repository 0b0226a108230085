"""The command of each method, and ``apply``."""

from __future__ import annotations

import contextlib
import os
from argparse import Namespace
from collections import Counter
from collections.abc import Iterator
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from .._base._atomic import sweep
from .._files._model import Frame, Series
from .._files._read import Entry, Stack, in_memory
from .._files._write import FORMATS, Placed, write
from .._methods._outcome import apply
from .._methods._remarks import NoiseWarning, NothingToCountError
from . import _painting, _paths, _shared
from ._report import Attempt, UsageError, is_unread, progress, result, say, wrong_call


class _Found(NamedTuple):
    facts: dict[str, Any]
    text: str
    painted: Frame | None


def run(arguments: Namespace) -> int:
    """Threshold every frame of every input."""
    command = _Command(arguments)
    plan = _paths.plan(arguments.inputs, arguments.output, arguments.format, arguments.recursive)
    sources, targets = [pair[0] for pair in plan.pairs], [pair[1] for pair in plan.pairs]
    _paths.protect([*sources, arguments.mask], [*targets, arguments.plot, arguments.csv])
    command.check_outputs(targets)
    inputs = _shared.Inputs(arguments, len(sources))
    for folder in {path.parent for path in (*targets, arguments.plot, arguments.csv) if path}:
        sweep(folder)

    tally = Counter(failed=plan.unlisted)
    pairs = plan.pairs
    if arguments.pool:
        from ._pool import Pool

        pool = Pool(arguments, inputs, sources)
        pool.choose(command.options, command.several, command.max_levels)
        command.given, pairs = pool.thresholds, [p for p in pairs if p[0] not in pool.failed]
        tally["failed"] += len(sources) - len(pairs)
    has_files = any(targets) or arguments.csv or arguments.plot
    each = inputs.jobs.each(partial(command.work, inputs, pairs), [pair[0] for pair in pairs])
    with contextlib.closing(each):  # type: ignore[type-var]
        for attempt, verdict in each:
            tally["failed" if attempt.failed else verdict] += 1
            if is_unread() and not has_files:
                return 1
    if arguments.csv:
        from ._table import write_csv

        with Attempt(arguments.csv) as attempt:
            write_csv(arguments.csv, command.records)
        tally["failed"] += attempt.failed
    if plan.is_many or arguments.volume or arguments.pool or arguments.skip_existing:
        say(", ".join(f"{tally[word]} {word}" for word in ("done", "skipped", "failed")))
    return int(tally["failed"] > 0)


class _Command:
    """The checked options of a call, and the work on each file."""

    def __init__(self, arguments: Namespace) -> None:
        self.arguments, self.method = arguments, arguments.method
        self.records: list[dict[str, Any]] = []
        self.given: Any = None  # the thresholds of each channel, if they are not each frame's own
        if self.method is None:
            self.classes = len(arguments.threshold) + 1
            return
        options = _shared.library_options(arguments)
        self.max_levels, self.classes = options.pop("max_levels", 65536), options.get("classes", 2)
        with wrong_call():
            self.method.checked(options, self.method.several is not None)
            self.several = self.classes != 2 or options.get("select") == "error"
            self.options = {
                k: v for k, v in options.items() if self.several or k in self.method.options
            }
            self._apply(_shared.trial_image(arguments), None, "array_api")

    def check_outputs(self, targets: list[Path | None]) -> None:
        """Refuse options that do not go with each other, or with the outputs."""
        arguments = self.arguments
        suffixes = {path.suffix.lower() for path in targets if path}
        if arguments.plot and (len(targets) > 1 or arguments.pool):
            raise UsageError("--plot draws one image, so it takes one input and no --pool")
        if arguments.labels and any(FORMATS[suffix].lossy for suffix in suffixes):
            raise UsageError("--labels would not survive a lossy format: write .png, .tif or .mkv")
        if ".pbm" in suffixes:
            arguments.bits = 1
        if (arguments.bits == 1 or arguments.invert) and (self.classes > 2 or arguments.labels):
            flag = "--invert" if arguments.invert else "--bits 1"
            raise UsageError(f"{flag} is for a mask, of two classes and with no --labels")
        if arguments.bits == 1 and not all(FORMATS[suffix].bilevel for suffix in suffixes):
            raise UsageError("--bits 1 needs .tif, .png or .pbm: name one with -o or --format")

    def work(
        self, inputs: _shared.Inputs, pairs: _paths.Pairs, number: int, attempt: Attempt
    ) -> str:
        """Do one file, and say whether it was done or skipped."""
        source, target = pairs[number]
        verdict = "done"
        attempt.advice[NoiseWarning] = (
            "With --pool, images that have objects set the threshold for those that have none."
        )
        if target and self.arguments.skip_existing and os.path.exists(target):
            verdict, target = "skipped", None
            if not self.arguments.csv:  # whose table is to have every row
                return verdict
        if target:
            _paths.check_replacement(source, target, self.arguments.output, attempt.note)
        with inputs.opened(source, attempt) as (stack, counted):
            results = self._results(source, stack, counted, inputs, attempt, target is not None)
            with contextlib.closing(results):  # type: ignore[type-var]
                if target:
                    write(target, self._written(stack), results, attempt.note)
                for _ in results:  # with no output, nothing else has drawn them
                    pass
        return verdict

    def _written(self, stack: Stack) -> list[Series]:
        """Return the series as they are written: with one channel, if one was picked."""

        def picked(series: Series) -> Series:
            if self.arguments.channel is None or "C" not in series.axes:
                return series
            shape = tuple(
                n for a, n in zip(series.axes, series.shape or (), strict=True) if a != "C"
            )
            return replace(series, shape=shape, axes=series.axes.replace("C", ""))

        return [picked(series) for series in stack.series]

    def _results(
        self,
        source: Path,
        stack: Stack,
        counted: Any,
        inputs: _shared.Inputs,
        attempt: Attempt,
        paint: bool,
    ) -> Iterator[Placed]:
        """Yield each frame's result if asked to `paint`, and print what was found."""
        arguments, total = self.arguments, stack.count or stack.series[0].expected
        with progress(total if inputs.count == 1 else 1, "frame") as advance:
            for index, entry in enumerate(stack.entries()):
                attempt.frame = None if stack.count == 1 else index
                with inputs.watched(entry.frame) as frame:
                    mask, backend = counted(entry), inputs.backend(stack, frame.pixels)
                    found = self._found(
                        entry._replace(frame=frame), stack, mask, backend, attempt, paint
                    )
                    if arguments.plot and index == 0:
                        self._plot(source, in_memory(frame, stack.reading), mask, backend)
                    if found.painted is not None:
                        sides = zip(stack.series[entry.series].axes, entry.place, strict=True)
                        place = (at for a, at in sides if a != "C" or arguments.channel is None)
                        yield entry.series, tuple(place), found.painted
                record = {"input": str(source), "frame": index, **entry.named}
                record |= {"method": self.method.name if self.method else "apply", **found.facts}
                name = source if stack.count == 1 else f"{source} frame {index}"
                attempt.emit(partial(self._report, record, f"{name}: {found.text}"))
                advance(1)
                if is_unread() and not (paint or arguments.csv):
                    return

    def _report(self, record: dict[str, Any], text: str) -> None:
        result(self.arguments.json, record, text)
        if self.arguments.csv:
            self.records.append(record)

    def _found(
        self,
        entry: Entry,
        stack: Stack,
        mask: Any,
        backend: str | None,
        attempt: Attempt,
        paint: bool,
    ) -> _Found:
        arguments, frame = self.arguments, entry.frame
        if self.method is None:
            thresholds = arguments.threshold
        elif self.given is not None:
            thresholds = self.given[entry.named.get("channel", arguments.channel or 0)]
        else:
            try:
                outcome = self._apply(frame.pixels, mask, backend)
            except NothingToCountError:
                if stack.count == 1:
                    raise
                attempt.note("some frames have no countable pixel, and get no foreground")
                painted = _painting.nothing(frame, arguments, self.classes) if paint else None
                return _Found(
                    {} if self.method.kind == "local" else {"thresholds": []}, "none", painted
                )
            if self.method.kind == "local":
                painted = _painting.as_mask(frame, outcome.mask(), arguments) if paint else None
                if outcome.tiles is None:
                    return _Found({}, "a threshold for each pixel", painted)
                passed, tiles = int(outcome.tiles[1].sum()), outcome.tiles[1].size
                text = f"{passed} of {tiles} tiles are bimodal"
                return _Found({"tiles": tiles, "bimodal": passed}, text, painted)
            thresholds = np.ravel(outcome.threshold())
        painted = (
            _painting.by_thresholds(frame, thresholds, self.classes, arguments, backend)
            if paint
            else None
        )
        listed = [t.item() if isinstance(t, np.generic) else t for t in thresholds]
        return _Found({"thresholds": listed}, " ".join(map(str, thresholds)) or "none", painted)

    def _apply(self, pixels: Any, mask: Any, backend: str | None) -> Any:
        return apply(
            self.method, pixels, self.options, mask, self.max_levels, None, backend, self.several
        )

    def _plot(self, source: Path, frame: Frame, mask: Any, backend: str | None) -> None:
        shared = {"mask": mask, "max_levels": self.max_levels, "backend": backend, **self.options}
        _shared.save_plot(
            self.arguments.plot,
            "method",
            frame.pixels,
            self.method.name,
            title=source.name,
            **shared,
        )
