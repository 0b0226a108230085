"""Every option of the catalogue, at a value that is not its default, against a reference."""

import math

import numpy as np
import pytest
from numpy.testing import assert_allclose
from skimage import data, filters

import multithresh as mt
from multithresh._methods.catalogue import METHODS
from tests import reference, reference_classic, reference_local

COINS = data.coins()[::3, ::3]
PAGE = data.page()[:90, :200]
TEXT = data.text()[::2, ::2]
TILED = data.coins()[::7, ::7] // 8
COUNTS = np.bincount(COINS.ravel())[COINS.min() :]
BY_EDGES = "auto", "boundary"

OTHER_VALUE = {
    "connectivity": 2,
    "contrast": "log",
    "small_class": 0.3,
    "nu": 500,
    "tau": 30,
    "kappa": 100,
    "omega": 0.6,
    "tolerance": 5,
    "max_num_iter": 2,
    "share": 0.2,
    "low": 0.4,
    "high": 0.3,
    "grid": (3, 5),
    "tile_method": "kohler",
    "min_mean_gap": 10,
    "max_std_ratio": 1.5,
    "min_peak_valley": None,
    "min_weight": 4,
    "window_size": 9,
    "objects": "bright",
    "strictness": 1.5,
    "scale": 2,
    "min_contrast": 90,
    "k": 0.35,
    "r": 60,
    "offset": 7,
}
CHOW_KANEKO_NAMES = {
    "tile_method": "method",
    "min_mean_gap": "gap",
    "max_std_ratio": "ratio",
    "min_peak_valley": "peak_valley",
}


def kohler_on_logarithms(image):
    logs = np.rint(65535 * np.log(np.arange(256) + 1) / math.log(256)).astype(int)
    thresholds = np.arange(image.min(), image.max())
    sums, sizes = reference.kohler_sums(logs[image], logs[thresholds])
    contrast = 1 - np.exp(-sums / sizes * math.log(256) / 65535)
    share = np.array([min((image <= t).mean(), (image > t).mean()) for t in thresholds])
    return thresholds[np.argmax(contrast * np.sqrt(np.minimum(1, share / 0.02)))]


def expected(method, name, value):
    """Return an image, and its threshold with one option changed."""
    option = {name: value}
    if name == "contrast":
        return COINS, kohler_on_logarithms(COINS)
    if method == "kohler":
        return TEXT, reference.kohler(TEXT, **option)
    if method in ("ght", "percentile", "robust_background"):
        return COINS, COINS.min() + getattr(reference_classic, method)(COUNTS, **option)
    if method == "li":
        return COINS, math.floor(filters.threshold_li(COINS, **option))
    if method == "minimum":  # which fails in so few passes
        return COINS, filters.threshold_otsu(COINS)
    if method == "chow_kaneko":
        option = {"grid": 7, CHOW_KANEKO_NAMES.get(name, name): value}
        return TILED, reference.chow_kaneko(TILED, **option)[-1]
    size = option.pop("window_size", METHODS[method].defaults["window_size"] or 25)
    image = PAGE[20:28, 100:112] if method == "local_otsu" else PAGE[:45]  # its reference is slow
    return image, reference_local.classic(image, method, size, **option)


@pytest.mark.filterwarnings("ignore:.*(one single value|fails on)")
@pytest.mark.parametrize(
    ("method", "name"),
    [
        (method.name, name)
        for method in METHODS.values()
        for name in method.options
        if method.name not in BY_EDGES
    ],
)
def test_an_option_does_what_its_reference_does(method, name):
    image, threshold = expected(method, name, OTHER_VALUE[name])
    found = mt.threshold(image, method, **{name: OTHER_VALUE[name]})
    assert_allclose(found, threshold, atol=2e-3)
    is_moved = not np.allclose(found, mt.threshold(image, method), atol=0.1)
    # With no offset, a plain mean has no side; and Phansalkar's rule is never turned.
    has_no_side = method.startswith("local_") or method in ("bernsen", "phansalkar")
    assert is_moved != (name == "objects" and has_no_side)


@pytest.mark.filterwarnings("ignore:.*(what stands out|faint marks)")
@pytest.mark.parametrize("method", BY_EDGES)
@pytest.mark.parametrize("name", METHODS["boundary"].options)
def test_an_option_of_the_methods_that_follow_edges(method, name):
    option = {name: OTHER_VALUE[name]}
    image = ~PAGE if name == "objects" else PAGE
    found = mt.threshold(image, method, **option)
    if method == "auto" and name != "scale":  # which then goes on to amend that threshold
        assert np.allclose(found, mt.threshold(image, method)) == (name == "objects")
        return
    literal = reference_local.boundary(image, option.pop("window_size", 51), **option)
    reference_local.assert_near_boundary(image, found, literal)
    assert not np.allclose(found, mt.threshold(image, method))


@pytest.mark.parametrize(
    "method", ["local_mean", "local_gaussian", "local_median", "local_midrange"]
)
def test_an_offset_points_towards_bright_objects(on, method):
    found = on.threshold(PAGE[:30], method, offset=7, objects="bright")
    literal = reference_local.classic(PAGE[:30], method, 15, objects="bright", offset=7)
    assert_allclose(found, literal, 1e-5)


@pytest.mark.parametrize("dtype", ["uint8", "uint16", "float32"])
def test_scikit_images_arguments(dtype):
    image = (data.coins() * (0.37 if dtype == "float32" else 1)).astype(dtype)
    for name in ("otsu", "yen", "isodata", "triangle", "minimum", "multiotsu"):
        call = getattr(mt, f"threshold_{name}")
        limit = {"max_levels": 64} if dtype == "float32" else {}
        assert np.array_equal(call(image, nbins=64), call(image, **limit))
    theirs = filters.threshold_otsu(image, 64)
    assert abs(mt.threshold_otsu(image, 64) - float(theirs)) <= np.ptp(image) / 32 * (
        image.dtype.kind == "f"
    )
    for tolerance in (0.01, 3):
        theirs = filters.threshold_li(image, tolerance=tolerance)
        assert np.array_equal(image > mt.threshold_li(image, tolerance=tolerance), image > theirs)
    with pytest.raises(ValueError, match=r"nbins must be an integer from 2.*got 1"):
        mt.threshold_otsu(image, 1)
