import functools
import os
import statistics
import time
from pathlib import Path

import cv2
import numpy as np
import pytest
import tifffile
from PIL import Image
from skimage import data

import multithresh as mt

SHAPE = 3672, 4896  # the size of the paper's photograph

# Or the threads of the parallel baseline would spin on into our turn.
os.environ.setdefault("OMP_WAIT_POLICY", "passive")


def pytest_addoption(parser):
    parser.addoption("--data", help="a folder with photo/, dibco/, micro/bbbc039/ and video/")


@pytest.fixture(scope="session")
def find(request):
    """Return the first file of the data folder that matches a pattern, if there is one."""
    folder = request.config.getoption("data")
    return lambda pattern: min(Path(folder).glob(pattern), default=None) if folder else None


@pytest.fixture(scope="session")
def image(find):
    """Return a large image by its content and depth."""

    def grey(pattern, fallback):
        path = find(pattern)
        pixels = np.asarray(Image.open(path).convert("L")) if path else fallback()
        pixels = pixels[: SHAPE[0], : SHAPE[1]]
        return np.pad(pixels, [(0, n) for n in np.subtract(SHAPE, pixels.shape)], "symmetric")

    @functools.cache
    def make(content="photo", depth="uint8"):
        rng = np.random.default_rng(0)
        if depth == "uint8":
            return {
                "photo": lambda: grey("photo/*.jpg", data.camera),
                "page": lambda: grey("dibco/*.png", data.page),
                "noise": lambda: rng.integers(0, 256, SHAPE, np.uint8),
                "flat": lambda: np.full(SHAPE, 77, np.uint8),
            }[content]()
        if depth == "uint16 ×257":
            return make(content, "uint8") * np.uint16(257)
        if depth == "float32":
            return make(content, "uint16") / np.float32(4095)
        # Twelve bits, as a scientific camera gives, the lowest four being noise.
        low_bits = np.random.default_rng(1).integers(0, 16, SHAPE, np.uint16) * (content != "flat")
        return make(content, "uint8") * np.uint16(16) + low_bits

    return make


@pytest.fixture(scope="session")
def field(find):
    """Return a 520×696 field of nuclei, with 12 bits in uint16."""
    path = find("micro/bbbc039/*.tif")
    if path:
        return tifffile.imread(path)
    light = np.pad(data.coins(), [(0, 217), (0, 312)], "symmetric") ** 2.0 / 17 + 120
    return np.random.default_rng(0).poisson(light).clip(0, 4095).astype(np.uint16)


@pytest.fixture
def race(benchmark):
    """Time a call, with its rivals run between its rounds so that all meet the same noise."""
    mt.set_num_threads(2)
    cv2.setNumThreads(2)

    def run(table, row, call, rivals=None, rounds=25, loops=1, warm=True, **facts):
        """Each rival is a call, or that and how many times as fast as it we aim to be."""
        rivals = {k: v if isinstance(v, tuple) else (v, None) for k, v in (rivals or {}).items()}
        times = {name: [] for name in rivals}

        def repeated(function):
            for _ in range(loops):
                function()

        def before_each_round():
            # Short calls get an untimed turn, so none pays for the cache or heap that another left.
            for name, (rival, _) in rivals.items():
                if rounds > 3:
                    rival()
                start = time.perf_counter()
                repeated(rival)
                times[name].append((time.perf_counter() - start) / loops)
            if rounds > 3:
                call()
            return (call,), {}

        if warm:
            call()
        benchmark.group = table
        benchmark.pedantic(repeated, setup=before_each_round, rounds=rounds)
        medians = {
            name: (statistics.median(spent), rivals[name][1]) for name, spent in times.items()
        }
        seconds = benchmark.stats.stats.median / loops
        benchmark.extra_info.update(facts, row=row, seconds=seconds, rivals=medians)

    return run
