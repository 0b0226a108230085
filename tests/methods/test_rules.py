"""What holds for every method: dtypes, levels, ties, masks, batches, layouts and errors."""

import tracemalloc
import warnings

import numpy as np
import pytest
from hypothesis import strategies as st
from hypothesis.extra import numpy as npst
from numpy.testing import assert_array_equal
from skimage import data

import multithresh as mt
from multithresh.backends import Levels
from multithresh.backends._executors.in_memory import InMemory
from tests import reference, strategies

GLOBAL = ["kohler", "otsu"]
METHODS = [*GLOBAL, "chow_kaneko"]
ALL_DTYPES = ["bool", *strategies.INTEGERS, *strategies.FLOATS]
COINS = data.coins()[::4, ::4]

pytestmark = pytest.mark.filterwarnings("ignore:no tile is bimodal")


@pytest.mark.parametrize("dtype", ALL_DTYPES)
@pytest.mark.parametrize("method", GLOBAL)
def test_threshold_has_the_images_dtype_and_splits_it(on, method, dtype):
    image = (COINS // (128 if dtype == "bool" else 2)).astype(dtype)
    threshold = getattr(on, f"threshold_{method}")(image)
    assert (threshold.dtype, threshold.shape) == (image.dtype, ())
    assert threshold == getattr(mt, f"threshold_{method}")(image)
    mask = on.binarize(image, method)
    assert mask.dtype == bool
    assert 0.1 < mask.mean() < 0.9
    assert_array_equal(mask, image > threshold)


@pytest.mark.parametrize("method", mt.available_methods())
def test_every_method_keeps_the_shared_rules(method, rng):
    """Masks, NaN, batches, inversion and a frame with nothing to count, for the whole catalogue."""
    frames = np.stack([COINS, COINS[::-1] // 2, COINS])
    mask = rng.random((3, *COINS.shape)) < 0.9
    mask[2] = False
    holes = np.where(mask, frames, np.float32(np.nan))
    with warnings.catch_warnings(record=True, action="always") as caught:
        thresholds = mt.threshold(holes, method, batch_axis=0)
        above = mt.binarize(np.moveaxis(holes, 0, 1), method, batch_axis=1)
        below = mt.binarize(
            np.nan_to_num(holes, nan=1e9), method, mask=mask, batch_axis=0, invert=True
        )
        each = [mt.threshold(frame, method) for frame in holes[:2]]
    assert sum("frame 2 of image has no countable pixel" in str(w.message) for w in caught) == 3
    assert_array_equal(thresholds[:2], each)
    expected = holes > thresholds.reshape(3, *thresholds.shape[1:] or (1, 1))
    assert_array_equal(np.moveaxis(above, 1, 0), expected)
    assert_array_equal(below[mask], ~expected[mask])
    assert below[2].all()
    assert 0 < expected[0].mean() < 1
    with pytest.raises(ValueError, match="no countable pixel"):
        mt.binarize(holes[2], method)


def test_the_catalogue():
    assert len(mt.available_methods()) == 34
    assert mt.available_methods() == mt.available_methods("global") + mt.available_methods("local")


def test_a_frame_with_nothing_to_count_does_not_stop_its_batch(on):
    batch = np.stack([COINS, COINS])
    mask = np.array([False, True])[:, None, None]
    with pytest.warns(UserWarning, match="frame 0 of image has no countable pixel"):
        assert on.threshold_kohler(batch, mask=mask, batch_axis=0).tolist() == [
            255,
            mt.threshold_kohler(COINS),
        ]
    with pytest.warns(UserWarning, match="frame 0"):
        assert on.threshold_multiotsu(batch, mask=mask, batch_axis=0)[0].tolist() == [255, 255]
    holes = np.where(mask, batch, np.float32(np.nan))
    with pytest.warns(UserWarning, match="frame 0"):
        assert np.isnan(on.quantize(holes, 99, batch_axis=0)).mean(axis=(1, 2)).tolist() == [1, 0]


def test_many_frames_are_shared_among_threads(rng):
    mt.set_num_threads(3)
    patches = rng.integers(0, rng.integers(2, 4096, (300, 1, 1)), (300, 12, 17), np.uint16)
    for method in GLOBAL:
        with warnings.catch_warnings(action="ignore"):
            expected = [mt.threshold(patch, method, backend="array_api") for patch in patches]
            assert_array_equal(mt.threshold(patches, method, batch_axis=0), expected)


def test_numpy_and_lists_get_a_numpy_scalar():
    assert type(mt.threshold_otsu(COINS)) is np.uint8
    assert mt.threshold_otsu([[1, 2], [8, 9]]) == 2


@pytest.mark.parametrize(
    "dtype", ["uint8", "int16", "int32", "uint32", "int64", "uint64", *strategies.FLOATS[:3]]
)
def test_the_split_that_was_counted_is_the_split_of_the_threshold(on, dtype):
    on.array(np.zeros(1, dtype))
    # JAX's own operations flush subnormal floats.
    is_flushed = on.backend == "array_api" and type(on.put(COINS)).__module__.startswith("jax")
    limits = {"allow_subnormal": not is_flushed} if dtype.startswith("f") else {}
    values = npst.from_dtype(np.dtype(dtype), allow_nan=False, allow_infinity=False, **limits)

    @on.for_all(npst.arrays(dtype, 8, elements=values), st.sampled_from([2, 3, 100, 256, 1000]))
    def check(image, max_levels):
        curve = on.kohler_curve(image, max_levels=max_levels)
        above = image > curve.levels[:, None]
        assert len(curve.levels) <= max_levels
        assert curve.levels[-1] == image.max()
        assert (len(curve.levels) == 1) == (image.min() == image.max())
        assert_array_equal(curve.boundary, (above[:, 1:] != above[:, :-1]).sum(axis=1))


def test_float_levels_are_as_fine_as_they_may_be():
    for low, high in [(0, 1), (-3, 1e-9), (1e-320, 3e-318), (-1.7e308, 1.7e308), (1e6, 1e6 + 1)]:
        assert 2**15 <= Levels.spanning(np.array([[low, high]], float), 2**16).size <= 2**16


@pytest.mark.parametrize("offset", [-(2**63), -70000, 2**62])
def test_offset_integers_are_exact(on, offset):
    image = COINS.astype(np.int64) + offset
    assert on.threshold_kohler(image) == offset + int(reference.kohler(COINS))


@pytest.mark.parametrize(
    "value", [np.uint8(7), np.int16(-5), np.float32(0.1), np.float32(0), np.True_]
)
def test_a_constant_image_has_no_foreground(on, value):
    image = np.full((5, 6), value)
    assert on.threshold_kohler(image) == on.threshold_otsu(image) == value
    assert_array_equal(on.quantize(image, value), image)
    for method in METHODS:
        assert not on.binarize(image, method).any()


@pytest.mark.filterwarnings("ignore:.*nothing stands out")
def test_ties_go_to_the_lowest_split(on):
    assert on.threshold_kohler(np.array([3, 4, 5], np.uint8)) == 3
    assert on.threshold_kohler(np.array([10, 13], np.uint8)) == 11
    assert on.threshold_otsu(np.array([10, 20, 30], np.uint8)) == 10


@pytest.mark.parametrize(("method", "expected"), [("kohler", 15), ("otsu", 10)])
def test_too_few_classes(on, method, expected):
    find = getattr(on, f"threshold_multi{method}")
    image = np.array([[10, 10, 20, 20], [7, 7, 7, 7]], np.uint8)
    with pytest.warns(UserWarning, match="fewer than classes=3: found 2"):
        assert find(image[0], 3).tolist() == [expected]
    with pytest.warns(UserWarning, match="found 1"):
        assert find(image[1], 3).tolist() == []
    with pytest.warns(UserWarning, match="2 of 2 frames"):
        assert find(image, 3, batch_axis=0).tolist() == [[expected, 20], [7, 7]]


@pytest.mark.parametrize("name", ["threshold_kohler", "threshold_otsu", "threshold_chow_kaneko"])
def test_non_finite_pixels_count_as_masked(on, name, rng):
    image = COINS.astype(np.float32)
    mask = rng.random(COINS.shape) < 0.7
    holes = np.where(mask, image, rng.choice(np.float32([np.nan, np.inf, -np.inf]), image.shape))
    wild = np.where(mask, image, np.float32(1e9))
    gap = {"min_mean_gap": 4} if "chow" in name else {}
    expected = getattr(mt, name)(COINS, mask=mask, **gap)
    assert_array_equal(getattr(on, name)(holes, max_levels=256, **gap), expected)
    assert_array_equal(getattr(on, name)(wild, mask=mask, max_levels=256, **gap), expected)


def test_masked_arrays():
    image = np.ma.masked_greater(np.array([1, 3, 10, 14, 200, 250], np.uint8), 100)
    assert mt.threshold_otsu(image) == 3
    assert mt.threshold_otsu(image, mask=np.arange(6) > 1) == 10
    assert mt.binarize(image, "otsu").tolist() == [False, False, True, True, None, None]
    painted = mt.quantize(image, 3)
    assert painted.tolist() == [2, 2, 12, 12, None, None]
    assert not np.shares_memory(painted.mask, image.mask)


def test_masks_may_be_integers_or_bools_stored_as_255():
    mask = COINS > 60
    expected = mt.threshold_kohler(COINS, mask=mask)
    assert mt.threshold_kohler(COINS, mask=mask * np.uint8(255)) == expected
    as_pillow_gives = (mask * np.uint8(255)).view(bool)
    assert mt.threshold_kohler(COINS, mask=as_pillow_gives) == expected
    assert mt.kohler_curve(as_pillow_gives).levels.tolist() == [False, True]


@pytest.mark.parametrize("dtype", ["uint8", "int16", "float32"])
@pytest.mark.parametrize("axis", [0, -1])
def test_a_batch_equals_a_call_for_each_frame(on, axis, dtype, monkeypatch, rng):
    monkeypatch.setattr(InMemory, "table_cells", 600)
    frames = [(COINS[:40, :50] // k + 20 * k).astype(dtype) for k in (2, 3, 4)]
    masks = rng.random((3, 40, 50)) < 0.9
    batch = np.stack(frames, axis)
    mask = np.stack(masks, axis)
    for name in ("kohler", "multikohler", "otsu", "multiotsu", "chow_kaneko"):
        name, options = (
            f"threshold_{name}",
            {"max_levels": 256} | ({"grid": 2} if "chow" in name else {}),
        )
        each = [getattr(mt, name)(f, mask=m, **options) for f, m in zip(frames, masks, strict=True)]
        assert_array_equal(getattr(on, name)(batch, mask=mask, batch_axis=axis, **options), each)
    for method in METHODS:
        each = [mt.binarize(f, method, mask=masks[0], max_levels=256) for f in frames]
        found = on.binarize(batch, method, mask=masks[0], batch_axis=axis, max_levels=256)
        assert_array_equal(found, np.stack(each, axis))
    thresholds = mt.threshold_multiotsu(batch, batch_axis=axis, max_levels=256)
    for name in ("classify", "quantize"):
        each = [getattr(mt, name)(f, t) for f, t in zip(frames, thresholds, strict=True)]
        found = getattr(on, name)(batch, thresholds, batch_axis=axis)
        np.testing.assert_allclose(found, np.stack(each, axis), rtol=1e-6)


def layouts(image, folder):
    np.save(folder / "image.npy", image)
    shifted = np.frombuffer(b"\0" + image.tobytes(), image.dtype, offset=1).reshape(image.shape)
    yield from (np.asfortranarray(image), image[::-1, ::-1].copy()[::-1, ::-1], shifted)
    yield image.repeat(2, axis=1)[:, ::2]
    yield image.astype(image.dtype.newbyteorder())
    yield np.load(folder / "image.npy", mmap_mode="r")


@pytest.mark.parametrize("dtype", ["uint8", "uint16", "float32"])
@pytest.mark.parametrize("backend", ["numba", "array_api"])
def test_layout_does_not_matter(backend, dtype, tmp_path):
    image = COINS.astype(dtype)
    for view in layouts(image, tmp_path):
        for method in METHODS:
            found = mt.binarize(view, method, backend=backend, max_levels=999)
            assert_array_equal(found, mt.binarize(image, method, max_levels=999))
        assert_array_equal(mt.quantize(view, 99, backend=backend), mt.quantize(image, 99))
        assert_array_equal(view, image)


@pytest.mark.parametrize("dtype", ["bool", "uint8", "uint16", ">u2", "float16", "float32", "int64"])
@pytest.mark.parametrize("order", ["C", "F"])
def test_a_large_image_is_not_copied(dtype, order):
    mt.set_num_threads(2)
    image = np.tile(data.camera() // 2, (8, 10))[:3672, :4896].astype(dtype, order=order)
    for call in (mt.threshold_kohler, mt.binarize, lambda x: mt.quantize(x, [40, 80])):
        call(image)  # compiling takes memory too
        tracemalloc.start()
        result = call(image)
        peak = tracemalloc.get_traced_memory()[1]
        tracemalloc.stop()
        assert peak - result.nbytes < 16e6


def test_more_than_two_to_the_32_pixels():
    row = np.full(2**16, 7, np.uint8)
    assert mt.threshold_otsu(np.broadcast_to(row, (2**16 + 1, 2**16))) == 7
    row[::2] = 9
    curve = mt.kohler_curve(np.broadcast_to(row, (2**16 + 2, 2**16)))
    assert curve.boundary[0] == (2**16 + 2) * (2**16 - 1) > 2**32


def test_colour_gets_a_warning_at_the_callers_line():
    image = data.astronaut()[::8, ::8]
    with pytest.warns(UserWarning, match="looks like colour.*batch_axis=-1") as caught:
        mt.binarize(image)
    assert [w.filename for w in caught] == [__file__]
    with warnings.catch_warnings(action="error"):
        assert mt.threshold_otsu(image, batch_axis=-1).shape == (3,)


@pytest.mark.parametrize("name", ["threshold_kohler", "threshold_otsu", "threshold_chow_kaneko"])
def test_no_countable_pixel(on, name):
    with pytest.raises(ValueError, match="no countable pixel"):
        getattr(on, name)(np.full((4, 5), np.nan, np.float32))
    mask = np.array([[True] * 5, [False] * 5])
    with pytest.warns(UserWarning, match="frame 1 of image has no countable pixel"):
        getattr(on, name)(COINS[:2, :5], mask=mask, batch_axis=0)


@pytest.mark.parametrize(
    ("call", "error", "message"),
    [
        (lambda: mt.threshold_otsu(np.empty((0, 4))), ValueError, r"empty, got shape \(0, 4\)"),
        (lambda: mt.threshold_otsu(5), ValueError, "at least one axis"),
        (lambda: mt.threshold_otsu([[1], [1, 2]]), ValueError, "image must be a rectangular"),
        (lambda: mt.threshold_otsu([1j]), TypeError, "real float dtype, got complex128"),
        (lambda: mt.threshold_otsu("photo.png"), TypeError, "dtype, got <U9"),
        (lambda: mt.threshold_otsu(None), TypeError, "dtype, got object"),
        (lambda: mt.threshold_otsu(np.zeros(2, "m8[s]")), TypeError, "got timedelta64"),
        (lambda: mt.threshold_otsu(COINS, mask=[1, 0]), ValueError, r"\(76, 96\), got \(2,\)"),
        (lambda: mt.threshold_otsu(COINS, mask=COINS * 1j), TypeError, "mask.*complex128"),
        (lambda: mt.threshold_otsu(COINS, max_levels=1), ValueError, "max_levels.*from 2.*got 1"),
        (lambda: mt.threshold_otsu(COINS, batch_axis=2), ValueError, "batch_axis.*-2 to 1, got 2"),
        (lambda: mt.threshold_otsu([1, 2], batch_axis=0), ValueError, "at least 2 axes"),
        (lambda: mt.threshold_otsu(COINS, backend="gpu"), ValueError, "'numba'.*got 'gpu'"),
        (lambda: mt.threshold_kohler(COINS, connectivity=4), ValueError, "1 to 2, got 4"),
        (lambda: mt.threshold_kohler(COINS, small_class=np.nan), ValueError, "small_class.*nan"),
        (lambda: mt.threshold_multikohler(COINS, 1), ValueError, "classes.*2 to 1024, got 1"),
        (lambda: mt.threshold_multikohler(COINS, select="x"), ValueError, "'height'.*got 'x'"),
        (lambda: mt.threshold_multiotsu(COINS, 2.5), TypeError, "classes.*got 2.5"),
        (lambda: mt.threshold_multiotsu([0, 1.0], 99, max_levels=2**22), ValueError, "limit"),
        (lambda: mt.threshold_chow_kaneko(COINS, 0), ValueError, "grid.*at least 1, got 0"),
        (lambda: mt.threshold_chow_kaneko(COINS, (2, 2, 2)), ValueError, "one per axis"),
        (lambda: mt.threshold_chow_kaneko(COINS / 1, 99), ValueError, "7296 tiles.*limit"),
        (lambda: mt.threshold_chow_kaneko(COINS, tile_method="x"), ValueError, "tile_method"),
        (lambda: mt.threshold_chow_kaneko(COINS, max_std_ratio=1), ValueError, "above 1, got 1"),
        (lambda: mt.threshold_chow_kaneko(COINS, min_weight=-1), ValueError, "min_weight"),
        (lambda: mt.binarize(COINS, "lee"), ValueError, "'wolf', got 'lee'"),
        (lambda: mt.binarize(COINS, "otsu", grid=3), TypeError, "no option grid=3.*max_levels"),
        (lambda: mt.binarize(COINS, invert="no"), TypeError, "invert must be True or False"),
        (lambda: mt.binarize(COINS, "nick", k=np.inf), ValueError, "k must be a finite"),
        (lambda: mt.binarize(COINS, "boundary", objects="x"), ValueError, "'auto', got 'x'"),
        (lambda: mt.binarize(COINS[None], batch_axis=(0, -3)), ValueError, "each axis once"),
        (lambda: mt.binarize(COINS[0], connectivity="hexagonal"), ValueError, "for a 2-D"),
        (lambda: mt.binarize([-1, 5], contrast="log"), ValueError, "black at 0"),
        (lambda: mt.threshold_local(COINS, 3, "generic"), ValueError, "'median', got 'generic'"),
        (lambda: mt.available_methods("x"), ValueError, "'local', got 'x'"),
        (
            lambda: mt.binarize(np.zeros(10**8, "u1"), "chow_kaneko", grid=10**8),
            ValueError,
            "limit",
        ),
        (lambda: mt.classify(COINS, [9, 3]), ValueError, r"ascending.*\[9, 3\]"),
        (lambda: mt.classify(COINS, np.nan), ValueError, "not NaN"),
        (lambda: mt.classify(COINS, "9"), TypeError, "thresholds must be real"),
        (lambda: mt.quantize(COINS, COINS), ValueError, "thresholds must have shape"),
        (lambda: mt.set_num_threads(0), ValueError, "at least 1, got 0"),
    ],
)
def test_bad_input(call, error, message):
    with pytest.raises(error, match=message):
        call()
