"""The package stays one in which a stranger finds things."""

import re
from pathlib import Path

import multithresh

PACKAGE = Path(multithresh.__file__).parent
SOURCES = [path for path in PACKAGE.rglob("*") if path.suffix in (".py", ".cu", ".cuh")]


def test_only_executors_and_readers_ask_whether_pixels_are_stored():
    asking = [p for p in SOURCES if re.search(r"isinstance\(.*Stored", p.read_text("utf-8"))]
    rooms = "_files", "_executors", "stored.py", "_registry.py"
    assert asking
    assert [path for path in asking if set(path.parts).isdisjoint(rooms)] == []
