"""Labelling, cleaning and measuring, against SciPy and scikit-image."""

import tracemalloc

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal
from scipy import ndimage
from skimage import data, filters
from skimage.measure import regionprops_table

import multithresh as mt
from multithresh._base.stored import Stored
from multithresh.backends._executors import chunked, in_memory

SHAPES = st.sampled_from([(150,), (9, 70), (13, 128), (21, 5), (5, 6, 7), (3, 4, 2, 5)])
PROPERTIES = "label", "num_pixels", "area", "centroid", "bbox"
PROPERTIES += "intensity_mean", "intensity_min", "intensity_max"


@st.composite
def masks(draw):
    """Return a mask, a connectivity and some chunks."""
    shape = draw(SHAPES)
    rng = np.random.default_rng(draw(st.integers(0, 2**32)))
    mask = rng.random(shape) < draw(st.sampled_from([0, 0.1, 0.3, 0.6, 0.85, 1]))
    chunk = tuple(draw(st.integers(-(-n // 4), n)) for n in shape)
    return mask, draw(st.integers(1, len(shape))), chunk


def labels_of(mask, connectivity):
    return ndimage.label(mask, ndimage.generate_binary_structure(mask.ndim, connectivity))[0]


def cleaned(mask, connectivity, min_size, max_size, fill_holes):
    holes = labels_of(ndimage.binary_fill_holes(mask) & ~mask, 1)
    is_filled = np.bincount(holes.ravel()) < (np.inf if fill_holes is True else fill_holes)
    labels = labels_of(mask | ((holes > 0) & is_filled[holes]), connectivity)
    sizes = np.bincount(labels.ravel())[labels]
    return (labels > 0) & (sizes >= min_size) & (sizes <= (max_size or np.inf))


def assert_measured(table, labels, image, spacing):
    if labels.ndim not in (2, 3):  # which are all that scikit-image takes
        assert_array_equal(table["num_pixels"], np.bincount(labels.ravel())[1:])
        return
    for name, column in regionprops_table(labels, image, PROPERTIES, spacing=spacing).items():
        assert_allclose(table[name], column, err_msg=name)
    inner = labels[(slice(1, -1),) * labels.ndim]
    inside = np.bincount(inner.ravel(), minlength=labels.max() + 1)[1:]
    assert_array_equal(table["touches_border"], inside < table["num_pixels"])


CLEANING = st.tuples(
    st.integers(0, 4), st.sampled_from([None, 4, 30]), st.sampled_from([0, 2, 3, True])
)


def test_labels_are_scipys(on):
    @on.for_all(masks())
    def check(drawn):
        mask, connectivity, _ = drawn
        found = on.label(mask, connectivity=connectivity)
        assert found.dtype == np.int32
        assert_array_equal(found, labels_of(mask, connectivity))


def test_cleaning_follows_its_definition(on):
    @on.for_all(masks(), CLEANING)
    def check(drawn, cleaning):
        mask, connectivity, _ = drawn
        options = dict(zip(("min_size", "max_size", "fill_holes"), cleaning, strict=True))
        found = on.clean(mask, connectivity=connectivity, **options)
        assert_array_equal(found, cleaned(mask, connectivity, *cleaning), strict=True)


def test_measures_are_scikit_images(on):
    @on.for_all(masks())
    def check(drawn):
        mask, connectivity, _ = drawn
        image = np.random.default_rng(0).integers(-900, 900, mask.shape, np.int16)
        spacing = (2.0, 0.5, 0.25, 3.0)[: mask.ndim]
        table = on.measure(mask, on.put(image), spacing=spacing, connectivity=connectivity)
        assert_measured(table, labels_of(mask, connectivity), image, spacing)


@given(masks(), CLEANING, st.sampled_from([1, 32]))
def test_any_chunks_give_the_same_objects(drawn, cleaning, thickness):
    mask, connectivity, chunk = drawn
    options = {}
    image = np.random.default_rng(0).random(mask.shape)
    stored, values = (Stored.of(x.shape, x.dtype, x.__getitem__, chunk, 1) for x in (mask, image))
    labels = labels_of(mask, connectivity)
    options = {"connectivity": connectivity}
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(chunked, "_THICK", thickness)
        lazy = mt.label(stored, **options)
        assert_array_equal(lazy.gather(), labels)
        assert_array_equal(np.concatenate(list(lazy.slabs(1))), labels)
        assert_measured(mt.measure(stored, values, **options), labels, image, (1,) * mask.ndim)
        options |= dict(zip(("min_size", "max_size", "fill_holes"), cleaning, strict=True))
        assert_array_equal(
            mt.clean(stored, **options).gather(), cleaned(mask, connectivity, *cleaning)
        )


def spiral(side):
    y, x = np.indices((side, side)) - side / 2
    return (np.hypot(y, x) + np.arctan2(y, x) * 2 / np.pi) % 4 < 2


@pytest.mark.parametrize("backend", ["numba", "array_api"])
@pytest.mark.parametrize("kind", ["noise", "checkerboard", "spiral", "volume"])
def test_the_worst_masks_across_patches_and_threads(kind, backend, rng, monkeypatch):
    monkeypatch.setattr(in_memory, "_LEAST_SHARED", 2**13)
    mt.set_num_threads(7)
    mask = {
        "noise": rng.random((400, 400)) < 0.58,
        "checkerboard": np.indices((400, 400)).sum(axis=0) % 2 == 0,
        "spiral": spiral(400),
        "volume": rng.random((70, 70, 70)) < 0.15,
    }[kind]
    for connectivity in (1, mask.ndim):
        found = mt.label(mask, connectivity=connectivity, backend=backend)
        assert_array_equal(found, labels_of(mask, connectivity))


def test_each_frame_has_its_own_objects(on, rng):
    batch = rng.random((12, 4, 30)) < [[0.5], [0], [1], [0.2]]
    frames = [labels_of(batch[:, k], 2) for k in range(4)]
    assert_array_equal(on.label(batch, batch_axis=1), np.stack(frames, axis=1))
    table = on.measure(batch, batch_axis=1)
    rows = [(k, label) for k, own in enumerate(frames) for label in range(1, own.max() + 1)]
    assert list(zip(table["frame"], table["label"], strict=True)) == rows


def test_an_axis_of_one_pixel_is_no_border():
    ring = np.pad(np.pad([[False]], 1, constant_values=True), 1)
    assert_array_equal(mt.clean(ring[None], fill_holes=True)[0], ndimage.binary_fill_holes(ring))
    assert mt.measure(ring[..., None])["touches_border"].tolist() == [False]


def test_any_nonzero_value_is_an_object_and_the_input_stays():
    assert mt.label([2.5, -1, np.nan, 3, 0, 256]).tolist() == [1, 1, 0, 2, 0, 3]
    assert mt.label(np.ma.masked_equal([1, 7, 1], 7)).tolist() == [1, None, 2]
    mask = np.tile(np.uint8([255, 0, 1, 128]), 40).view(bool)
    for backend in ("numba", "array_api"):
        assert mt.label(mask, backend=backend).max() == 41
    assert not np.shares_memory(mt.clean(mask), mask)


def test_cleaning_and_measuring_hold_no_image_of_labels():
    mask = np.tile(data.coins() > 120, (10, 10))
    mt.measure(mt.clean(mask[:99], min_size=9))  # compiling takes memory too
    tracemalloc.start()
    mt.measure(mt.clean(mask, min_size=9))
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 4 * mask.size


def test_a_stored_volume_is_cleaned_in_the_memory_of_a_few_chunks(monkeypatch):
    monkeypatch.setattr(chunked, "_THICK", 8)
    block = np.pad(np.ones((6, 40, 40), bool), ((3, 3), (12, 12), (12, 12)))
    whole = np.tile(block, (100, 4, 4))
    stored = Stored.of(whole.shape, bool, lambda box: whole[box].copy(), (1, 256, 256), 1)
    mt.measure(mt.clean(block, min_size=9))
    tracemalloc.start()
    table = mt.measure(mt.clean(stored, min_size=9))
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert table["num_pixels"].tolist() == [block.sum()] * 1600
    assert peak < whole.size / 4


@pytest.mark.parametrize("kind", ["numbers", "surfaces", "crossed"])
def test_hysteresis_is_scikit_images(on, kind):
    image = data.coins()[:90, :150]
    ramp = np.linspace(0, 50, 150, dtype=np.float32) + np.zeros((90, 1), np.float32)
    low, high = {
        "numbers": (120, 199.5),
        "surfaces": (100 + ramp, 230 - ramp),
        "crossed": (300, 150),
    }[kind]
    expected = filters.apply_hysteresis_threshold(image, low, high)
    assert_array_equal(on.apply_hysteresis_threshold(image, low, high), expected, strict=True)


def test_scores(on):
    found = np.array([[1, 1, 1, 0, 0, 1], [0] * 6, [0] * 6], bool)
    truth = np.uint8([[0, 9, 9, 9, 9, 0], [0] * 6, [0, 1, 0, 0, 0, 0]])
    scores = on.score(found, on.put(truth), mask=np.arange(6) < 5, batch_axis=0)
    assert_allclose(np.transpose(scores), [[4 / 7, 2 / 5, 2 / 3, 2 / 4], [1] * 4, [0] * 4])
    assert on.score(found[0], on.put(truth[0])).dice == 0.5


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda x: mt.label(x, connectivity=3), "connectivity must be an integer from 1 to 2"),
        (lambda x: mt.clean(x, min_size=-1), "min_size must be"),
        (lambda x: mt.clean(x, min_size=9, max_size=3), "max_size=3 is below min_size=9"),
        (lambda x: mt.clean(x, fill_holes=2.5), "fill_holes must be"),
        (lambda x: mt.measure(x, x[0]), r"image must have the shape of binary, \(3, 3\)"),
        (lambda x: mt.measure(x, spacing=(1, 0)), "spacing must be a number above 0"),
        (lambda x: mt.score(x, x[:2]), "truth must have the shape"),
        (lambda x: mt.apply_hysteresis_threshold(x, "a", 1), "low must have a bool"),
        (lambda x: mt.label(x[:0]), "not be empty"),
    ],
)
def test_bad_arguments_are_named(call, message):
    with pytest.raises((TypeError, ValueError), match=message):
        call(np.eye(3))


def test_what_a_masked_array_hides_is_not_scored():
    found = np.ma.array([1, 1, 0, 0, 1], mask=[0, 0, 1, 0, 0])
    truth = np.ma.array([1, 0, 1, 1, 0], mask=[0, 0, 0, 0, 1])
    assert mt.score(found, truth) == (0.5, 1 / 3, 0.5, 0.5)
