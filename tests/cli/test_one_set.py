"""Every row, table, figure and saved recipe of a run describes the same objects."""

import json
import re
from pathlib import Path

import numpy as np
import pytest
import tifffile
from numpy.testing import assert_array_equal

import multithresh as mt
from multithresh._cli.results import frame_report
from tests.cli.test_objects import save_well, table, well
from tests.command import load, run, save
from tests.scenes import discs

pytestmark = pytest.mark.usefixtures("in_a_folder")

PORES = np.zeros((60, 90), bool)
PORES[10:20, 10:22] = PORES[35:45, 50:70] = PORES[50:53, 10:13] = True  # 120, 200 and 9 pixels
ROCK = np.uint8(np.where(PORES, 40, 200))


@pytest.mark.parametrize(
    ("words", "white"),
    [
        (["auto"], 5400 - 320),
        (["auto", "--invert"], 320),
        (["otsu", "--objects", "dark"], 5400 - 320),
        (["otsu", "--invert", "--pool"], 320),
        (["apply", "--range", "0,100", "--foreground", "black"], 5400 - 320),
    ],
)
def test_a_row_counts_measures_and_scores_the_same_objects(words, white):
    save("a.png", ROCK, dpi=(254, 254))
    is_black = "black" in words
    save("t.png", is_black != PORES)
    call = *words, "a.png", "--min-size", 20, "--count", "--measure", "--truth", "t.png"
    (row,) = run(*call, "-o", "m.png", "--per-object", "o.csv", "--json").records
    assert (row["count"], row["object_pixels"], row["object_fraction"]) == (2, 320, 320 / 5400)
    assert row["object_size"] == pytest.approx(3.2)
    assert row["pixels"] == white == np.count_nonzero(load("m.png"))
    assert row["dice"] == pytest.approx(2 * 320 / (320 + 329))
    assert [own["num_pixels"] for own in table("o.csv")] == ["120", "200"]
    assert re.search(r"; 320 \w+ pixels, 5.93%, 3.2 mm²;", run(*call).out)


def test_inverting_a_saved_recipe_only_paints():
    save("a.png", ROCK)
    save("t.png", PORES)
    mt.Recipe("otsu", objects="dark").save("r.json")
    call = "apply", "a.png", "--recipe", "r.json", "--invert", "--truth", "t.png", "-o", "m.png"
    assert run(*call, "--json").records[0]["dice"] == 1
    assert_array_equal(load("m.png") == 0, PORES)


def test_a_blank_grey_page_has_no_ink_in_its_mask():
    save("a.png", np.full((9, 9), 180, np.uint8))
    call = "otsu", "a.png", "--objects", "dark", "--bounds", "50,none", "--measure", "--json"
    (row,) = run(*call, "-o", "m.png").records
    assert (row["object_pixels"], load("m.png").min()) == (0, 255)


def test_the_figure_shows_the_threshold_and_the_mask_that_were_used(monkeypatch):
    figures = []
    monkeypatch.setattr(frame_report, "save_plot", lambda _, figure: figures.append(figure))
    save("a.png", ROCK)
    run("otsu", "a.png", "--invert", "--factor", 1.5, "--min-size", 20, "--plot", "p.png")
    _, curve, mask = figures[0].axes
    assert curve.get_title() == "threshold 60"
    assert_array_equal(mask.images[0].get_array(), PORES & (np.arange(60) < 50)[:, None])


def test_a_saved_recipe_stays_one_of_volumes():
    stack = np.stack([255 - ROCK] * 5)
    tifffile.imwrite("v.tif", stack, imagej=True, metadata={"axes": "ZYX"})
    save("t.png", PORES)
    run("otsu", "v.tif", "--volume", "--min-size", 500, "--save-recipe", "r.json")
    rows = run("apply", "v.tif", "--recipe", "r.json", "--count", "--json").records
    assert [row["count"] for row in rows] == [2]
    tifffile.imwrite("t.tif", np.stack([PORES] * 5), photometric="minisblack")
    run("learn", "v.tif", "--volume", "--truth", "t.tif", "-o", "learned.json")
    assert mt.load_recipe("learned.json").volume


@pytest.mark.parametrize(("names", "wanted"), [(("G", "R"), "G"), (("Blue", "Red"), "blue")])
def test_a_saved_recipe_keeps_the_files_own_channel(names, wanted):
    save_well("a.ome.tif", **dict(zip(names, (well(1), well(3)), strict=True)))
    run("otsu", "a.ome.tif", "--channel", wanted, "--save-recipe", "r.json")
    assert mt.load_recipe("r.json") == mt.Recipe("otsu", channel_name=wanted)
    mt.Recipe("otsu", channel="red").save("ours.json")
    for recipe, count in (("r.json", 2), ("ours.json", 4)):
        (row,) = run("apply", "a.ome.tif", "--recipe", recipe, "--count", "--json").records
        assert row["count"] == count


@pytest.mark.parametrize(
    "suffix", ["png", "tif", pytest.param("zarr", marks=pytest.mark.full), "nii"]
)
def test_a_mask_with_black_objects_is_named_when_it_comes_back(suffix):
    save("in/a.png", ROCK)
    for folder, words in (("black", ()), ("white", ("--foreground", "white"))):
        run("auto", "in", "-o", folder, "--format", suffix, *words)
        for mask in (folder, f"{folder}/a.{suffix}"):
            notes = run("apply", "in", "--threshold", 9, "--mask", mask).err
            assert ("has black objects" in notes) == (folder == "black")


def test_a_stack_whose_objects_change_their_colour_is_named():
    bright = np.uint8(30 + 150 * discs((90, 90), 5, 6))
    tifffile.imwrite("a.tif", np.stack([bright, ~bright]))
    assert "black in others" in run("auto", "a.tif", "-o", "m.tif").err


def test_the_centroid_on_a_map_of_oblong_pixels():
    tags = [(33550, 12, 3, (10, 40, 0)), (34735, 3, 8, (1, 1, 0, 1, 3076, 0, 1, 9001))]
    tifffile.imwrite("a.tif", 255 - ROCK, extratags=tags)
    run("otsu", "a.tif", "--per-object", "o.csv")
    first = table("o.csv")[0]
    assert [float(first[key]) for key in ("centroid-0", "centroid-1", "area")] == [580, 155, 48000]


def test_options_are_checked_before_any_file_is_read():
    for words in (["sauvola", "--window-size", "3,3,3"], ["kohler", "--connectivity", 3]):
        assert words[1] in run(*words, "absent.png", expect=2).err
        assert words[1] not in run(*words, "absent.png", "--volume", expect=1).err
    assert "--fill-holes 1 fills nothing" in run("li", "no.png", "--fill-holes", 1, expect=1).err


# Nothing is lost


@pytest.mark.parametrize("flag", ["--csv", "--per-object", "--save-recipe"])
def test_a_run_in_which_every_input_fails_keeps_the_old_file(flag):
    save("in/a.png", ROCK)
    run("otsu", "in", flag, "kept")
    before = Path("kept").read_bytes()
    assert "not written" in run("otsu", "in", flag, "kept", "--channel", "DAPl", expect=1).err
    assert Path("kept").read_bytes() == before


def test_a_table_and_a_recipe_do_not_replace_each_other():
    save("a.png", ROCK)
    save("t.png", PORES)
    for _ in range(2):  # each may replace its own kind
        run("otsu", "a.png", "--save-recipe", "nuclei.json", "--csv", "rows.txt")
    for flag in ("--csv", "--per-object"):
        assert "is a recipe" in run("otsu", "a.png", flag, "nuclei.json", expect=2).err
    assert "is a table" in run("otsu", "a.png", "--save-recipe", "rows.txt", expect=2).err
    assert "is a table" in run("learn", "a.png", "--truth", "t.png", "-o", "rows.txt", expect=2).err
    assert json.loads(Path("nuclei.json").read_text())["method"] == "otsu"


@pytest.mark.parametrize("flag", ["--csv", "--per-object"])
@pytest.mark.parametrize(
    "changed", [["otsu", "--min-size", 20], ["li"], ["otsu", "--invert"], ["otsu", "--smooth", 1]]
)
def test_no_table_contradicts_the_masks_that_are_kept(changed, flag):
    save("in/a.png", ROCK)
    again = "in", "-o", "out", "--skip-existing", flag, "t.csv"
    run("otsu", "in", "-o", "out", "--save-recipe", "r.json")
    for same in (["otsu"], ["apply", "--recipe", "r.json"]):
        assert "note" not in run(*same, *again).err
    before = Path("t.csv").read_bytes()
    assert "painted by other steps" in run(*changed, *again, expect=1).err
    assert Path("t.csv").read_bytes() == before
