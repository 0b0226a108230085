"""The package is laid out as the architecture page says."""

import re
from pathlib import Path

import multithresh
from multithresh.backends._protocol import Kernels

PACKAGE = Path(multithresh.__file__).parent
PAGE = (Path(__file__).parents[1] / "docs/architecture.md").read_text("utf-8")
SOURCES = [path for path in PACKAGE.rglob("*") if path.suffix in (".py", ".cu", ".cuh")]


def test_only_executors_and_readers_ask_whether_pixels_are_stored():
    asking = [p for p in SOURCES if re.search(r"isinstance\(.*Stored", p.read_text("utf-8"))]
    allowed = "_files", "_executors", "stored.py", "_registry.py"
    assert asking
    assert [path for path in asking if set(path.parts).isdisjoint(allowed)] == []


def test_the_table_of_kernels_says_which_each_backend_has():
    def listed_by(backend):  # read as text, since CUDA's module needs CuPy
        source = (PACKAGE / "backends" / backend / "__init__.py").read_text("utf-8")
        return set(re.findall(r"^    (\w+) = (?:staticmethod|_on_its_device)", source, re.M))

    rows = re.findall(r"^\| `(\w+)` \| .* \| (own|portable) \| (own|portable) \|$", PAGE, re.M)
    assert {name for name, *_ in rows} == {name for name in dir(Kernels) if name[0] != "_"}
    assert {name for name, numba, _ in rows if numba == "own"} == listed_by("_numba")
    assert {name for name, _, cuda in rows if cuda == "own"} == listed_by("_cuda")


def test_the_page_names_only_files_that_exist():
    named = set(re.findall(r"`([\w/]+\.(?:py|cu))`", PAGE))
    paths = [f"/{path.as_posix()}" for path in SOURCES]
    assert len(named) > 20
    assert [name for name in named if not any(path.endswith(f"/{name}") for path in paths)] == []
