"""Optional dependencies, and the one line that says how to get them."""

from __future__ import annotations

import contextlib
from collections.abc import Iterator


@contextlib.contextmanager
def needs(extra: str, purpose: str) -> Iterator[None]:
    """Turn a failed import in the block into advice."""
    try:
        yield
    except ImportError as error:
        raise ImportError(
            f"{purpose} needs the {extra} extra. "
            f'In a clone of multithresh, run: pip install ".[{extra}]"'
        ) from error
