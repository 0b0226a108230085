"""Reading Nikon's ND2, through BioIO."""

import contextlib
from collections.abc import Iterator
from pathlib import Path

import bioio_nd2  # noqa: F401  # so that its absence is told as that of the extra

from ..model import Reading, Series
from .bioio import scenes


@contextlib.contextmanager
def opened(path: Path, reading: Reading) -> Iterator[list[Series]]:
    """Open each position as a series, whatever the file is called."""
    yield scenes(path, ".nd2", reading)
