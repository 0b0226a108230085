from fractions import Fraction

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from skimage import data

import multithresh as mt
from tests import strategies


@pytest.mark.parametrize("dtype", strategies.INTEGERS + strategies.FLOATS)
def test_labels_and_means(on, dtype):
    image = (data.coins()[::4, ::4] // 2).astype(dtype)
    thresholds = [-1000, 20.5, 40, 40, 77, 1e30]
    expected = np.digitize(image.astype(float), thresholds, right=True)
    labels = on.classify(image, thresholds)
    assert labels.dtype == np.uint8
    assert_array_equal(labels, expected)

    means = np.zeros(image.shape)
    for label in np.unique(expected):
        means[expected == label] = image[expected == label].mean(dtype=float)
    painted = on.quantize(image, thresholds)
    assert painted.dtype == image.dtype
    if image.dtype.kind == "f":
        assert_allclose(painted, means, rtol=max(2 * np.finfo(dtype).eps, 1e-14))
    else:
        assert_array_equal(painted, means.round())


@pytest.mark.parametrize(("count", "dtype"), [(0, "uint8"), (255, "uint8"), (256, "uint16")])
def test_labels_take_the_smallest_type(on, count, dtype):
    image = np.arange(300, dtype=np.float32)
    labels = on.classify(image, np.arange(count))
    assert labels.dtype == dtype
    assert_array_equal(labels, np.minimum(image, count))


def test_thresholds_are_compared_exactly(on):
    assert_array_equal(on.classify(np.array([0.1], np.float32), 0.1), [1])
    assert_array_equal(on.classify(np.array([-3, -2], np.int8), -2.5), [0, 1])
    assert_array_equal(on.classify(np.array([0, 255], np.uint8), [-np.inf, -1, 255]), [2, 2])
    assert_array_equal(on.classify(np.array([2**62, 2**62 + 1]), 2**62), [0, 1])


@pytest.mark.parametrize("dtype", ["int32", "uint32", "int64", "uint64"])
def test_means_at_the_ends_of_wide_types(on, dtype):
    low = int(np.iinfo(dtype).min)
    high = int(np.iinfo(dtype).max)
    image = np.array([low, low + 2, low + 7, high - 6, high], dtype)
    painted = on.quantize(image, np.array([low + 9, high - 9], dtype))
    assert painted.tolist() == [low + 3] * 3 + [high - 3] * 2


def test_integer_means_are_exact_in_32_bits(on, rng):
    image = rng.integers(-(2**31), 2**31, 5000, np.int32)
    values = image.tolist()
    assert_array_equal(on.quantize(image, []), round(Fraction(sum(values), len(values))))


@pytest.mark.parametrize("dtype", ["float32", "float64"])
def test_means_beside_huge_values(on, dtype):
    huge = np.finfo(dtype).max
    image = np.array([-huge, -huge, 1, 2, huge, huge], dtype)
    assert_allclose(on.quantize(image, [-1e30, 1e30]), [-huge, -huge, 1.5, 1.5, huge, huge], 1e-6)


@pytest.mark.parametrize("dtype", strategies.FLOATS)
def test_non_finite_pixels(on, dtype):
    image = np.array([np.nan, -np.inf, 1, 3, 10, np.inf], dtype)
    assert_array_equal(on.classify(image, [5]), [0, 0, 0, 0, 1, 1])
    assert_array_equal(on.classify(image, np.arange(100))[[0, 1, 5]], [0, 0, 100])
    assert_array_equal(on.quantize(image, [5]), [np.nan, -np.inf, 2, 2, 10, np.inf])
    assert_array_equal(on.binarize(image, "otsu"), [0, 0, 0, 0, 1, 1])


def test_thresholds_of_a_batch(on):
    image = np.array([[1, 5, 9], [1, 5, 9]], np.uint8)
    per_frame = on.array(np.array([6, 2], np.uint8))
    assert_array_equal(on.classify(image, per_frame, batch_axis=0), [[0, 0, 1], [0, 1, 1]])
    assert_array_equal(on.classify(image, [[2, 6]], batch_axis=0), [[0, 1, 2]] * 2)
    assert_array_equal(on.classify(image, [[-1, 6], [0, 1]], batch_axis=0), [[1, 1, 2], [1, 2, 2]])
    assert_array_equal(on.quantize(image, per_frame, batch_axis=0), [[3, 3, 9], [1, 7, 7]])


def test_a_list_that_could_be_read_two_ways_warns():
    with pytest.warns(UserWarning, match="one for each of the 2 frames"):
        labels = mt.classify([[1, 5, 9], [1, 5, 9]], [2, 6], batch_axis=0)
    assert_array_equal(labels, [[0, 1, 1], [0, 0, 1]])


@pytest.mark.parametrize("dtype", ["int64", "uint64", "int32"])
def test_means_beyond_2_to_the_53_are_exact(on, dtype, rng):
    limits = np.iinfo(dtype)
    image = rng.integers(limits.min, limits.max, 2**21 + 9 if dtype == "int32" else 99, dtype)
    threshold = np.sort(image)[len(image) // 3]
    found = on.quantize(image, threshold)
    for side in (image <= threshold, image > threshold):
        mean = round(Fraction(sum(image[side].tolist()), int(side.sum())))
        assert np.unique(found[side]).tolist() == [mean]
