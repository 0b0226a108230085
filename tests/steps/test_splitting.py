"""Splitting, against the rule written out with SciPy and scikit-image."""

import math
import tracemalloc

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_array_equal
from scipy import ndimage
from skimage.morphology import local_maxima, reconstruction

import multithresh as mt
from multithresh._base.stored import Stored
from multithresh._steps import splitting
from tests.steps.chunks import each_kind


def balls(shape, centres, radius, spacing=1):
    places = np.moveaxis(np.indices(shape), 0, -1) * spacing
    return np.any([np.linalg.norm(places - at, axis=-1) < radius for at in centres], axis=0)


PAIR = balls((40, 60), [(20, 19), (20, 40)], 13)


@st.composite
def clumps(draw):
    """Return a mask of blobs, a spacing and some chunks."""
    shape = draw(st.sampled_from([(60, 90), (40, 150), (14, 24, 26), (1, 50, 50), (7, 8, 9, 10)]))
    rng = np.random.default_rng(draw(st.integers(0, 2**32)))
    noise = ndimage.gaussian_filter(rng.normal(size=shape), draw(st.sampled_from([1, 3, 5])))
    mask = noise > np.quantile(noise, draw(st.sampled_from([0.1, 0.5, 0.7])))
    spacing = [draw(st.sampled_from([1, 1, 1.5, 3])) for _ in shape]
    chunk = tuple(draw(st.integers(-(-n // 3), n)) for n in shape)
    return mask, spacing, chunk


def count_parts(inside, spacing):
    """Return into how many parts the rule cuts one object."""
    spacing = np.divide(spacing, min(spacing))
    depth = ndimage.distance_transform_edt(np.pad(inside, 1), spacing)
    lowered = reconstruction(0.9 * depth - 1, depth)
    centres, count = ndimage.label(local_maxima(lowered) & (depth > 0), np.ones((3,) * depth.ndim))
    radii = ndimage.maximum(depth, centres, range(1, count + 1))
    unit_ball = math.pi ** (depth.ndim / 2) / math.gamma(depth.ndim / 2 + 1)
    held = unit_ball * np.sum((1.8 * np.array(radii)) ** depth.ndim)
    return max(count, 1) if held >= inside.sum() * spacing.prod() else 1


@given(clumps())
def test_each_object_has_as_many_parts_as_the_rule_gives(drawn):
    mask, spacing, _ = drawn
    found = mt.split(mask, spacing=spacing)
    assert_array_equal(found > 0, mask)
    numbers, firsts = np.unique(found[mask], return_index=True)
    assert_array_equal(numbers, np.arange(1, len(numbers) + 1))
    assert (np.diff(firsts) > 0).all()

    spacing = [step for step, length in zip(spacing, mask.shape, strict=True) if length > 1]
    objects, count = ndimage.label(mask.squeeze(), np.ones((3,) * len(spacing)))
    for number in range(1, count + 1):
        inside = objects == number
        assert len(np.unique(found.squeeze()[inside])) == count_parts(inside, spacing)


def test_every_backend_gives_the_same_labels(on):
    @on.for_all(clumps())
    def check(drawn):
        mask, spacing, _ = drawn
        expected = mt.split(mask, spacing=spacing, backend="array_api")
        assert_array_equal(on.split(mask, spacing=spacing), expected)


@each_kind
@given(clumps())
def test_any_chunks_give_the_same_labels(in_chunks, drawn):
    mask, spacing, chunk = drawn
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(splitting, "_GROUP_PIXELS", (50, 200))
        found = np.asarray(mt.split(in_chunks(mask, chunk), spacing=spacing))
    assert_array_equal(found, mt.split(mask, spacing=spacing))


def test_two_discs_are_cut_at_their_neck(on):
    expected = PAIR * np.where(np.arange(60) < 30, 1, 2)
    assert_array_equal(on.split(PAIR), expected)
    stack = np.stack([PAIR, ~PAIR & PAIR, PAIR])
    assert_array_equal(on.split(stack, batch_axis=0), [expected, 0 * expected, expected])


def test_discs_that_are_too_wide_for_the_short_way_are_cut_alike():
    wide = balls((130, 230), [(65, 64), (65, 165)], 60)
    assert_array_equal(mt.split(wide), wide * np.where(np.arange(230) < 115, 1, 2))


def test_thick_slices_need_their_spacing():
    pair = balls((22, 40, 40), [(19, 20, 20), (45, 20, 20)], 15, spacing=(3, 1, 1))
    assert (mt.split(pair, spacing=(0.6, 0.2, 0.2)).max(), mt.split(pair).max()) == (2, 1)


def test_a_worm_with_waists_stays_whole():
    y, x = np.indices((60, 400))
    worm = abs(y - 30) < 5 + 2 * np.sin(x / 14)
    assert mt.split(worm).max() == 1


def test_an_object_that_is_too_large_is_left_whole(monkeypatch):
    monkeypatch.setattr(splitting, "MOST_PIXELS", int(PAIR.sum()) - 1)
    smaller = balls((40, 60), [(20, 22), (20, 38)], 10)
    with pytest.warns(UserWarning, match="too large to split"):
        found = mt.split(np.vstack([PAIR, smaller]))
    assert (found[:40].max(), found.max()) == (1, 3)


def test_memory_follows_the_chunks():
    tile = np.tile(PAIR, (6, 4))
    shape = 12 * tile.shape[0], 12 * tile.shape[1]
    stored = Stored.of(shape, bool, lambda _: tile, tile.shape, 1)
    mt.split(Stored.of(tile.shape, bool, lambda _: tile))
    tracemalloc.start()
    labels = mt.Recipe(threshold=0, split=True, min_size=5).label(stored)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert labels[slice(shape[0] - 40, shape[0]), slice(0, shape[1])].gather().max() == 2 * 24 * 144
    assert peak < 2 * math.prod(shape)


def test_a_recipe_fills_and_splits_before_it_drops_any_object():
    chain = balls((40, 100), [(20, 8), (20, 29), (20, 50)], 13) | balls((40, 100), [(20, 68)], 9)
    chain[20, 29] = False
    recipe = mt.Recipe(threshold=0, fill_holes=True, split=True, clear_border=True, min_size=300)
    labels = recipe.label(chain.astype(np.uint8))
    assert labels[20, [8, 29, 50, 70]].tolist() == [0, 1, 2, 0]
    assert_array_equal(recipe(chain.astype(np.uint8)), labels > 0)
    largest = recipe.replace(keep_largest=1).label(chain.astype(np.uint8))
    assert_array_equal(largest, labels == np.bincount(labels.ravel())[1:].argmax() + 1)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"spacing": (1, 2, 3)}, "spacing"),
        ({"spacing": 0}, "spacing"),
        ({"connectivity": 3}, "connectivity"),
    ],
)
def test_bad_arguments_are_named(options, message):
    with pytest.raises(ValueError, match=message):
        mt.split(PAIR, **options)
