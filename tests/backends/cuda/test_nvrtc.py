"""Every instance that the launcher can ask for compiles for real GPUs, and has the right shape."""

import re

import pytest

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
    assert found == {name: file for name, (file, _) in launcher.KERNELS.items()}
    assert "compare_surface<float, double>" in launcher.instances("compare_surface").values()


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
        assert result.spills == 0, result.log
        assert "warning" not in result.log, result.log


def test_the_common_case_is_lean_and_float32_needs_no_doubles(launcher):
    byte, word, real = map(figures.of_code, figures.COMMON)
    assert max(byte["registers"], word["registers"]) <= 64
    assert 7 < byte["instructions a pixel, all branches"] <= 50
    assert real["fp64 instructions"] == 0


@pytest.mark.parametrize("method", ["kohler", "otsu"])
@pytest.mark.parametrize("dtype", ["uint8", "uint16"])
def test_a_call_moves_little_and_fills_the_device(dtype, method):
    found = figures.of_call(dtype, method)
    assert found["uploads"] <= 1
    assert found["bytes downloaded"] < 200_000
    assert found["fewest blocks"] >= 64


@pytest.mark.parametrize("offset", [0, 32768])
def test_no_pixel_of_12_bits_takes_a_global_atomic(offset):
    assert figures.atomics_a_pixel("uint16", offset) < 0.005
