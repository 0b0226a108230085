"""``backends --check`` must notice the faults that only a device shows, and name an old device."""

import importlib
import shutil

import numpy as np
import pytest

import multithresh as mt
from multithresh._cli.commands.bench import make_scene
from multithresh.backends import _kernel_check
from tests.backends.cuda import stand_in
from tests.command import run, save

pytestmark = pytest.mark.full

LAST_BARRIER = "__syncthreads();  // and the rows are done"
TIE_SCREEN = "fabsf(gap) > 0x1p-19f * size + 0x1p-30f"


@pytest.mark.parametrize(
    ("kernel", "file", "right", "wrong", "sample"),
    [
        ("window_formula", "window_formula.cu", "pixel > found", "pixel >= found", "uint8"),
        ("window_formula", "window_formula.cu", TIE_SCREEN, "true", "uint8"),
        ("window_formula", "window_formula.cu", LAST_BARRIER, "//", "a large batch of uint8"),
        (
            "compare",
            "compare.cu",
            "n += grid_threads()",
            "n += 1ll << 40",
            "a large batch of uint8",
        ),
        ("band_sums", "heights.cu", "tapers[k.z] * ", "", "volumes of uint8"),
    ],
)
def test_a_planted_fault_is_named(kernel, file, right, wrong, sample, cupy, tmp_path, monkeypatch):
    launcher = importlib.import_module("multithresh.backends._cuda.launch")
    launcher.SOURCES = shutil.copytree(launcher.SOURCES, tmp_path / "sources")
    code = (launcher.SOURCES / file).read_text("ascii")
    assert code.count(right) == 1
    (launcher.SOURCES / file).write_text(code.replace(right, wrong), "ascii")
    stand_in.state.processors = 10  # so that no block takes a second turn on the small samples
    monkeypatch.setattr(_kernel_check, "KERNELS", [kernel])
    monkeypatch.setattr(_kernel_check, "PIXEL_KERNELS", [])
    assert _kernel_check.find_faults("cuda", make_scene(150, 208)) == [
        f"{kernel} differs on {sample}"
    ]


@pytest.mark.parametrize("kernel", ["window_formula", "compare", "band_sums"])
def test_those_kernels_pass_as_they_are(kernel, cupy, monkeypatch):
    stand_in.state.processors = 10
    monkeypatch.setattr(_kernel_check, "KERNELS", [kernel])
    monkeypatch.setattr(_kernel_check, "PIXEL_KERNELS", [])
    assert _kernel_check.find_faults("cuda", make_scene(150, 208)) == []


def test_the_check_poisons_what_the_device_allocates(cupy, monkeypatch):
    monkeypatch.setattr(_kernel_check, "KERNELS", ["compare"])
    monkeypatch.setattr(_kernel_check, "PIXEL_KERNELS", ["compare"])
    assert _kernel_check.find_faults("cuda", make_scene(150, 208)) == []
    assert 40 * 64 in stand_in.state.poisoned  # the first mask
    assert stand_in.state.allocator is None


@pytest.mark.parametrize(
    ("capability", "version", "words"),
    [((5, 2), 12090, "5.2, and the kernels need 6.0"), ((7, 0), 13000, "7.0.*needs 7.5.*cuda12")],
)
def test_an_old_device_is_refused(capability, version, words, cupy):
    vars(stand_in.state).update(capabilities=[capability] * 2, runtime_version=version)
    with pytest.raises(mt.BackendUnavailableError, match=f"compute capability {words}"):
        mt.binarize([1, 2], backend="cuda")


def test_an_old_device_does_not_cost_a_new_one(cupy):
    vars(stand_in.state).update(capabilities=[(3, 5), (6, 0)], runtime_version=12090)
    image = np.uint8([1, 1, 9])
    assert mt.threshold_otsu(cupy.asarray(image, cupy.cuda.Device(1))).get() == 1
    with pytest.raises(mt.BackendUnavailableError, match=r"compute capability 3\.5"):
        mt.threshold_otsu(cupy.asarray(image))


def test_bench_names_the_device_in_every_row(cupy, tmp_path):
    save(tmp_path / "a.png", make_scene(32, 48))
    options = "--backend", "cuda", "--dtype", "uint8", "--repeat", 1, "--json"
    facts = {"device": "emulator", "compute_capability": "8.0", "driver_version": "13.1"}
    facts |= {"cuda_version": "13.0", "cupy_version": "stand-in"}
    facts |= {"multithresh_version": mt.__version__}
    rows = run("bench", tmp_path / "a.png", *options).records
    assert [{key: row[key] for key in facts} for row in rows] == [facts] * 6
    for row in rows:
        assert (row["reference"], row["equal"]) == ("numba", True)
        assert row["seconds_with_transfers"] > 0
        pixels = row["megapixels_per_second"] * row["seconds"] * 1e6
        assert pixels >= 2 * cupy.cuda.Device().attributes["L2CacheSize"] > 32 * 48
