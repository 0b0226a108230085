"""The local median and the local Otsu, against brute force over each window."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal
from scipy import ndimage
from skimage import data, filters

import multithresh as mt
from multithresh.backends import _numba
from multithresh.backends._numba import window_levels
from tests.reference_local import by_each_window

METHODS = "local_median", "local_otsu"
TOPS = [(method, top) for method in METHODS for top in (4, 256)] + [("local_median", 3000)]
PAGE = data.page()
PART = PAGE[20:43, 100:131]
DEEP = PART * np.uint16(256) + np.random.default_rng(0).integers(0, 256, PART.shape, np.uint16)


def test_the_reference_on_windows_that_are_worked_by_hand():
    row = np.uint8([1, 2, 9, 9, 4])
    assert by_each_window(row, "local_median", 3).tolist() == [1, 2, 9, 9, 4]
    assert by_each_window(row, "local_otsu", 3).tolist() == [1, 2, 2, 4, 4]
    assert by_each_window(row, "local_median", 3, row != 2).tolist() == [1, 1, 9, 9, 4]


@pytest.mark.parametrize("method", METHODS)
def test_equals_brute_force(on, method):
    mask = np.indices(PART.shape).sum(axis=0) > 12  # which leaves some windows empty
    for shown, objects in ((None, "dark"), (mask, "dark"), (mask, "bright")):
        options = {"window_size": (5, 7), "mask": shown, "objects": objects}
        surface = on.threshold(PART, method, **options)
        assert_array_equal(surface, by_each_window(PART, method, (5, 7), shown, objects))
        assert_array_equal(on.binarize(PART, method, **options), np.greater(PART, surface))


def test_the_median_of_16_bits_is_exact(on):
    for image in (DEEP, DEEP.view(np.int16), DEEP.astype(np.int32) - 70_000):
        found = on.threshold(image, "local_median", window_size=5, mask=PART > 90, offset=0.5)
        assert_array_equal(found, by_each_window(image, "local_median", 5, PART > 90) - 0.5)


@settings(max_examples=60)
@given(st.data())
@pytest.mark.filterwarnings("ignore:.*colour")
def test_any_shape_window_and_mask(data):
    shape = data.draw(st.lists(st.integers(1, 6), min_size=1, max_size=4))
    size = [data.draw(st.sampled_from([1, 3, 5 if len(shape) > 2 else 15])) for _ in shape]
    method, top = data.draw(st.sampled_from(TOPS))
    rng = np.random.default_rng(data.draw(st.integers(0, 99)))
    image = rng.integers(0, top, shape).astype(np.min_scalar_type(top - 1))
    mask = (rng.random(shape) < 0.7) | (image == image.max())
    expected = by_each_window(image, method, size, mask)
    for backend in ("numba", "array_api"):
        found = mt.threshold(image, method, window_size=size, mask=mask, backend=backend)
        assert_array_equal(found, expected)


@pytest.mark.parametrize("size", [3, 15, (5, 31), (257, 3), (301, 301)])
def test_the_median_is_scikit_images(size):
    for image in (PAGE[:12, :20], DEEP[:12, :20]) if np.max(size) > 99 else (PAGE, DEEP):
        for mode in ("reflect", "nearest"):
            arguments = image, size, "median", 3, mode
            expected = filters.threshold_local(*arguments) if np.max(size) < 99 else None
            if expected is None:  # SciPy's reflection goes wrong beyond the image's own size
                pad = "symmetric" if mode == "reflect" else "edge"
                expected = by_each_window(image, "local_median", size, pad=pad) - 3
            assert_array_equal(mt.threshold_local(*arguments), expected)


def test_otsu_is_scikit_images_away_from_the_border():
    inside = np.s_[7:-7, 7:-7]
    theirs = filters.rank.otsu(PAGE.copy(), np.ones((15, 15), bool))
    ours = mt.threshold(PAGE, "local_otsu", window_size=15)
    is_flat = ndimage.morphological_gradient(PAGE, 15) == 0  # where theirs is 0
    assert ((ours != theirs) & ~is_flat)[inside].mean() < 1e-3  # it rounds some ties


@pytest.mark.parametrize("method", METHODS)
def test_floats_and_deep_images_take_the_coarse_table(on, method):
    expected = by_each_window(PART, method, 5)
    assert_allclose(
        on.threshold(PART / np.float32(255), method, window_size=5) * 255, expected, 1e-3
    )
    if method == "local_otsu":
        width = 2 ** (int(np.ptp(DEEP)) // 256).bit_length()
        bins = by_each_window((DEEP - DEEP.min()) // width, method, 5)
        edges = np.minimum(DEEP.min() + width * (bins + 1) - 1, DEEP.max())
        assert_array_equal(on.threshold(DEEP, method, window_size=5), edges)


@pytest.mark.parametrize("method", METHODS)
def test_one_far_pixel_spoils_no_other_window(method, rng):
    image = (PAGE[:60] + rng.random(PAGE[:60].shape)).astype(np.float32)
    plain = mt.threshold(image, method, window_size=9)
    image[0, 0] = 1e12
    assert np.quantile(abs(mt.threshold(image, method, window_size=9) - plain), 0.9) < 2.1


@pytest.mark.parametrize("method", METHODS)
def test_strips_patches_and_frames_do_not_show(method, monkeypatch):
    frames = np.stack([DEEP, DEEP // 300 + 9, DEEP[::-1] // 7])
    each = [mt.threshold(frame, method, window_size=3) for frame in frames]
    monkeypatch.setattr(window_levels, "_STRIP", 7)
    monkeypatch.setattr(_numba, "PATCH", 300)
    assert_array_equal(mt.threshold(frames, method, window_size=3, batch_axis=0), each)
    assert_array_equal(mt.threshold(PART, method, window_size=3), by_each_window(PART, method, 3))
