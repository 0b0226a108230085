"""A recipe's smoothing of counts so low that rounding would leave few levels."""

import numpy as np
import pytest
from numpy.testing import assert_array_equal
from scipy import ndimage
from skimage import data, filters

import multithresh as mt
from multithresh._base.stored import Stored
from tests.command import run, save
from tests.scenes import dice, discs

CELLS = discs((200, 200), 8, 16)
COINS = data.coins()[:200, :200].astype(np.uint16)


def photons(truth=CELLS, seed=0):
    return np.random.default_rng(seed).poisson(1 + 2 * truth).astype(np.uint16)


@pytest.mark.filterwarnings("ignore:.*a few extreme pixels")
@pytest.mark.parametrize(("offset", "hot"), [(0, 0), (100, 0), (0, 30000)])
def test_cells_of_a_few_photons_are_found(on, offset, hot):
    counts = photons().astype(np.int16) + np.int16(offset)
    counts[0, 0] += hot
    assert dice(on.run(mt.Recipe(smooth=2, min_size=50), counts), CELLS) > 0.85


@pytest.mark.filterwarnings("ignore:.*unexplained")
def test_one_cell_in_a_wide_field_is_found():
    truth = np.pad(discs((40, 40), 1, 12), 300)
    assert dice(mt.Recipe(smooth=2, min_size=50)(photons(truth)), truth) > 0.8


def test_the_fractions_are_scipys():
    expected = ndimage.gaussian_filter(photons().astype(float), 2) > 1.8
    assert (mt.Recipe(threshold=1.8, smooth=2)(photons()) != expected).sum() <= 1


@pytest.mark.parametrize("sigma", [1, 4])
def test_a_field_of_noise_stays_empty(sigma):
    assert not mt.Recipe(smooth=sigma)(photons(np.zeros((400, 400)))).any()


def test_other_images_are_still_rounded():
    rounded = np.rint(ndimage.gaussian_filter(COINS.astype(float), 2))
    assert_array_equal(mt.Recipe(threshold=100, smooth=2)(COINS), rounded > 100)


@pytest.mark.parametrize("method", ["auto", "otsu"])
def test_each_frame_of_a_batch_decides_for_itself(on, method):
    batch = np.stack([COINS, photons(), photons(seed=1), COINS[::-1]]).astype(np.int16)
    recipe = mt.Recipe(method, smooth=2)
    alone = [on.run(recipe, frame) for frame in batch]
    assert_array_equal(on.run(recipe, batch, batch_axis=0), alone)


def test_a_stored_batch_with_an_empty_frame():
    batch = np.stack([photons(), COINS, COINS, photons()])
    mask = np.broadcast_to(np.arange(4)[:, None, None] != 2, batch.shape)
    stored = Stored.of(batch.shape, batch.dtype, batch.__getitem__, (3, 120, 200), 1)
    recipe = mt.Recipe("otsu", smooth=2)
    with pytest.warns(UserWarning, match="frame 2 of image has no countable pixel"):
        found = recipe(stored, mask=mask, batch_axis=0).gather()
    assert_array_equal(found, np.stack([recipe(frame) for frame in batch]) & mask)


@pytest.mark.usefixtures("in_a_folder")
def test_a_pool_keeps_its_fractions_if_all_its_frames_do():
    wells = photons(), photons(0 * CELLS)
    for k, well in enumerate(wells):
        save(f"plate/{k}.png", well)
    rows = run("otsu", "plate", "--pool", "--smooth", 2, "--min-size", 50, "--count", "--json")
    smooth = np.stack([ndimage.gaussian_filter(1.0 * well, 2) for well in wells])
    expected = pytest.approx([filters.threshold_otsu(smooth)], abs=0.03)
    assert [row["thresholds"] for row in rows.records] == [expected] * 2
    labels, _ = ndimage.label(smooth[0] > rows.records[0]["thresholds"][0], np.ones((3, 3)))
    count = np.count_nonzero(np.bincount(labels.ravel())[1:] >= 50)
    assert [row["count"] for row in rows.records] == [count, 0]
    save("plate/2.png", COINS)
    (threshold,) = run("otsu", "plate", "--pool", "--smooth", 2, "--json").records[0]["thresholds"]
    assert isinstance(threshold, int)
