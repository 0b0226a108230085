"""What can be counted of the CUDA kernels with no GPU: python -m tests.backends.cuda.figures."""

import importlib
import re
import subprocess
import tempfile
import warnings
from importlib.metadata import files
from pathlib import Path
from typing import NamedTuple

import numpy as np
from skimage import data

import multithresh as mt
from tests.backends.cuda import stand_in

CUPY_OPTIONS = "-ftz=true", "--device-as-default-execution-space"  # that it adds to ours
COMMON = {
    "uint8": ("plane_pairs", ("uint8", "true")),
    "uint16": ("plane_pairs", ("uint16", "true")),
    "float32": ("pair_counts", ("float32", "false")),
}


class Compiled(NamedTuple):
    log: str
    cubin: bytes

    @property
    def registers(self):
        return [int(count) for count in re.findall(r"Used (\d+) registers", self.log)]

    @property
    def spills(self):
        return sum(map(int, re.findall(r"(\d+) bytes (?:spill|stack frame)", self.log)))

    def assembly(self):
        (tool,) = (f.locate() for f in files("nvidia-cuda-nvdisasm") if f.name == "nvdisasm")
        with tempfile.TemporaryDirectory() as folder:
            (path := Path(folder, "kernel.cubin")).write_bytes(self.cubin)
            return subprocess.check_output([tool, "-c", path], text=True)


def launcher():
    return importlib.import_module("multithresh.backends._cuda.launch")


def compiled(kernel, names, architecture, formula=""):
    """Compile instances of a kernel with NVRTC, as CuPy would."""
    from cuda.bindings import nvrtc

    file = "elementwise.cu" if formula else launcher().KERNELS[kernel][0]
    code = (launcher().SOURCES / file).read_bytes() + formula.encode()
    _, program = nvrtc.nvrtcCreateProgram(code, file.encode(), 0, [], [])
    for name in names:
        nvrtc.nvrtcAddNameExpression(program, name.encode())
    options = [*launcher().options(), *CUPY_OPTIONS, f"-arch=sm_{architecture}"]
    options += ["--ptxas-options=-v", "--no-cache"]  # a cached result has no report
    (status,) = nvrtc.nvrtcCompileProgram(program, len(options), [o.encode() for o in options])
    log = b" " * nvrtc.nvrtcGetProgramLogSize(program)[1]
    nvrtc.nvrtcGetProgramLog(program, log)
    assert status == nvrtc.nvrtcResult.NVRTC_SUCCESS, log.decode()
    cubin = b" " * nvrtc.nvrtcGetCUBINSize(program)[1]
    nvrtc.nvrtcGetCUBIN(program, cubin)
    nvrtc.nvrtcDestroyProgram(program)
    return Compiled(log.decode(), cubin)


def loops(assembly):
    """Return the instructions of each loop, from its label to the branch back to it."""
    labels = {}
    instructions = []
    found = []
    for line in assembly.splitlines():
        label = re.match(r"(\.L_\w+):", line)
        if label:
            labels[label[1]] = len(instructions)
        elif instruction := re.match(r"\s+/\*[0-9a-f]+\*/\s+(.*);", line):
            instructions.append(instruction[1])
            target = re.search(r"BRA.*`\((\.L_\w+)\)", instruction[1])
            if target and target[1] in labels:
                found.append(instructions[labels[target[1]] :])
    return found


def of_code(dtype):
    """Return figures of the kernel that counts a plane's pairs, on sm_80."""
    kernel, template = COMMON[dtype]
    result = compiled(kernel, [launcher().instances(kernel)[template]], 80)
    assembly = result.assembly()
    # The loop over a thread's pixels is the one within the loop over a block's parts.
    counting = [loop for loop in loops(assembly) if not any("BAR" in line for line in loop)]
    return {
        "registers": result.registers[0],
        "bytes spilled": result.spills,
        "instructions a pixel, all branches": max(map(len, counting))
        * np.dtype(dtype).itemsize
        / 16,
        "fp64 instructions": len(
            re.findall(r"\b(?:D(?:ADD|MUL|FMA|SETP|MNMX)\b|[\w.]*\.F64)", assembly)
        ),
    }


def picture(dtype, repeats=1):
    """Return `camera` in 8 bits, or in 12 of which the lowest four are noise."""
    image = np.tile(data.camera(), (repeats, 1))
    deep = image * np.uint16(16) + np.random.default_rng(0).integers(0, 16, image.shape, np.uint16)
    return {"uint8": image, "uint16": deep, "float32": deep / np.float32(4095)}[dtype]


def of_call(dtype, method="kohler", processors=108, repeats=1, offset=0):
    """Return figures of ``binarize`` on `camera`, from the emulator."""
    with stand_in.installed() as cupy:
        state = stand_in.state
        host = picture(dtype, repeats) + offset
        state.processors = processors
        image = cupy.asarray(host)
        state.uploads.clear()
        mask = mt.binarize(image, method)
        found = {
            "uploads": len(state.uploads),
            "bytes downloaded": sum(state.downloads),
            "fewest blocks": min(state.blocks),
            "global atomics": sum(state.atomics),
            "shared atomics a pixel": sum(state.shared_atomics) / host.size,
        }
        assert np.array_equal(mask.get(), mt.binarize(host, method))
    return found


def atomics_a_pixel(dtype, offset=0):
    """Return what more pixels of the same values add, which leaves out the merging of windows."""
    few, many = (
        of_call(dtype, "kohler", 1, repeats, offset)["global atomics"] for repeats in (8, 16)
    )
    return (many - few) / (8 * 512 * 512)


def merged_a_pixel(side=4096):
    """Return the global atomics for each pixel of a large image of 12 bits, on 108 processors."""
    with stand_in.installed() as cupy:
        stand_in.state.processors = 108
        mt.threshold_kohler(cupy.asarray(np.tile(picture("uint16"), (side // 512,) * 2)))
        return sum(stand_in.state.atomics) / side**2


def of_local_call(method, host, **options):
    """Return the operations of ``binarize``, be they our kernels or CuPy's, and what they move."""
    with stand_in.installed() as cupy, warnings.catch_warnings(action="ignore"):
        state = stand_in.state
        image = cupy.asarray(host)
        state.uploads.clear()
        mask = mt.binarize(image, method, **options)
        found = {
            "launches": len(state.moved),
            "uploads": len(state.uploads),
            "syncs": len(state.downloads),
            "bytes moved a pixel": sum(state.moved) / host.size,
        }
        assert (mask.get() != mt.binarize(host, method, **options)).mean() < 1e-6
    return found


def print_table(columns):
    print("| | " + " | ".join(columns) + " |\n" + "| --- " * (len(columns) + 1) + "|")
    for name in next(iter(columns.values())):
        print(
            f"| {name} | " + " | ".join(f"{round(c[name], 2):,}" for c in columns.values()) + " |"
        )
    print()


def main():
    columns = {}
    for dtype in COMMON:
        with stand_in.installed():
            figures = of_code(dtype) | of_call(dtype)
        figures["global atomics a pixel"] = figures.pop("global atomics") / 512**2
        columns[dtype] = figures | {"of those, besides the merge": atomics_a_pixel(dtype)}
    print_table(columns)
    print(f"12 bits, 4096 x 4096: {merged_a_pixel():.3f} global atomics a pixel\n")
    page = np.pad(data.page(), [(0, 4096 - length) for length in data.page().shape], "symmetric")
    methods = "sauvola", "local_mean", "bernsen", "boundary"
    print_table({f"`{method}`": of_local_call(method, page) for method in methods})


if __name__ == "__main__":
    main()
