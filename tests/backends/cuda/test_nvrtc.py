"""Every kernel instance compiles for real GPUs, with the launcher's own options."""

import importlib
import re

import numpy as np
import pytest

from tests.backends.cuda import stand_in

pytestmark = pytest.mark.full

FILES = ["histogram", "lookup", "moments", "pair_counts", "surface", "value_range"]


@pytest.fixture
def launcher():
    with stand_in.installed():
        yield importlib.import_module("multithresh.backends._cuda._launch")


def instances(file, types):
    if file == "lookup":
        return [
            f"lookup<{t}, {types[f'uint{n}']}>" for t in types.values() for n in (8, 16, 32, 64)
        ]
    if file == "surface":
        real = {t: "float" if np.can_cast(name, "f4") else "double" for name, t in types.items()}
        return [
            "expand<float>",
            "expand<double>",
            *(f"compare_surface<{t}, {f}>" for t, f in real.items()),
        ]
    return [f"{file}<{t}>" for t in types.values()]


def test_no_file_is_left_out(launcher):
    assert sorted(path.stem for path in launcher.SOURCES.glob("*.cu")) == FILES


@pytest.mark.parametrize("architecture", [75, 80, 90, 120])
@pytest.mark.parametrize("file", FILES)
def test_compiles_to_cubin_without_spills(launcher, file, architecture):
    from cuda.bindings import nvrtc

    code, names = (launcher.SOURCES / f"{file}.cu").read_bytes(), instances(file, launcher.C_TYPES)
    _, program = nvrtc.nvrtcCreateProgram(code, f"{file}.cu".encode(), 0, [], [])
    for name in names:
        nvrtc.nvrtcAddNameExpression(program, name.encode())
    options = [*launcher.options(), "-ftz=true", f"-arch=sm_{architecture}", "--ptxas-options=-v"]
    options.append("--no-cache")  # a cached result has no report
    (status,) = nvrtc.nvrtcCompileProgram(program, len(options), [o.encode() for o in options])
    log = b" " * nvrtc.nvrtcGetProgramLogSize(program)[1]
    nvrtc.nvrtcGetProgramLog(program, log)
    log = log.decode()
    assert status == nvrtc.nvrtcResult.NVRTC_SUCCESS, log
    assert nvrtc.nvrtcGetCUBINSize(program)[1] > 0
    nvrtc.nvrtcDestroyProgram(program)

    registers = [int(count) for count in re.findall(r"Used (\d+) registers", log)]
    assert len(registers) == len(names)
    assert max(registers) * launcher.THREADS <= 65536
    assert set(re.findall(r"(\d+) bytes (?:spill|stack frame)", log)) == {"0"}, log
    assert "warning" not in log, log
