import io

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from PIL import Image
from scipy import ndimage
from skimage import data

import multithresh as mt
from multithresh.backends import _numba
from tests import reference_local

PAGE = data.page()


def as_jpeg(image, quality):
    Image.fromarray(image).save(file := io.BytesIO(), "JPEG", quality=quality)
    return np.asarray(Image.open(file))


def test_equals_the_literal_reading(on):
    surface = on.threshold_boundary(PAGE)
    assert_allclose(surface, reference_local.boundary(PAGE), atol=2e-3)
    assert_array_equal(on.binarize(PAGE, "boundary"), surface < PAGE)


@pytest.mark.parametrize("shape", [(400,), (9, 30, 40), (5, 6, 12, 14)], ids=str)
def test_any_number_of_axes(shape, rng):
    blobs = ndimage.gaussian_filter(rng.normal(size=shape), 2)
    image = np.uint8(40 + 150 * (blobs > np.quantile(blobs, 0.9)) + rng.integers(0, 3, shape))
    expected = reference_local.boundary(image, 15, "bright")
    assert_allclose(mt.threshold_boundary(image, 15, objects="bright"), expected, atol=2e-3)


@pytest.mark.parametrize("size", [3, 21])
def test_the_halo_is_wide_enough(size, monkeypatch, rng):
    mask = rng.random(PAGE.shape) < 0.9
    whole = [mt.threshold_boundary(PAGE, size, mask=m) for m in (None, mask)]
    monkeypatch.setattr(_numba, "PATCH", 1)
    assert_allclose(
        [mt.threshold_boundary(PAGE, size, mask=m) for m in (None, mask)], whole, atol=2e-3
    )


def test_ink_is_found_under_a_shadow_and_what_is_masked_changes_nothing(rng):
    y, x = np.indices((200, 300))
    ink = (y % 20 < 4) & (x % 30 < 22)
    image = np.uint8(230 - 0.5 * x - 55 * ink + rng.normal(0, 3, ink.shape))
    assert (mt.binarize(image, "boundary", invert=True) == ink).mean() > 0.99
    assert (mt.binarize(~image, "boundary", objects="bright") == ink).mean() > 0.99
    mask = np.hypot(y - 100, x - 150) > 40
    found = mt.binarize(np.where(mask, image, np.uint8(0)), "boundary", mask=mask, invert=True)
    assert (found == ink & mask).mean() > 0.99
    assert not found[~mask].any()
    assert mt.binarize(image, "boundary", strictness=4).all()


@pytest.mark.parametrize("noise", [0, 1, 3, 5, 10])
@pytest.mark.parametrize("quality", [None, 30, 50, 75])
def test_a_blank_page_comes_out_white(noise, quality, rng):
    paper = 200 + np.linspace(0, 30, 500) + rng.normal(0, noise, (400, 500))
    page = np.uint8(paper.clip(0, 255).round())
    page = page if quality is None else as_jpeg(page, quality)
    assert mt.binarize(page, "boundary", invert=True).mean() < 0.001


def test_one_word_on_a_noisy_jpeg_is_kept(rng):
    page = np.uint8(rng.normal(210, 5, (400, 500)))
    page[200:204, 100:130] -= 60
    ink = mt.binarize(as_jpeg(page, 50), "boundary", invert=True)
    assert ink[200:204, 100:130].mean() > 0.9
    assert ink.sum() < 240


@pytest.mark.parametrize("value", [np.uint8(0), np.uint8(255), np.float32(1e9), np.float64(-0.1)])
def test_a_constant_image_has_no_object(value):
    assert mt.binarize(np.full((9, 9), value), "boundary").all()
    assert not mt.binarize(np.full((9, 9), value), "boundary", objects="bright").any()


def test_a_deep_blank_page_has_deep_grain(rng):
    page = as_jpeg(np.uint8(rng.normal(210, 5, (400, 500))), 30)
    deep = page * np.uint16(200) + rng.integers(0, 9, page.shape, np.uint16)
    assert mt.binarize(deep, "boundary", invert=True).mean() < 0.001
