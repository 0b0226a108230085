"""The ``multithresh`` command."""

from __future__ import annotations

import io
import logging
import os
import signal
import sys
import threading
from collections.abc import Sequence

from .._base._threads import get_num_threads, set_num_threads
from ..backends._interface import BackendUnavailableError
from ._parser import parser
from ._report import UsageError, say, wrong_call


def main(argv: Sequence[str] | None = None) -> int:
    """Run a command; return 0, or 1 if an input failed, or 2 for a wrong call."""
    for stream in (sys.stdout, sys.stderr):
        if isinstance(stream, io.TextIOWrapper):  # a file's name need not fit the encoding
            stream.reconfigure(errors="backslashreplace")
    logging.getLogger("imagecodecs").setLevel(logging.ERROR)  # libpng's remarks on profiles
    arguments = parser().parse_args(argv)
    is_main = threading.current_thread() is threading.main_thread()
    # Being told to stop unwinds like Ctrl-C, so that no part of an output stays behind.
    previous = signal.signal(signal.SIGTERM, signal.default_int_handler) if is_main else None
    try:
        with wrong_call():
            if getattr(arguments, "threads", None):
                set_num_threads(arguments.threads)
            get_num_threads()  # refuses a bad MULTITHRESH_NUM_THREADS before any work
        return int(arguments.run(arguments))
    except (UsageError, BackendUnavailableError) as error:
        say(f"error: {error}")
        return 2
    except KeyboardInterrupt:
        say("interrupted")
        return 130
    except BrokenPipeError:  # the reader has seen enough, as `head` does
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        return 1
    finally:
        if previous is not None:
            signal.signal(signal.SIGTERM, previous)
