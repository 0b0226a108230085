"""What can be counted of the CUDA kernels with no GPU: python -m tests.backends.cuda.figures."""

import importlib
import re
import subprocess
import tempfile
import warnings
from functools import partial
from importlib.metadata import files
from pathlib import Path
from typing import NamedTuple

import numpy as np
from skimage import data

import multithresh as mt
from tests.backends.cuda import stand_in

CUPY_OPTIONS = "-ftz=true", "--device-as-default-execution-space"  # that it adds to ours
# The kernels that touch each pixel of a plane: their instance, and the pixels that a thread takes.
COMMON = {
    "uint8": [("plane_pairs", ("uint8", "true"), 16)],
    "uint16": [("plane_pairs", ("uint16", "true"), 8)],
    "float32": [("pad_levels", ("float32",), 16), ("pair_counts", ("true",), 8)],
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


def count_fp64(assembly):
    return len(re.findall(r"\b(?:D(?:ADD|MUL|FMA|SETP|MNMX)\b|[\w.]*\.F64)", assembly))


def count_instructions(kernel, assembly):
    """Return the instructions of one turn of a thread, on a plane with four neighbours."""
    # The loop over a thread's pixels is the longest within the loop over a block's parts.
    counting = [loop for loop in loops(assembly) if not any("BAR" in line for line in loop)]
    turn = max(counting, key=len)
    if kernel != "pair_counts":
        return len(turn)
    # Its inner loops are over the offsets, and run twice.
    inner = [loop for loop in counting if len(loop) < len(turn) and "".join(loop) in "".join(turn)]
    return len(turn) + sum(map(len, inner))


def of_code(dtype):
    """Return figures of the kernels that count a plane's pairs, on sm_80."""
    registers = spills = instructions = doubles = 0
    for kernel, template, pixels in COMMON[dtype]:
        result = compiled(kernel, [launcher().instances(kernel)[template]], 80)
        assembly = result.assembly()
        registers = max(registers, *result.registers)
        spills += result.spills
        instructions += count_instructions(kernel, assembly) / pixels
        doubles += count_fp64(assembly)
    return {
        "registers": registers,
        "bytes spilled": spills,
        "instructions a pixel, all branches": instructions,
        "fp64 instructions": doubles,
    }


def page(side):
    return np.pad(data.page(), [(0, side - length) for length in data.page().shape], "symmetric")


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
            "fewest blocks over the pixels": min(
                blocks
                for (name, _), blocks in zip(state.launches, state.blocks, strict=True)
                if not name.startswith("fold_pairs")
            ),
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


def count_operations(call, *hosts):
    """Return a call's result, and its operations, be they our kernels or CuPy's."""
    with stand_in.installed() as cupy, warnings.catch_warnings(action="ignore"):
        state = stand_in.state
        arrays = [cupy.asarray(host) for host in hosts]
        state.uploads.clear()
        result = call(*arrays)
        found = {
            "launches": len(state.moved),
            "uploads": len(state.uploads),
            "downloads": len(state.downloads),
            "other waits": state.waits,
            "bytes moved a pixel": sum(state.moved) / getattr(result, "size", hosts[0].size),
        }
        return result.get() if isinstance(result, cupy.ndarray) else result, found


def of_local_call(method, host, **options):
    """Return the operations of ``binarize``, whose mask must be the CPU's."""
    call = partial(mt.binarize, method=method, **options)
    mask, found = count_operations(call, host)
    with warnings.catch_warnings(action="ignore"):
        assert (mask != call(host)).mean() < 1e-6
    return found


def of_steps():
    """Return the operations of the steps on 512×512 bytes, and those of the slowest method."""
    masks = picture("uint8").reshape(256, 32, 32) > 100
    calls = {
        "`grey`, luma": (mt.grey, data.astronaut()),
        "`grey`, Lab's a": (partial(mt.grey, channel="lab_a"), data.astronaut()),
        "`smooth`": (partial(mt.smooth, sigma=2), data.camera()),
        "`score`, 256 frames": (partial(mt.score, batch_axis=0), masks, masks[::-1].copy()),
        "`label`": (mt.label, data.camera() > 100),
        "`local_median`, 12 bits": (partial(mt.binarize, method="local_median"), picture("uint16")),
    }
    return {name: count_operations(*call)[1] for name, call in calls.items()}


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
    methods = "sauvola", "local_mean", "bernsen", "auto"
    print_table({f"`{method}`": of_local_call(method, page(4096)) for method in methods})
    print_table(of_steps())


if __name__ == "__main__":
    main()
