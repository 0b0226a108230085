"""What `auto` mends when it has checked its own mask, and what it says when it cannot."""

import warnings

import numpy as np
import pytest
from numpy.testing import assert_array_equal
from PIL import Image, ImageDraw, ImageFont
from scipy import ndimage
from skimage import data

import multithresh as mt
from multithresh._base.stored import Stored
from multithresh._methods.boundary import settling
from multithresh.backends import _numba
from tests.scenes import dice, discs, far_from, lines, scanned, texture

PRINT = lines(range(60, 340, 56))
DISCS = discs((320, 320), 24, 14)


def tissue(shape=(320, 400)):
    truth = np.pad(texture([n - 40 for n in shape], min(shape) / 12) > 0.5, 20)
    return scanned(np.where(truth, 160 + 18 * texture(shape, 1.5), 238), 1.5), truth


def large_object(shape=(240, 240)):
    centred = [axis - n / 2 for axis, n in zip(np.indices(shape, sparse=True), shape, strict=True)]
    truth = sum(axis**2 for axis in centred) < (0.42 * shape[-1]) ** 2
    return scanned(np.where(truth, 170 + 14 * texture(shape, 1.5), 50)), truth


def seamed(width=3):
    image = np.uint16(700 + np.random.default_rng(0).poisson(400 + 400 * DISCS))
    is_seam = np.arange(320) % 100 >= 100 - width
    image[is_seam] = image[:, is_seam] = 0
    return image, DISCS & (image > 0)


def shadowed():
    light = 1 - 0.92 * np.exp(-(((np.arange(600) - 520) / 90) ** 2))
    return scanned((235 - 190 * PRINT) * light, 1)


@pytest.mark.parametrize("ground", [80, 86, 89, 95, 150])
def test_bright_objects_on_a_grey_and_noisy_ground(ground):
    assert dice(mt.binarize(scanned(ground + 45 * DISCS, 6), "auto"), DISCS) > 0.9


def test_one_large_object_is_whole():
    image, truth = large_object()
    assert dice(mt.binarize(image, "auto"), truth) > 0.98
    assert dice(mt.binarize(~image, "auto", invert=True), truth) > 0.98


def mottled_disc():
    truth = np.hypot(*(np.indices((300, 300)) - 150)) < 135
    return scanned(np.where(truth, 170 + 14 * texture(truth.shape, 1.5), 50)), truth


def test_a_rival_that_wins_also_says_on_which_side_the_objects_lie():
    image, truth = mottled_disc()
    assert dice(mt.Recipe()(image), truth) > 0.98
    assert dice(mt.Recipe()(~image), truth) > 0.98


@pytest.mark.parametrize("objects", ["auto", "dark"])
def test_faint_vessels_inside_a_dark_surround_are_the_objects(objects):
    radius = np.hypot(*(np.indices((500, 500)) - 250))
    vessels = (abs(texture(radius.shape, 25)) < 0.05) & (radius < 220)
    eye = 140 - 40 * (radius / 235) ** 2 - 14 * vessels
    image = scanned(np.where(radius < 235, eye, 9), 1.2)
    assert dice(mt.binarize(image, "auto", objects=objects, invert=True), vessels) > 0.8


def test_a_lid_beside_a_faint_page_is_no_ink():
    page = np.pad(220 - 25.0 * PRINT, ((0, 0), (75, 0)), constant_values=12)
    ink = mt.Recipe()(scanned(page))
    assert dice(ink, np.pad(PRINT, ((0, 0), (75, 0)))) > 0.8


def test_objects_that_are_painted_white_stay_objects():
    image = scanned(40 + 80 * DISCS)
    labels, _ = ndimage.label(DISCS)
    is_painted = labels == labels[160:, 100:][labels[160:, 100:] > 0][0]
    image[is_painted] = 255
    assert mt.binarize(image, "auto")[is_painted].all()


def test_tissue_is_solid():
    image, truth = tissue()
    assert dice(mt.binarize(image, "auto", invert=True), truth) > 0.97


def test_a_dark_figure_on_a_page_is_kept():
    page = np.pad(235.0 - 190 * PRINT, ((0, 400), (0, 0)), "edge")
    truth = np.zeros((800, 600), bool)
    truth[:400] = PRINT
    truth[450:750, 120:480] = True
    page[450:750, 120:480] = 110
    ink = mt.binarize(scanned(page), "auto", invert=True)
    assert ink[truth].mean() > 0.97
    assert ink[far_from(truth)].mean() < 0.002


@pytest.mark.parametrize("width", [1, 5])
def test_seams_have_no_say(width):
    image, truth = seamed(width)
    without_seams = dice(mt.binarize(seamed(0)[0], "auto"), DISCS)
    assert dice(mt.binarize(image, "auto"), truth) > without_seams - 0.01 > 0.9


def test_a_caption_bar_has_no_say():
    caption = np.uint8(255 * lines([10], 24, (50, 320), 20))
    image = np.vstack([scanned(60 + 45 * DISCS, 8), caption])
    assert dice(mt.binarize(image, "auto")[:320], DISCS) > 0.9


@pytest.mark.parametrize("fill", [0, 255])
@pytest.mark.parametrize("depth", [0, 80])
def test_the_corners_of_a_deskewed_page_are_paper(fill, depth):
    def turned(image, fill):
        return np.asarray(Image.fromarray(image).rotate(5, Image.BICUBIC, True, fillcolor=fill))

    truth = turned(np.uint8(255 * PRINT * (depth > 0)), 0) > 127
    ink = mt.binarize(turned(scanned(170 - depth * PRINT), fill), "auto", invert=True)
    assert ink[truth].sum() >= 0.95 * truth.sum()
    assert ink[far_from(truth)].mean() < 0.002


@pytest.mark.filterwarnings("ignore")
def test_a_picture_inside_wide_padding_keeps_its_own_objects():
    page = scanned(200 - 150 * PRINT[:320, :320])
    found = mt.Recipe()(np.pad(page, 120))[120:-120, 120:-120]
    assert dice(found, PRINT[:320, :320] > 0.5) > 0.9


def test_print_that_stands_on_padding_is_kept():
    typeset = lines([60, 200], 90)
    page = np.vstack([scanned(215 - 150 * PRINT), np.uint8(255 * ~typeset)])
    assert_array_equal(mt.binarize(page, "auto", invert=True)[410:], typeset[10:])


def test_objects_that_were_cut_out_of_their_ground_are_whole():
    image = np.uint16(DISCS * (500 + 80 * texture(DISCS.shape, 2)))
    assert_array_equal(mt.binarize(image, "auto"), DISCS)


def test_print_in_a_gutters_shadow_is_kept():
    ink = mt.binarize(shadowed(), "auto", invert=True)
    assert dice(ink[:, 470:], PRINT[:, 470:]) > 0.9
    assert dice(ink[:, 400:480], PRINT[:, 400:480]) > 0.98  # where it keeps its weight too
    assert ink[far_from(PRINT)].mean() < 0.002


def test_a_large_page_keeps_print_that_its_thumbnail_does_not_show():
    page = np.tile(data.page(), (16, 8))
    ink = mt.binarize(data.page(), "auto", invert=True)
    with warnings.catch_warnings(action="ignore"):
        assert dice(mt.binarize(page, "auto", invert=True), np.tile(ink, (16, 8))) > 0.9


def test_a_figure_on_a_large_page_is_not_lost_in_silence():
    page = 235 - 190 * np.tile(lines(range(10, 390, 56), left=10), (9, 4)).astype(np.float32)
    page[900:2200, 400:2000] = 235
    page[1000:2100, 500:1900] = 110
    with pytest.warns(UserWarning, match="much of the picture unexplained"):
        mt.binarize(scanned(page), "auto")


def test_small_sharp_print_keeps_its_weight():
    sheet = Image.new("L", (600, 400))
    font = ImageFont.load_default(16)
    for top in range(20, 380, 24):
        ImageDraw.Draw(sheet).text((20, top), "five dozen jugs, and a black box " * 2, 255, font)
    cover = np.asarray(sheet)
    assert 0.85 < mt.binarize(~cover, "auto", invert=True).sum() / (cover > 127).sum() < 1.25


def amended_frames():
    """Return frames that are replaced, filled, padded, evened out and left alone."""
    frames = [large_object((320, 320))[0], tissue((320, 320))[0], seamed()[0]]
    frames += [shadowed()[40:360, 280:], scanned(235 - 190 * PRINT[40:360, :320])]
    return np.stack(frames).astype(np.int16)


def test_every_backend_amends_alike(on):
    batch = amended_frames()[:, 32:256, 96:]
    found = on.binarize(batch, "auto", batch_axis=0)
    for frame, own in zip(batch, found, strict=True):
        assert (own != mt.binarize(frame, "auto")).mean() < 0.001
    assert_array_equal(found, batch > on.threshold(batch, "auto", batch_axis=0))


@pytest.mark.parametrize("is_masked", [False, True])
def test_any_cut_is_amended_alike(is_masked, monkeypatch):
    batch = amended_frames()
    mask = np.broadcast_to(np.arange(320) > 9, batch.shape) if is_masked else None
    options = {"batch_axis": 0, "mask": mask}
    whole = mt.threshold(batch, "auto", **options)
    assert_array_equal(mt.binarize(batch, "auto", **options), batch > whole)
    stored = Stored.of(batch.shape, batch.dtype, batch.__getitem__, (2, 101, 77), 1)
    assert_array_equal(mt.threshold(stored, "auto", **options).gather(), whole)
    monkeypatch.setattr(_numba, "PATCH", 20000)
    assert_array_equal(mt.threshold(batch, "auto", **options), whole)


def test_a_volume_is_judged_too():
    image, truth = large_object((100, 100, 100))
    assert dice(mt.binarize(image, "auto"), truth) > 0.97


def test_a_mask_that_explains_little_is_in_doubt():
    batch = np.stack([np.pad(data.coins(), ((0, 209), (0, 128)), "reflect"), data.moon()])
    with pytest.warns(UserWarning, match="in frame 1 of image the mask leaves much of the picture"):
        mt.binarize(batch, "auto", batch_axis=0)


def test_the_faintest_ink_is_not_called_blank_in_silence():
    with pytest.warns(UserWarning, match="nothing was found, though there are signs"):
        mt.binarize(scanned(215 - 5 * lines(range(20, 780, 40), shape=(800, 600)), 3), "auto")


def test_what_shows_through_a_blank_page_is_named():
    with pytest.warns(UserWarning, match="may show through from the back"):
        mt.binarize(scanned(238 - 20 * ndimage.gaussian_filter(1.0 * PRINT, 2)), "auto")


def test_faint_stars_are_named_and_the_advice_finds_them():
    rng = np.random.default_rng(1)
    light = np.zeros((512, 512))
    places = tuple(rng.integers(10, 502, (2, 150)))
    light[places] = 1500 * (1 + rng.pareto(1.0, 150))
    sky = np.float32(rng.poisson(200 + ndimage.gaussian_filter(light, 1.6)))
    with pytest.warns(UserWarning, match="faint marks.*lower strictness"):
        strict = mt.binarize(sky, "auto")
    assert mt.binarize(sky, "auto", strictness=0.4)[places].mean() > 0.95 > strict[places].mean()


@pytest.mark.parametrize("name", ["camera", "coins", "text", "page"])
def test_ordinary_pictures_get_no_warning(name, recwarn):
    mt.binarize(getattr(data, name)(), "auto")
    assert not recwarn


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize("patch", [2**21, 20_000])
def test_a_top_hat_that_is_kept_gives_the_mask_of_one_made_anew(patch, monkeypatch):
    frames = np.stack([data.page(), data.page()[::-1], data.page()[:, ::-1]])
    monkeypatch.setattr(_numba, "PATCH", patch)
    kept = mt.binarize(frames, "auto", batch_axis=0)
    monkeypatch.setattr(settling, "_KEPT_PIXELS", 0)
    assert_array_equal(mt.binarize(frames, "auto", batch_axis=0), kept)
