"""Runs every kernel on awkward views and compares with NumPy's results: the sanitizers' workload.

Usage: python -m tests.backends.cuda.exercise SANITIZERS SOURCES DTYPE...
Or, on a GPU: python -m tests.backends.cuda.exercise device
"""

import importlib
import sys
import warnings
from pathlib import Path

import numpy as np

import multithresh as mt
from tests.backends.cuda import stand_in


def calls(image, mask):
    tiles = {"grid": 2, "max_levels": 3000, "max_std_ratio": None, "mask": mask}
    yield "threshold_otsu", {"batch_axis": 0}
    yield "binarize", {"batch_axis": 0}
    yield "binarize", {"connectivity": 3, "mask": mask}
    yield "binarize", {"batch_axis": 0, "max_levels": 200, "mask": mask}
    yield "binarize", {"method": "chow_kaneko", "tile_method": "kohler", **tiles}
    yield "threshold_chow_kaneko", tiles
    for method in ("niblack", "bernsen", "local_gaussian"):
        yield "binarize", {"method": method, "window_size": (3, 11), "batch_axis": 0}
    yield "binarize", {"method": "niblack", "window_size": 5, "batch_axis": 0, "mask": mask}
    yield "binarize", {"method": "niblack", "window_size": 3}
    yield "binarize", {"method": "local_otsu", "window_size": (3, 5), "batch_axis": 0, "mask": mask}
    yield "binarize", {"method": "local_median", "window_size": 3, "batch_axis": 0}
    if image.dtype == np.int16:  # heights are the same for any dtype
        yield "binarize", {"method": "boundary", "window_size": 5, "mask": mask}
        yield "binarize", {"method": "boundary", "window_size": 5, "batch_axis": 0}
        yield "smooth", {"sigma": 0.9, "batch_axis": 0}
        yield "grey", {"channel": "excess_green", "channel_axis": 0}
    yield "quantize", {"thresholds": np.quantile(image.astype(float), [0.3, 0.6])}


def exercise(cupy, dtype, reference="array_api"):
    rng = np.random.default_rng(0)
    image = rng.integers(0, 60000, (4, 15, 37)).astype(dtype)
    mask = rng.random(image.shape)[1:] < 0.9
    # A frame has an odd number of pixels, so this view is misaligned.
    view = cupy.asarray(image)[1:]
    image = image[1:]
    if image.dtype == np.float32:  # a level of -1, were the minimum flushed
        image[0, 0, 0] = 1e-42
        view = cupy.asarray(np.concatenate([image[:1], image]))[1:]
    for name, options in calls(image, mask):
        with warnings.catch_warnings(action="ignore"):
            found = getattr(mt, name)(view, **options).get()
            expected = getattr(mt, name)(image, backend=reference, **options)
        np.testing.assert_array_equal(found, expected)


def on_a_device():
    import cupy

    cupy.cuda.set_allocator(None)  # since an overrun within a pool's memory would go unseen
    for dtype in ("uint8", "int16", "float32"):
        exercise(cupy, dtype)
        print(dtype, "agrees")


def on_the_emulator(sanitizers, sources, *dtypes):
    stand_in.state.flags = ["-O1", "-g", f"-fsanitize={sanitizers}", "-fno-sanitize-recover=all"]
    with stand_in.installed() as cupy:
        importlib.import_module("multithresh.backends._cuda.launch").SOURCES = Path(sources)
        # Several blocks for each tile, and several parts for each block.
        importlib.import_module("multithresh.backends._cuda.launch").LEAST_PART = 500
        stand_in.state.watches_blocks = sanitizers == "undefined"
        for dtype in dtypes:
            exercise(cupy, dtype)
    print(*sorted({name.partition("<")[0] for name, _ in stand_in.state.launches}))


if __name__ == "__main__":
    if sys.argv[1:] == ["device"]:
        on_a_device()
    else:
        on_the_emulator(*sys.argv[1:])
