"""The speed of the local methods."""

from functools import partial

import numpy as np
import pytest
from skimage import filters

import multithresh as mt
from benchmarks.peers import ADAPTIVE, adaptive, doxa

pytestmark = pytest.mark.filterwarnings("ignore")


def mask(x, method, **options):
    return partial(mt.binarize, x, method, **options)


@pytest.mark.parametrize("method", ["sauvola", "local_mean", "bernsen", "boundary"])
def test_a_page(race, image, method):
    x = image("page")
    rivals, rounds = {
        "sauvola": (
            {
                "Doxa": (doxa(x, "SAUVOLA", window=51), 6),
                "scikit-image": lambda: x > filters.threshold_sauvola(x, 51),
            },
            5,
        ),
        "local_mean": ({ADAPTIVE: (adaptive(x), 1.5)}, 25),
        "bernsen": ({"Doxa": (doxa(x, "BERNSEN", window=51), 100)}, 1),
        "boundary": ({"Doxa's ISauvola": (doxa(x, "ISAUVOLA", window=51), 4)}, 5),
    }[method]
    race(
        "calls", f"`{method}`, the page, window 51", mask(x, method, window_size=51), rivals, rounds
    )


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
