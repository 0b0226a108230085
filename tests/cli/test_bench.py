"""The table of ``multithresh bench``."""

import re
import sys
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pytest
from skimage import data, filters

import multithresh as mt
from multithresh._cli.commands import bench
from multithresh.backends import _registry
from tests.command import run, save

pytestmark = pytest.mark.usefixtures("in_a_folder")

QUICK = "--size", 48, "--repeat", 1, "--backend", "numba"


def test_there_is_a_row_for_each_method_and_dtype_and_a_column_for_each_rival(monkeypatch):
    monkeypatch.setitem(sys.modules, "cv2", None)
    done = run("bench", *QUICK, "--plot", "times.svg")
    heading, *rows = (line.split() for line in done.out.splitlines())
    assert heading == ["method", "dtype", "array_api", "numba", "scikit-image"]
    methods = ["kohler", "chow_kaneko", "layers", "otsu", "sauvola", "auto"]
    dtypes = ["uint8", "uint16", "float32"]
    assert [row[:2] for row in rows] == [[method, dtype] for dtype in dtypes for method in methods]
    for method, _, *cells in rows:
        times = np.array(cells[::2], float)
        speedups = np.array([cell.removesuffix("x") for cell in cells[1::2]], float)
        assert len(times) == (3 if method in ("otsu", "sauvola") else 2)
        assert np.allclose(speedups * times, times[0], rtol=0.06, atol=0.006 * speedups.max())
    assert "every backend's results equal array_api's" in done.err
    assert "48 x 48 pixels" in Path("times.svg").read_text("utf-8")


def test_a_rival_is_not_charged_for_its_imports(monkeypatch):
    clock = SimpleNamespace(now=0.0, costs=iter([60, 1]))

    def threshold_otsu(image):
        clock.now += next(clock.costs)
        return 0

    def read_clock():
        clock.now += 1e-6  # so that our own calls take some time too
        return clock.now

    monkeypatch.setattr(filters, "threshold_otsu", threshold_otsu)
    monkeypatch.setattr(bench, "time", SimpleNamespace(perf_counter=read_clock))
    (row,) = run("bench", *QUICK, "--method", "otsu", "--dtype", "uint8", "--json").records
    assert row["seconds_of_others"]["scikit-image"] == pytest.approx(1, rel=1e-3)


def test_json_keeps_its_keys_and_a_users_method_has_a_row():
    mt.register_method("my_peak", reads="histogram")(lambda table: table.counts)
    (row,) = run("bench", *QUICK, "--method", "my-peak", "--dtype", "uint8", "--json").records
    released = """input method backend dtype seconds megapixels_per_second equal device
        compute_capability driver_version cuda_version cupy_version multithresh_version"""
    assert set(released.split()) <= row.keys()
    assert (row["method"], row["equal"]) == ("my_peak", True)
    assert row["megapixels_per_second"] == pytest.approx(48 * 48 / row["seconds"] / 1e6)


def test_it_gives_no_advice_on_flags_that_it_lacks_and_spares_its_input():
    save("a.png", data.coins()[:96, :96])
    done = run("bench", "a.png", "--all", "--dtype", "uint8", "--repeat", 1, "--backend", "numba")
    assert not re.search("--[a-z]", done.err)
    assert len(done.out.splitlines()) == 1 + len(mt.available_methods()) + 4
    run("bench", "a.png", "--plot", "a.png", expect=2)


def test_an_image_is_mirrored_out_to_a_size():
    assert bench._resize(np.array([[1, 2], [3, 4]]), (1, 5)).tolist() == [[1, 2, 2, 1, 1]]


def test_one_backend_can_be_named_and_must_then_be_there_to_pass_a_check(monkeypatch):
    monkeypatch.setattr(_registry, "find_obstacles", lambda: {"numba": None, "cuda": "no GPU"})
    assert run("backends", "--backend", "numba").out.split() == ["numba", "available"]
    assert "no GPU" in run("backends", "--check", "--backend", "cuda", expect=1).out
    assert "--backend must be one of" in run("backends", "--backend", "tpu", expect=2).err
