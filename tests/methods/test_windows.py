"""The classic local methods."""

import tracemalloc
from functools import partial

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import ndimage
from skimage import data, filters

import multithresh as mt
from multithresh.backends import _numba, _portable
from tests import reference_local

ELSEWHERE = {"auto", "boundary", "chow_kaneko", "local_median", "local_otsu"}
WINDOWS = sorted(set(mt.available_methods("local")) - ELSEWHERE)
PAGE = data.page()
PART = PAGE[20:51, 100:140]


@pytest.mark.parametrize("size", [3, 25, (5, 31), 501])
def test_scikit_images_users_change_only_the_import(size):
    calls = [("sauvola", size), ("sauvola", size, 0.5, 100), ("niblack", size, -0.3)]
    calls += [("local", size, "mean", 4), ("local", size, "mean", 0, "nearest")]
    calls += [("local", size), ("local", size, "gaussian", 2, "mirror", 3.5)]
    for name, *arguments in calls:
        ours, theirs = (
            getattr(lib, f"threshold_{name}")(PAGE, *arguments) for lib in (mt, filters)
        )
        assert_allclose(ours, theirs, atol=1e-7, strict=True)


@pytest.mark.parametrize("method", WINDOWS)
def test_equals_the_literal_reading(on, method, rng):
    holes = np.where(rng.random(PART.shape) < 0.2, np.nan, PART / 50).astype(np.float32)
    mask = np.indices(PART.shape).sum(axis=0) > 20  # which leaves some windows empty
    tolerance = 1e-6 if on.has("float64") else 1e-3
    for image, shown, objects in ((PART, None, "dark"), (holes, mask, "bright")):
        options = {"window_size": 7, "mask": shown, "objects": objects}
        surface = on.threshold(image, method, **options)
        expected = reference_local.classic(image, method, 7, shown, objects)
        assert_allclose(surface, expected, tolerance, tolerance)
        assert_array_equal(on.binarize(image, method, **options), image > surface)


@pytest.mark.parametrize(
    "shape", [(90,), (1, 40), (40, 1), (3, 5), (5, 6, 7), (4, 1, 9), (2, 3, 2, 5)], ids=str
)
@pytest.mark.parametrize("backend", ["numba", "array_api"])
def test_any_axes_and_a_window_larger_than_the_image(backend, shape, rng):
    for dtype, objects in (("uint8", "bright"), ("uint16", "dark"), ("int64", "dark")):
        image = rng.integers(0, 256 if dtype == "uint8" else 65536, shape).astype(dtype)
        for method in ("sauvola", "bernsen", "local_gaussian"):
            found = mt.threshold(image, method, window_size=9, objects=objects, backend=backend)
            assert_allclose(found, reference_local.classic(image, method, 9, None, objects), 1e-9)


def test_a_wide_window(on):
    surface = on.threshold_sauvola(PAGE, 151)
    assert_allclose(surface, filters.threshold_sauvola(PAGE, 151), 1e-5)


@pytest.mark.parametrize(("dtype", "size"), [("u1", 361), ("u1", 363), ("u2", 127), ("u2", 129)])
def test_the_greatest_sums_on_each_side_of_32_bits(dtype, size):
    top = np.iinfo(dtype).max
    for image in (np.where(PAGE > 20, top, 0), np.where(PAGE > 20, 0, top)):
        surface = mt.threshold_niblack(image.astype(dtype), size)
        assert_allclose(surface, filters.threshold_niblack(image, size), atol=1e-6 * top)
        assert_array_equal(
            mt.binarize(image.astype(dtype), "niblack", window_size=size), image > surface
        )


@pytest.mark.parametrize("backend", ["numba", "array_api"])
def test_patches_and_strips_do_not_show(backend, monkeypatch):
    image = np.tile(PAGE[:70], 6)  # wider than a strip
    whole = {name: mt.threshold(image, name, window_size=7) for name in WINDOWS}
    assert_allclose(whole["bernsen"], reference_local.classic(image, "bernsen", 7))
    monkeypatch.setattr(_numba, "PATCH", 9000)
    monkeypatch.setattr(_portable, "CPU_PATCH", 9000)
    for name, expected in whole.items():
        assert_allclose(mt.threshold(image, name, window_size=7, backend=backend), expected, 1e-12)


@pytest.mark.parametrize("method", ["niblack", "local_mean", "local_gaussian"])
def test_flat_regions_have_no_speckle(on, method, rng):
    flat = np.full((40, 50), 60000, np.uint16)
    assert_array_equal(on.threshold(flat, method), flat)
    steps = np.repeat(np.float32([0.1, 0.7, 1e5]), 60)[None].repeat(20, axis=0)
    inside = np.abs(np.arange(180) % 60 - 30) < 18
    for mask in (None, rng.random(steps.shape) < 0.9):
        above = on.binarize(steps, method, mask=mask) & (True if mask is None else mask)
        assert not above[:, inside].any()


@pytest.mark.parametrize("backend", ["numba", "array_api"])
def test_a_large_offset_does_not_cancel_small_noise(backend, rng):
    noise = rng.normal(0, 1e-3, (40, 50))
    found = mt.threshold_niblack(1e6 + noise, backend=backend) - 1e6
    assert_allclose(found, reference_local.classic(noise, "niblack", 15), atol=1e-9)
    assert_allclose(mt.threshold_niblack(noise * 1e300, backend=backend) / 1e300, found, atol=1e-9)


def test_bradleys_window_follows_the_width():
    assert_allclose(
        mt.threshold(PAGE[:60], "bradley"), reference_local.classic(PAGE[:60], "bradley", 49)
    )


@pytest.mark.filterwarnings("ignore:.*faint marks")
@pytest.mark.parametrize(
    ("method", "dtype", "most"),
    [("sauvola", "u1", 64e6), ("wolf", "f4", 64e6), ("boundary", "u1", 4 * 3672 * 4896)],
)
def test_binarize_stores_no_surface(method, dtype, most):
    mt.set_num_threads(2)
    image = np.tile(PAGE, (20, 13))[:3672, :4896].astype(dtype)
    mt.binarize(image[:99], method)  # compiling takes memory too
    tracemalloc.start()
    mask = mt.binarize(image, method, window_size=51)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak - mask.nbytes < most


@pytest.mark.parametrize("method", [*WINDOWS, "boundary"])
@pytest.mark.parametrize(
    ("size", "message"),
    [
        (4, "odd.*got 4"),
        (0, "from 1.*got 0"),
        (-3, "got -3"),
        ((3, 3, 3), "per axis"),
        (10**9 + 1, "32767"),
    ],
)
def test_bad_windows(method, size, message):
    with pytest.raises(ValueError, match=f"window_size must.*{message}"):
        mt.binarize(PART, method, window_size=size)


@pytest.mark.parametrize("method", ["sauvola", "nick", "phansalkar", "bradley"])
def test_some_need_black_at_0(method):
    with pytest.raises(ValueError, match=f"'{method}' needs black at 0.*down to -5"):
        mt.binarize([-5, 0, 9], method)


def test_the_overshoot_of_resampling_is_no_negative_scale():
    image = ndimage.rotate(PAGE / 255, 3)
    assert -0.2 < image.min() < 0
    assert_allclose(
        mt.threshold_sauvola(image, r=0.5), filters.threshold_sauvola(image, r=0.5), atol=1e-4
    )


def test_phansalkar_finds_bright_nuclei(rng):
    truth = np.hypot(*(np.indices((100, 150)) % 50 - 25)) < 9
    image = np.uint16(rng.poisson(100 + 900 * truth))
    assert_array_equal(mt.binarize(image, "phansalkar", objects="bright"), truth)


@pytest.mark.parametrize("size", [1025, 4097, 30001])
def test_a_window_longer_than_a_strip(size, rng):
    signal = rng.random(70_000)
    assert_allclose(
        mt.threshold(signal, "local_mean", window_size=size), ndimage.uniform_filter1d(signal, size)
    )
    extremes = ndimage.minimum_filter1d(signal, size), ndimage.maximum_filter1d(signal, size)
    assert_allclose(mt.threshold(signal, "bernsen", window_size=size), np.mean(extremes, axis=0))


def tying(dtype, rng):
    """Return stripes, ramps, flats and faint noise, in which many pixels equal their threshold."""
    top = np.iinfo(dtype).max
    y, x = np.indices((40, 640))
    parts = [
        top - 3 * (x % 3),
        x % 200 // 2,
        top + 0 * x,
        0 * x,
        top - (x + y) % 2,
        (x % 3 == 0) * top,
    ]
    parts += [level + rng.integers(0, 3, x.shape) for level in (0, top // 2, top - 2)]
    return np.concatenate(parts).astype(dtype)


@pytest.mark.parametrize("dtype", ["uint8", "uint16"])
@pytest.mark.parametrize("method", ["local_mean", "local_gaussian"])
def test_a_mean_that_ties_is_decided_as_its_surface_says(method, dtype, rng):
    image = tying(dtype, rng)
    for size, offset in [(3, 0), (3, 3), (3, 1 / 9), (5, -0.04), (51, 0), (51, 1e-14), (9, 1e40)]:
        options = {"window_size": size, "offset": offset}
        surface = mt.threshold(image, method, **options)
        assert offset or (image == surface).sum() > 1000
        assert_array_equal(mt.binarize(image, method, **options), image > surface)


@pytest.mark.parametrize(
    ("method", "objects", "dtype"),
    [
        *((name, "dark", "uint8") for name in ("sauvola", "niblack", "nick", "bradley")),
        *(("sauvola", "bright", dtype) for dtype in ("uint8", "uint16", "float32")),
        *(("niblack", "dark", dtype) for dtype in ("uint16", "float32")),
    ],
)
def test_a_near_tie_in_float32_is_decided_again(method, objects, dtype, rng):
    """Aim k at one pixel after another, to within far less than float32 can tell."""
    image = rng.choice(np.uint8([3, 250, 251, 253, 255]), (30, 70), p=[0.004, *[0.249] * 4])
    image = image.astype(dtype) * {"uint8": 1, "uint16": 257, "float32": 0.37}[dtype]
    call = partial(mt.threshold, image, method, window_size=9, objects=objects)
    base = np.float64(call(k=0.0))
    slope = call(k=1.0) - call(k=0.0)
    aims = ((image - base) / np.where(slope == 0, np.nan, slope)).ravel()
    aims = rng.choice(aims[(aims > 0) & (aims < 1)], 25)
    for k in np.multiply.outer(aims, [1 - 1e-9, 1, 1 + 1e-9]).ravel():
        assert abs(image - call(k=k)).min() < 3e-7 * image.max()
        found = mt.binarize(image, method, window_size=9, objects=objects, k=k)
        assert_array_equal(found, image > call(k=k))


def test_a_near_tie_of_the_gaussian_is_decided_again(rng):
    image = rng.integers(200, 256, (40, 300), np.uint8)
    gaps = (mt.threshold(image, "local_gaussian") - image).ravel()
    for offset in np.add.outer(rng.choice(gaps, 25), [-1e-10, 1e-10]).ravel():
        found = mt.binarize(image, "local_gaussian", offset=offset)
        assert_array_equal(found, image > mt.threshold(image, "local_gaussian", offset=offset))


def test_a_float_that_is_far_out_spoils_no_other_window(rng):
    image = rng.random((80, 90)).astype(np.float32)
    before = mt.threshold_niblack(image, 9)
    image[10, 10] = 1e12
    after = mt.threshold_niblack(image, 9)
    is_far = np.indices(image.shape).max(axis=0) > 14
    assert_allclose(after[is_far], before[is_far], 1e-6)


def test_the_gaussian_of_the_largest_floats(rng):
    image = rng.random((30, 40))
    found = mt.threshold(image * np.finfo(float).max, "local_gaussian") / np.finfo(float).max
    assert_allclose(found, mt.threshold(image, "local_gaussian"))
