import warnings

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal
from scipy import ndimage, signal
from skimage import data

import multithresh as mt
from multithresh._methods import kohler
from multithresh.backends._numba import counting, staging
from multithresh.backends._portable import slabs
from tests import reference, scenes, strategies
from tests.targets import Target


def assert_literal_curve(on, image, connectivity=1, mask=None, samples=None):
    curve = on.kohler_curve(image, connectivity=connectivity, mask=mask)
    counted = image if mask is None else image[mask]
    assert_array_equal(curve.levels, np.arange(int(counted.min()), int(counted.max()) + 1))
    picks = slice(None, None, len(curve.levels) // samples + 1 if samples else 1)
    sums, sizes = reference.kohler_sums(image, curve.levels[picks], connectivity, mask)
    assert_array_equal(curve.boundary[picks], sizes)
    expected = (sums / np.maximum(sizes, 1)).astype(curve.contrast.dtype)
    assert_array_equal(curve.contrast[picks], expected)


def test_curve_and_threshold_follow_the_definition(on):
    dtypes = [dtype for dtype in strategies.INTEGERS if on.has(dtype)]

    @on.for_all(strategies.images(dtypes, (2, 9, 40, 256, 700)), st.integers(1, 4))
    def check(drawn, connectivity):
        image, mask = drawn
        options = {"connectivity": min(connectivity, image.ndim), "mask": mask}
        assert_literal_curve(on, image, **options)
        with warnings.catch_warnings(record=True, action="always") as caught:
            assert on.threshold_kohler(image, **options) == reference.kohler(image, **options)
        is_warned = any("nothing stands out" in str(w.message) for w in caught)
        assert is_warned == reference.is_only_noise(image, **options)


@pytest.mark.parametrize("connectivity", [1, 2])
def test_curve_of_a_photograph(on, connectivity):
    assert_literal_curve(on, data.coins(), connectivity)


@pytest.mark.parametrize("highest", [13106, 13107, 65535])  # keys of 16 bits end at the first
def test_curve_of_a_16_bit_image(on, highest, rng):
    image = rng.integers(0, highest, (40, 50), np.uint16)
    image[0, 0] = 0
    image[20:23, 20:23] = highest
    assert_literal_curve(on, image, samples=300)


SEAM_SHAPES = [(1, 1), (1, 301), (301, 1), (2, 4099), (37, 33), (9000,), (19, 11, 18), (3, 40, 2)]


@pytest.mark.parametrize("shape", SEAM_SHAPES, ids=str)
@pytest.mark.parametrize("dtype", ["uint8", "int16"])
@pytest.mark.parametrize("backend", ["numba", "array_api"])
def test_curve_across_block_seams(backend, dtype, shape, rng, monkeypatch):
    monkeypatch.setattr(staging, "THREADED", 1)
    monkeypatch.setattr(counting, "TALLY_LIMIT", 2000)
    # A walk is smooth and noise is rough, and the 8-bit loop treats the two differently.
    walk = rng.integers(-3, 4, shape).cumsum(axis=-1) + 60 * (rng.random(shape) < 0.03)
    for values in (walk, rng.integers(0, 400, shape), np.full(shape, 7)):
        image = values.astype(dtype)
        mask = rng.random(shape) < 0.9
        mask.flat[0] = True
        for threads, block in ((1, 2**19), (3, 200), (7, 5000)):
            mt.set_num_threads(threads)
            monkeypatch.setattr(staging, "BLOCK", block)
            monkeypatch.setattr(slabs, "SLAB", block)
            assert_literal_curve(Target(backend), image, 1, mask, samples=40)
            assert_literal_curve(Target(backend), image, image.ndim, samples=40)
            assert_literal_curve(Target(backend), image.T.copy().T, image.ndim, mask, samples=40)


@pytest.mark.parametrize("high", [256, 300])
def test_curve_with_hundreds_of_neighbours(high, rng):
    assert_literal_curve(Target("numba"), rng.integers(0, high, (3,) * 6), 6, samples=20)


def test_millions_of_pairs_on_one_level():
    stripes = np.tile(np.array([0, 1000], np.uint16), (1500, 1000))
    mt.set_num_threads(1)
    curve = mt.kohler_curve(stripes, connectivity=2)
    assert_array_equal(curve.boundary[:-1], 1999 * (1500 + 2 * 1499))
    assert curve.contrast[500] == 500


@pytest.mark.parametrize(
    ("name", "options", "expected"),
    [
        ("camera", {}, 94),
        ("coins", {}, 112),
        ("text", {}, 74),
        ("page", {}, 109),
        ("text", {"small_class": 0}, 186),
    ],
)
@pytest.mark.filterwarnings("ignore:.*one single value")
def test_known_images(on, name, options, expected):
    assert on.threshold_kohler(getattr(data, name)(), **options) == expected


@pytest.mark.parametrize(("noise", "options"), [(5, {}), (10, {"small_class": 0.001})])
def test_finds_a_small_square_that_otsu_misses(noise, options, rng):
    truth = np.zeros((1000, 1000), bool)
    truth[400:410, 600:610] = True
    image = (rng.normal(60, noise, truth.shape) + 120 * truth).clip(0, 255).astype(np.uint8)
    assert_array_equal(mt.binarize(image, **options), truth)
    assert mt.binarize(image, "otsu").mean() > 0.3


def test_float_curve_is_in_the_images_units(on):
    curve = on.kohler_curve(np.array([0.25, 0.75], np.float32))
    assert (curve.levels[0], curve.levels[-1]) == (0.25, 0.75)
    assert_allclose(curve.contrast, np.minimum(curve.levels - 0.25, 0.75 - curve.levels))


def literal_peaks(image):
    thresholds, scores, *_ = reference.kohler_scores(image)
    found, about = signal.find_peaks(np.pad(scores, 1, constant_values=-1), plateau_size=1)
    prominence = signal.peak_prominences(np.pad(scores, 1), found)[0]
    return thresholds[about["left_edges"] - 1], scores[found - 1], prominence


@pytest.mark.parametrize("select", ["prominence", "height", "error"])
def test_several_thresholds(on, select):
    image = data.camera()[::16, ::16]
    peaks, height, prominence = literal_peaks(image)
    if select == "error":
        expected = reference.multiotsu(image, 3, peaks.tolist())
    else:
        merit = height if select == "height" else prominence
        expected = np.sort(peaks[np.argsort(-merit, kind="stable")[:2]])
    assert_array_equal(on.threshold_multikohler(image, 3, select=select), expected)


@given(st.lists(st.integers(1, 6), min_size=1, max_size=30))
def test_peaks_match_scipy(heights):
    curve = np.array(heights, float)
    found, about = signal.find_peaks(np.pad(curve, 1), plateau_size=1, prominence=0)
    peaks = kohler.local_maxima(curve)
    assert_array_equal(peaks, about["left_edges"] - 1)
    assert_array_equal(kohler.prominences(curve, peaks), about["prominences"])
    assert len(found) == len(peaks)


@pytest.mark.filterwarnings("ignore:.*(fewer than classes|nothing stands out)")
@given(strategies.images(), st.sampled_from(["prominence", "height", "error"]))
def test_no_class_is_empty_and_two_classes_match_the_single_threshold(drawn, select):
    image, mask = drawn
    thresholds = mt.threshold_multikohler(image, 6, select=select, mask=mask)
    labels = np.searchsorted(thresholds, image if mask is None else image[mask])
    assert_array_equal(np.unique(labels), np.arange(len(thresholds) + 1))
    if thresholds.size and select != "error":
        two = mt.threshold_multikohler(image, 2, select=select, mask=mask)
        assert two == [mt.threshold_kohler(image, mask=mask)]


def test_hexagonal_pairs_are_those_of_a_sheared_grid(on, rng):
    image = rng.integers(0, 40, (9, 11), np.uint8)
    mask = rng.random((9, 11)) < 0.9
    sides = [
        (np.s_[:, :-1], np.s_[:, 1:]),
        (np.s_[:-1], np.s_[1:]),
        (np.s_[:-1, 1:], np.s_[1:, :-1]),
    ]
    pairs = np.hstack([np.array([image[a], image[b]], int)[:, mask[a] & mask[b]] for a, b in sides])
    low, high = np.sort(pairs, axis=0)
    curve = on.kohler_curve(image, connectivity="hexagonal", mask=mask)
    for t, contrast, boundary in zip(*curve, strict=True):
        steps = np.minimum(high - t, t - low)[(low <= t) & (t < high)]
        assert (boundary, contrast) == (steps.size, pytest.approx(steps.sum() / max(steps.size, 1)))
    options = {"connectivity": "hexagonal", "mask": mask, "small_class": 0}
    best = curve.levels[curve.contrast.argmax()]
    assert (
        on.threshold_kohler(image, **options)
        == on.threshold_multikohler(image, 2, **options)
        == best
    )


@pytest.mark.parametrize(("dtype", "scale", "top"), [("uint8", 256, 256), ("uint16", 65536, 3000)])
def test_logarithmic_contrast_is_kohlers_on_the_logarithm(on, dtype, scale, top, rng):
    image = rng.integers(0, top, (12, 14)).astype(dtype)
    low, high = (np.log(side + 1.0) for side in reference.neighbour_pairs(image))
    curve = on.kohler_curve(image, contrast="log")
    for t, contrast, boundary in list(zip(*curve, strict=True))[:-1:7]:
        level = np.log(t + 1.0)
        steps = np.minimum(high - level, level - low)[(low <= level) & (level < high)]
        assert boundary == steps.size
        assert contrast == pytest.approx(scale * (1 - np.exp(-steps.mean())), abs=scale / 5000)
    options = {"contrast": "log", "small_class": 0}
    best = curve.levels[curve.contrast.argmax()]
    assert (
        on.threshold_kohler(image, **options)
        == on.threshold_multikohler(image, 2, **options)
        == best
    )


def test_logarithmic_contrast_worked_by_hand():
    curve = mt.kohler_curve(np.uint8([[10, 40, 200], [20, 90, 250]]), contrast="log")
    assert curve.contrast[50 - 10] == pytest.approx(73.5158, abs=0.03)
    assert curve.levels[curve.contrast.argmax()] == 60


@pytest.mark.parametrize("noise", [5, 7, 9])
def test_noisy_nuclei_beat_their_spots(on, noise, rng):
    nuclei = scenes.discs((256, 256), 8, 28)
    spots = nuclei & np.roll(scenes.discs(nuclei.shape, 8, 5), 9, axis=0)
    light = ndimage.gaussian_filter(50.0 * nuclei, 2.5) + ndimage.gaussian_filter(
        140.0 * spots, 1.2
    )
    image = np.uint8((30 + light + rng.normal(0, noise, light.shape)).clip(0, 255))
    level = on.threshold_kohler(image)
    assert level == reference.kohler(image)
    assert scenes.dice(image > level, nuclei) > 0.9


@pytest.mark.parametrize("is_inverted", [False, True])
def test_a_page_that_wide_padding_hides_is_named(on, is_inverted):
    padded = np.pad(scenes.scanned(225 - 160 * scenes.lines([60, 120, 180], shape=(250, 300))), 150)
    with pytest.warns(UserWarning, match="If that is padding.*mask="):
        on.threshold_kohler(~padded if is_inverted else padded)


def test_objects_on_a_ground_of_zeros_are_no_padding(recwarn):
    truth = scenes.discs((200, 200), 9, 12)
    mt.threshold_kohler(np.uint8(truth * (150 + 20 * scenes.texture(truth.shape, 1))))
    assert not recwarn
