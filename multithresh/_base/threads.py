"""The CPU thread cap, and a pool that survives `fork` and callers on many threads."""

from __future__ import annotations

import contextlib
import functools
import itertools
import os
import sys
from collections import deque
from collections.abc import Callable, Iterator, Sequence
from contextvars import ContextVar
from pathlib import Path
from typing import TYPE_CHECKING, TypeVar

from . import checks
from .blocks import ceil_div

if TYPE_CHECKING:
    from concurrent.futures import ThreadPoolExecutor

T = TypeVar("T")
R = TypeVar("R")

_cap: int | None = None
_serial = ContextVar("multithresh_serial", default=False)


def set_num_threads(n: int | None) -> None:
    """Cap the CPU threads that a call may use, for the whole process.

    Parameters
    ----------
    n : int or None
        The cap. None restores the default: ``MULTITHRESH_NUM_THREADS`` if it is set, else
        the cores that the process may use, or in a worker of PyTorch's DataLoader the threads that
        PyTorch allows. Results do not depend on it.

    Examples
    --------
    >>> mt.set_num_threads(1)
    >>> mt.get_num_threads()
    1
    >>> mt.set_num_threads(None)
    """
    global _cap
    _cap = None if n is None else checks.integer("n", n, 1)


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
    text = os.environ.get("MULTITHRESH_NUM_THREADS", "").strip()
    if text:
        value = int(text) if text.isdecimal() else text
        return checks.integer("MULTITHRESH_NUM_THREADS", value, 1)
    # A container may be given fewer cores than the process is allowed to run on.
    allowed = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else 0
    cores = allowed or os.cpu_count() or 1
    return min(cores, _container_cores() or cores, _loader_threads() or cores)


def _loader_threads() -> int | None:
    """Return the threads that PyTorch allows, if this is a worker of its DataLoader."""
    loading = sys.modules.get("torch.utils.data")
    if getattr(loading, "get_worker_info", lambda: None)() is None:
        return None
    return int(sys.modules["torch"].get_num_threads())


@contextlib.contextmanager
def serial() -> Iterator[None]:
    """Keep kernels on the calling thread, where a scheduler already fills the cores."""
    token = _serial.set(True)
    try:
        yield
    finally:
        _serial.reset(token)


def share_work(work: Callable[[Iterator[T]], None], items: Sequence[T], threads: int) -> None:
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


def map_threads(function: Callable[[T], R], items: Sequence[T], threads: int) -> list[R]:
    """Return a function's result for each item. Threads take whole items, and start no others."""
    if min(threads, len(items)) == 1:
        return [function(item) for item in items]
    results: dict[int, R] = {}

    def work(drawn: Iterator[int]) -> None:
        with serial():
            for k in drawn:
                results[k] = function(items[k])

    share_work(work, range(len(items)), threads)
    return [results[k] for k in range(len(items))]


@functools.lru_cache(maxsize=1)
def _pool(size: int) -> ThreadPoolExecutor:
    """Return the pool of helper threads, which is made anew when its size changes."""
    from concurrent.futures import ThreadPoolExecutor

    return ThreadPoolExecutor(size, thread_name_prefix="multithresh")


# Where control groups keep a CPU quota and its period: the folder, and the files in a group's own.
_VERSION_1_FILES = ("cpu.cfs_quota_us", "cpu.cfs_period_us")
_QUOTA_FILES = (
    ("", ("cpu.max",)),
    ("cpu", _VERSION_1_FILES),
    ("cpu,cpuacct", _VERSION_1_FILES),
    ("cpuacct,cpu", _VERSION_1_FILES),
)


@functools.cache
def _container_cores(root: str = "/") -> int | None:
    """Return the tightest CPU quota of this process's control groups, of version 1 or 2."""
    # A group is also bound by the quotas of all the groups above it.
    groups = {"/"}
    with contextlib.suppress(OSError, ValueError):
        for line in Path(root, "proc/self/cgroup").read_text("utf-8").splitlines():
            _, controllers, group = line.split(":", 2)
            if not controllers or "cpu" in controllers.split(","):
                groups |= {group, *map(str, Path(group).parents)}

    quotas = []
    for group, (controller, names) in itertools.product(groups, _QUOTA_FILES):
        folder = Path(root, "sys/fs/cgroup", controller, group.lstrip("/"))
        with contextlib.suppress(OSError, ValueError):  # there is no such file, or no limit
            text = " ".join((folder / name).read_text("ascii") for name in names)
            quota, period = map(int, text.split())
            if quota > 0 and period > 0:
                quotas.append(ceil_div(quota, period))
    return min(quotas, default=None)


if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_pool.cache_clear)  # its threads stay in the parent
