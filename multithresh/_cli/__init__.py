"""The ``multithresh`` command."""

import contextlib
import gc
import os
import signal
import sys
import threading
from collections.abc import Callable, Iterator, Sequence

from .._base.collector import pause_collector

_INTERRUPTED = 130  # the status by which shells know Ctrl-C


def main(argv: Sequence[str] | None = None) -> int:
    """Run a command; return 0, or 1 if an input failed, or 2 for a wrong call."""
    # Nothing is written yet, and an exception in the middle of an import can come out as any other.
    with _on_signals(_leave), pause_collector():
        is_our_process = "numpy" not in sys.modules
        from .report import interrupt
        from .run import run

        if is_our_process:
            gc.freeze()  # what has been imported need never be searched for garbage
    # From here on, being told to stop unwinds, so that no part of an output stays behind.
    try:
        with _on_signals(interrupt):
            return run(sys.argv[1:] if argv is None else list(argv))
    except KeyboardInterrupt:
        _say_interrupted()
        return _INTERRUPTED


@contextlib.contextmanager
def _on_signals(handler: Callable[..., object]) -> Iterator[None]:
    """Handle each signal to stop, but for those that are ignored, as under nohup."""
    previous = {}
    if threading.current_thread() is threading.main_thread():  # no other may set a handler
        for name in ("SIGINT", "SIGTERM", "SIGHUP"):
            number = getattr(signal, name, None)
            if number and signal.getsignal(number) not in (signal.SIG_IGN, None):
                previous[number] = signal.signal(number, handler)
    try:
        yield
    finally:
        for number, old in previous.items():
            signal.signal(number, old)


def _leave(*_: object) -> None:
    """End the process at once, without unwinding."""
    _say_interrupted()
    os._exit(_INTERRUPTED)


def _say_interrupted() -> None:
    """Say that the command was told to stop, if anyone can still read that."""
    with contextlib.suppress(OSError):  # after a hang-up there is no terminal
        print("multithresh: interrupted", file=sys.stderr, flush=True)
