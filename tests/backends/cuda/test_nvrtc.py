"""Every instance that the launcher can ask for compiles for real GPUs, and has the right shape."""

import importlib
import re

import numpy as np
import pytest

import multithresh as mt
from multithresh._methods.boundary import local_threshold
from multithresh._steps import colour
from tests.backends.cuda import figures, stand_in

pytestmark = pytest.mark.full


@pytest.fixture
def launcher():
    with stand_in.installed():
        yield figures.launcher()


def test_no_kernel_is_left_out_and_every_source_is_ascii(launcher):
    found = {}
    for path in launcher.SOURCES.glob("*.cu*"):
        code = path.read_text("ascii")
        found |= dict.fromkeys(
            re.findall(r"__global__ void (?:__\w+\(.*\n)?(\w+)", code), path.name
        )
    for name in ("elementwise", "of_colours"):  # whose instances come with their formulas
        assert found.pop(name) == "elementwise.cu"
    assert found == {name: file for name, (file, _) in launcher.KERNELS.items()}
    assert "compare_surface<float, double>" in launcher.instances("compare_surface").values()


LOCAL_FILES = "edges.cu", "heights.cu", "separable.cu", "window_formula.cu", "window_level.cu"
# Compiling is slow, so all instances go to sm_80, and each to one more architecture.
SHARES = {80: slice(None), 75: slice(0, None, 3), 90: slice(1, None, 3), 120: slice(2, None, 3)}


@pytest.mark.parametrize("architecture", SHARES)
def test_compiles_to_cubin_without_spills(launcher, architecture):
    for kernel in launcher.KERNELS:
        names = list(launcher.instances(kernel).values())
        names = names[SHARES[architecture]] or names
        result = figures.compiled(kernel, names, architecture)
        assert len(result.registers) == len(names)
        assert max(result.registers) * launcher.THREADS <= 65536
        assert max(result.registers) <= 64 or launcher.KERNELS[kernel][0] not in LOCAL_FILES
        assert result.spills == 0, result.log
        assert "warning" not in result.log, result.log


def test_the_common_case_is_lean_and_float32_needs_no_doubles(launcher):
    byte, word, real = map(figures.of_code, figures.COMMON)
    # Four blocks of bytes share a multiprocessor, and two of deeper pixels.
    assert byte["registers"] <= 64
    assert word["registers"] <= 128
    assert 7 < byte["instructions a pixel, all branches"] <= 50
    assert 30 < real["instructions a pixel, all branches"] <= 200
    assert real["fp64 instructions"] == 0


@pytest.mark.parametrize("method", ["kohler", "otsu"])
@pytest.mark.parametrize("dtype", ["uint8", "uint16"])
def test_a_call_moves_little_and_fills_the_device(dtype, method):
    found = figures.of_call(dtype, method)
    assert found["uploads"] <= 1
    assert found["bytes downloaded"] < 200_000
    assert found["fewest blocks over the pixels"] >= 64


@pytest.mark.parametrize(("dtype", "most"), [("uint8", 3), ("uint16", 4)])
def test_a_pixel_takes_few_shared_atomics(dtype, most):
    assert most - 0.5 < figures.of_call(dtype)["shared atomics a pixel"] <= most


@pytest.mark.parametrize("offset", [0, 32768])
def test_no_pixel_of_12_bits_takes_a_global_atomic(offset):
    assert figures.atomics_a_pixel("uint16", offset) < 0.005


def test_the_longest_formula_is_lean(launcher):
    source = importlib.import_module("multithresh.backends._cuda.elementwise").source
    name = "elementwise<float, Flag, Half, float, short, short, short, short>"
    result = figures.compiled("elementwise", [name], 80, source(local_threshold._is_above, 6, 2))
    assert (result.spills, result.registers[0] <= 64) == (0, True)
    assert "warning" not in result.log, result.log


@pytest.mark.parametrize(
    ("method", "launches", "moved"),
    [("sauvola", 1, 2.1), ("local_mean", 1, 2.1), ("bernsen", 5, 13)],
)
def test_a_window_method_takes_few_launches_for_any_batch(method, launches, moved):
    tiles = np.resize(figures.picture("uint8"), (200, 64, 64))
    few, many = (figures.of_local_call(method, x, batch_axis=0) for x in (tiles[:20], tiles))
    assert few["launches"] == many["launches"] == launches
    assert many["downloads"] == many["other waits"] == 0
    assert 2 <= many["bytes moved a pixel"] <= moved


def test_auto_takes_few_launches_and_moves_little():
    found = figures.of_local_call("auto", figures.page(1536))
    assert found["launches"] <= 100
    assert found["bytes moved a pixel"] <= 120


def test_the_steps_on_bytes_move_little():
    found = figures.of_steps()
    for name in ("`grey`, luma", "`grey`, Lab's a"):
        assert found[name]["launches"] == 1
        assert found[name]["bytes moved a pixel"] <= 8
    assert found["`smooth`"]["bytes moved a pixel"] <= 20


def test_a_formula_of_colours_compiles_without_doubles(launcher):
    module = importlib.import_module("multithresh.backends._cuda.elementwise")
    mixing = colour._choose_mixing("lab_a", 255.0, np.dtype(np.uint8))
    formula = module._after_curve(mixing.formula, mixing.curve, 1)
    source = module.source(formula, 3, 1 + len(mixing.numbers))
    result = figures.compiled("of_colours", ["of_colours<float, float, unsigned char>"], 80, source)
    assert (result.spills, figures.count_fp64(result.assembly())) == (0, 0)
    assert "warning" not in result.log, result.log


def test_white_paper_takes_few_shared_atomics():
    with stand_in.installed() as cupy:
        page = np.pad(np.uint8([[0]]), ((100, 155), (100, 923)), constant_values=255)
        mt.kohler_curve(cupy.asarray(page))
        assert 0 < sum(stand_in.state.shared_atomics) / page.size < 0.5
