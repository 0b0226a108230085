import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal
from skimage import data

import multithresh as mt
from multithresh._methods.chow_kaneko import smooth
from multithresh.backends._executors.in_memory import InMemory
from multithresh.backends._numba import staging
from multithresh.backends._portable import slabs
from tests import reference, strategies
from tests.targets import Target

NO_TILE = "no tile is bimodal"


def assert_literal(on, image, grid, method="otsu", mask=None, ratio=2.0, peak_valley=1.25):
    raw, bimodal, smoothed, surface = reference.chow_kaneko(
        image, grid, method, mask, 4, ratio, peak_valley
    )
    options = {"grid": grid, "tile_method": method, "mask": mask}
    options |= {"max_std_ratio": ratio, "min_peak_valley": peak_valley}
    tiles = on.chow_kaneko_tiles(image, **options)
    assert_array_equal(tiles.raw, raw)
    assert_array_equal(tiles.bimodal, bimodal)
    assert_allclose(tiles.smoothed, smoothed, rtol=1e-6)
    found = on.threshold_chow_kaneko(image, **options)
    assert_allclose(found, surface, rtol=1e-6, atol=1e-4)
    assert_array_equal(on.binarize(image, "chow_kaneko", **options), image > found)


@pytest.mark.filterwarnings(f"ignore:{NO_TILE}")
def test_equals_the_literal_version(on):
    @on.for_all(
        strategies.images(spans=(9, 20, 256), max_dims=3, max_side=9),
        st.integers(1, 4),
        st.sampled_from(["otsu", "kohler"]),
        st.sampled_from([None, 2.0]),
        st.sampled_from([None, 1.25]),
    )
    def check(drawn, grid, method, ratio, peak_valley):
        assert_literal(on, drawn[0], grid, method, drawn[1], ratio, peak_valley)


@pytest.mark.parametrize("method", ["otsu", "kohler"])
@pytest.mark.parametrize("backend", ["numba", "array_api"])
def test_blocks_and_helpings_do_not_show(backend, method, monkeypatch):
    monkeypatch.setattr(InMemory, "table_cells", 2000)
    monkeypatch.setattr(slabs, "SLAB", 150)
    monkeypatch.setattr(staging, "BLOCK", 150)
    monkeypatch.setattr(staging, "THREADED", 1)
    image = data.coins()[::6, ::7] // 4
    assert_literal(Target(backend), image, (4, 5), method)
    assert_literal(Target(backend), np.asfortranarray(image), (4, 5), method, image != 20)


def test_a_grid_worked_by_hand(on):
    # The tiles' thresholds are 10, none and 40. The first tile has weight 1 from itself and
    # 0.6 from the third: (10 + 0.6 * 40) / 1.6. The second has 0.8 from each side.
    image = np.array([[10, 30, 70, 70, 40, 90]] * 2, np.uint8)
    tiles = on.chow_kaneko_tiles(image, (1, 3))
    assert_array_equal(tiles.raw, [[10, 70, 40]])
    assert_array_equal(tiles.bimodal, [[True, False, True]])
    assert_allclose(tiles.smoothed, [[21.25, 25, 28.75]])
    # The centres are at 0.5, 2.5 and 4.5.
    row = [21.25, 22.1875, 24.0625, 25.9375, 27.8125, 28.75]
    assert_allclose(on.threshold_chow_kaneko(image, (1, 3)), [row, row])


@pytest.mark.parametrize(
    ("tile", "relaxed"),
    [
        ([10, 10, 14, 14], {"min_mean_gap": 0}),
        ([10, 10, 14, 14], {"min_mean_gap": 3.9}),
        ([9, 10, 10, 11, 48, 50, 50, 52], {"max_std_ratio": None}),
        ([9, 10, 10, 11, 48, 50, 50, 52], {"max_std_ratio": 2.01}),
        ([*range(20)] * 4 + [4, 5, 14, 15], {"min_peak_valley": None}),
        ([*range(20)] * 4 + [4, 5, 14, 15], {"min_peak_valley": 1.24}),
    ],
)
def test_each_condition_fails_a_tile_on_its_own(on, tile, relaxed):
    image = np.array(tile, np.uint8)
    with pytest.warns(UserWarning, match=NO_TILE):
        assert not on.chow_kaneko_tiles(image, 1).bimodal[0]
    assert on.chow_kaneko_tiles(image, 1, **relaxed).bimodal[0]


def test_the_default_gap_of_a_deep_image_is_a_share_of_its_range(on):
    image = np.array([0, 25500, 1000, 1400, 1000, 1401], np.uint16)
    assert_array_equal(on.chow_kaneko_tiles(image, 3).bimodal, [True, False, True])


def test_a_threshold_of_zero_counts(on):
    tiles = on.chow_kaneko_tiles(np.array([0, 50, 18, 90], np.uint8), 2)
    assert_allclose(tiles.smoothed, [8, 10])


def test_a_masked_out_tile_borrows_from_the_others(on):
    image = np.array([20, 50, 100, 200], np.uint8)
    tiles = on.chow_kaneko_tiles(image, 2, mask=image < 100)
    assert_array_equal(tiles.raw, [20, np.nan])
    assert_array_equal(tiles.smoothed, [20, 20])


@pytest.mark.parametrize(("method", "expected"), [("otsu", 20), ("kohler", 60)])
def test_an_image_smaller_than_the_grid_has_no_bimodal_tile(on, method, expected):
    image = np.array([[20, 20, 100], [20, 20, 100]], np.uint8)
    with pytest.warns(UserWarning, match=NO_TILE):
        assert on.chow_kaneko_tiles(image, tile_method=method).raw.shape == (2, 3)
    with pytest.warns(UserWarning, match=NO_TILE):
        assert_array_equal(on.threshold_chow_kaneko(image, tile_method=method), expected)


@given(strategies.shapes(3, 13), st.integers(0, 999), st.sampled_from([0, 1, 1.25, 1.8, 99]))
def test_smoothing_of_sparse_grids(shape, seed, min_weight):
    rng = np.random.default_rng(seed)
    raw = rng.uniform(-99, 99, shape)
    bimodal = np.zeros(shape, bool)
    bimodal.flat[rng.integers(0, raw.size, 4)] = True
    expected = reference.smooth_tiles(raw, bimodal, min_weight)
    assert_allclose(smooth(raw, bimodal, min_weight), expected, atol=1e-10)


def test_equal_tiles_give_exactly_their_threshold(on):
    image = np.where(np.indices((70, 63)).sum(axis=0) % 2, 1, 7).astype(np.int32) * 11
    assert_array_equal(on.binarize(image, "chow_kaneko"), image == 77)


def test_a_surface_that_would_overflow_is_refused():
    image = np.float32([-3e38, -2e38, 2e38, 3e38])
    with pytest.raises(ValueError, match="too far apart to interpolate in float32"):
        mt.threshold_chow_kaneko(image, 2, min_weight=0)


def ramp_scene(rng):
    y, x = np.indices((420, 560))
    truth = np.hypot(y % 40 - 20, x % 40 - 20) < 13
    scene = 20 + 140 * x / 560 + 70 * truth + rng.normal(0, 4, truth.shape)
    return scene.clip(0, 255).round().astype(np.uint8), truth


@pytest.mark.parametrize("method", ["otsu", "kohler"])
def test_follows_a_ramp_that_defeats_otsu(on, method, rng):
    image, truth = ramp_scene(rng)
    assert (on.binarize(image, "otsu") == truth).mean() < 0.85
    assert (on.binarize(image, "chow_kaneko", tile_method=method) == truth).mean() > 0.99


@pytest.mark.parametrize("contrast", [1, 2, 3])
def test_depth_hardly_changes_the_mask(contrast, rng):
    image = ramp_scene(rng)[0] // contrast
    expected = mt.binarize(image, "chow_kaneko", min_mean_gap=0)
    dithered = (image * 256.0 + rng.integers(0, 256, image.shape)).astype(np.uint16)
    for deep in (image * np.uint16(257), image / np.float32(255), dithered):
        assert mt.chow_kaneko_tiles(deep).bimodal.mean() > 0.9
        assert (mt.binarize(deep, "chow_kaneko") == expected).mean() > 0.995


@pytest.mark.parametrize("dtype", ["bool", *strategies.INTEGERS, *strategies.FLOATS])
def test_surface_dtype_and_mask(on, dtype):
    image = (data.coins()[::8, ::8] // (128 if dtype == "bool" else 2)).astype(dtype)
    options = {"grid": 3, "max_std_ratio": None, "min_peak_valley": None, "max_levels": 512}
    surface = on.threshold_chow_kaneko(image, **options)
    is_narrow = image.itemsize <= 2 or dtype == "float32" or not on.has("float64")
    assert surface.dtype == (np.float32 if is_narrow else np.float64)
    assert_array_equal(on.binarize(image, "chow_kaneko", **options), image > surface)


@pytest.mark.filterwarnings(f"ignore:{NO_TILE}")
@pytest.mark.parametrize(
    "shape", [(999,), (999, 1), (1, 999), (333, 3), (30, 33, 1), (9, 22, 5)], ids=str
)
def test_thin_images(shape):
    assert_literal(Target("numba"), data.coins()[50:60].ravel()[: np.prod(shape)].reshape(shape), 4)


def test_tiles_that_are_sorted_equal_tiles_that_are_counted(rng):
    import array_api_strict as xp

    image = (ramp_scene(rng)[0][:120, :160] + rng.random((120, 160))).astype(np.float32)
    image[3, :40], mask = np.nan, rng.random(image.shape) < 0.9
    counted = mt.chow_kaneko_tiles(xp.asarray(image), 5, mask=mask)  # not on the host
    for found, expected in zip(mt.chow_kaneko_tiles(image, 5, mask=mask), counted, strict=True):
        assert_array_equal(found, np.from_dlpack(expected))
