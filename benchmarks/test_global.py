"""The speed of the global methods. Benchmarks assert results, never times."""

import contextlib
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
from benchmarks.peers import OPENCV, SCIKIT, opencv, scikit

pytestmark = pytest.mark.filterwarnings("ignore")

DEPTHS = {
    "uint8": "8 bits",
    "uint16": "12 bits",
    "uint16 ×257": "8 bits × 257",
    "float32": "float32",
}
EXACT = "mean percentile isodata li max_entropy yen renyi_entropy moments triangle min_error ght"
IN_SCIKIT_IMAGE = ["otsu", "isodata", "li", "mean", "minimum", "triangle", "yen"]


def mask(x, method="kohler", **options):
    return partial(mt.binarize, x, method, **options)


@pytest.mark.parametrize(("method", "goal"), [("otsu", 1.5), ("kohler", 0.6)])
def test_a_patch(race, method, goal):
    x = data.camera()[100:164, 200:264].copy()
    race("calls", f"`{method}`, 64²", mask(x, method), {SCIKIT: (scikit(x), goal)}, 60, 100)


@pytest.mark.parametrize(("method", "goal"), [("otsu", 1), ("kohler", None)])
def test_a_small_image(race, method, goal):
    x = data.camera()
    rivals = {OPENCV: (opencv(x), goal), SCIKIT: scikit(x)}
    race("calls", f"`{method}`, 512²", mask(x, method), rivals, 60, 20)


def test_the_threshold_of_a_small_image(race):
    x = data.camera()
    race(
        "checks",
        "`threshold_kohler`, 512²",
        lambda: mt.threshold_kohler(x),
        {OPENCV: (opencv(x), 1 / 4)},
        60,
        20,
    )


@pytest.mark.parametrize(("method", "side", "goal"), [("otsu", 128, 0.6), ("kohler", 512, 1)])
def test_small_floats(race, image, method, side, goal):
    x = image("photo", "float32")[1000 : 1000 + side, 1000 : 1000 + side].copy()
    rivals = {SCIKIT: (partial(filters.threshold_otsu, x), goal)}
    call = partial(mt.threshold, x, method)
    race("calls", f"`threshold_{method}`, {side}² float32", call, rivals, 60, 10)


def test_a_video_frame(race, image, find):
    x = image()[1000:1480, 1000:1502].copy()
    path = find("video/*.mp4")
    if path:
        with av.open(path) as clip:
            x = cv2.resize(next(clip.decode(video=0)).to_ndarray(format="gray"), (502, 480))
    race("checks", "`kohler`, a 502×480 frame", mask(x), {OPENCV: (opencv(x), 1 / 5)}, 60, 20)


@pytest.mark.parametrize(("method", "aim"), [("otsu", OPENCV), ("kohler", SCIKIT)])
def test_a_field_of_nuclei(race, field, method, aim):
    rivals = {OPENCV: opencv(field), SCIKIT: scikit(field)}
    race(
        "calls",
        f"`{method}`, a field of nuclei",
        mask(field, method),
        rivals | {aim: (rivals[aim], 1)},
        60,
        10,
    )


def test_a_batch_of_small_images(race):
    x = np.stack([np.roll(data.camera(), k, axis=0) for k in range(200)])
    rivals = {f"a loop of {OPENCV}": (lambda: [opencv(frame)() for frame in x], 2.5)}
    race("calls", "`otsu`, a batch of 200 × 512²", mask(x, "otsu", batch_axis=0), rivals, 15)


def test_a_batch_of_patches(race, image):
    x = (
        image("photo", "uint16")[:2560, :3200]
        .reshape(40, 64, 50, 64)
        .swapaxes(1, 2)
        .reshape(-1, 64, 64)
    )
    rivals = {f"a loop of {SCIKIT}": (lambda: [scikit(frame)() for frame in x], 5)}
    race(
        "calls", "`otsu`, a batch of 2,000 × 64², 12 bits", mask(x, "otsu", batch_axis=0), rivals, 7
    )


@pytest.mark.parametrize(("depth", "goal"), [("uint8", 2), ("uint16", 1.3), ("float32", 12)])
def test_otsu(race, image, depth, goal):
    x = image("photo", depth)
    rivals = {SCIKIT: (scikit(x), goal)}
    if depth != "float32":
        rivals = {
            OPENCV: (opencv(x), goal),
            SCIKIT: scikit(x),
            "mahotas": lambda: x > mahotas.otsu(x),
        }
    race("calls", f"`otsu`, the photograph, {DEPTHS[depth]}", mask(x, "otsu"), rivals, 15)


@pytest.mark.parametrize("depth", ["uint8", "uint16", "uint16 ×257"])
def test_kohler(race, image, depth):
    x = image("photo", depth)
    rivals = {OPENCV: (opencv(x), 0.8)}

    def alone():
        mt.set_num_threads(1)
        mt.threshold_kohler(x)
        mt.set_num_threads(2)

    if depth == "uint8":
        assert baselines.algorithm_1(x, 2) == mt.threshold_kohler(x, small_class=0)
        rivals["the paper's parallel Algorithm 1"] = lambda: baselines.algorithm_1(x, 2), 8
        rivals["itself on one thread"] = alone, 1.7
    race(
        "calls",
        f"`threshold_kohler`, the photograph, {DEPTHS[depth]}",
        lambda: mt.threshold_kohler(x),
        rivals,
    )


def test_kohler_on_floats(race, image):
    rivals = {f"{OPENCV} on 12 bits": (opencv(image("photo", "uint16")), 0.45)}
    call = partial(mt.threshold_kohler, image("photo", "float32"))
    race("calls", "`threshold_kohler`, the photograph, float32", call, rivals, 15)


def test_kohler_against_the_papers_slower_ways(race):
    x = data.camera()
    assert baselines.direct(x) == mt.threshold_kohler(x, small_class=0)
    rivals = {
        "the direct sum": lambda: baselines.direct(x),
        "Algorithm 1": lambda: baselines.algorithm_1(x, 1),
    }
    race(
        "calls",
        "`threshold_kohler`, 512², the published rule",
        lambda: mt.threshold_kohler(x, small_class=0),
        rivals,
        5,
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
    goal = 1 / 2.5 if case in ("noise", "flat") else 1 / 3
    rivals = {"itself on the photograph": (lambda: mt.threshold_kohler(x), goal)}
    race(
        "checks",
        f"`threshold_kohler`, {case}",
        lambda: mt.threshold_kohler(**arguments),
        rivals,
        15,
    )


def test_the_portable_kernels(race, image):
    x = image()
    race(
        "calls",
        "`kohler`, the photograph, on `array_api`",
        mask(x, backend="array_api"),
        {SCIKIT: (scikit(x), 0.4)},
        7,
    )


def test_torch(race, image):
    import torch

    rivals = {"itself on NumPy": (mask(image()), 1 / 1.2)}
    race("checks", "`kohler`, a PyTorch tensor", mask(torch.from_numpy(image())), rivals)


@pytest.mark.parametrize("method", [*EXACT.split(), "minimum"])
@pytest.mark.parametrize("depth", ["uint8", "uint16"])
def test_the_classic_methods(race, image, depth, method):
    x = image("photo", depth)
    rivals = {
        "our Otsu": (lambda: mt.threshold_otsu(x), 1 / 1.5 if method in EXACT.split() else None)
    }
    race("checks", f"`{method}`, {DEPTHS[depth]}", lambda: mt.threshold(x, method), rivals, 15)


@pytest.mark.parametrize("method", ["isodata", "li", "minimum", "triangle", "yen"])
@pytest.mark.parametrize("depth", ["uint8", "uint16"])
def test_the_classic_methods_against_scikit_image(race, image, depth, method):
    x = image("photo", depth)
    rivals = {"scikit-image": (partial(_theirs, x, [method]), 1)}
    race("checks", f"`{method}`, {DEPTHS[depth]}", lambda: mt.threshold(x, method), rivals, 1)


def _theirs(x, methods):
    for method in methods:
        with contextlib.suppress(RuntimeError):  # its `minimum` may give up
            getattr(filters, f"threshold_{method}")(x)


@pytest.mark.parametrize("depth", ["uint8", "uint16"])
def test_try_all(race, image, depth):
    x = image("photo", depth)
    rivals = {"scikit-image's seven": (partial(_theirs, x, IN_SCIKIT_IMAGE), 5)}
    race("calls", f"`try_all`, the photograph, {DEPTHS[depth]}", lambda: mt.try_all(x), rivals, 3)


def test_multiotsu(race):
    x = data.camera()
    rivals = {"scikit-image": (lambda: filters.threshold_multiotsu(x, 5), 1000)}
    race(
        "calls",
        "`threshold_multiotsu`, 5 classes, 512²",
        lambda: mt.threshold_multiotsu(x, 5),
        rivals,
        3,
    )


def test_sixteen_classes(race):
    x = np.random.default_rng(0).integers(0, 65536, (1000, 1000), np.uint16)
    race(
        "calls",
        "`threshold_multiotsu`, 16 classes of 65,536 levels",
        lambda: mt.threshold_multiotsu(x, 16),
        rounds=5,
    )


def test_layers(race, image):
    x = image()
    race(
        "calls",
        "`decompose`, 8 layers, the photograph",
        lambda: mt.decompose(x, 8),
        {OPENCV: (opencv(x), 1)},
    )


@pytest.mark.parametrize("method", ["kohler", "otsu"])
@pytest.mark.parametrize("side", [32, 64, 128, 256, 512, 1024, 2048, 3672])
def test_sizes(race, image, side, method):
    x = np.ascontiguousarray(image()[:: 3672 // side, :: 3672 // side][:side, :side])
    rivals = {OPENCV: opencv(x), SCIKIT: scikit(x)} if method == "otsu" else None
    race("sizes", method, mask(x, method), rivals, 9, max(2**20 // side**2 // 8, 1), pixels=x.size)


@pytest.mark.parametrize("method", ["kohler", "otsu", "chow_kaneko", "sauvola", "boundary"])
def test_memory(race, image, method):
    def scratch(x):
        # Tables are freed before a mask is made, which would hide them, so they are measured alone.
        call = partial(
            mt.threshold if method in mt.available_methods("global") else mt.binarize, x, method
        )
        call()
        tracemalloc.start()
        result = call()
        peak = tracemalloc.get_traced_memory()[1]
        tracemalloc.stop()
        return peak - result.nbytes

    sizes = [scratch(image("photo", depth)) for depth in ("uint8", "uint16", "float32")]
    race("memory", f"`{method}`", lambda: None, rounds=1, sizes=sizes)
