"""The CPU thread cap, and a pool that survives `fork` and callers on many threads."""

from __future__ import annotations

import contextlib
import functools
import os
from collections import deque
from collections.abc import Callable, Iterator, Sequence
from contextvars import ContextVar
from typing import TYPE_CHECKING, TypeVar

from .. import _checks

if TYPE_CHECKING:
    from concurrent.futures import ThreadPoolExecutor

T = TypeVar("T")

_cap: int | None = None
_serial = ContextVar("multithresh_serial", default=False)


def set_num_threads(n: int | None) -> None:
    """Cap the CPU threads that a call may use, for the whole process.

    Parameters
    ----------
    n : int or None
        The cap. None restores the default: ``MULTITHRESH_NUM_THREADS`` if it is set, else
        the cores that the process may use. Results do not depend on it.

    Examples
    --------
    >>> mt.set_num_threads(1)
    >>> mt.get_num_threads()
    1
    >>> mt.set_num_threads(None)
    """
    global _cap
    _cap = None if n is None else _checks.integer("n", n, 1)


def get_num_threads() -> int:
    """Return the number of CPU threads that a call may use.

    Returns
    -------
    int
        The cap from `set_num_threads`, or its default.

    Examples
    --------
    >>> mt.get_num_threads() >= 1
    True
    """
    if _serial.get():
        return 1
    if _cap is not None:
        return _cap
    if text := os.environ.get("MULTITHRESH_NUM_THREADS", "").strip():
        return _checks.integer(
            "MULTITHRESH_NUM_THREADS", int(text) if text.isdecimal() else text, 1
        )
    allowed = os.sched_getaffinity(0) if hasattr(os, "sched_getaffinity") else ()
    cores = len(allowed) or os.cpu_count() or 1
    return min(cores, _container_cores() or cores)


@contextlib.contextmanager
def serial() -> Iterator[None]:
    """Keep kernels on the calling thread, where a scheduler already fills the cores."""
    token = _serial.set(True)
    try:
        yield
    finally:
        _serial.reset(token)


def share(work: Callable[[Iterator[T]], None], items: Sequence[T], threads: int) -> None:
    """Run `work` on up to `threads` threads, which draw from `items` until none is left.

    The caller is one of them and never waits for a helper that has not begun, so a busy
    pool cannot hold it up.
    """
    if min(threads, len(items)) == 1:
        return work(iter(items))
    queue = deque(items)

    def draw() -> Iterator[T]:
        with contextlib.suppress(IndexError):
            while True:
                yield queue.popleft()

    helpers = []
    with contextlib.suppress(RuntimeError):  # no new threads, as at interpreter exit
        for _ in range(min(threads, len(items)) - 1):
            helpers.append(_pool(threads - 1).submit(work, draw()))
    try:
        work(draw())
    finally:
        queue.clear()
        for helper in helpers:
            if not helper.cancel():
                helper.result()


@functools.lru_cache(maxsize=1)
def _pool(size: int) -> ThreadPoolExecutor:
    from concurrent.futures import ThreadPoolExecutor

    return ThreadPoolExecutor(size, thread_name_prefix="multithresh")


@functools.cache
def _container_cores() -> int | None:
    try:
        with open("/sys/fs/cgroup/cpu.max", encoding="ascii") as file:
            quota, period = map(int, file.read().split())
    except (OSError, ValueError):
        return None
    return -(-quota // period)


if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_pool.cache_clear)  # its threads stay in the parent
