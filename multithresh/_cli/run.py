"""From the words of a call to its exit status."""

import io
import re
import sys

import numpy as np

from .._base.messages import redirect_warnings
from .._base.threads import get_num_threads, set_num_threads
from .._files import paths
from ..backends._protocol import BackendUnavailableError
from .parser import parse_call
from .report import UsageError, reporting, say, wrong_call


def run(words: list[str]) -> int:
    """Parse a call and carry it out."""
    for stream in (sys.stdout, sys.stderr):
        if isinstance(stream, io.TextIOWrapper):  # a file's name need not fit the encoding
            stream.reconfigure(errors="backslashreplace")
    # Once glibc has had a large block back, it keeps smaller ones for reuse. Until then every
    # scratch array comes from the system, whose page faults cost more than the work on it.
    np.empty(2**24, np.uint8)

    with redirect_warnings(lambda message: say(f"note: {message}")):  # of a package's methods
        command, settings = parse_call(_join_negatives(_normalise_spelling(words)))
    sources = [path for path in (*settings.inputs, settings.mask, settings.truth) if path]
    with reporting() as output, paths.copying_pipes(sources):
        try:
            with wrong_call():
                if settings.threads:
                    set_num_threads(settings.threads)
                get_num_threads()  # refuses a bad MULTITHRESH_NUM_THREADS before any work
            return int(command(settings) or output.has_failed)
        except (UsageError, BackendUnavailableError) as error:
            say(f"error: {error}")
            return 2


def _normalise_spelling(words: list[str]) -> list[str]:
    """Put the command and the long flags in lower case, with dashes for underscores."""
    spelt: list[str] = []
    for position, word in enumerate(words):
        if word == "--":  # all that follows are the names of files
            return spelt + words[position:]
        key, equals, value = word.partition("=")
        if position == 0 or re.fullmatch(r"--[\w-]+", key):
            key = key.lower().replace("_", "-")
        spelt.append(key + equals + value)
    return spelt


def _join_negatives(words: list[str]) -> list[str]:
    """Join a value such as -500,300 to its flag, since argparse would take it for another."""
    joined: list[str] = []
    for word in words:
        follows_flag = joined and re.fullmatch(r"--[\w-]+", joined[-1])
        if follows_flag and re.fullmatch(r"-[\d.][\d.,eE+-]*(,none)?", word):
            joined[-1] += f"={word}"
        else:
            joined.append(word)
    return joined
