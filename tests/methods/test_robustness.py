"""The default cannot be knocked over, no dtype changes a class, and nonsense gets a warning."""

import warnings

import numpy as np
import pytest
from numpy.testing import assert_array_equal
from scipy import ndimage
from skimage import data

import multithresh as mt

COINS = data.coins()


@pytest.fixture
def field(rng):
    """Return dim 12-bit nuclei on a noisy ground, and where they are."""
    truth = np.hypot(*(np.indices((300, 400)) % 50 - 25)) < 11
    light = ndimage.gaussian_filter(truth * 350.0, 1.5) + 150
    return rng.poisson(light).astype(np.uint16), truth


def with_hot_pixel(image):
    image = image.copy()
    image[7, 7] = 16383
    return image


def with_rim(image):
    return np.pad(image[1:-1, 1:-1], 1)


def dice(found, truth):
    return 2 * (found & truth).sum() / (found.sum() + truth.sum())


@pytest.mark.parametrize("damage", [with_hot_pixel, with_rim])
def test_a_hot_pixel_or_a_rim_does_not_move_the_default(on, damage, field):
    image, truth = field
    assert dice(on.binarize(damage(image)), truth) > 0.95


def test_the_published_rule_is_knocked_over_and_says_so(field):
    with pytest.warns(UserWarning, match="one single value.*mask="):
        assert mt.binarize(with_hot_pixel(field[0]), small_class=0).sum() == 1


@pytest.mark.parametrize("select", ["prominence", "height", "error"])
def test_no_class_and_no_tile_is_spent_on_a_speck(select, field):
    image = with_hot_pixel(field[0])
    assert mt.threshold_multikohler(image, 4, select=select).max() < field[0].max()
    tiles = mt.chow_kaneko_tiles(image, 2, tile_method="kohler", min_mean_gap=0, max_std_ratio=None)
    assert tiles.raw.max() < 500


def test_a_small_square_at_9_sigma_is_found(rng):
    truth = np.zeros((1000, 1000), bool)
    truth[400:410, 600:610] = True
    assert dice(mt.binarize(np.uint16(rng.normal(500, 10, truth.shape) + 90 * truth)), truth) > 0.9


FORMS = {
    "x / 255": lambda x: x / 255,
    "float32 x / 255": lambda x: x / np.float32(255),
    "x * 257": lambda x: x * np.uint16(257),
    "float32": lambda x: x.astype(np.float32),
    "int64": lambda x: x.astype(np.int64),
}
PICTURES = [COINS, data.moon()[::2, ::2], data.text() // 2 * 2, COINS // 64 * 50]


@pytest.mark.filterwarnings("ignore:.*(one single value|fails on|no tile|fewer than)")
@pytest.mark.parametrize("form", FORMS)
def test_a_picture_has_the_same_classes_in_any_dtype(form):
    for picture in PICTURES:
        other = FORMS[form](picture)
        for name, threshold in mt.try_all(other).items():
            assert_array_equal(other > threshold, mt.binarize(picture, name), name)
        assert_array_equal(*(mt.classify(x, mt.threshold_multikohler(x)) for x in (picture, other)))
        assert_array_equal(*(mt.binarize(x, contrast="log") for x in (picture, other)))
        for options in (
            {"method": "boundary"},
            {"method": "chow_kaneko"},
            {"method": "chow_kaneko", "tile_method": "kohler"},
        ):
            is_tie = np.abs(mt.threshold(picture, **options) - picture) < 0.01
            assert (
                is_tie | (mt.binarize(other, **options) == mt.binarize(picture, **options))
            ).all()


def test_steps_are_found_on_any_scale_and_backend(on, field):
    expected = mt.classify(COINS, [100, 112])
    for image in ((COINS - np.float32(97.3)) / np.float32(41), np.uint16(np.rint(COINS * 16.06))):
        assert_array_equal(mt.classify(image, on.threshold_multikohler(image)), expected)
    batch = np.stack([COINS * np.uint16(257), COINS.astype(np.uint16), COINS * np.uint16(16)])
    assert on.threshold_kohler(batch, batch_axis=0).tolist() == [112 * 257, 112, 112 * 16]
    deep = field[0]
    assert_array_equal(on.binarize(deep / np.float32(4095), "yen"), mt.binarize(deep, "yen"))


def test_a_few_values_are_not_taken_for_steps():
    assert mt.threshold_kohler([0, 0, 0, 1000, 1000, 3000]) == 2000
    assert mt.threshold_kohler([0.0, 1.0]) == 0.5


@pytest.mark.parametrize("method", ["kohler", "otsu", "chow_kaneko", "boundary"])
@pytest.mark.parametrize("sentinel", [np.float32(-3.4e38), np.uint32(2**32 - 1), np.float32(-1e9)])
def test_a_sentinel_that_squeezes_the_rest_gets_a_warning(on, sentinel, method):
    image = COINS[::4, ::4].astype(sentinel.dtype)
    image[:4] = sentinel
    with warnings.catch_warnings(record=True, action="always") as caught:
        on.binarize(image, method)
    assert any("squeezed" in str(w.message) and "mask=" in str(w.message) for w in caught)
    assert on.threshold_otsu(image, mask=image != sentinel) == mt.threshold_otsu(COINS[16::4, ::4])


def test_a_split_that_only_finds_the_rim_gets_a_warning_that_names_the_frame():
    rimmed = np.pad(COINS + np.uint16(3000), 9)
    batch = np.stack([np.pad(COINS + np.uint16(3000), 9, "edge"), rimmed])
    with pytest.warns(UserWarning, match="frame 1 of image.*one single value.*mask="):
        mt.threshold_otsu(batch, batch_axis=0)


@pytest.mark.parametrize("values", [[0, 1], [-3.4e38, 5], [0, 0.5, 1], [0, 1e-9, 1, 1 + 1e-7]])
def test_a_clean_image_of_few_values_gets_no_warning(values, rng):
    image = rng.choice(np.float32(values), (30, 30))
    assert 0 < mt.binarize(image, "otsu").mean() < 1
