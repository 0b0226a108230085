"""What a step makes of some frames has a dtype of its own."""

import numpy as np
import pytest
from numpy.testing import assert_array_equal
from skimage import data

import multithresh as mt
from multithresh._base.stored import Stored
from multithresh._dispatch.frames import Frames, Work
from multithresh._methods.catalogue import METHODS
from multithresh._methods.common.running import find_surface, find_threshold

COINS = data.coins()[:90, :120]


def _dimmed(patch):
    return patch.real(patch.values, np.float32) * 0.375


def _whole(patch):
    return patch.xp.astype(patch.xp.nan_to_num(patch.values), np.uint8)


@pytest.mark.parametrize("name", ["otsu", "sauvola"])
def test_floats_that_were_bytes_are_thresholded_as_floats(on, name):
    frames = Frames(on.array(COINS), backend=on.backend)
    method = METHODS[name]
    floats = frames.holding(frames.map(Work(_dimmed), np.float32))
    assert (floats.dtype, floats.dtype_name, floats.eight_bit) == (np.float32, "float32", False)
    if method.kind == "local":
        found = find_surface(floats, method, method.defaults, 65536)
    else:
        found = floats.hand_back(find_threshold(floats, method, method.defaults, 65536))
    expected = mt.threshold(COINS * np.float32(0.375), name)
    np.testing.assert_allclose(on.get(found, name == "sauvola"), expected, 1e-4, strict=True)


def test_what_did_not_count_as_a_float_does_not_count_as_an_integer():
    frames = Frames(np.where(COINS < 100, np.nan, COINS))
    whole = frames.holding(frames.map(Work(_whole), np.uint8))
    assert whole.bounds().tolist() == [[100, COINS.max()]]


@pytest.mark.parametrize("batch_axis", [0, 1, 2])
def test_a_stored_batch_gives_a_stored_mask_in_its_own_shape(batch_axis):
    batch = np.stack([COINS, COINS // 2, 255 - COINS], axis=batch_axis)
    stored = Stored.of(batch.shape, batch.dtype, batch.__getitem__, (2, 2, 2), most=4000)
    found = mt.binarize(stored, "otsu", batch_axis=batch_axis, invert=True)
    assert_array_equal(found.gather(), ~mt.binarize(batch, "otsu", batch_axis=batch_axis))


def test_stored_frames_may_lie_along_several_axes(rng):
    batch = rng.integers(0, 255, (3, 20, 4, 30), np.uint8) // np.uint8([1, 2, 3, 4])[:, None]
    stored = Stored.of(batch.shape, batch.dtype, batch.__getitem__, (2, 9, 3, 16), most=1)
    expected = [[mt.threshold_otsu(batch[i, :, j]) for i in range(3)] for j in range(4)]
    assert_array_equal(mt.threshold_otsu(stored, batch_axis=(2, 0)), expected)
