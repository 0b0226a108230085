"""Learning a recipe from files, and running it on others."""

from pathlib import Path

import numpy as np
import pytest
import tifffile
from PIL import Image

import multithresh as mt
from multithresh._recipes import learning
from tests.cli.test_objects import save_well
from tests.command import load, run, save
from tests.recipes.test_learn import FROM_ONE_EXAMPLE, blobs, phases, plants

pytestmark = [pytest.mark.usefixtures("in_a_folder"), FROM_ONE_EXAMPLE]


@pytest.fixture
def examples():
    Path("set").mkdir()
    for seed in (1, 2):
        for pixels, name in zip(plants(seed), (f"{seed}.png", f"{seed}_gt.png"), strict=True):
            Image.fromarray(pixels).save(Path("set", name))
    return "learn", "set", "--truth", "set"


def test_it_learns_what_python_does_and_is_honest_about_it(examples):
    rows = run(*examples, "-o", "r.json", "--plot", "errors.png", "--json").records
    assert mt.load_recipe("r.json") == mt.learn(*zip(plants(1), plants(2), strict=True))
    assert [row["kind"] for row in rows] == ["learned", "auto", *["next"] * 4, *["left out"] * 2]
    applied = run("apply", "set", "--recipe", "r.json", "--truth", "set", "--json").records
    assert rows[0]["dice"] == pytest.approx(np.mean([row["dice"] for row in applied]))
    assert rows[0]["dice"] > rows[1]["dice"] + 0.2
    image, truth = plants(1)
    assert rows[-2]["dice"] == pytest.approx(mt.score(mt.learn(*plants(2))(image), truth).dice)
    assert load("errors.png").std() > 0


def test_a_truth_with_black_objects():
    image, truth = plants(1)
    Image.fromarray(image).save("a.png")
    Image.fromarray(~truth).save("t.png")
    assert "give --foreground black" in run("learn", "a.png", "--truth", "t.png").err
    done = run("learn", "a.png", "--truth", "t.png", "--foreground", "black", "-o", "r.json")
    assert mt.load_recipe("r.json") == mt.learn(image, truth)
    assert done.err.count("note:") == done.err.count("only one example") == 1


def test_a_range_is_saved_drawn_and_applied():
    for seed in range(3):
        image, truth = phases(seed)
        save(f"set/{seed}.png", image)
        save(f"set/{seed}_gt.png", truth)
    done = run("learn", "set", "--truth", "set", "-o", "r.json", "--plot", "e.png")
    assert "note:" not in done.err
    rows = run("apply", "set", "--recipe", "r.json", "--truth", "set", "--json").records
    assert min(row["dice"] for row in rows) > 0.98


def test_the_channel_of_a_stack_is_found_or_named():
    truth = blobs((60, 80), 1)
    save_well("a.ome.tif", GFP=blobs((60, 80), 2) * np.uint8(99), DAPI=truth * np.uint8(99))
    Image.fromarray(truth).save("t.png")
    for words, expected in (((), (1, None)), (("--channel", "DAPI"), (None, "DAPI"))):
        run("learn", "a.ome.tif", "--truth", "t.png", "-o", "r.json", *words)
        assert (mt.load_recipe("r.json").channel, mt.load_recipe("r.json").channel_name) == expected


def test_every_bad_example_is_named_and_nothing_is_written(examples):
    Path("set/1_gt.png").unlink()
    Image.new("L", (130, 100)).save("set/2_gt.png")
    errors = run(*examples, "-o", "r.json", expect=1).err
    assert "no file with the name of 1.png" in errors
    assert "2.png is empty" in errors
    assert not Path("r.json").exists()
    assert "overwrite the input" in run(*examples, "-o", "set/2_gt.png", expect=2).err


def test_an_example_that_is_left_out_has_no_say_in_its_score():
    image, truth = plants(1)
    Path("set").mkdir()
    for name, own in (("a", truth), ("b", ~truth)):
        Image.fromarray(image).save(f"set/{name}.png")
        Image.fromarray(own).save(f"set/{name}_gt.png")
    rows = run("learn", "set", "--truth", "set", "--json").records
    assert [row["dice"] < 0.1 for row in rows if row["kind"] == "left out"] == [True, True]


def test_many_examples_are_left_out_in_a_few_groups(monkeypatch, rng):
    truth = np.zeros((14, 24, 24), np.uint8)
    truth[:, 8:16, 8:16] = 1
    tifffile.imwrite("a.tif", (100 * truth + rng.integers(0, 9, truth.shape)).astype(np.uint8))
    tifffile.imwrite("a_gt.tif", truth)
    taught = []

    def spy(examples, *more, find_recipe=learning.find_recipe):
        taught.append({one.name for one in examples})
        return find_recipe(examples, *more)

    monkeypatch.setattr(learning, "find_recipe", spy)
    rows = run("learn", "a.tif", "--truth", "a_gt.tif", "--json").records
    names = [row["input"] for row in rows if row["kind"] == "left out"]
    assert (len(taught), set(names)) == (7, taught[0])
    assert all(sum(name not in some for some in taught) == 1 for name in names)
