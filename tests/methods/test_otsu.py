import cv2
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_array_equal
from skimage import data, filters

import multithresh as mt
from multithresh._methods.common.partition import best_partition
from tests import reference, strategies


@pytest.mark.parametrize("name", ["camera", "coins", "text", "page", "moon", "brick"])
def test_equals_the_peers(on, name):
    image = getattr(data, name)()
    opencv, mask = cv2.threshold(image, 0, 1, cv2.THRESH_OTSU)
    assert on.threshold_otsu(image) == filters.threshold_otsu(image) == opencv
    assert_array_equal(on.binarize(image, "otsu"), mask)


@pytest.mark.parametrize("masked", [False, True])
def test_large_odd_image_equals_scikit_image(masked, rng):
    image = np.tile(data.coins(), (5, 3))[:, :-1]
    mask = rng.random(image.shape) < image / 255 if masked else None
    expected = filters.threshold_otsu(image[mask] if masked else image)
    assert mt.threshold_otsu(image, mask=mask) == expected
    assert_array_equal(mt.classify(image, [50, 99]), np.searchsorted([50, 99], image))


@pytest.mark.filterwarnings("ignore:.*fewer than classes")
def test_equals_brute_force(on):
    dtypes = [dtype for dtype in strategies.INTEGERS if on.has(dtype)]

    @on.for_all(strategies.images(dtypes, (2, 6, 12, 60000), 2, 4), st.integers(2, 5))
    def check(drawn, classes):
        image, mask = drawn
        values = image if mask is None else image[mask]
        found = on.threshold_multiotsu(image, classes, mask=mask)
        assert found.tolist() == reference.multiotsu(values, classes)
        assert on.threshold_otsu(image, mask=mask) == reference.otsu(values)


@given(st.lists(st.integers(1, 3), min_size=2, max_size=11), st.integers(2, 6), st.booleans())
def test_ties_go_to_the_lowest_however_large_the_counts(counts, classes, mirrored):
    counts = np.array(counts[:6] + counts[5::-1] if mirrored else counts)
    level = np.arange(len(counts))
    expected = reference.multiotsu(level.repeat(counts), classes)
    counts = counts * 10_000_000_019
    assert best_partition(counts, counts * level, classes).tolist() == expected
    assert classes > 2 or [mt.threshold_otsu(hist=counts)] == expected


def test_one_pixel_in_a_quadrillion_breaks_a_tie():
    counts = np.array([10**15, 10**15, 10**15 + 1])
    assert mt.threshold_otsu(hist=counts) == 1
    assert best_partition(counts, counts * np.arange(3), 2) == [1]


@pytest.mark.parametrize("classes", [3, 8, 17])
def test_equals_the_quadratic_dynamic_programme(classes):
    image = data.camera()
    histogram = np.bincount(image.ravel())
    n, s = (np.append(0, terms.cumsum()) for terms in (histogram, histogram * np.arange(256)))
    count = n - n[:, None]
    total = s - s[:, None]
    gain = np.where(count > 0, total.astype(float) ** 2 / np.maximum(count, 1), -np.inf)
    best = gain[0]
    for _ in range(classes - 1):
        best = (best[:, None] + gain).max(axis=0)
    ends = [0, *(mt.threshold_multiotsu(image, classes).astype(int) + 1), 256]
    assert gain[ends[:-1], ends[1:]].sum() == pytest.approx(best[-1], rel=1e-14)


def test_sixteen_classes_of_a_uniform_16_bit_image_are_equal():
    found = mt.threshold_multiotsu(np.arange(65536, dtype=np.uint16), 16)
    assert_array_equal(found, np.arange(1, 16) * 4096 - 1)
