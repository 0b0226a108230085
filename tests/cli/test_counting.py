"""Splitting, numbering, drawing and measuring objects, each in one command."""

import csv
from pathlib import Path

import nibabel
import nrrd
import numpy as np
import pytest
import tifffile
from numpy.testing import assert_allclose, assert_array_equal
from PIL import Image
from scipy import ndimage

import multithresh as mt
from tests.command import load, run, save, tree

pytestmark = pytest.mark.usefixtures("in_a_folder")

Y, X = np.indices((80, 120))
CENTRES = (30, 29), (30, 50), (55, 90)
DISTANCES = np.array([np.hypot(Y - y, X - x) for y, x in CENTRES])
LABELS = ((DISTANCES.argmin(axis=0) + 1) * (DISTANCES.min(axis=0) < 13)).astype(np.uint16)
IMAGE = np.where(LABELS > 0, 200, 40).astype(np.uint8)
SIZES = np.bincount(LABELS.ravel())[1:]


def column(name, path="t.csv", kind=float):
    with open(path, encoding="utf-8-sig", newline="") as file:
        return [kind(row[name]) for row in csv.DictReader(file)]


def command(line, expect=0):
    return run(*line.split(), expect=expect)


def test_a_plate_is_counted_numbered_and_drawn_with_two_markers():
    Path("plate").mkdir()
    planes = np.stack([LABELS * -2.0, IMAGE, X]).astype(np.float32)
    metadata = {"axes": "TCYX", "Channel": {"Name": ["GFP", "DAPI", "RFP"]}}
    film = np.stack([planes, planes + 1])
    tifffile.imwrite("plate/a.ome.tif", film, metadata=metadata, photometric="minisblack")
    line = (
        "otsu plate --recursive --channel DAPI --split --intensity GFP,2 --label-objects -o out "
        "--per-object t.csv --overlay plate/seen --spacing 0.5um --shape --count --json"
    )
    assert [row["count"] for row in command(line).records] == [3, 3]
    assert_array_equal(tifffile.imread("out/a.ome.tif"), [LABELS, LABELS])
    assert column("intensity_mean-GFP") == [-2, -4, -6, -1, -3, -5]
    assert_allclose(column("intensity_sum-2")[:3], ndimage.sum_labels(X, LABELS, [1, 2, 3]))
    assert_allclose(column("area")[:3], SIZES / 4)
    assert set(column("unit", kind=str)) == {"µm"}
    assert column("perimeter_crofton")[2] == pytest.approx(13 * np.pi, rel=0.02)

    drawn = load("plate/seen/a.ome_overlay_1.png")
    is_coloured = np.ptp(drawn, axis=-1) > 0
    inner = [ndimage.binary_erosion(number == LABELS) for number in (1, 2, 3)]
    assert_array_equal(is_coloured, (LABELS > 0) & ~np.any(inner, axis=0))
    assert drawn[np.any(inner, axis=0)].min() < 50  # the dark edge of a number
    assert len(command(line).records) == 2  # its overlays are no inputs


def test_the_old_columns_keep_their_places():
    save("a.png", IMAGE)
    command("otsu a.png --per-object t.csv")
    header = Path("t.csv").read_text("utf-8-sig").partition("\n")[0]
    assert "intensity_max,touches_border,unit,equivalent_diameter_area" in header


def test_numbers_get_a_type_that_holds_them():
    dots = np.zeros((520, 520), np.uint8)
    dots[::2, ::2] = 9
    tifffile.imwrite("dots.tif", dots)
    command("apply dots.tif --threshold 1 --label-objects -o many.tif")
    assert tifffile.imread("many.tif").max() == 260**2
    assert "uint32" in command("apply dots.tif --threshold 1 --label-objects -o a.png", 1).err
    tifffile.imwrite("two.tif", np.stack([0 * dots, dots]))
    command("apply two.tif --threshold 1 --label-objects -o many.tif")
    assert tifffile.imread("many.tif").max() == 260**2


def test_the_steps_are_saved_and_can_be_switched_off():
    save("a.png", IMAGE[:, 20:])
    line = "otsu a.png --split --clear-border --keep-largest 5 --object-connectivity 1"
    assert "2 objects" in command(f"{line} --count --save-recipe r.json").out
    steps = {"split": True, "clear_border": True, "keep_largest": 5, "object_connectivity": 1}
    assert mt.load_recipe("r.json") == mt.Recipe("otsu", **steps)
    assert "1 object" in command("apply a.png --recipe r.json --no-split --count").out


def test_a_volume_is_split_by_its_file_s_spacing():
    z, y, x = np.indices((22, 40, 40))
    pair = np.any([np.hypot(3 * z - at, np.hypot(y - 20, x - 20)) < 15 for at in (19, 45)], axis=0)
    metadata = {"axes": "ZYX", "spacing": 3, "unit": "um"}
    tifffile.imwrite("v.tif", np.uint8(pair), imagej=True, resolution=(1, 1), metadata=metadata)
    line = "apply v.tif --threshold 0 --volume --split --count"
    assert "2 objects" in command(f"{line} --overlay v.png").out
    assert "1 object" in command(f"{line} --spacing 1nm").out
    assert "depth" in command(f"{line} --spacing 1,1nm", 1).err


@pytest.mark.parametrize("kind", ["16 bits", "palette", "colours", "floats"])
def test_another_tool_s_labels_are_measured(kind):
    Path("in").mkdir()
    tifffile.imwrite("in/a.tif", LABELS.astype(np.float32) - 2)
    colours = np.uint8([(0, 0, 0), (0, 0, 9), (0, 9, 0), (9, 0, 0)])
    if kind == "palette":
        picture = Image.fromarray(LABELS.astype(np.uint8))
        picture.putpalette(colours[::-1].tobytes())
        picture.save("in/a_cp_masks.png")
    elif kind == "floats":
        tifffile.imwrite("in/a_labels.tif", LABELS.astype(np.float32))
    else:
        save("in/a_cp_masks.png", colours[LABELS] if kind == "colours" else LABELS)
    assert "3 objects" in command("measure in --labels in --per-object t.csv --overlay seen").out
    assert column("intensity_mean") == [-1, 0, 1]
    assert column("num_pixels") == SIZES.tolist()
    assert kind == "colours" or column("label") == [1, 2, 3]
    assert load("seen/a_overlay.png").shape == (*LABELS.shape, 3)


def test_a_mask_is_measured_by_its_connected_objects():
    save("a.png", IMAGE)
    save("m.png", np.uint8(255 * (LABELS > 0)))
    save("region.png", X < 95)
    command("measure a.png --labels m.png --mask region.png --per-object t.csv")
    assert column("touches_border", kind=str) == ["False", "True"]
    save("m.png", np.uint8(7 * (LABELS > 0)))
    command("measure a.png --labels m.png --per-object t.csv")
    assert column("label") == [7]


def test_labels_that_are_given_as_a_mask_get_a_note():
    save("a.png", IMAGE)
    save("cells.png", LABELS)
    assert (
        "multithresh measure" in command("apply a.png --threshold 99 --mask cells.png --count").err
    )


@pytest.mark.parametrize(
    ("flags", "status", "message"),
    [
        ("--shape", 2, "--per-object"),
        ("--spacing 0.5", 2, "their unit"),
        ("--spacing 2min", 2, "their unit"),
        ("--spacing 0,5um", 2, "a point"),
        ("--label-objects", 2, "-o"),
        ("--label-objects -o l.jpg", 2, "lossy"),
        ("--label-objects -o l.pbm", 2, "one bit"),
        ("--classes 3 --split", 2, "--split is for a mask"),
        ("--overlay a.png", 2, "overwrite the input"),
        ("--overlay other.png", 1, "not marked"),
        ("--overlay seen.tif", 2, "must end in"),
        ("--object-connectivity 3", 2, "--object-connectivity"),
        ("--intensity GFP --per-object t.csv", 1, "--intensity GFP is not there"),
    ],
)
def test_a_wrong_call_is_named_and_changes_nothing(flags, status, message):
    save("a.png", IMAGE)
    save("other.png", IMAGE)
    before = tree(".")
    assert message in command(f"otsu a.png {flags}", status).err
    assert tree(".") == before


def test_an_fei_micrograph_has_its_scale_and_loses_its_data_bar():
    pixels = np.vstack([IMAGE[:60], np.full((10, 120), 255, np.uint8)])
    text = "[Scan]\r\nPixelWidth=2e-009\r\nPixelHeight=2e-009\r\n[Image]\r\nResolutionY=60\r\n"
    tifffile.imwrite("a.tif", pixels, extratags=[(34682, "s", 0, text, True)], metadata=None)
    assert "data bar" in command("otsu a.tif --split --clear-border --per-object t.csv").err
    assert (column("area"), column("unit", kind=str)) == ((4 * SIZES[:2]).tolist(), ["nm", "nm"])


@pytest.mark.parametrize(
    ("text", "side"),
    [
        ("AP_IMAGE_PIXEL_SIZE\r\nImage Pixel Size = 1.5 \xb5m\r\n", 1500),
        ("AP_PIXEL_SIZE\r\nPixel Size = 12 nm\r\n", 12 * 1024 / 120),
    ],
)
def test_a_zeiss_micrograph_has_its_scale(text, side):
    tag = 34118, "s", 0, text.encode("latin-1"), True
    tifffile.imwrite("a.tif", IMAGE, extratags=[tag], metadata=None)
    (row,) = command("otsu a.tif --measure --json").records
    assert (row["size"], row["unit"]) == (pytest.approx(SIZES.sum() * side**2), "nm²")


@pytest.mark.parametrize("name", ["a.jpg", "a.png"])
@pytest.mark.parametrize("focal_length", [0.0, 35.0])
def test_a_photograph_gets_no_area_from_its_dpi(name, focal_length):
    exif = Image.Exif()
    exif.get_ifd(0x8769)[0x920A] = focal_length
    save(name, IMAGE, exif=exif.tobytes(), dpi=(300, 300))
    done = command(f"otsu {name} --measure --json")
    assert ("size" in done.records[0]) == ("--spacing" not in done.err) == (not focal_length)
    assert command(f"otsu {name} --measure --json --spacing 2mm").records[0]["unit"] == "mm²"


@pytest.mark.parametrize(("raster_type", "shift"), [(1, 0.5), (2, 0)])
def test_an_object_on_a_map_has_its_place(raster_type, shift):
    keys = 1, 1, 0, 2, 1025, 0, 1, raster_type, 3076, 0, 1, 9001
    tags = [
        (33550, "d", 3, (10, 20, 0), True),
        (33922, "d", 6, (2, 0, 0, 5000, 9000, 0), True),
        (34735, "H", len(keys), keys, True),
    ]
    tifffile.imwrite("a.tif", IMAGE, extratags=tags)
    command("otsu a.tif --per-object t.csv")
    assert column("world-x")[1] == 5000 + 10 * (90 - 2 + shift)
    assert column("world-y")[1] == 9000 - 20 * (55 + shift)


@pytest.mark.parametrize("flags", ["--volume", ""])
@pytest.mark.parametrize("name", ["a.nii", "a.nrrd"])
def test_an_object_in_a_scan_has_its_place_in_the_file_s_own_space(name, flags):
    volume = np.zeros((9, 8, 7), np.uint8)
    volume[2:5, 4:6, 3] = 1
    affine = np.array([[0, -2, 0, 40], [1.5, 0, 0, -60], [0, 0, 3, 7], [0, 0, 0, 1]])
    if name == "a.nii":
        nibabel.save(nibabel.Nifti1Image(volume, affine), name)
    else:
        space = {
            "space": "LPS",
            "space directions": affine[:3, :3].T,
            "space origin": affine[:3, 3],
        }
        nrrd.write(name, volume, space)
    command(f"apply {name} --threshold 0 {flags} --per-object t.csv")
    assert_allclose([column(f"world-{axis}")[0] for axis in "xyz"], affine[:3] @ (3, 4.5, 3, 1))


@pytest.mark.filterwarnings("ignore:there is only one example")
def test_learning_splits_only_for_a_label_image(rng):
    image = (IMAGE + rng.normal(0, 3, IMAGE.shape)).astype(np.uint8)
    assert (mt.learn(image, LABELS).split, mt.learn(image, LABELS > 0).split) == (True, False)
    assert not mt.learn(image, mt.label(LABELS > 0)).split
    save("a.png", image)
    save("truth/a_labels.png", LABELS)
    command("learn a.png --truth truth -o r.json")
    assert mt.load_recipe("r.json").split


def test_an_image_whose_name_ends_like_labels_keeps_its_own_truth():
    for name, truth in {"a": X < 5, "a_masks": LABELS > 0}.items():
        save(f"in/{name}.png", IMAGE)
        save(f"truth/{name}_gt.png", truth)
    assert [row["dice"] for row in command("otsu in --truth truth --json").records] == [0, 1]


def test_a_volume_that_is_read_in_parts_gives_the_same():
    stack = np.stack([[IMAGE, X.astype(np.uint8)]] * 30)
    tifffile.imwrite("v.tif", stack, imagej=True, metadata={"axes": "ZCYX"})
    save("region.png", X < 95)
    shared = "v.tif --volume --channel 0 --intensity 1 --shape --mask region.png"
    for name, limit in {"whole": 10**6, "parts": 10**5}.items():
        flags = f"{shared} --max-pixels {limit}"
        command(f"otsu {flags} --split --label-objects -o {name}.tif --per-object {name}.csv")
        command(f"measure {flags} --labels {name}.tif --per-object t.csv --overlay {name}.png")
        for key in ("label", "axis_major_length", "intensity_std-1"):
            assert_allclose(column(key, f"{name}.csv"), column(key, "whole.csv"))
            assert_allclose(column(key), column(key, "whole.csv"))
    assert_array_equal(tifffile.imread("parts.tif"), tifffile.imread("whole.tif"))
    assert_array_equal(load("parts.png"), load("whole.png"))
