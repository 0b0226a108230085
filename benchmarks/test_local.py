"""The speed of the local methods."""

from functools import partial

import cv2
import numpy as np
import pytest
from skimage import data, filters

import multithresh as mt
from benchmarks.peers import (
    ADAPTIVE,
    adaptive,
    adaptive_gaussian,
    box_filters,
    doxa,
    erode_and_dilate,
)

pytestmark = pytest.mark.filterwarnings("ignore")


def mask(x, method, **options):
    return partial(mt.binarize, x, method, **options)


@pytest.mark.parametrize(
    "method", ["sauvola", "local_mean", "local_gaussian", "bernsen", "boundary", "auto"]
)
def test_a_page(race, image, method):
    x = image("page")
    isauvola = {"Doxa's ISauvola": (doxa(x, "ISAUVOLA", window=51), 5)}
    sauvolas = {
        "Doxa": (doxa(x, "SAUVOLA", window=51), 10),
        "scikit-image": lambda: x > filters.threshold_sauvola(x, 51),
    }
    rivals, rounds = {
        "sauvola": (sauvolas, 7),
        "local_mean": ({ADAPTIVE: (adaptive(x), 2)}, 25),
        "local_gaussian": ({"OpenCV's adaptive Gaussian": (adaptive_gaussian(x), 2)}, 9),
        "bernsen": ({"OpenCV's `erode` and `dilate`": (erode_and_dilate(x), 1.5)}, 15),
        "boundary": (isauvola, 5),
        "auto": (isauvola, 5),
    }[method]
    row = f"`{method}`, the page, window 51"
    race("calls", row, mask(x, method, window_size=51), rivals, rounds)


@pytest.mark.parametrize(("side", "goal"), [(128, 0.12), (512, 1)])
def test_auto_on_a_small_image(race, image, side, goal):
    x = image("page")[100 : 100 + side, 300 : 300 + side].copy()
    rivals = {"Doxa's ISauvola": (doxa(x, "ISAUVOLA", window=51), goal)}
    race("calls", f"`auto`, {side}² of the page", mask(x, "auto"), rivals, loops=5)


def test_a_small_image(race):
    x = data.camera()
    call = mask(x, "local_mean", window_size=51)
    rivals = {ADAPTIVE: (adaptive(x), 1)}
    race("calls", "`local_mean`, 512², window 51", call, rivals, loops=20)


@pytest.mark.parametrize("kind", ["float32", "uint16 with a mask", "volume"])
def test_deep_data(race, image, kind):
    floats, deep = (image("page", depth)[:2048, :2048].copy() for depth in ("float32", "uint16"))
    disc = np.hypot(*(np.indices(deep.shape) - 1024)) < 1024
    x, options, goal, row = {
        "float32": (floats, {}, 2.5, "2048² float32"),
        "uint16 with a mask": (deep, {"mask": disc}, 2.5, "2048² uint16 with a mask"),
        "volume": (deep.reshape(16, 512, 512), {"window_size": 15}, 2, "16×512×512 uint16"),
    }[kind]
    options = {"window_size": 51} | options
    rivals = {"OpenCV's box filters": (box_filters(floats), goal)}
    row = f"`sauvola`, {row}, window {options['window_size']}"
    race("calls", row, mask(x, "sauvola", **options), rivals)


@pytest.mark.parametrize("method", ["local_mean", "boundary"])
def test_a_batch_of_tiles(race, image, method):
    whole = image("page")[: 25 * 64, : 40 * 64].copy()
    tiles = whole.reshape(25, 64, 40, 64).swapaxes(1, 2).reshape(1000, 64, 64)
    if method == "local_mean":
        each = [adaptive(tile, 15) for tile in tiles]
        rivals = {f"a loop of {ADAPTIVE}": (lambda: [call() for call in each], 1.5)}
    else:
        rivals = {"itself on one image of as many pixels": (mask(whole, method), 0.2)}
    race(
        "calls", f"`{method}`, a batch of 1,000 × 64²", mask(tiles, method, batch_axis=0), rivals, 9
    )


def test_local_median(race, image):
    x = image("page")[:2048, :2048].copy()
    rivals = {"OpenCV's `medianBlur`": (lambda: x > cv2.medianBlur(x, 51), 1.2)}
    call = mask(x, "local_median", window_size=51)
    race("calls", "`local_median`, 2048², window 51", call, rivals)


def test_local_otsu(race):
    x = data.camera().copy()
    box = np.ones((31, 31), bool)
    rivals = {"scikit-image's `rank.otsu`": (lambda: x > filters.rank.otsu(x, box), 5)}
    race("calls", "`local_otsu`, 512², window 31", mask(x, "local_otsu"), rivals)


def test_a_wide_window(race, image):
    wide, narrow = (mask(image("page"), "sauvola", window_size=size) for size in (301, 15))
    race("checks", "`sauvola`, window 301", wide, {"window 15": (narrow, 1 / 1.5)}, 15)


def test_chow_kaneko(race, image):
    x = image()
    race(
        "calls",
        "`chow_kaneko`, the photograph",
        mask(x, "chow_kaneko"),
        {ADAPTIVE: (adaptive(x), 2)},
    )


def test_chow_kaneko_on_a_small_image(race, image):
    x = image("page")[100:612, 300:812].copy()
    rivals = {ADAPTIVE: (adaptive(x), 0.35)}
    race("calls", "`chow_kaneko`, 512² of the page", mask(x, "chow_kaneko"), rivals, loops=5)


@pytest.mark.parametrize(("depth", "goal"), [("uint16", 0.5), ("float32", 0.25)])
def test_chow_kaneko_on_deep_pixels(race, image, depth, goal):
    rivals = {"itself on 8 bits": (mask(image(), "chow_kaneko"), goal)}
    call = mask(image("photo", depth), "chow_kaneko")
    race("calls", f"`chow_kaneko`, the photograph, {depth}", call, rivals, 15)


@pytest.mark.parametrize("shape", [(-1,), (-1, 1), (-1, 3), (2049, 2049, 1)], ids=str)
def test_chow_kaneko_on_thin_images(race, image, shape):
    x = image()[:2049, :2049].copy()
    rivals = {"itself on a square": (mask(x, "chow_kaneko"), 0.2)}
    race(
        "checks",
        f"`chow_kaneko`, shape {x.reshape(shape).shape}",
        mask(x.reshape(shape), "chow_kaneko"),
        rivals,
        9,
    )


def test_chow_kaneko_with_many_tiles(race, image):
    call = mask(image("photo", "float32"), "chow_kaneko", grid=64)
    race("calls", "`chow_kaneko`, the photograph, float32, 64×64 tiles", call, rounds=5)


def test_chow_kaneko_in_five_dimensions(race, image):
    x = np.resize(image()[::11, ::11], (10,) * 5)
    race("calls", "`chow_kaneko`, 100,000 pixels in 5-D", mask(x, "chow_kaneko"), rounds=5)


def test_a_users_own_score(race, image):
    @mt.register_method("own_otsu", reads="histogram")
    def own_otsu(table):
        below = table.xp.cumulative_sum(table.counts, axis=-1)
        sums = table.xp.cumulative_sum(table.counts * table.values, axis=-1)
        above = below[:, -1:] - below
        return below * above * ((sums[:, -1:] - sums) / above - sums / below) ** 2

    x = image("page")
    rivals = {"our own Otsu": (partial(mt.threshold_otsu, x), 0.8)}
    race("calls", "a user's Otsu, the page", partial(mt.threshold, x, "own_otsu"), rivals)


def test_a_users_own_window(race, image):
    @mt.register_method("own_sauvola", reads="window")
    def own_sauvola(window, *, k=0.2):
        return window.mean * (1 + k * (window.std / 127.5 - 1))

    x = image("page")
    rivals = {"scikit-image": (lambda: x > filters.threshold_sauvola(x, 51), 15)}
    call = mask(x, "own_sauvola", window_size=51)
    race("calls", "a user's Sauvola, the page, window 51", call, rivals, rounds=5)
