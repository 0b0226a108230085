"""Pages and fields of every kind that `auto` and `boundary` must neither erase nor invent."""

import numpy as np
import pytest
from numpy.testing import assert_array_equal
from scipy import ndimage

import multithresh as mt
from tests.scenes import dice, far_from, field, lines, scanned

PRINT = lines(range(60, 340, 56))
both = pytest.mark.parametrize("method", ["auto", "boundary"])


def assert_ink(page, method, truth, least=0.95):
    ink = mt.binarize(page, method, invert=True)
    assert ink[truth].mean() > least
    assert ink[far_from(truth)].mean() < 0.002


@both
@pytest.mark.parametrize("kind", ["box", "disc", "ring"])
def test_ink_that_is_wider_than_the_window_is_kept(method, kind):
    y, x = np.indices((520, 600))
    distance = np.hypot(y - 220, x - 300)
    wide = {
        "box": (abs(y - 220) < 50) & (abs(x - 300) < 100),
        "disc": distance < 120,
        "ring": (distance < 150) & (distance > 70),
    }[kind]
    truth = wide | lines([400, 450], shape=wide.shape)
    assert_ink(scanned(235 - 205 * truth), method, truth)


def test_wide_ink_on_every_backend(on):
    truth = np.zeros((120, 130), bool)
    truth[35:85, 40:95] = truth[100:103, 20:110] = True
    ink = on.binarize(scanned(230 - 200 * truth), "boundary", window_size=15, invert=True)
    assert dice(ink, truth) > 0.97


@both
@pytest.mark.filterwarnings("ignore:.*faint and soft")
@pytest.mark.parametrize(("depth", "noise"), [(10, 1), (16, 2.5)])
def test_a_faint_page_is_not_blank(method, depth, noise):
    assert_ink(scanned(215 - depth * PRINT, noise), method, PRINT, 0.8)


@both
def test_white_print_on_a_black_panel_stays_apart(method):
    panel = np.zeros((520, 600), bool)
    letters = lines([130, 190], shape=(520, 600), left=130)
    panel[100:270, 100:500] = True
    truth = (panel & ~letters) | lines(range(310, 480, 50), shape=panel.shape)
    ink = mt.binarize(scanned(235 - 205 * truth), method, invert=True)
    assert ink[ndimage.binary_erosion(letters)].mean() < 0.05
    assert ink[panel & far_from(letters)].mean() > 0.95


@both
@pytest.mark.parametrize("shade", [0.55, 0.7, 0.9])
def test_a_highlight_is_paper(method, shade):
    page = 240.0 - 210 * PRINT
    page[116:158, 50:550] *= shade
    assert_ink(scanned(page), method, PRINT)


@both
@pytest.mark.parametrize("depth", [0, 25, 180])
def test_a_black_frame_and_a_shadow_are_paper(method, depth):
    truth = np.pad(PRINT, 80) & (depth > 0)
    page = np.pad(220.0 - depth * PRINT, 80, constant_values=10)
    page *= 1 - 0.4 * ndimage.gaussian_filter1d(1.0 * (np.arange(760) > 450), 12)
    ink = mt.binarize(scanned(page, 1.5), method, invert=True)
    assert ink[far_from(truth)].mean() < 0.005
    assert ink[truth].sum() >= 0.85 * truth.sum()


@both
@pytest.mark.parametrize("values", [(False, True), np.uint8([30, 220]), np.float32([-1, 0.5])])
def test_a_bilevel_page_comes_back_as_it_is(method, values):
    paper = ~lines(range(10, 200, 14), size=9)
    paper[250:380, 5:400] = False
    assert_array_equal(mt.binarize(np.take(values, paper.astype(int)), method), paper)


def test_faint_writing_beside_print_is_named():
    writing = lines([240, 290, 340])
    page = scanned(235 - 210 * lines([20, 70, 120, 170]) - 35 * writing)
    with pytest.warns(UserWarning, match="faint marks.*lower strictness"):
        mt.binarize(page, "boundary")
    assert mt.binarize(page, "boundary", strictness=0.4, invert=True)[writing].mean() > 0.9


def test_the_wrong_side_is_named():
    with pytest.warns(UserWarning, match='stands out is bright, not dark.*objects="auto"'):
        mt.binarize(field(7)[0], "boundary")
    pages = np.stack([~scanned(230 - 190 * PRINT), scanned(230 - 190 * PRINT)])
    with pytest.warns(UserWarning, match="in frame 1 .*stands out is dark, not bright"):
        mt.binarize(pages, "boundary", objects="bright", batch_axis=0)


@pytest.mark.parametrize("radius", [4, 10, 30, 60])
def test_nuclei_of_any_size_on_either_side(radius):
    image, truth = field(radius, (400, 400))
    assert dice(mt.binarize(image, "auto"), truth) > 0.9
    assert dice(mt.binarize(4095 - image, "auto", invert=True), truth) > 0.9


def test_a_volume_of_large_nuclei():
    image, truth = field(22, (73, 146, 146))
    assert dice(mt.binarize(image, "auto"), truth) > 0.9


def test_an_empty_well_has_no_objects(rng):
    assert not mt.binarize(np.uint16(rng.poisson(300, (300, 300))), "auto").any()


def test_each_frame_has_its_own_side_and_scale(on):
    small, large = (field(radius, (100, 110))[0].astype(np.int16) for radius in (4, 28))
    batch = np.stack([small, large, 4000 - large, 0 * small + 7])
    mask = np.broadcast_to(np.arange(110) > 9, batch.shape).copy()
    found = on.binarize(batch, "auto", mask=mask, batch_axis=0)
    for frame, own in zip(batch, found, strict=True):
        assert (own != mt.binarize(frame, "auto", mask=mask[0])).mean() < 0.001
    # What does not count is no object, whichever side those are on.
    assert found[:3, :, :10].all(axis=(1, 2)).tolist() == [False, False, True]
