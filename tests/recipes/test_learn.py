"""Learning from scenes whose truth is known, scored on scenes that it has not seen."""

import warnings

import numpy as np
import pytest
from scipy import ndimage

import multithresh as mt
from multithresh._recipes import example as example_module
from multithresh._recipes import learning
from tests import scenes
from tests.scenes import dice

FROM_ONE_EXAMPLE = pytest.mark.filterwarnings("ignore:there is only one example")
pytestmark = FROM_ONE_EXAMPLE


def blobs(shape, seed):
    return scenes.texture(shape, 5, seed) > 0.9


def cores(seed, shape=(120, 150)):
    """Return cells with brighter cores, which are the objects, in noise."""
    depth = scenes.texture(shape, 5, seed)
    light = 30 + 80 * (depth > 0) + 45 * (depth > 1.1)
    return np.uint8(
        (light + np.random.default_rng(seed).normal(0, 12, shape)).clip(0, 255)
    ), depth > 1.1


def plants(seed, shape=(100, 130)):
    """Return green leaves on soil of the same brightness, both under dappled light."""
    truth = blobs(shape, seed)
    light = 1 + 0.25 * scenes.texture(shape, 4, seed + 9).clip(-2, 2)
    colours = np.where(truth[..., None], [80, 125, 70], [130, 100, 75]) * light[..., None]
    return np.uint8(colours + np.random.default_rng(seed).normal(0, 3, colours.shape)), truth


def phases(seed, noise=6):
    """Return a section with three phases, of which the middle one is wanted."""
    phase = np.digitize(scenes.texture((90, 110), 6, seed), [-0.4, 0.5])
    light = np.take([40, 120, 200], phase) + np.random.default_rng(seed).normal(0, noise, (90, 110))
    return np.uint8(light.clip(0, 255)), phase == 1


@pytest.mark.parametrize("noise", [0, 6])
def test_a_phase_between_two_others_gets_a_range_that_ends_in_the_gaps(noise):
    recipe = mt.learn(*zip(*(phases(seed, noise) for seed in range(3)), strict=True))
    assert recipe.range == pytest.approx((80, 160), abs=6)
    image, truth = phases(7, noise)
    assert dice(recipe(image + np.uint8(12)), truth) > 0.99  # under a slightly brighter lamp


def test_such_a_phase_is_found_in_any_channel():
    image, truth = phases(1)
    decoys = [truth * 30 + 30 * scenes.texture(truth.shape, 3, seed) for seed in range(4)]
    recipe = mt.learn(np.dstack([*decoys, image]), truth)
    assert (recipe.channel, recipe.range is None) == (4, False)


def test_a_little_debris_does_not_make_a_range():
    image, truth = cores(1)
    image[:8, :8] = 255
    truth[:8, :8] = False
    assert mt.learn(image, truth).range is None


def test_one_example_gets_the_advice_to_give_three():
    with pytest.warns(UserWarning, match="only one example.*Give three"):
        mt.learn(*cores(1, (60, 60)))


def test_examples_that_teach_nothing_of_each_other_are_named():
    # One fixed range suits all three, and no two of them show where the third one's phase lies.
    images = []
    truths = []
    for seed, (dark, middle, bright) in enumerate([(0, 60, 250), (0, 190, 250), (50, 120, 200)]):
        phase = np.digitize(scenes.texture((60, 70), 6, seed), [-0.4, 0.5])
        images.append(np.uint8(np.take([dark, middle, bright], phase)))
        truths.append(phase == 1)
    images[0][images[0] == 250] = 200
    with pytest.warns(UserWarning, match=r"poor on other images: its examples score 1\.00"):
        mt.learn(images, truths)


def test_three_examples_mend_what_auto_gets_wrong(on):
    images, truths = zip(*(cores(seed, (100 + 9 * seed, 150)) for seed in range(3)), strict=True)
    recipe = mt.learn([on.array(x) for x in images], list(map(on.put, truths)), backend=on.backend)
    image, truth = cores(7)
    assert dice(recipe(image), truth) > 0.9 > 0.7 > dice(mt.Recipe()(image), truth)


@pytest.mark.parametrize("form", [lambda x: x * np.uint16(200), lambda x: -x.astype(float) / 7])
def test_any_depth_and_side(form):
    image, truth = cores(1)
    other, its_truth = cores(2)
    assert dice(mt.learn(form(image), truth)(form(other)), its_truth) > 0.9


def test_a_volume():
    (image, truth), (other, its_truth) = (cores(seed, (30, 50, 50)) for seed in (1, 2))
    assert dice(mt.learn(image, truth)(other), its_truth) > 0.85


def test_the_colour_is_found_and_the_result_is_the_same_every_time():
    recipe = mt.learn(*plants(1))
    assert dice(recipe(plants(2)[0]), plants(2)[1]) > 0.95
    assert recipe == mt.learn(*plants(1))


def test_the_channel_of_a_stack_is_found():
    truth = blobs((90, 90), 1)
    assert mt.learn(np.dstack([blobs((90, 90), 2), truth]) * np.uint8(99), truth).channel == 1


def test_the_fourth_of_four_channels_is_tried():
    truth = blobs((90, 90), 1)
    stains = np.dstack([*(blobs((90, 90), seed) for seed in (2, 3, 4)), truth]) * np.uint8(99)
    assert mt.learn(stains, truth).channel == 3


class Scripted(example_module.Example):
    """An example on which `auto` falls short of every other local method by a known gain."""

    def _dice(self, recipe):
        return 0.97 if recipe.method == "auto" else 1.0


@pytest.mark.parametrize(("count", "keeps_auto"), [(1, True), (4, False)])
def test_a_small_gain_counts_once_several_examples_show_it(count, keeps_auto):
    examples = [Scripted("", *cores(1, (40, 40)), None, None)] * count
    with warnings.catch_warnings(action="ignore"):
        best = learning.Search(examples, [None], lambda: None).ranking()[0]
    assert (best.method == "auto") == keeps_auto


def test_auto_stays_where_it_is_right():
    assert mt.learn(*scenes.field(8)) == mt.Recipe(objects="bright")


def test_a_painted_corner_is_enough():
    image, truth = cores(3, (200, 240))
    corner = np.zeros_like(truth)
    corner[:100, :120] = True
    assert dice(mt.learn(image, truth & corner, masks=corner)(image), truth) > 0.9


def test_a_large_example_is_cut_down_to_its_truth(monkeypatch):
    monkeypatch.setattr(example_module, "_MOST_PIXELS", 20_000)
    image, truth = (np.pad(own, ((400, 30), (50, 300))) for own in cores(3))
    part = example_module.Example("", image, truth, None, None)
    assert part.image.size <= 20_000
    assert part.truth.sum() > truth.sum() / 3


def test_specks_and_holes_are_cleaned_for_the_count(rng):
    truth = scenes.field(18)[1]
    specks = ndimage.binary_dilation(rng.random(truth.shape) < 0.002, iterations=3)
    specks &= ~ndimage.binary_dilation(truth, iterations=5)
    holes = ndimage.binary_erosion(truth, iterations=6)
    image = scenes.scanned(30 + 150 * ((truth | specks) & ~holes))
    recipe = mt.learn(image, truth)
    assert recipe.fill_holes
    assert mt.label(recipe(image)).max() == ndimage.label(truth)[1]


def test_a_poor_result_and_an_inverted_truth_are_named():
    with pytest.warns(UserWarning, match="still poor"):
        mt.learn(cores(1)[0], blobs((120, 150), 5))
    ink = scenes.lines([60, 120], shape=(200, 300))
    with pytest.warns(UserWarning, match="image 0 seems to mark the background"):
        mt.learn(scenes.scanned(230 - 190 * ink), ~ink)


IMAGE, TRUTH = cores(0, (20, 30))


@pytest.mark.parametrize(
    ("arguments", "masks", "message"),
    [
        ((IMAGE, 0 * TRUTH), None, "truth of image 0 is empty"),
        ((IMAGE, TRUTH), ~TRUTH, "is empty"),
        ((IMAGE, 1 + TRUTH), None, "marks every pixel"),
        (([IMAGE] * 2, [TRUTH, TRUTH.T]), None, r"truth of image 1 has shape \(30, 20\)"),
        ((IMAGE, TRUTH), TRUTH[:5], "mask of image 0 has shape"),
        (([IMAGE] * 2, [TRUTH]), None, "needs a truth.*got 2 and 1"),
        (([], []), None, "one or more images"),
        (([IMAGE, np.dstack([IMAGE] * 3)], [TRUTH] * 2), None, "the same channels"),
    ],
)
def test_bad_examples_are_named(arguments, masks, message):
    with pytest.raises(ValueError, match=message):
        mt.learn(*arguments, masks=masks)


def test_the_least_size_lies_between_the_specks_and_the_objects():
    truth = scenes.field(10)[1]
    specks = np.zeros_like(truth)
    specks[::33, ::33] = specks[1::33, ::33] = True
    example = example_module.Example("", truth | specks, truth, None, None)
    assert learning._add_cleaning(mt.Recipe(threshold=0), [example]).min_size == 3


def test_the_least_size_stays_far_below_that_of_the_objects():
    truth = np.zeros((100, 100), bool)
    truth[10:30, 10:30] = truth[60:80, 10:30] = True
    found = truth.copy()
    found[10:20, 60:70] = found[60:63, 60:63] = True  # a quarter of an object, and a speck
    example = example_module.Example("", found, truth, None, None)
    assert learning._add_cleaning(mt.Recipe(threshold=0), [example]).min_size == 10
