"""One far pixel sets no scale in any dtype, and where it must count there is a warning."""

import warnings

import numpy as np
import pytest
from numpy.lib.stride_tricks import sliding_window_view
from numpy.testing import assert_allclose, assert_array_equal
from scipy import ndimage
from skimage import data

import multithresh as mt

ROWS, COLUMNS = np.indices((100, 140))
INK = (ROWS % 20 < 8) & (COLUMNS % 12 < 3)
PAGE = 0.6 + COLUMNS / 800 - 0.4 * INK + np.random.default_rng(0).normal(0, 0.02, INK.shape)
AWAY = np.s_[40:, 40:]  # from the far pixel
HUGE = np.finfo(float).max


def page(dtype, far=None):
    image = (PAGE if np.dtype(dtype).kind == "f" else 1000 * PAGE).astype(dtype)
    if far is not None:
        image[0, 0] = far
    return image


@pytest.mark.parametrize(
    ("method", "dtype", "far"),
    [
        ("auto", "float32", 3e38),
        ("auto", "uint32", 2**32 - 1),
        ("boundary", "float32", -1e9),
        ("boundary", "float32", 65535),  # which leaves the page one bin, as if on a lattice
        ("auto", "float64", -65535),
        ("chow_kaneko", "int32", -(2**31)),
        ("intermodes", "float32", 1e6),
        ("imagej_default", "uint32", 2**32 - 1),
    ],
)
def test_a_far_pixel_leaves_the_mask_as_it_is(on, method, dtype, far):
    mask = on.binarize(page(dtype, far), method)
    assert np.mean(mask[AWAY] != on.binarize(page(dtype), method)[AWAY]) < 0.002
    assert np.mean(mask[AWAY] == INK[AWAY]) < 0.01


@pytest.mark.parametrize("dtype", ["f4", "i4"])
def test_a_far_pixel_is_clipped_to_its_own_frame(on, dtype):
    wide = page(dtype) * 127
    far = page(dtype, 2e9) * np.where(ROWS + COLUMNS, 13, 1).astype(dtype)
    found = on.threshold(np.stack([wide, far]), "auto", batch_axis=0)
    assert_array_equal(found[1], on.threshold(far, "auto"))


def test_a_far_pixel_is_its_own_frames_affair():
    batch = np.stack([page("f4") * 7, page("f4", 1e30), page("f4", -1e12) + 5])
    for method in ("auto", "chow_kaneko", "yen"):
        alone = [mt.threshold(frame, method) for frame in batch]
        assert_array_equal(mt.threshold(batch, method, batch_axis=0), alone)
    with pytest.warns(UserWarning, match="squeezed"):
        assert mt.try_all(batch[1])["yen"] == alone[1]


def test_blank_paper_stays_a_page_beside_a_far_pixel():
    blank = np.random.default_rng(0).normal(0.9, 0.01, (80, 80)).astype("f4")
    blank[0, 0] = 1e9
    assert mt.binarize(blank, "auto").mean() > 0.99


@pytest.mark.parametrize(("dtype", "far"), [("f8", -HUGE), ("f8", 1e200), ("f4", -3e38)])
def test_no_data_values_change_only_the_windows_that_they_are_in(on, dtype, far):
    image = page(dtype)
    windows = sliding_window_view(np.pad(image.astype(float), 7, "reflect"), (15, 15))
    expected = windows.mean(axis=(2, 3)) - 0.2 * windows.std(axis=(2, 3))
    image[:, :3] = far  # too many to be outliers
    found = on.threshold(np.stack([image, page(dtype)]), "niblack", batch_axis=0)
    assert_allclose(found[0, :, 10:], expected[:, 10:], rtol=1e-4)
    assert_allclose(found[1], expected, rtol=1e-4)
    share = 1 / 15  # of the windows of column 9
    deviation = abs(far) * np.sqrt(share * (1 - share))
    assert_allclose(found[0, :, 9], far * share - 0.2 * deviation, rtol=1e-4)


def nuclei(hot=None):
    discs = np.hypot(*(np.indices((200, 200)) % 40 - 20)) < 8
    light = ndimage.gaussian_filter(60.0 + 600 * discs, 1)
    image = (100 + np.random.default_rng(0).poisson(light)).astype("u2")
    image[3, 3] = hot or image[3, 3]
    return image


@pytest.mark.parametrize("hot", [2500, 4095, 9000, 16383, 30000, 65535])
def test_a_hot_pixel_spoils_no_global_mask_in_silence(hot):
    for method in mt.available_methods("global"):
        plain = mt.binarize(nuclei(), method)
        with warnings.catch_warnings(record=True, action="always") as heard:
            mask = mt.binarize(nuclei(hot), method)
        dice = 2 * (mask & plain).sum() / (mask.sum() + plain.sum())
        assert dice > 0.6 or "mask=" in str(heard[0].message)
        assert dice < 0.9 or not heard


def test_moments_warns_of_the_frame_that_was_pulled(on):
    with pytest.warns(UserWarning, match="frame 1 of image a few far outliers have pulled"):
        on.threshold(np.stack([nuclei(), nuclei(16383)]), "moments", batch_axis=0)


@pytest.mark.parametrize("name", ["coins", "camera", "text"])
@pytest.mark.parametrize(("tones", "step"), [(4, 85), (4, 1), (6, 13107), (8, 1 / 7)])
def test_a_posterised_picture_is_not_noise(name, tones, step):
    picture = getattr(data, name)().astype(int) * tones // 256 * step
    with warnings.catch_warnings(record=True, action="always") as heard:
        mt.threshold_kohler(picture)
    assert not heard


def test_noise_in_few_tones_is_noise():
    noise = ndimage.gaussian_filter(np.random.default_rng(0).normal(size=(200, 200)), 0.8)
    with pytest.warns(UserWarning, match="noise"):
        mt.threshold_kohler(np.rint(100 + noise).astype("u1"))
