"""A recipe as a value, what it does to an image, and its file."""

import json
import pickle
from pathlib import Path

import numpy as np
import pytest
from numpy.testing import assert_array_equal
from scipy import ndimage
from skimage import color, data, filters

import multithresh as mt
from multithresh import Recipe
from tests import scenes

COINS = data.coins()[:150, :200]
RECIPES = [
    *map(Recipe, mt.available_methods()),
    Recipe(
        "otsu", channel="dab", smooth=(1, 2.5), factor=1.1, bounds=(0.02, None), fill_holes=True
    ),
    Recipe(
        "sauvola", window_size=np.array([31, 5]), k=np.float32(0.5), objects="bright", max_size=9
    ),
    Recipe(
        "chow_kaneko", tile_method="li", max_std_ratio=None, channel_name="GFP µ", max_levels=99
    ),
    Recipe(threshold=2**60 + 1, objects="dark", channel=2),
    Recipe(range=(-950, -500.5), min_size=20, fill_holes=7),
    Recipe("li", channel=1, channel_axis=-4, volume=True),
]


def test_all_steps_in_their_order(on):
    section = data.immunohistochemistry()[:120, :160]
    stain = ndimage.gaussian_filter(color.rgb2hed(section)[..., 2], 1.5)
    labels, _ = ndimage.label(ndimage.binary_fill_holes(stain > 0.06), np.ones((3, 3)))
    expected = (labels > 0) & (np.bincount(labels.ravel())[labels] >= 30)
    recipe = Recipe(threshold=0.06, channel="dab", smooth=1.5, min_size=30, fill_holes=True)
    assert (on.run(recipe, section) != expected).sum() <= 1  # which may tie in float32


def test_the_result_is_true_on_the_objects_of_each_frame(on):
    nuclei, truth = scenes.field(7, (100, 110))
    batch = np.stack([nuclei, 4000 - nuclei], axis=1).astype(np.int16)
    found = on.run(Recipe(), batch, batch_axis=1)
    assert min(scenes.dice(found[:, k], truth) for k in (0, 1)) > 0.9


def test_sides():
    page = data.page()
    level = filters.threshold_otsu(COINS)
    assert_array_equal(Recipe("sauvola")(page), page <= filters.threshold_sauvola(page))
    assert_array_equal(Recipe("otsu")(COINS), level < COINS)
    assert_array_equal(Recipe("otsu", objects="dark")(COINS), level >= COINS)
    for method in ("otsu", "niblack", "sauvola"):
        assert not Recipe(method, objects="dark")(np.full((5, 5), 255, np.uint8)).any()


@pytest.mark.parametrize(
    ("options", "change"),
    [
        ({"factor": 1.25}, lambda t: 1.25 * t),
        ({"factor": 9, "bounds": (None, 150.5)}, lambda t: 150.5),
        ({"bounds": (300, None)}, lambda t: 300),
        ({"bounds": (-9, -1)}, lambda t: -1),
    ],
)
def test_the_factor_and_then_the_bounds(on, options, change):
    expected = change(float(filters.threshold_otsu(COINS))) < COINS.astype(float)
    assert_array_equal(on.run(Recipe("otsu", **options), COINS), expected)


@pytest.mark.parametrize(("low", "high"), [(80, 120), (-5, 99.5), (200, 1e9)])
def test_a_range_is_open_below(on, low, high):
    assert_array_equal(
        on.run(Recipe(range=(low, high)), COINS), (low < COINS.astype(float)) & (high >= COINS)
    )


def test_what_does_not_count_is_no_object_even_in_a_hole(on):
    image = np.pad(np.zeros((7, 7), np.float32), 2, constant_values=9)
    mask = np.ones((11, 11), bool)
    image[4, 4] = np.nan
    mask[6, 6] = False
    image[5, 7] = 9
    expected = np.pad(np.ones((7, 7), bool), 2) & mask & np.isfinite(image)
    found = on.run(Recipe(threshold=5, objects="dark", fill_holes=True), image, mask)
    assert_array_equal(found, expected)


def test_the_dark_side_does_not_take_in_what_is_masked(on):
    mask = np.broadcast_to(np.arange(200) > 60, COINS.shape).copy()
    assert_array_equal(
        on.run(Recipe(threshold=99, objects="dark"), COINS, mask), mask & (COINS <= 99)
    )


def test_a_batch_in_colour():
    photos = np.stack([data.astronaut()[:60, :70], data.coffee()[:60, :70]])
    recipe = Recipe("li", channel="lab_a")
    assert_array_equal(recipe(photos, batch_axis=-4), [recipe(photo) for photo in photos])
    with pytest.raises(ValueError, match="batch_axis cannot be the last"):
        recipe(photos, batch_axis=-1)


@pytest.mark.parametrize("recipe", RECIPES, ids=repr)
def test_a_recipe_is_a_value(recipe, tmp_path):
    recipe.save(tmp_path / "r.json")
    copies = (
        eval(repr(recipe)),
        pickle.loads(pickle.dumps(recipe)),
        mt.load_recipe(tmp_path / "r.json"),
    )
    assert len({recipe, *copies}) == 1
    assert RECIPES.count(recipe) == 1
    for name in ("smooth", "other"):
        with pytest.raises(AttributeError):
            setattr(recipe, name, 1)


def test_a_default_that_is_given_changes_nothing_and_is_saved(tmp_path):
    assert Recipe("sauvola", k=0.2) == Recipe("sauvola")
    with pytest.warns(UserWarning, match="fills nothing"):
        assert Recipe(fill_holes=True) != Recipe(fill_holes=1)
    Recipe("sauvola").save(tmp_path / "r.json")
    saved = json.loads((tmp_path / "r.json").read_text())
    assert (saved["window_size"], saved["k"], saved["min_size"], saved["version"]) == (
        15,
        0.2,
        0,
        2,
    )


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"method": "otsu", "threshold": 3}, "one of method, threshold and range, got method and"),
        ({"method": "otzu"}, "method must be one of"),
        ({"method": "otsu", "k": 1}, "no option k"),
        ({"threshold": 3, "k": 1}, "no option k"),
        ({"method": "sauvola", "window_size": 4}, "must be odd"),
        ({"method": "sauvola", "factor": 2}, "factor is for a method with one threshold"),
        ({"method": "otsu", "bounds": (5, 1)}, "bounds must be ascending"),
        ({"method": "otsu", "objects": "auto"}, "objects must be one of"),
        ({"method": "robust_background", "low": 0.6, "high": 0.5}, "leave no pixel"),
        ({"volume": "yes"}, "volume must be True or False"),
        ({"channel_axis": 0.5}, "channel_axis must be an integer"),
        ({"range": 5}, "range must be two numbers"),
        ({"threshold": float("nan")}, "threshold must be a finite number"),
        ({"channel": "DAPI"}, "channel must be one of"),
        ({"smooth": -1}, "smooth must be"),
        ({"min_size": 1.5}, "min_size must be an integer"),
    ],
)
def test_a_recipe_is_checked_when_it_is_made(arguments, message):
    with pytest.raises((TypeError, ValueError), match=message):
        Recipe(**arguments)


@pytest.mark.parametrize(
    ("recipe", "changes", "expected"),
    [
        (Recipe("otsu", smooth=2), {"min_size": 5}, Recipe("otsu", smooth=2, min_size=5)),
        (Recipe("li", factor=2, smooth=1), {"threshold": 4}, Recipe(threshold=4, smooth=1)),
        (Recipe("li", factor=2), {"method": "otsu"}, Recipe("otsu", factor=2)),
        (Recipe(threshold=4, objects="dark"), {"range": (1, 2)}, Recipe(range=(1, 2))),
        (Recipe(range=(1, 2)), {"method": "auto"}, Recipe()),
        (Recipe("sauvola", r=9, k=0.3), {"method": "wolf"}, Recipe("wolf", k=0.3)),
        (Recipe("boundary", objects="auto"), {"method": "li"}, Recipe("li")),
        (Recipe(channel=1), {"channel_name": "GFP"}, Recipe(channel_name="GFP")),
    ],
)
def test_replace(recipe, changes, expected):
    assert recipe.replace(**changes) == expected != recipe
    with pytest.raises(TypeError, match="no option minsize"):
        recipe.replace(minsize=3)


@pytest.mark.parametrize("axis", [0, 1, 2, -1])
def test_the_channels_may_lie_on_any_axis(on, axis):
    photos = np.stack([data.astronaut()[:60, :70], data.coffee()[:60, :70]], axis=1)
    expected = np.stack([g > filters.threshold_otsu(g) for g in photos[..., 1].swapaxes(0, 1)], 1)
    recipe = Recipe("otsu", channel=1, channel_axis=axis)
    batch_axis = 2 if axis in (0, 1) else 1
    assert_array_equal(
        on.run(recipe, np.moveaxis(photos, -1, axis), batch_axis=batch_axis), expected
    )


def test_a_mask_holds_in_a_recipe_with_a_channel(on):
    photo = data.astronaut()[:60, :70].copy()
    mask = np.broadcast_to(np.arange(70) > 30, (60, 70)).copy()
    green = photo[..., 1]
    expected = mask & (green > filters.threshold_otsu(green[mask]))
    assert_array_equal(on.run(Recipe("otsu", channel="green"), photo, mask), expected)


@pytest.mark.parametrize("steps", [{"bounds": (50, None)}, {"bounds": (None, 250)}, {"factor": 2}])
def test_a_blank_page_has_no_ink_whatever_moves_its_threshold(on, steps):
    pages = np.full((2, 80, 80), 200, np.uint8)
    pages[1, 0, 0] = 20  # far from the middle, which is looked at first
    found = on.run(Recipe("otsu", objects="dark", **steps), pages, batch_axis=0)
    assert found.sum(axis=(1, 2)).tolist() == [0, 1]


def test_a_recipe_for_volumes_names_a_plane():
    with pytest.warns(UserWarning, match="made for volumes"):
        Recipe("otsu", volume=True)(COINS)


def test_a_negative_control_is_named(on):
    is_tissue = np.add(*np.indices((60, 60))) < 60
    glass_and_tissue = np.uint8(235 - 20 * is_tissue)[..., None].repeat(3, axis=2)
    with pytest.warns(UserWarning, match="hardly more DAB"):
        on.run(Recipe("otsu", channel="dab"), glass_and_tissue)
    on.run(Recipe("otsu", channel="dab"), data.immunohistochemistry()[:100, :100].copy())


def test_a_1_in_a_file_fills_the_holes(tmp_path):
    (tmp_path / "r.json").write_text('{"version": 1, "fill_holes": 1}')
    assert mt.load_recipe(tmp_path / "r.json").fill_holes is True


def test_a_file_of_version_1_still_opens():
    found = mt.load_recipe(Path(__file__).parents[1] / "data" / "recipe_v1.json")
    steps = {"channel": "dab", "smooth": 1.5, "min_size": 30, "fill_holes": True}
    assert found == Recipe("li", factor=1.1, bounds=(0.02, None), **steps)


def test_a_file_of_version_2_still_opens():
    found = mt.load_recipe(Path(__file__).parents[1] / "data" / "recipe_v2.json")
    assert found == Recipe("sauvola", channel=1, channel_axis=0, volume=True, window_size=(5, 9, 9))


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16"])
def test_a_file_written_by_hand(encoding, tmp_path):
    text = '{\r\n\t"version": 1, "threshold": 4e2, "min_size": 30.0, "objects": "Dark "}\r\n'
    (tmp_path / "r.json").write_bytes(text.encode(encoding))
    assert mt.load_recipe(tmp_path / "r.json") == Recipe(threshold=400, min_size=30, objects="dark")


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (b"", "it is empty"),
        (b'{"version": 1,\n "smooth": 2,}', "not valid JSON at line 2"),
        (b'{"version": 3}', "version 3"),
        (b'{"version": 1, "volume": true}', "'volume' needs"),
        (b'{"method": "otsu"}', "no version"),
        (b'{"version": 1, "minsize": 3}', "minsize"),
        (b'{"version": 1, "smooth": 1, "smooth": 2}', "'smooth' twice"),
        (b'{"version": 1, "method": {"a": []}}', "method must be one of"),
        (b"[1]", "JSON object"),
        (b"[" * 60_000, "nested too deeply"),
        (b'{"version": 1}' + b" " * 10**6, "over 65,536 bytes"),
        (b"\x89PNG\r\n", "not text"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_a_bad_file_is_named(content, message, tmp_path):
    (tmp_path / "r.json").write_bytes(content)
    with pytest.raises(ValueError, match=f"r.json is no usable recipe.*{message}"):
        mt.load_recipe(tmp_path / "r.json")
