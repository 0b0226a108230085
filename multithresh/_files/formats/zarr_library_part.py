"""The zarr package, and how to call it safely."""

import contextlib
import signal
import threading
from collections.abc import Iterator

import zarr

__all__ = ["uninterrupted", "zarr"]


@contextlib.contextmanager
def uninterrupted() -> Iterator[None]:
    """Put off a signal to stop until the block has ended.

    Zarr works on a thread of its own, which would go on writing while we unwind and clean up.
    """
    is_main = threading.current_thread() is threading.main_thread()
    known = (getattr(signal, name, None) for name in ("SIGINT", "SIGTERM", "SIGHUP") if is_main)
    handled = [number for number in known if number and callable(signal.getsignal(number))]
    received: list[int] = []
    previous = {n: signal.signal(n, lambda number, _: received.append(number)) for n in handled}
    try:
        yield
    finally:
        for number, handler in previous.items():
            signal.signal(number, handler)
        if received:
            signal.raise_signal(received[0])
