"""Keeping Python's garbage collector off work that makes many objects which all stay."""

import contextlib
import gc
from collections.abc import Iterator


@contextlib.contextmanager
def pause_collector() -> Iterator[None]:
    """Pause the collector. It would take a sixth of the time of importing, and of compiling."""
    if not gc.isenabled():  # the program's own choice, or another thread's pause
        yield
        return
    gc.disable()
    try:
        yield
    finally:
        gc.enable()
