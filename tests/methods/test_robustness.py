"""The default cannot be knocked over, no dtype changes a class, and nonsense gets a warning."""

import warnings

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import ndimage
from skimage import data

import multithresh as mt
from tests import reference_local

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


@pytest.mark.filterwarnings(
    "ignore:.*(one single value|fails on|no tile|fewer than|nothing stands out|unexplained)"
)
@pytest.mark.parametrize("form", FORMS)
def test_a_picture_has_the_same_classes_in_any_dtype(form):
    for picture in PICTURES:
        other = FORMS[form](picture)
        for name, threshold in mt.try_all(other).items():
            assert_array_equal(other > threshold, mt.binarize(picture, name), name)
        assert_array_equal(*(mt.classify(x, mt.threshold_multikohler(x)) for x in (picture, other)))
        assert_array_equal(*(mt.binarize(x, contrast="log") for x in (picture, other)))
        for options in (
            {"method": "auto"},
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


def test_large_textured_nuclei_beat_the_bright_spots_inside_them(on, rng):
    truth = np.hypot(*(np.indices((300, 400)) % 100 - 50)) < 30
    spots = ndimage.binary_dilation(rng.random(truth.shape) < 0.001, iterations=3) & truth
    light = 10 + 40 * ndimage.gaussian_filter(1.0 * truth, 2.5) + 190 * spots
    assert dice(on.binarize(np.uint8(light + rng.normal(0, 1, truth.shape))), truth) > 0.9


def test_a_speck_of_glowing_dirt_does_not_hide_the_field(field):
    image, truth = field
    dirt = ndimage.gaussian_filter(1.0 * (np.hypot(*(np.indices(image.shape) - 150)) < 20), 1.5)
    found = mt.binarize(np.uint16(image + 60000 * dirt))
    assert dice(found[dirt == 0], truth[dirt == 0]) > 0.9


@pytest.mark.parametrize("vignette", [0, 45])
def test_an_empty_well_gets_a_warning_that_names_the_frame(on, vignette, field, rng):
    y, x = np.mgrid[-1:1:300j, -1:1:400j]
    empty = rng.poisson(300 - vignette * (x * x + y * y)).astype(np.uint16)
    with pytest.warns(UserWarning, match="in frame 1 of image nothing stands out from the noise"):
        on.threshold_kohler(np.stack([field[0], empty]), batch_axis=0)
    with pytest.warns(UserWarning, match="nothing stands out"):
        on.threshold_multikohler(empty, 2)
    mt.threshold_kohler(empty > 290)  # two values are never noise


@pytest.mark.parametrize("dtype", ["uint16", "int32", "float32"])
@pytest.mark.parametrize("method", ["sauvola", "wolf", "nick", "phansalkar", "bradley", "bernsen"])
def test_outliers_set_no_windows_scale(on, method, dtype):
    image = (data.page()[:40, :60] * np.uint16(16)).astype(dtype)
    image[3, 3] = 65535 if dtype == "uint16" else 10**6
    tolerance = 1e-5 if on.has("float64") else 1e-2
    for objects in ("dark", "bright"):
        expected = reference_local.classic(image, method, 7, objects=objects)
        assert_allclose(
            on.threshold(image, method, window_size=7, objects=objects), expected, tolerance
        )


@pytest.mark.parametrize("dtype", ["uint16", "float32"])
@pytest.mark.parametrize(("count", "level"), [(12, 1400), (12, 60000), (13, 60000), (12, 700)])
def test_only_the_outermost_pixels_that_double_the_range_are_left_out(count, level, dtype, field):
    image = field[0].astype(dtype)
    image.flat[:count] = level
    low, high = np.sort(image.ravel())[[12, -13] if (count, level > 700) == (12, True) else [0, -1]]
    assert_allclose(mt.threshold_sauvola(image), mt.threshold_sauvola(image, r=(high - low) / 2))


@pytest.mark.parametrize("dtype", ["uint16", "float32"])
@pytest.mark.parametrize(
    "method", ["imagej_default", "huang", "intermodes", "minimum", "chow_kaneko", "boundary"]
)
def test_a_hot_pixel_sets_no_tables_scale(method, dtype, field, rng):
    image = (field[0] + rng.random(field[0].shape)).astype(dtype)
    options = {"objects": "bright"} if method == "boundary" else {}
    clean = mt.binarize(image, method, **options)
    image[7, 7] = 65535
    assert dice(mt.binarize(image, method, **options), clean) > 0.98


@pytest.mark.parametrize("sign", [1, -1])
def test_a_handful_of_far_outliers_gets_a_warning(on, sign, field):
    image = np.float32(field[0])
    image.flat[::10000] = sign * np.linspace(30000, 99000, 12)
    with pytest.warns(UserWarning, match="only a handful of far outliers.*mask="):
        on.threshold_otsu(image)
    image.flat[::10000] *= 1e6
    with pytest.warns(UserWarning, match="a few extreme pixels have squeezed.*mask="):
        on.threshold_kohler(image, small_class=0)


def test_a_small_object_and_a_few_clean_points_are_no_outliers(rng):
    bead = rng.normal(100, 3, (200, 200))
    bead[50:55, 50:55] += 100
    assert mt.binarize(bead).sum() == 25
    points = np.zeros((200, 200))
    points.flat[::4000] = np.linspace(900, 1000, 10)
    assert mt.binarize(points, "otsu").sum() == 10
