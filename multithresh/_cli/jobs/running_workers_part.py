"""Working on several files at once, with what they have to say in their order."""

import os
import queue
import threading
from collections import deque
from collections.abc import Callable, Generator, Iterator, Sequence
from pathlib import Path
from typing import TypeAlias, TypeVar

from ..._base.threads import serial
from ..report import Attempt, interrupted, progress
from ..settings_job_part import Job

T = TypeVar("T")
_Words: TypeAlias = queue.SimpleQueue[Callable[[], None] | None]  # what a file has yet to say

_MOST_AT_ONCE = 16
_LARGE = 2**26  # bytes: a larger file has the threads, and the memory, to itself


class Workers:
    """Runs a function on each file. Long work calls `check`, so that an interrupt can end it."""

    def __init__(self, threads: int) -> None:
        self.threads, self._stop = min(threads, _MOST_AT_ONCE), threading.Event()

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
        attempts = [Attempt(job.name, is_one_of_many=len(jobs) > 1) for job in jobs]
        if min(self.threads, len(jobs)) <= 1:
            yield from (_attempted(work, k, attempt) for k, attempt in enumerate(attempts))
            return
        from concurrent.futures import Future, ThreadPoolExecutor

        def apart(number: int, words: _Words) -> tuple[Attempt, T | None]:
            attempt = attempts[number]
            at_once, attempt.emit = attempt.emit, words.put
            try:
                with serial():
                    return _attempted(work, number, attempt)
            finally:
                attempt.emit = at_once  # for what is said of the file in its turn
                words.put(None)

        def oldest() -> tuple[Attempt, T | None]:
            future, words = running.popleft()
            for act in iter(words.get, None):
                act()
            return future.result()

        running: deque[tuple[Future[tuple[Attempt, T | None]], _Words]] = deque()
        pool = ThreadPoolExecutor(self.threads)
        try:
            for number, job in enumerate(jobs):
                is_large = _is_large(job.path)
                while len(running) > (0 if is_large else 4 * self.threads):
                    yield oldest()
                if is_large:
                    yield _attempted(work, number, attempts[number])
                else:
                    words: _Words = queue.SimpleQueue()
                    running.append((pool.submit(apart, number, words), words))
            while running:
                yield oldest()
        except BaseException:
            self._stop.set()
            raise
        finally:
            pool.shutdown(cancel_futures=True)


def _attempted(
    work: Callable[[int, Attempt], T], number: int, attempt: Attempt
) -> tuple[Attempt, T | None]:
    with attempt:
        return attempt, work(number, attempt)
    return attempt, None


def _is_large(path: Path) -> bool:
    return os.path.isdir(path) or (os.path.isfile(path) and os.path.getsize(path) > _LARGE)
