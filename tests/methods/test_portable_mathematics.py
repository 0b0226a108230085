"""Chow–Kaneko and the layers decide alike on the tables of any library that keeps the standard."""

import itertools
from dataclasses import replace

import array_api_strict as strict
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal
from skimage import data

from multithresh._base import extras
from multithresh._dispatch.frames import Frames
from multithresh._methods import chow_kaneko, layers

DEVICE = strict.Device("device1")  # which refuses an array that was made without `device=`


def put(array):
    return strict.asarray(array, device=DEVICE)


def get(array):
    return np.from_dlpack(array.to_device(strict.Device("CPU_DEVICE")))


@settings(max_examples=30)
@given(st.lists(st.tuples(st.integers(0, 5), st.integers(-9, 9)), max_size=20))
def test_the_extras_do_what_a_loop_does(pairs):
    keys = put(np.array([key for key, _ in pairs], np.int64))
    terms = put(np.array([term for _, term in pairs], float))
    sums = [sum(term for key, term in pairs if key == k) for k in range(6)]
    assert get(extras.sum_by_key(keys, terms, 6)).tolist() == sums
    latest = [dict(pairs).get(k, 50) for k in range(6)]
    assert get(extras.set_at(put(np.full(6, 50.0)), keys, terms)).tolist() == latest


def test_the_tests_of_bimodality():
    tiles = data.coins()[:300, :380].reshape(10, 30, 10, 38).swapaxes(1, 2).reshape(100, -1)
    table = np.array([np.bincount(tile, minlength=256) for tile in tiles])
    tile, level = table.nonzero()
    arrays = tile, level, table[tile, level], tiles.mean(axis=1).astype(np.int64)
    options = chow_kaneko.GreyScale(4.0, 0, 1, 0), 2.0, 1.25
    expected = chow_kaneko.are_bimodal(*arrays, *options)
    assert 10 < expected.sum() < 90
    assert_array_equal(get(chow_kaneko.are_bimodal(*map(put, arrays), *options)), expected)


@pytest.mark.parametrize(("grid", "share"), [((7, 7), 0.7), ((20, 15), 0.01), ((3, 12, 4), 0.03)])
def test_the_smoothing_of_tiles(grid, share, rng):
    raw = rng.uniform(0, 1e300, grid)
    bimodal = rng.random(grid) < share
    found = chow_kaneko.smooth(put(raw), put(bimodal), 1.25)
    assert_allclose(get(found), chow_kaneko.smooth(raw, bimodal, 1.25), rtol=1e-12)


@pytest.mark.parametrize(
    ("loss", "halvings"), [("squared", None), ("absolute", None), ("huber", None), ("squared", 10)]
)
def test_fitting_and_refining_layers(loss, halvings):
    frames = Frames(data.coins() // 8)
    host = layers.count_greys(frames, frames.levels())
    other = replace(host, counts=put(host.counts), values=put(host.values))

    def fit(greys):
        plain = list(itertools.islice(layers.fit_greedily(greys, loss, halvings, greys.counts), 3))
        return plain + layers.refine_layers(greys, plain)

    for found, expected in zip(fit(other), fit(host), strict=True):
        assert_allclose(found[:2], expected[:2], rtol=1e-9)
        assert_array_equal(get(found.is_high), expected.is_high)
