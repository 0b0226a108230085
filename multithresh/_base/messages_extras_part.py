"""Optional dependencies, and the one line that says how to get them."""

import contextlib
from collections.abc import Iterator


@contextlib.contextmanager
def needs(extra: str, purpose: str, more: str = "") -> Iterator[None]:
    """Turn a failed import in the block into advice."""
    try:
        yield
    except ImportError as error:
        raise ImportError(advice_for(extra, purpose) + more) from error


def advice_for(extra: str, purpose: str) -> str:
    """Say which extra something needs, and how to install it."""
    command = f'pip install ".[{extra}]"'
    return f"{purpose} needs the {extra} extra. In a clone of multithresh, run: {command}"
