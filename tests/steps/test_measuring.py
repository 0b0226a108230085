"""The table of a label image, and the steps that go by the border, against scikit-image."""

import math

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal
from scipy import ndimage
from skimage.measure import regionprops_table
from skimage.segmentation import clear_border

import multithresh as mt
from multithresh._steps.scoring import looks_numbered
from tests.steps.chunks import each_kind

OF_ANY = "label num_pixels area centroid bbox equivalent_diameter_area"
OF_VALUES = "intensity_mean intensity_min intensity_max intensity_std"


@st.composite
def label_images(draw):
    """Return labels that touch and lie in pieces, an image, a spacing and some chunks."""
    shape = draw(st.sampled_from([(23, 31), (9, 70), (6, 9, 11)]))
    rng = np.random.default_rng(draw(st.integers(0, 2**32)))
    field = ndimage.gaussian_filter(rng.normal(size=shape), draw(st.sampled_from([0.5, 2])))
    ranks = np.digitize(field, np.quantile(field, [0.3, 0.5, 0.6, 0.9]))
    dtype = draw(st.sampled_from(["u2", "i4", "u8"]))
    labels = np.array([0, 300, 7, 0, 41], dtype)[ranks]
    image = (rng.normal(size=shape) * 40 + draw(st.sampled_from([0, 1e6]))).astype("f4")
    sides = st.sampled_from([1.0, 0.3])
    spacing = draw(st.tuples(*[sides] * len(shape)))
    return labels, image, spacing, tuple(draw(st.integers(-(-n // 3), n)) for n in shape)


def assert_scikit_images(table, labels, image, spacing):
    names = f"{OF_ANY} {OF_VALUES} axis_major_length axis_minor_length".split()
    if labels.ndim == 2:
        names.append("eccentricity")
        if spacing[0] == spacing[1]:
            names.append("perimeter_crofton")
        else:
            assert np.isnan(table["perimeter_crofton"]).all()
    image = image.astype(float)
    labels = labels.astype(int)
    for name, column in regionprops_table(labels, image, names, spacing=spacing).items():
        assert_allclose(table[name], column, atol=1e-6, err_msg=name)
    assert_allclose(table["intensity_sum"], ndimage.sum_labels(image, labels, table["label"]))


def test_the_table_of_a_label_image_is_scikit_images(on):
    @on.for_all(label_images())
    def check(drawn):
        labels, image, spacing, _ = drawn
        given = {"labels": on.array(labels), "image": on.array(image), "backend": on.backend}
        assert_scikit_images(mt.measure(**given, spacing=spacing, shape=True), *drawn[:3])


@each_kind
@given(label_images(), st.booleans())
def test_any_chunks_give_that_table(in_chunks, drawn, is_numbered):
    labels, image, spacing, chunk = drawn
    if is_numbered:
        objects = {"labels": in_chunks(labels, chunk)}
    else:
        objects = {"binary": in_chunks(labels > 0, chunk)}
        labels = ndimage.label(labels, np.ones((3,) * labels.ndim))[0]
    table = mt.measure(**objects, image=in_chunks(image, chunk), spacing=spacing, shape=True)
    assert_scikit_images(table, labels, image, spacing)


def test_each_frame_of_a_batch_has_its_own_numbers():
    table = mt.measure(labels=[[5, 5, 2], [0, 0, 0], [5, 0, 5]], batch_axis=0)
    found = [table[name].tolist() for name in ("frame", "label", "num_pixels")]
    assert found == [[0, 0, 2], [2, 5, 5], [1, 2, 2]]


def test_a_sum_of_floats_does_not_depend_on_their_order(rng):
    values = rng.normal(size=999) * 10.0 ** rng.integers(-3, 4, 999)
    for order in (values, values[::-1], np.sort(values)):
        table = mt.measure(np.ones(999, bool), order, backend="array_api")
        assert table["intensity_sum"][0] == math.fsum(values)


def test_what_is_no_number_spreads(on):
    table = on.measure(
        np.array([1, 1, 0, 1, 1, 0, 1], bool), on.array(np.array([1, np.inf, 0, np.nan, 2, 0, 3]))
    )
    assert_array_equal(table["intensity_sum"], [np.inf, np.nan, 3])


def test_labels_that_are_passed_as_a_mask_get_a_warning():
    with pytest.warns(UserWarning, match="labels="):
        assert len(mt.measure(np.array([1, 2, 0, 3]))["label"]) == 2
    assert len(mt.measure(np.array([255, 255, 0, 255]))["label"]) == 2


@pytest.mark.parametrize(
    ("given", "error", "message"),
    [
        ({}, TypeError, "neither"),
        ({"binary": [1], "labels": [1]}, TypeError, "both"),
        ({"labels": [1.5]}, ValueError, "whole numbers"),
        ({"labels": [1], "image": [1, 2]}, ValueError, "shape of labels"),
        ({"labels": [1], "connectivity": 1}, TypeError, "connectivity"),
    ],
)
def test_a_wrong_call_is_named(given, error, message):
    with pytest.raises(error, match=message):
        mt.measure(**given)


def test_the_border_is_cleared_before_the_largest_are_kept(on):
    @on.for_all(label_images())
    def check(drawn):
        mask = drawn[0] == 41
        inner = clear_border(ndimage.label(mask, np.ones((3,) * mask.ndim))[0])
        assert_array_equal(on.clean(mask, clear_border=True), inner > 0)
        sizes = np.bincount(inner.ravel())[1:]
        largest = 1 + np.argsort(-sizes, kind="stable")[:2]
        kept = on.clean(mask, clear_border=True, keep_largest=2)
        assert_array_equal(kept, np.isin(inner, largest))


@pytest.mark.parametrize("how", ["mask", "NaN", "masked array"])
@pytest.mark.parametrize("split", [False, True])
def test_an_object_that_was_cut_touches_the_border(how, split):
    image = np.zeros((12, 20))
    image[3:7, 3:7] = 1
    image[3:7, 11:15] = 1
    counts = np.arange(20) < 13
    counts = np.broadcast_to(counts, image.shape)
    given = {"mask": counts} if how == "mask" else {}
    if how != "mask":
        image = (
            np.where(counts, image, np.nan) if how == "NaN" else np.ma.array(image, mask=~counts)
        )
    recipe = mt.Recipe(threshold=0.5, split=split)
    table = mt.measure(labels=recipe.label(image, **given), image=image, **given)
    assert table["touches_border"].tolist() == [False, True]
    kept = recipe.replace(clear_border=True)(image, **given)
    assert (kept.sum(), kept[4, 4]) == (16, True)


def test_filling_says_when_it_swallows_objects():
    radius = np.hypot(*(np.indices((60, 60)) - 30))
    rim = (radius > 24) & (radius < 27)
    assert mt.clean(rim | (radius < 1), fill_holes=True).sum() == (radius < 27).sum()
    with pytest.warns(UserWarning, match="swallowed 1 object"):
        mt.clean(rim | (radius < 5), fill_holes=True)


def test_only_a_label_image_looks_numbered():
    y, x = np.indices((100, 100))
    discs = np.hypot(y % 20 - 10, x % 20 - 10) < 7
    numbers = discs * (1 + y // 20 * 5 + x // 20)
    soft = ndimage.gaussian_filter(255.0 * discs, 0.6).round()
    kinds = numbers, discs, discs * (1 + numbers % 2), soft
    assert list(map(looks_numbered, kinds)) == [True, False, False, False]
