"""Histograms add up exactly, and stand in for an image."""

import pickle

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_array_equal
from skimage import data, exposure, filters

import multithresh as mt
from multithresh._methods.common import histogram

COINS = data.coins()

pytestmark = pytest.mark.filterwarnings(
    "ignore:.*(one single value|far outliers|squeezed|fails on)"
)


def test_levels_and_counts(on):
    mask = COINS != 50
    found = on.histogram(COINS, mask=mask)
    assert_array_equal(on.get(found.levels), np.arange(1, 253, dtype=np.uint8), strict=True)
    assert_array_equal(on.get(found.counts), np.bincount(COINS[mask])[1:])
    assert on.get(mt.threshold_otsu(hist=found + found)) == 107
    wide = COINS.astype(np.int32) ** 3 - 99
    assert on.get(mt.threshold_li(hist=on.histogram(wide))) == mt.threshold_li(wide)


@pytest.mark.parametrize(
    "dtype", ["uint8", "int16", "int32", "uint64", "float16", "float32", "float64"]
)
@settings(max_examples=12)
@given(st.integers(0, 2**32), st.sampled_from([200, 65536]))
def test_a_sum_gives_the_threshold_of_all_the_pixels(dtype, seed, max_levels):
    rng = np.random.default_rng(seed)
    top = 1e4 if dtype.startswith("f") else np.iinfo(dtype).max / 2
    sizes = top * 10.0 ** rng.uniform(-3, 0, (3, 2))
    images = [
        (at + span * rng.beta(2, 5, rng.integers(1, 999))).astype(dtype) for at, span in sizes
    ]
    total = sum(mt.histogram(image, max_levels=max_levels) for image in images)
    together = np.concatenate(images)
    alone = mt.histogram(together, max_levels=max_levels)
    assert_array_equal(total.levels, alone.levels)
    assert_array_equal(
        total.counts, np.diff(np.sort(together).searchsorted(total.levels, "right"), prepend=0)
    )
    for method in ("otsu", "triangle", "li"):
        expected = mt.threshold(together, method, max_levels=max_levels)
        assert_array_equal(mt.threshold(hist=total, method=method), expected, strict=True)


def test_a_sum_has_the_fewer_levels():
    fine, coarse = (mt.histogram(np.sqrt(COINS), max_levels=most) for most in (4096, 64))
    for total in (fine + coarse, coarse + fine):
        assert_array_equal(total.levels, coarse.levels)
        assert_array_equal(total.counts, 2 * coarse.counts)


@pytest.mark.parametrize("dtype", ["uint16", "int32", "float32"])
def test_a_hidden_tile_adds_nothing(on, dtype):
    image = COINS.astype(dtype)
    nothing = on.histogram(image, mask=np.zeros(image.shape, bool))
    assert nothing.counts.shape == nothing.levels.shape == (0,)
    total = sum([nothing, on.histogram(image), nothing])
    assert_array_equal(on.get(total.counts), mt.histogram(image).counts)
    with pytest.raises(ValueError, match="no countable pixel"):
        mt.threshold_otsu(hist=nothing + nothing)


def test_a_long_sum_of_wide_histograms_is_exact_and_merges_few_values(rng, monkeypatch):
    merged = []
    merge = histogram._merge_parts

    def counting(*parts):
        merged.extend(len(values) for values, _ in parts)
        return merge(*parts)

    images = rng.integers(0, 2**30, (128, 100), np.int32)
    parts = [mt.histogram(image) for image in images]
    monkeypatch.setattr(histogram, "_merge_parts", counting)
    total = sum(parts)
    assert sum(merged) < 12 * images.size  # merging all at each step would take 64 times
    assert_array_equal(total.counts, mt.histogram(images).counts)


@pytest.mark.parametrize("dtype", ["bool", "int8", "uint64", "float16", "float32", "float64"])
def test_a_histograms_own_levels_go_back_in(dtype):
    image = COINS > 99 if dtype == "bool" else COINS // 2
    image = (image / 127 - 0.25 if "float" in dtype else image).astype(dtype)
    counted = mt.histogram(image)
    found = mt.threshold_otsu(hist=(counted.counts, counted.levels))
    assert_array_equal(image > found, mt.binarize(image, "otsu"))


def test_scikit_images_forms():
    counts = np.bincount(COINS.ravel())
    assert mt.threshold_otsu(hist=counts) == mt.threshold_otsu(hist=counts / counts.sum()) == 107
    assert mt.threshold_otsu(hist=np.unique(COINS, return_counts=True)[::-1]) == 107
    for image in (COINS, np.sqrt(COINS / 255)):
        hist = exposure.histogram(image)
        assert mt.threshold_otsu(hist=hist) == filters.threshold_otsu(hist=hist)
        assert mt.threshold_yen(hist=hist) == filters.threshold_yen(hist=hist)
    assert_array_equal(mt.threshold_multiotsu(hist=counts), filters.threshold_multiotsu(COINS))
    assert mt.threshold_otsu(hist=([5, 5, 5], [0.1, 0.2, 7.0])) == 0.2


def test_a_histogram_can_be_sent_to_another_process_and_holds_no_pixels():
    stored = pickle.dumps(mt.histogram(COINS))
    assert len(stored) < 5000
    assert mt.threshold_otsu(hist=pickle.loads(stored)) == 107


@pytest.mark.parametrize(
    ("call", "error", "message"),
    [
        (lambda: mt.threshold_otsu(hist=[1, -1, 3]), ValueError, "negative.*-1"),
        (lambda: mt.threshold_otsu(hist=[1, np.nan]), ValueError, "finite, got nan"),
        (lambda: mt.threshold_otsu(hist=[0, 0]), ValueError, "all 0"),
        (lambda: mt.threshold_otsu(hist=np.histogram(COINS)), ValueError, "edges"),
        (lambda: mt.threshold_otsu(hist=([1, 2], [2, 1])), ValueError, "ascend"),
        (lambda: mt.threshold_otsu(COINS, hist=[1, 2]), ValueError, "stands in for the image"),
        (lambda: mt.threshold(hist=[1, 2]), ValueError, "'kohler' needs the image"),
        (lambda: mt.histogram([1]) + mt.histogram([1.0]), TypeError, "int64 and float64"),
    ],
)
def test_bad_input(call, error, message):
    with pytest.raises(error, match=message):
        call()


@pytest.mark.parametrize("dtype", ["u1", "i2", "i4", "f4"])
def test_a_batch_gives_what_each_frame_gives_alone(on, dtype):
    gain = {"u1": 1, "i2": -9, "i4": 2**20, "f4": 0.37}[dtype]
    stack = (np.stack([COINS[:60, :70], COINS[60:120, :70] // 3], axis=1) * np.array(gain)).astype(
        dtype
    )
    region = np.indices((60, 70))[0] < 50
    histograms = mt.histogram(
        on.array(stack), mask=on.array(region), batch_axis=1, backend=on.backend
    )
    curves = mt.kohler_curve(
        on.array(stack), mask=on.array(region), batch_axis=1, backend=on.backend
    )
    assert len(histograms) == len(curves) == 2
    for k in range(2):
        alone = mt.histogram(stack[:, k], mask=region)
        assert_array_equal(on.get(histograms[k].counts), alone.counts)
        assert_array_equal(on.get(histograms[k].levels), alone.levels)
        for found, expected in zip(
            curves[k], mt.kohler_curve(stack[:, k], mask=region), strict=True
        ):
            np.testing.assert_allclose(on.get(found), expected, rtol=1e-7)  # JAX has float32


def test_an_empty_frame_of_a_batch_has_an_empty_histogram_and_curve():
    stack = np.array([[np.nan] * 3, [1, 2, 2]])
    assert [own.counts.sum() for own in mt.histogram(stack, batch_axis=0)] == [0, 3]
    with pytest.warns(UserWarning, match="frame 0"):
        empty, other = mt.kohler_curve(stack, batch_axis=0, contrast="log")
    assert (empty.levels.size, other.boundary.max()) == (0, 1)
