"""Pickles name only public things, and those of earlier releases still load."""

import pickle
import pickletools
from pathlib import Path

import numpy as np
import pytest
from numpy.testing import assert_array_equal

import multithresh as mt
from tests.command import python

DATA = Path(__file__).parent / "data"
IMAGE = np.array([[1, 2, 2], [8, 9, 9]], np.uint8)


def load(release):
    """Return what a release made of IMAGE, and pickled as one dictionary."""
    return pickle.loads((DATA / f"{release}.pickle").read_bytes())


@pytest.mark.parametrize("release", ["0.1.0", "0.2.0", "0.3.0", "0.4.0"])
def test_layers_and_records_of_every_release_load(release):
    old = load(release)
    assert_array_equal(old["layers"].plane(0), IMAGE > 2)
    assert_array_equal(old["layers"].reconstruct(1).round(6), [[1.666667] * 3, [8.666667] * 3])
    assert type(old["curve"]) is mt.KohlerCurve
    assert type(old["tiles"]) is mt.ChowKanekoTiles


@pytest.mark.parametrize("release", ["0.2.0", "0.3.0", "0.4.0"])
def test_old_histograms_load_and_add_to_new_ones(release):
    old = load(release)
    both = old["histogram"] + mt.histogram(IMAGE)
    assert_array_equal(both.counts, 2 * np.bincount(IMAGE.ravel())[1:])
    assert both.levels.dtype == np.uint8
    threshold = mt.threshold_otsu(hist=old["float_histogram"])
    assert threshold.dtype == np.float32
    assert_array_equal(threshold < IMAGE, IMAGE > 2)


def test_an_old_recipe_gets_the_new_fields():
    old = load("0.4.0")
    assert old["recipe"] == mt.Recipe("sauvola", window_size=31, min_size=4)
    assert old["score"].recall == 3 / 5


def test_an_old_pickle_loads_before_anything_is_imported():
    path = DATA / "0.4.0.pickle"
    shown = python(f"import pickle; print(pickle.load(open({str(path)!r}, 'rb'))['histogram'])")
    assert "6 pixels of uint8 from 1 to 9" in shown


@pytest.mark.parametrize(
    "make",
    [
        lambda: mt.Recipe("li", min_size=4),
        lambda: mt.histogram(IMAGE),
        lambda: mt.decompose(IMAGE),
        lambda: mt.kohler_curve(IMAGE),
        lambda: mt.score(IMAGE, IMAGE),
        lambda: [getattr(mt, name) for name in mt.__all__],
    ],
)
def test_a_pickle_names_only_public_things(make):
    stored = pickle.dumps(make(), protocol=2)  # in which each name stands whole
    names = [name for op, name, _ in pickletools.genops(stored) if op.name == "GLOBAL"]
    ours = [name.split() for name in names if name.startswith("multithresh")]
    assert ours
    assert all(module == "multithresh" and name in mt.__all__ for module, name in ours)
    assert repr(pickle.loads(stored)) == repr(make())
