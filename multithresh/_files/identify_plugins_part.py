"""Which of BioIO's plugins are installed."""

import contextlib
import functools
import threading
from typing import Any

_ENTRY_POINTS = "bioio.readers"
# Some plugins claim these too. A folder's notes and tables must not cost the import of BioIO.
_NO_IMAGES = (
    *("", ".txt", ".csv", ".tsv", ".json", ".xml", ".md", ".log", ".html", ".yaml", ".yml", ".ini"),
    *(".xls", ".xlsx", ".doc", ".docx", ".py", ".db", ".zip", ".gz", ".npz"),
)

_loading = threading.Lock()  # BioIO rebuilds its one list of plugins in place


def reads(suffix: str) -> bool:
    """Test whether some plugin takes files with this suffix. A broken one takes none."""
    with contextlib.suppress(Exception):
        return suffix not in _NO_IMAGES and bool(readers(suffix))
    return False


def readers(suffix: str) -> list[Any]:
    """Return the reader classes for a suffix, in the order that BioIO tries them."""
    with _loading:
        return [plugin.metadata.get_reader() for plugin in _by_suffix().get(suffix, ())]


@functools.cache
def _by_suffix() -> dict[str, list[Any]]:
    from importlib.metadata import entry_points

    if not entry_points(group=_ENTRY_POINTS):
        return {}
    from bioio.plugins import get_plugins

    return dict(get_plugins(use_cache=True))
