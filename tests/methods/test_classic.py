"""The classic global methods, and all the global ones from one count."""

import warnings

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_array_equal
from skimage import data, filters

import multithresh as mt
from multithresh.backends import get_kernel
from tests import reference_classic

GLOBAL = mt.available_methods("global")
IMAGES = {name: getattr(data, name)() for name in ("camera", "coins", "text", "page", "brick")}
COINS = IMAGES["coins"]
DEEP = COINS * np.uint16(16) + np.random.default_rng(0).integers(0, 16, COINS.shape, np.uint16)
IN_SCIKIT_IMAGE = ["isodata", "li", "mean", "minimum", "triangle", "yen"]

pytestmark = pytest.mark.filterwarnings("ignore:.*(one single value|far outliers)")


@pytest.mark.parametrize("method", IN_SCIKIT_IMAGE)
def test_equals_scikit_image(method):
    ours, theirs = (getattr(library, f"threshold_{method}") for library in (mt, filters))
    for image in [*IMAGES.values(), *[DEEP] * (method != "minimum")]:
        assert ours(image) == mt.threshold(image, method) == np.floor(theirs(image))


@pytest.mark.parametrize("method", sorted(set(GLOBAL) - {*IN_SCIKIT_IMAGE, "kohler", "otsu"}))
def test_equals_the_literal_reading(method):
    for image in IMAGES.values():
        first = 0 if method == "imagej_default" else int(image.min())
        counts = np.bincount(image.ravel(), minlength=256 * (method == "imagej_default"))[first:]
        assert mt.threshold(image, method) == first + getattr(reference_classic, method)(counts)


@pytest.mark.parametrize("method", ["huang", "shanbhag", "intermodes"])
def test_a_deep_table_is_merged_to_256_bins(method):
    coarse = np.bincount((DEEP - DEEP.min()).ravel() // 16)
    level = getattr(reference_classic, method)(coarse)
    assert mt.threshold(DEEP, method) == DEEP.min() + 16 * level + 15


@pytest.mark.parametrize("method", ["triangle", "yen"])
def test_floats_are_merged_where_the_bins_width_matters(method, rng):
    image = rng.gamma(2, size=50000)
    theirs = getattr(filters, f"threshold_{method}")(image)
    assert mt.threshold(image, method) == pytest.approx(theirs, abs=np.ptp(image) / 25)


def test_every_backend_gives_the_same(on):
    batch = np.stack([COINS[::3, ::3], COINS[1::3, ::3] // 2 + 9])
    for image, axis in ((batch, 0), (DEEP[::3, ::3], None)):
        for name, found in on.try_all(image, batch_axis=axis).items():
            each = [mt.threshold(frame, name) for frame in (batch if axis == 0 else [image])]
            assert_array_equal(np.ravel(found), each)


@pytest.mark.parametrize("method", GLOBAL)
def test_a_method_decides_where_its_table_is(method):
    import array_api_strict as xp

    image = xp.asarray(COINS[::2], device=xp.Device("device1"))
    assert int(mt.threshold(image, method)) == mt.threshold(COINS[::2], method)


@settings(max_examples=25)
@given(
    st.lists(st.sampled_from([0, 0, 1, 1, 2, 50, 10**6]), min_size=1, max_size=9),
    st.integers(1, 999),
)
def test_every_iteration_ends_and_splits(counts, step):
    counts = np.array([1, *counts])
    levels = np.arange(len(counts)) ** 2 * step
    occupied = levels[counts > 0]
    for method in GLOBAL[1:]:
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", "method .* fails")
            found = mt.threshold(hist=(counts, levels), method=method)
        assert occupied[0] <= found < occupied[-1] or found == occupied[0] == occupied[-1]


@pytest.mark.parametrize("method", ["intermodes", "minimum", "imagej_default"])
def test_a_method_that_fails_says_so_and_gives_otsus(method):
    image = np.uint8([0, 0, 255] if method == "imagej_default" else [1, 2, 2, 2, 3, 3, 4])
    with pytest.warns(UserWarning, match=f"'{method}' fails on the image, so Otsu's"):
        assert mt.threshold(image, method) == mt.threshold_otsu(image)


def test_try_all_reads_the_pixels_once():
    calls = []

    def spy(name):
        return lambda *given: calls.append(name) or get_kernel("numba", name)(*given)

    kernels = {name: spy(name) for name in ("histogram", "pair_counts", "value_range")}
    mt.register_backend("spy", kernels, base="numba")
    assert list(mt.try_all(COINS, backend="spy")) == GLOBAL
    assert calls == ["pair_counts"]


@pytest.mark.parametrize("method", ["li", "triangle", "huang"])
def test_any_global_method_thresholds_tiles(method):
    raw = mt.chow_kaneko_tiles(COINS, (3, 2), tile_method=method, max_std_ratio=None).raw
    tiles = COINS.reshape(3, 101, 2, 192).swapaxes(1, 2)
    assert_array_equal(raw, mt.threshold(tiles, method, batch_axis=(0, 1)))


def test_scikit_images_other_arguments_say_what_to_use():
    with pytest.raises(TypeError, match=r"initial_guess=64 has no meaning here.*mask="):
        mt.threshold_li(COINS, initial_guess=64)
    with pytest.raises(TypeError, match=r"return_all.*try_all"):
        mt.threshold_isodata(COINS, return_all=True)


def test_robust_background_finds_sparse_spots_whatever_a_hot_pixel_does(rng):
    image = rng.normal(0.1, 0.01, (200, 200))
    image[::20, ::20] = 0.5
    rest = np.sort(image, axis=None)[2000:-2000]
    image[0, 0] = 1e9
    found = mt.threshold(image, "robust_background", k=6)
    assert found == pytest.approx(rest.mean() + 6 * rest.std(), abs=3e-4)
    with pytest.raises(ValueError, match=r"low=0\.6 and high=0\.4 leave no pixel"):
        mt.threshold(image, "robust_background", low=0.6, high=0.4)
