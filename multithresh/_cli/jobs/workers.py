"""Running jobs: opening a job's files, and working on several jobs at once in their order."""

from __future__ import annotations

import contextlib
import importlib
import math
import os
import queue
import threading
from collections import deque
from collections.abc import Callable, Generator, Iterator, Sequence
from contextlib import AbstractContextManager
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING, TypeAlias, TypeVar

import numpy as np

from ..._base.atomic import whole_file
from ..._base.blocks import Box
from ..._base.stored import Pixels, watch_reads
from ..._base.threads import get_num_threads, serial
from ..._files.format_table import WRITTEN
from ..._files.model import Raster, RefusedError
from ..._files.paths import suffix_of
from ..._files.read import Stack, in_memory, opened_together
from ..._methods.common.method import Method
from ..._recipes.recipe import Recipe, method_of
from ...backends import _registry
from ..report import Attempt, interrupted, progress, wrong_call
from ..settings import Job, Settings
from .listing import identity
from .masks import MaskOf, Masks
from .planning import PLOT_SUFFIXES, check_suffix
from .replacing import FIGURE_MARK

T = TypeVar("T")
_Words: TypeAlias = queue.SimpleQueue[Callable[[], None] | None]  # what a file has yet to say

_MOST_AT_ONCE = 16  # files, each of which is in memory
_AHEAD = 4  # jobs for each thread that may be started before the oldest has been reported
_LARGE = 2**26  # bytes: a larger file has the threads, and the memory, to itself


class Workers:
    """Runs a function on each job. Long work calls `check`, so that an interrupt can end it."""

    def __init__(self, threads: int) -> None:
        self.threads = min(threads, _MOST_AT_ONCE)
        self._stop = threading.Event()

    def check(self) -> None:
        """Unwind a worker if the run has been interrupted."""
        if self._stop.is_set() or interrupted.is_set():
            raise KeyboardInterrupt

    def each(
        self, work: Callable[[int, Attempt], T], jobs: Sequence[Job], **style: object
    ) -> Generator[tuple[Attempt, T | None]]:
        """Yield each file's attempt, and what ``work(number, attempt)`` gave, or None."""
        with progress(len(jobs), "file", **style) as advance:
            for found in self._in_turn(work, jobs):
                advance(1)
                yield found

    def _in_turn(
        self, work: Callable[[int, Attempt], T], jobs: Sequence[Job]
    ) -> Iterator[tuple[Attempt, T | None]]:
        """Yield the attempts in the jobs' order, though several jobs may run at once."""
        attempts = [Attempt(job.name, is_one_of_many=len(jobs) > 1) for job in jobs]
        if min(self.threads, len(jobs)) <= 1:
            yield from (_attempt(work, k, attempt) for k, attempt in enumerate(attempts))
            return
        from concurrent.futures import Future, ThreadPoolExecutor

        def run_apart(number: int, words: _Words) -> tuple[Attempt, T | None]:
            """Run a job on a worker, and hold back what it says."""
            attempt = attempts[number]
            at_once = attempt.emit
            attempt.emit = words.put
            try:
                with serial():
                    return _attempt(work, number, attempt)
            finally:
                attempt.emit = at_once  # for what is said of the file in its turn
                words.put(None)

        def finish_oldest() -> tuple[Attempt, T | None]:
            """Pass on what the oldest job says until it ends, and return what it gave."""
            future, words = running.popleft()
            for act in iter(words.get, None):
                act()
            return future.result()

        running: deque[tuple[Future[tuple[Attempt, T | None]], _Words]] = deque()
        pool = ThreadPoolExecutor(self.threads)
        try:
            for number, job in enumerate(jobs):
                is_large = _is_large(job.path)
                while len(running) > (0 if is_large else _AHEAD * self.threads):
                    yield finish_oldest()
                if is_large:
                    yield _attempt(work, number, attempts[number])
                else:
                    words: _Words = queue.SimpleQueue()
                    running.append((pool.submit(run_apart, number, words), words))
            while running:
                yield finish_oldest()
        except BaseException:
            self._stop.set()
            raise
        finally:
            pool.shutdown(cancel_futures=True)


def _attempt(
    work: Callable[[int, Attempt], T], number: int, attempt: Attempt
) -> tuple[Attempt, T | None]:
    """Run one job, and return its attempt with its result, or with None if it has failed."""
    with attempt:
        return attempt, work(number, attempt)
    return attempt, None


def _is_large(path: Path) -> bool:
    """Test for a store, or a file that needs the threads and the memory to itself."""
    return os.path.isdir(path) or (os.path.isfile(path) and os.path.getsize(path) > _LARGE)


if TYPE_CHECKING:
    from matplotlib.figure import Figure

# The pixels of a whole job from which loading the compiler takes less time than it saves.
_WORTH_COMPILING = 2**26
_WORTH_COMPILING_LOCAL = 2**23
_WORTH_COMPILING_SLOW = 2**18
_WORTH_COMPILING_WINDOWS = 2**27  # pixels times those of a window, where each window is sorted
_ENDLESS = 2**20  # frames that a video of unknown length is taken to have


class Inputs:
    """Opens a job's files with their masks, and picks the backend for each."""

    def __init__(
        self,
        settings: Settings,
        jobs: Sequence[Job],
        recipe: Recipe | None = None,
    ) -> None:
        self.settings = settings
        self.count = len(jobs)
        self.is_named_by_file = False  # whether any file has had its own channel of that name
        self._recipe = recipe
        sources = [path for job in jobs for path in job.sources]
        check_suffix("--plot", settings.plot, PLOT_SUFFIXES)
        with wrong_call():
            self._asked = _registry.find_forced(settings.backend)
            if settings.plot:
                importlib.import_module("multithresh.plot")
        self.masks = Masks("--mask", settings.mask, settings, sources)
        self.truths = Masks("--truth", settings.truth, settings, sources)
        self.labels = Masks(
            "--labels", settings.label_images, settings, sources, keeps_numbers=True
        )
        self.workers = Workers(1 if settings.volume else get_num_threads())

    @property
    def partners(self) -> list[Path]:
        """The files of the masks, the truths and the labels, which are inputs too."""
        given = filter(None, (self.masks.partners, self.truths.partners, self.labels.partners))
        return [path for partners in given for path in partners.files]

    @contextlib.contextmanager
    def open(
        self, job: Job, attempt: Attempt, channel: int | str | None = None
    ) -> Iterator[tuple[Stack, MaskOf]]:
        """Yield a file or a stack of slices, and a function that gives each frame's mask."""
        keeps_document = any(WRITTEN[suffix_of(path)].holds.document for path in job.targets)
        if channel is None:
            settings = self.settings
        else:
            settings = replace(self.settings, channel=channel)
        how = replace(settings.reading(attempt), keeps_document=keeps_document)
        with opened_together(job.sources, how) as stack, self.masks.beside(stack, job) as mask_of:
            if stack.reading.is_named_by_file:
                self.is_named_by_file = True
            yield stack, mask_of

    def truths_beside(self, stack: Stack, job: Job) -> AbstractContextManager[MaskOf]:
        """Open a job's truth, which gives a function from each frame to its true objects."""
        note = stack.reading.note
        masks = set(map(identity, self.masks.paths_of(job, note)))
        for path in self.truths.paths_of(job, note):
            if identity(path) in masks:
                raise RefusedError(f"{path} cannot be both its --mask and its --truth")
        return self.truths.beside(stack, job)

    def one_image(
        self, path: Path, attempt: Attempt, takes_first: bool = False
    ) -> tuple[Raster, np.ndarray | None, str | None]:
        """Read a file that must hold one image or volume; return it, its mask and its backend."""
        with self.open(Job([path], []), attempt) as (stack, mask_of):
            entries = stack.entries()
            first = next(entries)
            is_several = (stack.count or 1) > 1 or next(entries, None) is not None
            if is_several and takes_first:
                attempt.note(f"only the first of its {stack.count} images was taken")
            elif is_several:
                if len(stack.series) > 1:
                    advice = "save one series on its own"
                elif len(stack.channels) > 1 and stack.reading.channel is None:
                    advice = "pick one with --channel"
                else:
                    advice = "take them as one with --volume"
                raise RefusedError(f"it has several frames, where one image is needed: {advice}")
            frame = in_memory(first.frame, stack.reading)
            mask = mask_of(first)
            mask = None if mask is None else np.asarray(mask)
            return frame, mask, self.choose_backend(stack, frame.pixels)

    def choose_backend(
        self, stack: Stack, pixels: Pixels, method: Method | None = None
    ) -> str | None:
        """Return the backend for a frame. It depends on no other file, so that a rerun agrees."""
        if self._asked is not None:
            return self._asked
        recipe = self._recipe
        if method is None and recipe is not None:
            method = method_of(recipe)
        if method is None or method.kind != "local":
            worth_compiling = _WORTH_COMPILING
        elif method.needs_compiling:
            width = (recipe.options if recipe else method.defaults)["window_size"]
            window = math.prod(np.broadcast_to(np.array(width), pixels.ndim).tolist())
            worth_compiling = min(_WORTH_COMPILING_SLOW, _WORTH_COMPILING_WINDOWS // window)
        else:
            worth_compiling = _WORTH_COMPILING_LOCAL
        if recipe is not None and recipe.split:
            worth_compiling = min(worth_compiling, _WORTH_COMPILING_SLOW)

        frames = stack.count or stack.series[0].expected or _ENDLESS
        if math.prod(pixels.shape) * frames * self.count < worth_compiling:
            return "array_api"
        return None

    @contextlib.contextmanager
    def watch(self, frame: Raster) -> Iterator[Raster]:
        """Yield a frame that, if it is stored, shows how far it has been read."""
        self.workers.check()
        if frame.is_in_memory:
            yield frame
            return

        def see(_: Box, block: np.ndarray) -> None:
            self.workers.check()
            advance(block.size)

        size = math.prod(frame.pixels.shape)
        with progress(size, "px", unit_scale=True, desc="this pass") as advance:
            yield replace(frame, pixels=watch_reads(frame.pixels, see))


def save_plot(path: Path, figure: Figure) -> None:
    """Write one of the figures of `multithresh.plot` into a file."""
    import matplotlib

    path.parent.mkdir(parents=True, exist_ok=True)
    kind = path.suffix[1:].lower()
    if kind in ("jpg", "jpeg"):
        signed = {"pil_kwargs": {"comment": FIGURE_MARK}}
    else:
        signed = {}
    # An SVG keeps its text as text, so that a command can be copied from it.
    with whole_file(path) as file, matplotlib.rc_context({"svg.fonttype": "none"}):
        figure.savefig(file, format=kind, dpi=110, **signed)
