"""The steps that `boundary` takes for every image. test_auto.py has the kinds of images."""

import pickle

import numpy as np
import pytest
from numpy.testing import assert_array_equal
from scipy import ndimage
from skimage import data

import multithresh as mt
from multithresh._base.stored import Stored
from multithresh._methods.boundary import fields, reducing, survey, top_hat
from multithresh._methods.boundary.reducing import Spool
from multithresh.backends import _numba
from multithresh.backends._executors import streamed
from tests import reference_local, scenes
from tests.scenes import as_jpeg

PAGE = data.page()


@pytest.mark.parametrize("scale", [1, 3])
def test_equals_the_literal_reading(on, scale):
    image, objects = (PAGE, "dark") if scale == 1 else (data.coins(), "bright")
    surface = on.threshold_boundary(image, objects=objects, scale=scale)
    expected = reference_local.boundary(image, objects=objects, scale=scale)
    reference_local.assert_near_boundary(image, surface, expected)
    assert_array_equal(
        on.binarize(image, "boundary", objects=objects, scale=scale), surface < image
    )


@pytest.mark.parametrize("shape", [(400,), (9, 30, 40), (5, 6, 12, 14)], ids=str)
def test_any_number_of_axes(shape, rng):
    blobs = ndimage.gaussian_filter(rng.normal(size=shape), 2)
    image = np.uint8(40 + 150 * (blobs > np.quantile(blobs, 0.9)) + rng.integers(0, 3, shape))
    surface = mt.threshold_boundary(image, 15, objects="bright")
    expected = reference_local.boundary(image, 15, "bright")
    reference_local.assert_near_boundary(image, surface, expected)


@pytest.mark.filterwarnings("ignore:.*(what stands out|faint marks)")
@pytest.mark.parametrize("is_masked", [False, True])
@pytest.mark.parametrize(("size", "scale"), [(3, 1), (21, 1), (5, 3)])
@pytest.mark.parametrize("shape", [(150, 190), (50, 54, 58)], ids=str)
def test_any_cut_gives_the_same_surface(shape, size, scale, is_masked, monkeypatch, rng):
    image = scenes.field(7, shape)[0]
    image[..., 60:100, 60:130] = 2000  # wide ink, which has limits
    options = {"window_size": size, "objects": "bright", "scale": scale}
    options["mask"] = rng.random(shape) < 0.9 if is_masked else None
    # These make the rules for large frames apply.
    monkeypatch.setattr(survey, "_THUMBNAIL", 500)
    monkeypatch.setattr(top_hat, "_SAMPLE", 500)
    monkeypatch.setattr(fields, "_MOST_CELLS", 1000)
    whole = mt.threshold_boundary(image, **options)

    chunk = (1, 47) if len(shape) == 2 else (13, 31, 29)
    stored = Stored.of(shape, image.dtype, image.__getitem__, chunk, 1)
    assert_array_equal(mt.threshold_boundary(stored, **options).gather(), whole)
    monkeypatch.setattr(reducing, "_MOST_PATCH", 1)
    monkeypatch.setattr(reducing, "_SLAB", 1000)
    assert_array_equal(mt.threshold_boundary(stored, **options).gather(), whole)
    monkeypatch.setattr(_numba, "PATCH", 20000)
    assert_array_equal(mt.threshold_boundary(image, **options), whole)


def test_a_streamed_volume_is_read_in_bounded_blocks_at_any_scale(monkeypatch):
    image = scenes.field(12, (96, 160, 160))[0]
    largest = []

    def read(box):
        largest.append(image[box].size)
        return image[box]

    monkeypatch.setattr(streamed, "_MOST_BLOCK", 2**18)
    monkeypatch.setattr(reducing, "_MOST_PATCH", 2**18)
    options = {"window_size": 9, "objects": "bright", "scale": 4}
    stored = Stored.of(image.shape, image.dtype, read, (8, 160, 160), 1)
    found = mt.binarize(stored, "boundary", **options).gather()
    assert max(largest) < image.size / 5
    assert_array_equal(found, mt.binarize(image, "boundary", **options))


def test_a_spool_travels_to_other_processes():
    spool = Spool()
    spool.add((1, 5), [np.ones((1, 5))])
    read = spool.add(PAGE.shape, np.array_split(PAGE, 3))
    box = np.s_[60:70, 5:300]
    assert_array_equal(pickle.loads(pickle.dumps(read))(box), PAGE[box])


@pytest.mark.parametrize("scale", [0, 65, 1.5, "large", None])
def test_a_bad_scale_is_named(scale):
    with pytest.raises((TypeError, ValueError), match="scale must be"):
        mt.threshold_boundary(PAGE, scale=scale)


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
    assert mt.binarize(page, "auto", invert=True).mean() < 0.001


@pytest.mark.filterwarnings("ignore:.*as faint as the grain")
@pytest.mark.parametrize(
    ("paper", "noise", "quality"), [(240, 1, 20), (245, 4, 20), (245, 5, 30), (250, 7, 30)]
)
def test_the_flat_blocks_of_a_coarse_jpeg_are_blank(paper, noise, quality, rng):
    page = np.uint8(rng.normal(paper, noise, (400, 500)).round().clip(0, 255))
    assert mt.binarize(as_jpeg(page, quality), "auto", invert=True).mean() < 0.001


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


def test_what_a_bright_grain_encloses_is_no_wide_ink(rng):
    y, x = np.indices((500, 500))
    radius = np.hypot(y - 250, x - 250)
    grain = (radius > 40) & (radius < 100)
    pores = (y % 40 < 4) & (x % 40 < 14) & (radius > 120)
    rock = np.uint8(110 + 120 * grain - 80 * pores + rng.normal(0, 2, y.shape))
    mask = mt.binarize(rock, "boundary")
    assert mask[radius < 13].all()  # which is as light as the matrix outside
    assert mask[pores].mean() < 0.2
