"""The measurements behind docs/performance.md. They assert results, never times."""

import contextlib
import io
import os
import subprocess
import sys
import tempfile
import tracemalloc
from functools import partial

import av
import cv2
import mahotas
import numpy as np
import pytest
from skimage import data, filters

import multithresh as mt
from benchmarks import baselines
from multithresh._base import _arrays
from multithresh._cli import main
from multithresh._cli._backends import finished
from multithresh.backends import _registry

pytestmark = pytest.mark.filterwarnings("ignore")

METHODS = {
    "Köhler": mt.binarize,
    "Otsu": partial(mt.binarize, method="otsu"),
    "Chow–Kaneko": partial(mt.binarize, method="chow_kaneko"),
    "multi-Otsu": mt.threshold_multiotsu,
    "8 layers": partial(mt.decompose, layers=8),
}
DEPTHS = ["uint8", "uint16", "float32"]


def opencv(x):
    return {"OpenCV Otsu": lambda: cv2.threshold(x, 0, 255, cv2.THRESH_OTSU)}


def otsu_peers(x):
    if x.dtype.kind == "f":
        return {"scikit-image Otsu": lambda: x > filters.threshold_otsu(x)}
    return opencv(x) | {"mahotas Otsu": lambda: x > mahotas.otsu(x)}


def local_peers(x):
    if x.dtype == np.uint8:
        return {
            "OpenCV adaptive": lambda: cv2.adaptiveThreshold(
                x, 255, cv2.ADAPTIVE_THRESH_MEAN_C, 0, 51, 0
            )
        }
    return {"OpenCV box mean": lambda: x > cv2.blur(x, (51, 51))}


def on_one_thread(call, *arguments):
    mt.set_num_threads(1)
    call(*arguments)
    mt.set_num_threads(2)


# Targets: `most` is the highest acceptable ratio of our time to the fastest rival's.


def test_against_algorithm_1(race, image):
    x = image()
    assert baselines.algorithm_1(x, 2) == mt.threshold_kohler(x, small_class=0)
    rivals = {"Algorithm 1, parallel": lambda: baselines.algorithm_1(x, 2)}
    race("targets", "`threshold_kohler`, uint8", lambda: mt.threshold_kohler(x), rivals, most=1 / 8)


@pytest.mark.parametrize("depth", ["uint8", "uint16", "uint16 ×257"])
def test_kohler_against_opencv(race, image, depth):
    x = image("photo", depth)
    race(
        "targets",
        f"`threshold_kohler`, {depth}",
        lambda: mt.threshold_kohler(x),
        opencv(x),
        60,
        most=1.25,
    )


@pytest.mark.parametrize(
    "case", ["noise", "flat", "round mask", "random mask", "8 neighbours", "3-D"]
)
def test_kohler_on_harder_input(race, image, case):
    x = image()
    arguments = {
        "noise": {"image": image("noise")},
        "flat": {"image": image("flat")},
        "round mask": {"image": x, "mask": np.hypot(*np.ogrid[-1836:1836, -2448:2448]) < 2000},
        "random mask": {"image": x, "mask": image("noise") > 100},
        "8 neighbours": {"image": x, "connectivity": 2},
        "3-D": {"image": x.reshape(72, 408, 612)},
    }[case]
    rivals = {"itself on the photo": lambda: mt.threshold_kohler(x)}
    most = 2.5 if case in ("noise", "flat") else 3
    race(
        "targets",
        f"`threshold_kohler`, {case}",
        lambda: mt.threshold_kohler(**arguments),
        rivals,
        most=most,
    )


def test_two_threads(race, image):
    x = image()
    rivals = {"itself on 1 thread": lambda: on_one_thread(mt.threshold_kohler, x)}
    race(
        "targets",
        "`threshold_kohler`, 2 threads",
        lambda: mt.threshold_kohler(x),
        rivals,
        60,
        most=1 / 1.7,
    )


def test_small_image(race):
    x = data.camera()
    race(
        "targets",
        "`threshold_kohler`, `camera` 512×512",
        lambda: mt.threshold_kohler(x),
        opencv(x),
        60,
        20,
        most=4,
    )


def test_video_frame(race, image, find):
    x = image()[1000:1480, 1000:1502].copy()
    if path := find("video/*.mp4"):
        with av.open(path) as clip:
            x = cv2.resize(next(clip.decode(video=0)).to_ndarray(format="gray"), (502, 480))
    race(
        "targets",
        "`binarize` Köhler, 502×480 frame",
        lambda: mt.binarize(x),
        opencv(x),
        60,
        20,
        most=5,
        is_frame=True,
    )


@pytest.mark.parametrize(("depth", "gain"), [("uint8", 2), ("uint16", 1.3), ("float32", 4)])
def test_otsu(race, image, depth, gain):
    x = image("photo", depth)
    race(
        "targets",
        f"`binarize` Otsu, {depth}",
        lambda: mt.binarize(x, "otsu"),
        otsu_peers(x),
        40,
        most=1 / gain,
    )


def test_chow_kaneko(race, image):
    x = image()
    race(
        "targets",
        "`binarize` Chow–Kaneko, uint8",
        lambda: mt.binarize(x, "chow_kaneko"),
        local_peers(x),
        40,
        most=1 / 2,
    )


def test_multiotsu(race):
    x = data.camera()
    rivals = {"scikit-image": lambda: filters.threshold_multiotsu(x, 5)}
    race(
        "targets",
        "`threshold_multiotsu`, 5 classes, `camera`",
        lambda: mt.threshold_multiotsu(x, 5),
        rivals,
        5,
        most=1 / 1000,
    )


def test_layers(race, image):
    x = image()
    race("targets", "`decompose`, 8 layers", lambda: mt.decompose(x, 8), opencv(x), 40, most=1)


def test_torch(race, image):
    import torch

    x = image()
    tensor, rivals = torch.from_numpy(x), {"itself on NumPy": lambda: mt.binarize(x)}
    race(
        "targets",
        "`binarize` Köhler, PyTorch tensor",
        lambda: mt.binarize(tensor),
        rivals,
        40,
        most=1.2,
    )


def python(code, **environment):
    inherited = {k: v for k, v in os.environ.items() if k != "PYTHONDONTWRITEBYTECODE"}
    subprocess.run([sys.executable, "-c", code], env=inherited | environment, check=True)


def test_import(race):
    rivals = {"`import numpy`": lambda: python("import numpy")}
    race("targets", "`import multithresh`", lambda: python("import multithresh"), rivals, most=2)


# The paper's Table 1


@pytest.mark.parametrize("size", ["512×512", "3672×4896"])
@pytest.mark.parametrize(
    "way", ["direct", "Algorithm 1, serial", "Algorithm 1, parallel", "multithresh"]
)
def test_table_1(race, image, way, size):
    x = data.camera() if size == "512×512" else image()
    call = {
        "direct": baselines.direct,
        "Algorithm 1, serial": lambda x: baselines.algorithm_1(x, 1),
        "Algorithm 1, parallel": lambda x: baselines.algorithm_1(x, 2),
        "multithresh": partial(mt.threshold_kohler, small_class=0),
    }[way]
    assert call(data.camera()) == mt.threshold_kohler(data.camera(), small_class=0)
    race("paper", way, lambda: call(x), rounds=1 if way == "direct" else 15, column=size)


# Each method against its fastest peer


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("content", ["photo", "page", "noise", "flat"])
@pytest.mark.parametrize("depth", DEPTHS)
def test_peers(race, image, depth, content, method):
    x = image(content, depth)
    rivals = local_peers(x) if method == "Chow–Kaneko" else otsu_peers(x)
    if method == "multi-Otsu":  # scikit-image refuses an image with too few levels
        rivals = (
            {} if content == "flat" else {"scikit-image": lambda: filters.threshold_multiotsu(x)}
        )
    rivals["copy"] = x.copy
    race("peers", f"{content}, {depth}", lambda: METHODS[method](x), rivals, 5, column=method)


def scratch_bytes(function, x):
    function(x)
    tracemalloc.start()
    result = function(x)
    held, peak = tracemalloc.get_traced_memory()
    tracemalloc.stop()
    del result
    return peak - held


@pytest.mark.parametrize("method", METHODS)
def test_scaling(race, image, method):
    x, call = image(), METHODS[method]
    tenfold = np.tile(x, (5, 2))
    # Tables are freed before a mask is made, which would hide them, so they are measured alone.
    choose = {"Köhler": mt.threshold_kohler, "Otsu": mt.threshold_otsu}.get(method, call)
    choose = mt.chow_kaneko_tiles if method == "Chow–Kaneko" else choose
    memory = {
        depth: max(scratch_bytes(function, image("photo", depth)) for function in (call, choose))
        for depth in DEPTHS
    }
    rivals = {"one": lambda: on_one_thread(call, x), "tenfold": lambda: call(tenfold)}
    race("scaling", method, lambda: call(x), rivals, 15, memory=memory)


@pytest.mark.parametrize("method", ["Köhler", "Otsu", "Chow–Kaneko"])
@pytest.mark.parametrize("backend", mt.available_backends())
def test_backends(race, image, backend, method):
    resident = _registry.load(backend).adopt(image())

    def call():
        return finished(METHODS[method](resident, backend=backend))

    assert np.array_equal(_arrays.to_host(call()), METHODS[method](image()))
    race("backends", f"`{backend}`", call, rounds=5, column=method)


# Single figures


def test_sixteen_classes(race):
    x = np.random.default_rng(0).integers(0, 65536, (1000, 1000), np.uint16)
    race(
        "other",
        "16-class multi-Otsu, 1000×1000 noise over all of uint16",
        lambda: mt.threshold_multiotsu(x, 16),
        rounds=5,
    )


@pytest.mark.parametrize("depth", DEPTHS)
def test_fine_grid(race, image, depth):
    x = image("photo", depth)
    race(
        "other",
        f"Chow–Kaneko with a 64×64 grid, {depth}",
        lambda: mt.binarize(x, "chow_kaneko", grid=64),
        rounds=3,
    )


@pytest.mark.parametrize("is_cached", [False, True])
def test_first_call(race, is_cached, tmp_path):
    code = "import numpy, multithresh; multithresh.binarize(numpy.eye(1000, dtype='uint8'))"

    def start():
        python(code, NUMBA_CACHE_DIR=str(tmp_path) if is_cached else tempfile.mkdtemp(dir=tmp_path))

    how = "from the cache" if is_cached else "compiling"
    race("other", f"a new process to its first Köhler mask, {how}", start, rounds=5)


@pytest.mark.parametrize("suffix", [".mp4", ".mkv"])
def test_video_end_to_end(race, find, suffix, tmp_path):
    path = find("video/*.mp4") or pytest.skip("no video in --data")
    with av.open(path) as clip:
        stream = clip.streams.video[0]
        count, size = stream.frames, f"{stream.width}×{stream.height}"

    def convert():
        with contextlib.redirect_stdout(io.StringIO()), contextlib.redirect_stderr(io.StringIO()):
            assert main(["kohler", str(path), "-o", str(tmp_path / f"out{suffix}")]) == 0

    race(
        "other",
        f"`multithresh kohler`, {count} frames of {size} H.264 to `{suffix}`",
        convert,
        rounds=3,
        frames=count,
    )
