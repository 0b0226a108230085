"""Time the headline kernels by CUDA events, beside their rivals. A part of ``make gpu-report``.

Usage: python -m benchmarks.gpu_timings SIDE FILE. Each row goes to the file as a line of JSON as
soon as it is known, so a run that is cut short keeps what it has.
"""

import json
import statistics
import sys
import warnings
from functools import partial
from pathlib import Path

import numpy as np

import multithresh as mt
from multithresh._base.blocks import single_tile
from multithresh._cli.commands import bench
from multithresh._cli.commands.rivals import load_rivals
from multithresh.backends import Levels, get_kernel

MOST_RUNS = 15
MOST_MILLISECONDS = 300  # of timed runs, for each cell
LEVELS = 256  # of Algorithm 1's table
FOUR_NEIGHBOURS = (0, 1), (1, 0)
RIVAL = "Algorithm 1"


def make_images(side):
    """Return one picture in 8 bits, in 12 of which the lowest four are noise, and in floats."""
    try:
        from skimage.data import camera

        picture = camera()
    except ImportError:
        picture = bench.make_scene(512, 512)
    image = np.pad(picture[:side, :side], (0, max(side - len(picture), 0)), "symmetric")
    noise = np.random.default_rng(0).integers(0, 16, image.shape, np.uint16)
    deep = image * np.uint16(16) + noise
    return {"uint8": image, "uint16": deep, "float32": deep / np.float32(4095)}


def time_by_events(call):
    """Return the median milliseconds between an event before a call and one after it."""
    import cupy

    call()  # which compiles
    times = []
    while len(times) < MOST_RUNS and sum(times) < MOST_MILLISECONDS:
        start = cupy.cuda.Event()
        end = cupy.cuda.Event()
        start.record()
        call()
        end.record()
        end.synchronize()
        times.append(cupy.cuda.get_elapsed_time(start, end))
    return statistics.median(times)


def load_algorithm_1():
    """Return the paper's own algorithm, as a function of a plane of bytes."""
    import cupy

    from multithresh.backends._cuda import launch

    name = "algorithm_1<unsigned char>"
    code = Path(__file__).with_name("algorithm_1.cu").read_text("ascii")
    module = cupy.RawModule(code=code, options=launch.options(), name_expressions=[name])
    kernel = module.get_function(name)

    def run(image):
        table = cupy.zeros((2, LEVELS), np.uint64)
        arguments = image, *map(np.int32, image.shape), table
        shared = table.size * launch.COUNT_BYTES
        kernel((launch.most_blocks(),), (launch.THREADS,), arguments, shared_mem=shared)
        return table

    return run


def time_algorithm_1(image):
    """Time the paper's algorithm, and check that its curve is ours."""
    run = partial(load_algorithm_1(), image)
    levels, contrast, boundary = (column.get() for column in mt.kohler_curve(image))
    sums, sizes = run().get()[:, levels]
    np.testing.assert_array_equal(sizes, boundary)
    np.testing.assert_allclose(sums / np.maximum(sizes, 1), contrast, rtol=1e-12)
    return time_by_events(run)


def list_rows(image):
    """Yield each row's name, our call, and a function that times each rival."""
    import cupy

    batch = image[None]
    edges = single_tile(image.shape)
    bounds = get_kernel("cuda", "value_range")(batch, None)
    is_bytes = image.dtype == np.uint8
    levels = Levels.of_dtype(image.dtype, 1) if is_bytes else Levels.spanning(bounds, 65536)
    pairs = get_kernel("cuda", "pair_counts")
    mask = batch > batch[0, 0, 0] / 2

    yield "a plain copy", image.copy, {}
    rivals = {RIVAL: partial(time_algorithm_1, image)} if is_bytes else {}
    yield "`pair_counts`", partial(pairs, batch, None, levels, edges, FOUR_NEIGHBOURS), rivals
    yield "`pair_counts`, masked", partial(pairs, batch, mask, levels, edges, FOUR_NEIGHBOURS), {}
    rivals = {}
    if image.dtype.kind != "f":
        bincount = partial(cupy.bincount, cupy.reshape(image, (-1,)))
        rivals["`cupy.bincount`"] = partial(time_by_events, bincount)
    histogram = get_kernel("cuda", "histogram")
    yield "`histogram`", partial(histogram, batch, None, levels, edges), rivals
    yield "`compare`", partial(get_kernel("cuda", "compare"), batch, bounds[:, 1] // 2), {}

    on_a_gpu = [rival for rival in load_rivals(has_gpu=True) if rival.backend == "cuda"]
    for method in ("kohler", "otsu", "chow_kaneko", "sauvola", "auto"):
        calls = {rival.name: rival.find(method, image.dtype) for rival in on_a_gpu}
        rivals = {
            name: partial(time_by_events, partial(call, image))
            for name, call in calls.items()
            if call is not None
        }
        yield f"`binarize`, `{method}`", partial(mt.binarize, image, method), rivals
    yield "`decompose`, 8 layers", partial(mt.decompose, image, 8), {}
    yield "`smooth`, σ = 2", partial(mt.smooth, image, 2), {}
    if is_bytes:
        colour = cupy.stack([image, image[::-1], image[:, ::-1]], axis=-1)
        yield "`grey`, luma", partial(mt.grey, colour), {}


def attempt(timer):
    """Return a time, or the error that took its place, so that it costs no other cell."""
    try:
        with warnings.catch_warnings(action="ignore"):  # they are about the picture
            return timer()
    except Exception as error:
        return " ".join(f"{type(error).__name__}: {error}".split())


def main(side, path):
    import cupy

    has_failed = False
    with open(path, "w", encoding="utf-8") as file:
        for dtype, host in make_images(int(side)).items():
            for name, call, rivals in list_rows(cupy.asarray(host)):
                row = {"row": name, "dtype": dtype, "ms": attempt(partial(time_by_events, call))}
                row["rivals"] = {rival: attempt(timer) for rival, timer in rivals.items()}
                print(json.dumps(row), file=file, flush=True)
                print(row, flush=True)
                # Algorithm 1 is also a check of our curve. Other rivals may fail as they like.
                checked = row["ms"], row["rivals"].get(RIVAL)
                has_failed |= any(isinstance(cell, str) for cell in checked)
    return int(has_failed)


if __name__ == "__main__":
    sys.exit(main(*sys.argv[1:]))
