"""From the words of a call to its exit status."""

from __future__ import annotations

import contextlib
import io
import logging
import re
import sys

import numpy as np

from .._base._threads import get_num_threads, set_num_threads
from .._files import _stdin
from .._methods._catalogue import METHODS
from ..backends._interface import BackendUnavailableError
from ._parser import parser
from ._report import UsageError, reporting, say, wrong_call


def run(words: list[str]) -> int:
    """Parse a call and carry it out."""
    for stream in (sys.stdout, sys.stderr):
        if isinstance(stream, io.TextIOWrapper):  # a file's name need not fit the encoding
            stream.reconfigure(errors="backslashreplace")
    logging.getLogger("imagecodecs").setLevel(logging.ERROR)  # libpng's remarks on profiles
    logging.getLogger("tifffile").setLevel(logging.CRITICAL)  # the reader says what matters
    # Once glibc has had a large block back, it keeps smaller ones for reuse. Until then every
    # scratch array comes from the system, whose page faults cost more than the work on it.
    np.empty(2**24, np.uint8)
    if words and words[0] in METHODS:  # as Python and --json spell it
        words = [words[0].replace("_", "-"), *words[1:]]
    arguments = parser(words[:1]).parse_args(_with_negatives_joined(words))
    sources = getattr(arguments, "inputs", None) or [getattr(arguments, "input", None)]
    piped = _stdin.copied() if _stdin.STDIN in sources else contextlib.nullcontext()
    with reporting() as output, piped:
        try:
            with wrong_call():
                if getattr(arguments, "threads", None):
                    set_num_threads(arguments.threads)
                get_num_threads()  # refuses a bad MULTITHRESH_NUM_THREADS before any work
            return int(arguments.run(arguments) or output.has_failed)
        except (UsageError, BackendUnavailableError) as error:
            say(f"error: {error}")
            return 2


def _with_negatives_joined(words: list[str]) -> list[str]:
    """Join a value such as -500,300 to its flag, since argparse would take it for another."""
    joined: list[str] = []
    for word in words:
        follows_flag = joined and re.fullmatch(r"--[\w-]+", joined[-1])
        if follows_flag and re.fullmatch(r"-[\d.][\d.,e+-]*", word):
            joined[-1] += f"={word}"
        else:
            joined.append(word)
    return joined
