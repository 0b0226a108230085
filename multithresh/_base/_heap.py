"""Handing freed memory back to the system."""

from __future__ import annotations

import ctypes
import sys


def trim() -> None:
    """Have glibc release what it keeps, for each thread, of arrays that are gone."""
    if sys.platform == "linux" and hasattr(library := ctypes.CDLL(None), "malloc_trim"):
        library.malloc_trim(0)
