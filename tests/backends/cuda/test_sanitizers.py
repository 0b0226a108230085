import os
import platform
import shutil
import subprocess
import sys
from pathlib import Path

import pytest

import multithresh

pytestmark = pytest.mark.full

SOURCES = Path(multithresh.__file__).parent / "backends" / "_cuda" / "sources"
KERNELS = """band_sums block_reduce compare compare_surface edge_level elementwise expand find_edges
fold_pairs histogram lookup moments of_colours pad_levels pair_counts plane_edge_level plane_pairs
smooth squared_contrast value_range window_extreme window_filter window_formula window_level
window_sums"""
THREAD = "thread"
MEMORY = "address,undefined,float-cast-overflow"
BLOCKS = "undefined"  # with which the stand-in also looks for races between blocks


def run(sanitizers, sources, *dtypes):
    library = "libtsan.so" if sanitizers == THREAD else "libasan.so"
    path = subprocess.check_output(["g++", f"-print-file-name={library}"], text=True).strip()
    environment = os.environ | {
        "TSAN_OPTIONS": "halt_on_error=1",
        "ASAN_OPTIONS": "detect_leaks=0",
        "OPENBLAS_NUM_THREADS": "1",
    }
    # Older sanitizers cannot cope with the address randomisation of newer kernels.
    command = ["setarch", platform.machine(), "-R", "env", f"LD_PRELOAD={path}", sys.executable]
    command += ["-m", "tests.backends.cuda.exercise", sanitizers, sources, *dtypes]
    root = Path(__file__).parents[3]
    return subprocess.run(
        command, env=environment, cwd=root, capture_output=True, text=True, timeout=900
    )


@pytest.mark.parametrize("sanitizers", [THREAD, MEMORY, BLOCKS])
def test_kernels_are_clean(sanitizers):
    others = ["uint8", "float16", "int64"] if sanitizers == MEMORY else []
    done = run(sanitizers, SOURCES, "int16", "float32", *others)
    assert done.returncode == 0, done.stderr
    assert done.stdout.split() == KERNELS.split()


@pytest.mark.parametrize(
    ("sanitizers", "file", "right", "wrong", "report"),
    [
        (THREAD, "tables.cuh", "__syncthreads();  // cleared", "//", "data race"),
        (THREAD, "tables.cuh", "__syncthreads();  // complete", "//", "data race"),
        (THREAD, "value_range.cu", "            __syncthreads();", "", "data race"),
        (
            THREAD,
            "tables.cuh",
            "atomicAdd(window + at, run)",
            "window[at] += run",
            "data race",
        ),
        (
            THREAD,
            "tables.cuh",
            "atomicAdd(cells + key, Global(run))",
            "cells[key] += Global(run)",
            "data race",
        ),
        (
            BLOCKS,
            "tables.cuh",
            "atomicAdd(cells + start + i, Global(window[i]))",
            "cells[start + i] += Global(window[i])",
            "race between blocks",
        ),
        (THREAD, "pair_counts.cu", "__syncthreads();  // the counts are clear", "//", "data race"),
        (THREAD, "window_formula.cu", "__syncthreads();  // the columns", "//", "data race"),
        (
            THREAD,
            "window_level.cu",
            "(shared_memory) + threadIdx.x",
            "(shared_memory)",
            "data race",
        ),
        (MEMORY, "pixels.cuh", "% alignof(Pack<T, N>) == 0", "!= 0", "misaligned"),
        (
            MEMORY,
            "value_range.cu",
            "lows + blockDim.x",
            "lows + blockDim.x + 8",
            "AddressSanitizer",
        ),
    ],
)
def test_planted_bugs_are_caught(sanitizers, file, right, wrong, report, tmp_path):
    sources = shutil.copytree(SOURCES, tmp_path / "sources")
    code = (sources / file).read_text(encoding="utf-8")
    assert code.count(right) == 1
    (sources / file).write_text(code.replace(right, wrong), encoding="utf-8")
    done = run(sanitizers, sources, "float32")
    assert done.returncode != 0
    assert report in done.stderr
