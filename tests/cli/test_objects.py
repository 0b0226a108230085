"""From files to counted and measured objects, each job in one command."""

import csv
from pathlib import Path

import numpy as np
import pytest
import tifffile
from numpy.testing import assert_allclose, assert_array_equal
from PIL import Image
from scipy import ndimage
from skimage import color, data, filters

import multithresh as mt
from tests.command import run

pytestmark = pytest.mark.usefixtures("in_a_folder")


def well(count):
    """Return some nuclei of 10 by 12 pixels with a hole each, and a speck."""
    dna = np.full((40, 120), 100, np.uint16)
    for k in range(count):
        dna[10:20, 20 * k + 4 : 20 * k + 16] = 2000
        dna[14, 20 * k + 9] = 100
    dna[30, 30] = 2000
    return dna


def save_well(path, **channels):
    Path(path).parent.mkdir(exist_ok=True)
    sizes = {"PhysicalSizeX": 0.5, "PhysicalSizeY": 2.0}
    metadata = {"axes": "CYX", "Channel": {"Name": list(channels)}, **sizes}
    tifffile.imwrite(path, np.stack(list(channels.values())), metadata=metadata)


def table(path):
    return list(csv.DictReader(Path(path).read_text("utf-8-sig").splitlines()))


@pytest.fixture
def plate():
    marker = np.tile(np.arange(120, dtype=np.uint16), (40, 1))
    save_well("plate/A1.ome.tif", DAPI=well(2), GFP=marker)
    save_well("plate/A2.ome.tif", GFP=marker, DAPI=well(5))
    return "otsu", "plate", "--channel", "dapi", "--min-size", 5, "--fill-holes"


def test_the_nuclei_of_a_plate_get_a_row_each_in_its_units(plate):
    done = run(*plate, "--count", "--json", "--per-object", "nuclei.csv", "--smooth", 0.3)
    assert [(row["channel"], row["count"]) for row in done.records] == [(0, 2), (1, 5)]
    rows = table("nuclei.csv")
    assert [row["label"] for row in rows] == list("1212345")
    names = "area", "centroid-0", "centroid-1", "intensity_min", "intensity_max"
    assert [float(rows[1][name]) for name in names] == [120, 29, 14.75, 100, 2000]
    assert (rows[1]["unit"], Path(rows[1]["input"]).name) == ("µm", "A1.ome.tif")


def test_a_marker_is_measured_inside_each_wells_own_nuclei(plate):
    run(*plate, "-o", "nuclei")
    inside = "--channel", "GFP", "--mask", "nuclei", "--threshold", 29
    done = run("apply", "plate", *inside, "--measure", "--json", "--per-object", "gfp.csv")
    assert [row["pixels"] for row in done.records] == [60, 420]
    assert [float(row["intensity_mean"]) for row in table("gfp.csv")] == [
        32.5,
        32.5,
        49.5,
        69.5,
        89.5,
    ]
    Path("nuclei/A2.ome.tif").unlink()
    assert "no file with the name of A2.ome.tif" in run("apply", "plate", *inside, expect=1).err
    assert "overwrite the input" in run("apply", "plate", *inside, "-o", "nuclei", expect=2).err


def test_a_saved_recipe_gives_the_same_masks_here_and_in_python(plate):
    run(*plate, "--pool", "--factor", 2, "--save-recipe", "r.json", "-o", "first")
    recipe = mt.load_recipe("r.json")
    assert recipe == mt.Recipe(threshold=200, channel_name="dapi", min_size=5, fill_holes=True)
    run("apply", "plate", "--recipe", "r.json", "-o", "again")
    for folder in ("first", "again"):
        assert_array_equal(tifffile.imread(f"{folder}/A2.ome.tif") > 0, recipe(well(5)))
    done = run("apply", "plate", "--recipe", "r.json", "--min-size", 0, "--count", "--json")
    assert [row["count"] for row in done.records] == [3, 6]


@pytest.mark.parametrize("name", ["section.png", "section.tif", "section.npy"])
def test_a_stain_is_taken_from_the_colours(name):
    section = data.immunohistochemistry()[:100, :150]
    np.save(name, section) if name.endswith("npy") else Image.fromarray(section).save(name)
    run(
        "apply",
        name,
        "--channel",
        "DAB",
        "--threshold",
        0.06,
        "-o",
        "out.png",
        "--save-recipe",
        "r.json",
    )
    found = np.asarray(Image.open("out.png")) > 0
    assert (found != (color.rgb2hed(section)[..., 2] > 0.06)).sum() <= 1
    assert_array_equal(mt.load_recipe("r.json")(section), found)


def test_a_channel_that_is_not_there_is_named(plate):
    assert "names DAPI, GFP" in run("otsu", "plate/A1.ome.tif", "--channel", "Cy5", expect=1).err
    assert "RGB picture" in run("otsu", "plate/A1.ome.tif", "--channel", "dab", expect=1).err


def test_a_name_in_the_file_wins_over_ours():
    save_well("a.ome.tif", Green=well(1), Red=well(3))
    assert (
        run("otsu", "a.ome.tif", "--channel", "red", "--count", "--json").records[0]["count"] == 4
    )


def test_the_lungs_of_a_volume_lie_in_a_range():
    scan = np.full((6, 20, 30), 40, np.int16)
    scan[:, :3] = -1000
    scan[1:5, 8:14, 4:12] = -800
    scan[3, 17, 20] = -700
    tifffile.imwrite(
        "ct.tif",
        scan,
        imagej=True,
        resolution=(2, 2),
        metadata={"axes": "ZYX", "spacing": 3, "unit": "mm"},
    )
    options = "ct.tif", "--volume", "--measure", "--json"
    (row,) = run(
        "apply", *options, "--range", "-950,-500", "--min-size", 9, "--per-object", "o.csv"
    ).records
    assert (row["pixels"], row["size"], float(table("o.csv")[0]["area"])) == (192, 144, 144)
    (row,) = run("apply", *options, "--threshold", "-950,-500").records
    assert row["pixels"] == [540, 193, 2867]
    assert_allclose(row["size"], np.multiply(row["pixels"], 0.75))


@pytest.mark.parametrize(
    ("words", "is_ink_white"),
    [
        (["sauvola"], False),
        (["sauvola", "--invert"], True),
        (["sauvola", "--foreground", "white"], True),
        (["otsu", "--objects", "dark"], False),
        (["otsu", "--invert"], True),
        (["otsu", "--invert", "--foreground", "black"], False),
    ],
)
def test_specks_are_dropped_from_the_ink_however_it_is_painted(words, is_ink_white):
    page = data.page()
    Image.fromarray(page).save("page.png")
    run(
        words[0],
        "page.png",
        "-o",
        "out.png",
        "--min-size",
        12,
        "--save-recipe",
        "r.json",
        *words[1:],
    )
    labels, _ = ndimage.label(
        page <= getattr(filters, f"threshold_{words[0]}")(page), np.ones((3, 3))
    )
    ink = (labels > 0) & (np.bincount(labels.ravel())[labels] >= 12)
    assert_array_equal(np.asarray(Image.open("out.png")) > 0, ink == is_ink_white)
    run("apply", "page.png", "--recipe", "r.json", "-o", "again.png")
    assert_array_equal(np.asarray(Image.open("again.png")) > 0, ink)


def test_truths_beside_the_inputs_are_paired_and_are_no_inputs():
    Path("set").mkdir()
    for name, count in (("a", 2), ("b", 4)):
        Image.fromarray(well(count)).save(f"set/{name}.png")
        Image.fromarray(well(2) > 100).save(f"set/{name}_gt.tif")
    rows = run("otsu", "set", "--truth", "set", "--json").records
    assert_allclose([(row["precision"], row["recall"]) for row in rows], [(1, 1), (239 / 477, 1)])
    black = run("otsu", "set/a.png", "--truth", "set", "--json", "--foreground", "black").records
    assert black[0]["dice"] == 0


@pytest.mark.parametrize(
    ("words", "message"),
    [
        (["otsu", "--classes", 3, "--min-size", 5], "--min-size is for a mask"),
        (["otsu", "--min-size", 5, "--max-size", 2], "--max-size 2 is below --min-size 5"),
        (["otsu", "--smooth", "1,2,3"], "--smooth must be one number or 2"),
        (["otsu", "--save-recipe", "b.png"], "no text file"),
        (["otsu", "--per-object", "a.png"], "overwrite the input"),
        (["sauvola", "--invert", "--foreground", "white"], "leave out --invert"),
        (["apply", "--threshold", 3, "--factor", 2], "--factor is for a method"),
        (["apply", "--recipe", "b.png"], "b.png is no usable recipe"),
        (["apply", "--recipe", "none.json"], "No such file"),
    ],
)
def test_wrong_calls(words, message):
    for name in ("a.png", "b.png"):
        Image.fromarray(well(1)).save(name)
    assert message in run(words[0], "a.png", *words[1:], expect=2).err
