import tracemalloc

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal
from scipy import optimize, special
from skimage import data

import multithresh as mt
from tests import reference, strategies
from tests.targets import Target

CAMERA = data.camera()
SMALL = CAMERA[::16, ::12]


def psnr(image, approximation, peak):
    return 10 * np.log10(peak**2 / np.mean((image.astype(float) - approximation) ** 2))


def assert_layers(on, found, expected, tolerance=1e-9):
    assert len(found) == len(expected)
    for k, (low, high, plane) in enumerate(expected):
        assert_allclose([found.low[k], found.high[k]], [low, high], atol=tolerance)
        assert_array_equal(on.get(found.plane(k), True), plane)


@pytest.mark.parametrize("dtype", ["uint8", "int16", "uint32", "int64", *strategies.FLOATS])
def test_equals_the_literal_version(on, dtype):
    assert_layers(on, on.decompose(SMALL.astype(dtype), 4), reference.layers(SMALL, 4))


@pytest.mark.parametrize("shape", [(1376,), (4, 8, 43)])
def test_signals_and_volumes(on, shape):
    image = SMALL.reshape(shape)
    assert_layers(on, on.decompose(image, 3), reference.layers(image, 3))


@pytest.mark.parametrize(("precision", "subsample"), [(10, 1), (3, 1), (10, 7)])
def test_bisection(on, precision, subsample):
    options = {"precision": precision, "subsample": subsample}
    found = on.decompose(SMALL, 4, solver="bisection", **options)
    assert_layers(on, found, reference.layers(SMALL, 4, **options))


def test_camera(on):
    expected = [19.24, 24.63, 28.62, 32.65, 35.20, 37.28]
    assert_allclose(on.decompose(CAMERA, 6).psnr, expected, atol=0.005)
    assert on.decompose(CAMERA, 5, refine=True).psnr[-1] >= 39


@pytest.mark.parametrize("refine", [False, True])
@pytest.mark.parametrize("dtype", ["uint8", "uint16", "int32", "float32", "float64"])
def test_psnr_is_true_to_the_pixels(on, dtype, refine, rng):
    scale = {"uint8": 1, "uint16": 200, "int32": -5e6}.get(dtype, 1e-3)
    image = ((SMALL + rng.random(SMALL.shape)) * scale).astype(dtype)
    # So few levels that most of the last error lies within them.
    found = on.decompose(image, 9, refine=refine, max_levels=64)
    peak = 255 if dtype == "uint8" else np.ptp(image.astype(float))
    for k in (1, 4, len(found)):
        approximation = on.get(found.reconstruct(k), True)
        assert found.psnr[k - 1] == pytest.approx(psnr(image, approximation, peak), abs=1e-4)
    same = mt.decompose(image, 9, refine=refine, max_levels=64)
    assert_array_equal(on.get(found.plane(3), True), same.plane(3))


@pytest.mark.parametrize("scale", [5e-324, 1e-300, 1e300])
def test_extreme_floats(scale):
    assert_allclose(mt.decompose(SMALL * scale, 3).psnr, mt.decompose(SMALL * 1.0, 3).psnr)


@given(strategies.images(("uint8", "int16"), (2, 9, 256, 9999)), st.integers(1, 5))
def test_longer_decompositions_extend_shorter_ones_and_refining_never_hurts(drawn, count):
    image, mask = drawn
    short, long = (mt.decompose(image, n, mask=mask) for n in (count, 12))
    assert_array_equal(short.reconstruct(), long.reconstruct(len(short)))
    assert_array_equal(short.psnr, long.psnr[:count])
    refined = mt.decompose(image, count, mask=mask, refine=True)
    assert refined.psnr[-1] >= min(short.psnr[-1], 250)
    assert (refined.low <= refined.high).all()


@pytest.mark.parametrize("refine", [False, True])
@pytest.mark.parametrize("target", [None, 25])
def test_a_target_takes_the_fewest_layers(target, refine):
    found = mt.decompose(CAMERA, psnr=target, refine=refine)
    fewer = mt.decompose(CAMERA, len(found) - 1, refine=refine)
    assert fewer.psnr[-1] < (target or 40) <= found.psnr[-1]


def test_data_range_sets_the_peak():
    assert mt.decompose(CAMERA, 1, data_range=2550).psnr[0] == pytest.approx(39.24, abs=0.005)


@pytest.mark.parametrize(
    "image", [np.float32([0.1, 0.7, 0.1]), np.int8([-7, -7, -7]), np.array([True, False, True])]
)
def test_stops_when_nothing_is_left(on, image):
    found = on.decompose(image, 5)
    assert (len(found), found.dtype) == (1, image.dtype)
    assert found.psnr[0] > 150
    assert_allclose(on.get(found.reconstruct(), True), image, rtol=1e-7)


def test_the_most_layers_give_the_image_back():
    assert_allclose(mt.decompose(CAMERA, 64).reconstruct(), CAMERA, atol=1e-4)


def test_a_target_out_of_reach_warns(rng):
    with pytest.warns(UserWarning, match="psnr=90 is out of reach"):
        assert mt.decompose(rng.random(999), psnr=90, max_levels=16).psnr[-1] < 40


def test_absolute_loss_gives_medians():
    found = mt.decompose(SMALL, 3, loss="absolute")
    assert_layers(Target("numba"), found, reference.layers(SMALL, 3, np.median, np.abs))


def test_absolute_loss_resists_salt_and_pepper(rng):
    clean = np.where(rng.random((99, 99)) < 0.5, 80, 170).astype(np.uint8)
    noisy = np.where(rng.random(clean.shape) < 0.1, rng.choice([0, 255], clean.shape), clean)
    plain, robust = (mt.decompose(noisy, 1, loss=name) for name in ("squared", "absolute"))
    assert abs(plain.low[0] - 80) > 6
    assert (robust.low[0], robust.high[0]) == (80, 170)


@pytest.mark.parametrize(
    ("derivative", "cost"),
    [
        (lambda e: e, np.square),
        (lambda e: e**3, lambda e: e**4),
        (lambda e: np.clip(e, -3, 3), lambda e: special.huber(3, e)),
    ],
)
def test_a_callable_loss_is_minimised(derivative, cost, rng):
    image = SMALL[::2, ::3] + rng.integers(0, 64, (16, 15)) / 64

    def centre(values):
        if np.ptp(values) == 0:
            return values[0]
        ends = (
            optimize.brentq(lambda c, s=s: derivative(values - c).sum() + s, -999, 999)
            for s in (-1e-9, 1e-9)
        )
        return sum(ends) / 2

    found = mt.decompose(image, 2, loss=derivative)
    assert_layers(Target("numba"), found, reference.layers(image, 2, centre, cost), 1e-6)


def test_huber_bends_at_the_documented_point(rng):
    image = rng.standard_t(2, 500).round(1) * 8
    bend = 1.345 * 1.4826 * np.median(np.abs(image - np.median(image)))
    found = mt.decompose(image, 1, loss="huber")
    for value, members in ((found.low[0], ~found.plane(0)), (found.high[0], found.plane(0))):
        assert np.clip(image[members] - value, -bend, bend).sum() == pytest.approx(0, abs=1e-6)


def test_non_finite_pixels_are_refused_unless_masked(on):
    image = np.float32([1, 3, np.nan, np.inf])
    with pytest.raises(ValueError, match="2 NaN or infinite pixels"):
        on.decompose(image)
    with pytest.raises(ValueError, match="1 NaN or infinite"):
        on.decompose(image, mask=np.arange(4) < 3)
    assert on.decompose(image, mask=np.arange(4) < 2).high == [3]


@pytest.mark.parametrize("dtype", ["uint8", "float32"])
def test_holds_one_byte_a_pixel_and_makes_no_residual(dtype):
    mt.set_num_threads(2)
    image = np.tile(CAMERA, (10, 10)).astype(dtype)
    mt.decompose(image, 8)
    tracemalloc.start()
    found = mt.decompose(image, 8)
    held, peak = tracemalloc.get_traced_memory()
    tracemalloc.stop()
    assert len(found) == 8
    assert held < 1.05 * image.size
    assert peak < 1.6 * image.size


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"layers": 3, "psnr": 30}, "not both"),
        ({"layers": 65}, "layers.*1 to 64, got 65"),
        ({"layers": 17, "refine": True}, "1 to 16, got 17"),
        ({"psnr": np.nan}, "psnr.*nan"),
        ({"solver": "newton"}, "'bisection', got 'newton'"),
        ({"subsample": 4}, "needs solver='bisection'"),
        ({"loss": "l2"}, "'huber', got 'l2'"),
        ({"loss": np.square}, "derivative of an even, convex loss"),
        ({"loss": np.sum}, "number for each error"),
        ({"data_range": 0}, "data_range.*above 0"),
    ],
)
def test_bad_options(options, message):
    with pytest.raises(ValueError, match=message):
        mt.decompose(SMALL, **options)
