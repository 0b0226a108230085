"""Colour and smoothing, against Pillow, scikit-image and SciPy."""

import numpy as np
import pytest
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal
from PIL import Image
from scipy import ndimage
from skimage import color, data

import multithresh as mt
from multithresh._base.stored import Stored

SECTION = data.immunohistochemistry()[:40, :70].copy()
SECTION[0, :3] = [[0, 0, 0], [255, 255, 255], [255, 0, 3]]
PEERS = {
    "excess_green": lambda x: x @ [-1.0, 2, -1],
    "saturation": lambda x: color.rgb2hsv(x)[..., 1],
    "lab_a": lambda x: color.rgb2lab(x)[..., 1],
    "lab_b": lambda x: color.rgb2lab(x)[..., 2],
    "hematoxylin": lambda x: color.rgb2hed(x)[..., 0],
    "eosin": lambda x: color.rgb2hed(x)[..., 1],
    "dab": lambda x: color.rgb2hed(x)[..., 2],
}


@pytest.mark.parametrize("channel", PEERS)
def test_channels_are_scikit_images(on, channel):
    for image in (SECTION, SECTION * np.uint16(257), SECTION / np.float32(255)):
        is_stain = channel in ("hematoxylin", "eosin", "dab")
        colours = np.maximum(image, 1) if is_stain and image.dtype.kind == "u" else image
        found = on.grey(image, channel)
        expected = PEERS[channel](colours)
        assert found.dtype == np.float32
        assert_allclose(found, expected, atol=1e-5 * np.ptp(expected))


@pytest.mark.parametrize("channel", PEERS)
def test_a_missing_colour_leaves_its_pixel_missing(on, channel):
    image = SECTION / np.float32(255)
    image[5, 7, 1] = np.nan
    assert_array_equal(np.argwhere(np.isnan(on.grey(image, channel))), [[5, 7]])


@pytest.mark.parametrize("dtype", ["f4", "i4", "u2"])
@pytest.mark.parametrize("channel", ["dab", "lab_a"])
def test_colours_on_another_scale_are_named(on, channel, dtype):
    with pytest.warns(UserWarning, match="for white, and the colours (go|stay) far"):
        on.grey(SECTION.astype(dtype), channel)
    on.grey(SECTION.astype(dtype), "saturation")  # which has no scale


def test_a_column_of_pixels_is_not_taken_for_a_channel_in_silence():
    planes = np.moveaxis(SECTION, 2, 0)
    for image in (planes, planes[0], planes[0].T):
        with pytest.warns(UserWarning, match="looks like an axis of pixels"):
            mt.grey(image, 1)
    assert_array_equal(mt.grey(planes, 1, channel_axis=2), planes[..., 1])
    assert mt.grey(np.zeros((2, 30, 30, 6)), 5).shape == (2, 30, 30)


def test_luma_is_pillows_and_keeps_the_dtype(on):
    expected = np.asarray(Image.fromarray(SECTION).convert("L"))
    assert_array_equal(on.grey(SECTION), expected, strict=True)
    assert_array_equal(on.grey(np.dstack([SECTION, SECTION[..., 0]])), expected)
    assert_array_equal(on.grey(np.moveaxis(SECTION, 2, 0), channel_axis=0), expected)
    for image in (SECTION * np.uint16(257), SECTION - np.int16(99), SECTION / np.float32(9)):
        found = on.grey(image)
        assert found.dtype == image.dtype
        assert_allclose(
            found, image @ [0.299, 0.587, 0.114], atol=1e-5 if image.dtype.kind == "f" else 1
        )


def test_one_channel_is_picked(on):
    assert_array_equal(on.grey(SECTION, "blue"), SECTION[..., 2], strict=True)
    assert_array_equal(on.grey(SECTION, 33, channel_axis=1), SECTION[:, 33])


def test_stored_and_large_images_are_taken_in_parts():
    large = np.tile(SECTION, (40, 25, 1))
    expected = np.asarray(Image.fromarray(large).convert("L"))
    assert_array_equal(mt.grey(large), expected)
    stored = Stored.of(large.shape, large.dtype, large.__getitem__, (700, 999, 1), 1)
    assert_array_equal(mt.grey(stored).gather(), expected)


def test_smoothing_is_scipys(on):
    shapes = st.sampled_from([(60,), (20, 90), (3, 50), (6, 7, 9)])
    sigmas = st.lists(st.sampled_from([0, 0.1, 0.7, 2, 3.3]), min_size=3, max_size=3)

    @on.for_all(shapes, sigmas, st.sampled_from(["uint8", "int16", "float32"]))
    def check(shape, sigma, dtype):
        image = np.random.default_rng(0).integers(0, 256, shape).astype(dtype)
        sigma = sigma[: len(shape)]
        found = on.smooth(image, sigma)
        assert found.dtype == dtype
        within = 1e-3 if dtype == "float32" else 0.5001
        assert_allclose(found, ndimage.gaussian_filter(image.astype(float), sigma), atol=within)


@pytest.mark.parametrize("sigma", [1, 2, 5])
def test_bytes_are_rounded_as_float64_would_round_them(sigma):
    image = np.tile(data.camera(), (1, 3))
    expected = np.rint(ndimage.gaussian_filter(image.astype(float), sigma))
    assert_array_equal(mt.smooth(image, sigma), expected)


def test_what_does_not_count_is_left_out_and_stays(on):
    image = np.float32(data.coins()[:30, :40])
    image[5, 5] = np.nan
    image[:, 30:] = 1e9
    mask = np.broadcast_to(np.arange(40) < 30, image.shape).copy()
    counted = mask & np.isfinite(image)
    sums, weights = (
        ndimage.gaussian_filter(1.0 * x, 2) for x in (np.where(counted, image, 0), counted)
    )
    expected = np.where(counted, sums / np.maximum(weights, 1e-9), image)
    assert_allclose(on.smooth(image, 2, mask=mask), expected, 1e-5)


@pytest.mark.parametrize("dtype", ["bool", "float16", ">u2", "int32", "uint64", "int64"])
def test_a_flat_image_at_the_top_of_any_dtype_stays_there(dtype):
    top = 1 if dtype in ("bool", "float16") else np.iinfo(dtype).max
    for found in (
        mt.smooth(np.full((5, 9), top, dtype), 1.5),
        mt.grey(np.full((5, 3), top, dtype)),
    ):
        assert found.dtype.name == np.dtype(dtype).name
        assert_allclose(found.astype(float), float(top), 1e-15)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: mt.grey(SECTION, "purple"), "channel must be one of 'luma'"),
        (lambda: mt.grey(SECTION, 3), "channel=3 needs 4 channels"),
        (lambda: mt.grey(SECTION[..., 0]), "needs 3 or 4 colours"),
        (lambda: mt.grey(SECTION, channel_axis=3), "channel_axis must be"),
        (lambda: mt.smooth(SECTION, (1, 2)), "sigma must be one number or 3"),
        (lambda: mt.smooth(SECTION, float("nan")), "sigma must be a number from 0 to 4000"),
    ],
)
def test_bad_arguments_are_named(call, message):
    with pytest.raises(ValueError, match=message):
        call()


@pytest.mark.parametrize("dtype", [np.uint8, np.uint16])
@pytest.mark.parametrize("samples", [3, 4])
def test_compiled_channels_are_the_portable_ones_over_all_colours(dtype, samples, rng):
    white = np.iinfo(dtype).max
    pixels = (white * rng.random((200, 200, samples)) ** 3).round().astype(dtype)
    pixels[0, :2] = [[0], [white]]
    for channel in ("excess_green", "saturation", "lab_a", "lab_b", "eosin", "dab"):
        found, expected = (mt.grey(pixels, channel, backend=b) for b in ("numba", "array_api"))
        assert_allclose(found, expected, atol=3e-4 if "lab" in channel else 1e-6)
