"""Options and fixtures for the tests and the docstring examples."""

import collections
import math
import random
import re

import numpy as np
import pytest
from hypothesis import HealthCheck, settings

import multithresh as mt
from multithresh._methods import catalogue
from multithresh.backends import _registry
from tests import targets

# These import an extra, and have no examples.
collect_ignore = [
    "multithresh/backends/_cuda",
    "multithresh/backends/_executors/dask.py",
    "multithresh/_napari",
    "multithresh/_pyinstaller",
    "multithresh/ocrmypdf.py",
    "tests/packed_program.py",
    "tests/viewer",  # which needs a display, and so runs only when it is named
]

collect_ignore_glob = ["multithresh/_files/formats/*"]

SHARED_TEST = re.compile(r"^def test\w*\(\s*(\w+,\s*)*on\b", re.MULTILINE)  # which takes `on`

settings.register_profile(
    "seeded",
    derandomize=True,
    deadline=None,
    database=None,
    suppress_health_check=list(HealthCheck),
)
settings.load_profile("seeded")


def pytest_addoption(parser):
    parser.addoption("--all", action="store_true", help="test every backend and array library")
    parser.addoption("--rest", action="store_true", help="test only what --all adds")
    parser.addoption(
        "--backend", action="append", choices=list(targets.ALL), help="run the shared tests on this"
    )


def pytest_configure(config):
    config.option.all |= config.option.rest


def pytest_report_header(config):
    if config.getoption("all") or "cuda" in (config.getoption("backend") or ()):
        return f"cuda runs on {'the GPU' if 'cuda' in mt.available_backends() else 'the emulator'}"
    return None


def pytest_ignore_collect(collection_path, config):
    """With --backend, import only the shared tests. The packages of the others may be missing."""
    if not config.getoption("backend") or collection_path.suffix != ".py":
        return None
    return None if SHARED_TEST.search(collection_path.read_text("utf-8")) else True


def pytest_generate_tests(metafunc):
    if "on" in metafunc.fixturenames:
        option = metafunc.config.getoption
        names = option("backend") or (list(targets.ALL) if option("all") else targets.LIGHT)
        metafunc.parametrize("on", names, indirect=True)


def _target(item):
    return item.callspec.params.get("on") if hasattr(item, "callspec") else None


def _sample(items):
    """Return the cases of each test that the sampled targets run: a seeded draw for each."""
    cases = collections.defaultdict(list)
    for item in items:
        if _target(item) in targets.SAMPLED:
            cases[_target(item), item.function].append(item)
    drawn = set()
    for (target, test), own in cases.items():
        count = math.ceil(len(own) * targets.SAMPLED[target])
        drawn.update(random.Random(target + test.__name__).sample(own, count))
    return drawn


def pytest_collection_modifyitems(config, items):
    sampled = _sample(items)

    def is_wanted(item):
        is_full, target = bool(item.get_closest_marker("full")), _target(item)
        if config.option.backend:
            return target is not None and (config.option.all or not is_full)
        if target in targets.SAMPLED:
            return item in sampled
        if config.option.rest:
            return is_full or target not in (None, *targets.LIGHT)
        return config.option.all or not is_full

    wanted = {item: is_wanted(item) for item in items}
    config.hook.pytest_deselected(items=[item for item in items if not wanted[item]])
    items[:] = filter(wanted.get, items)


@pytest.fixture
def on(request):
    """Give the public API on one backend and array type. One that is missing fails the test."""
    with targets.ALL[request.param]() as target:
        yield target


@pytest.fixture
def in_a_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


@pytest.fixture
def rng():
    return np.random.default_rng(0)


@pytest.fixture(autouse=True)
def _clean_state(doctest_namespace, monkeypatch):
    doctest_namespace.update(mt=mt, np=np)
    monkeypatch.delenv("MULTITHRESH_BACKEND", raising=False)
    monkeypatch.setattr(_registry, "_registered", {})
    monkeypatch.setattr(catalogue, "_entries", dict(catalogue.BUILT_IN))
    yield
    mt.set_num_threads(None)
