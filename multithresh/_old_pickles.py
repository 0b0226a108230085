"""The private modules that the pickles of earlier releases name.

Those modules are gone, and this one stands in for them all. The table is closed, since a pickle
now names only what `multithresh` itself offers.
"""

import sys
from types import SimpleNamespace

_OLD_MODULES = (
    # 0.3.0 and 0.4.0
    "_api._chow_kaneko",
    "_api._kohler",
    "_dispatch._caller",
    "_dispatch._intake",
    "_methods._layers",
    "_methods._layers._result",
    "_methods._shared",
    "_methods._shared._histogram",
    "_recipes._recipe",
    "_steps._scoring",
    # 0.2.0
    "_methods._api",
    "_methods._api._chow_kaneko",
    "_methods._api._kohler",
    "_methods._histogram",
    # 0.1.0
    "_chow_kaneko",
    "_kohler",
    "_layers",
    "_layers._result",
)

# A histogram held these two private records. It now takes one array from the first.
Caller = SimpleNamespace
Layout = SimpleNamespace


def __getattr__(name: str) -> object:
    """Return a public class."""
    if name.startswith("_"):
        raise AttributeError(name)
    return getattr(sys.modules["multithresh"], name)


for _name in _OLD_MODULES:
    sys.modules[f"multithresh.{_name}"] = sys.modules[__name__]
