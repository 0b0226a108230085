"""An archive, a plate and a volume, each in one command."""

import csv
import dataclasses
import os
import subprocess
import sys
import tracemalloc
from pathlib import Path

import numpy as np
import pytest
import tifffile
from numpy.testing import assert_array_equal
from PIL import Image
from skimage import data

import multithresh as mt
from multithresh._cli.jobs import workers
from multithresh._cli.jobs.workers import Inputs
from multithresh._files import read
from multithresh._methods.catalogue import LOCAL, add_method
from tests import scenes
from tests.command import load, python, run, save, tree

COINS = data.coins()[::2, ::2]
PAGE = data.page()[:99]
STACK = np.stack([np.roll(COINS, 9 * k, axis=1) // (1 + k % 2) for k in range(6)]) * np.uint16(11)


pytestmark = pytest.mark.usefixtures("in_a_folder")


@pytest.mark.parametrize("threads", [1, 3])
def test_an_archive(threads):
    names = ["a/p2.png", "a/p10.png", "b/deep/p2.tif"]
    for k, name in enumerate(names):
        save(f"boxes/{name}", np.roll(PAGE, k), dpi=(400, 400))
    Path("boxes/empty").mkdir()
    Path("boxes/a/p3.png").write_text("no image")
    call = [
        "boundary",
        "boxes",
        "-o",
        "boxes/clean",
        "--recursive",
        "--bits",
        "1",
        "--format",
        "tif",
        "--skip-existing",
    ]
    done = run(*call, "--json", "--threads", threads, expect=1)
    assert [r["input"] for r in done.records] == [str(Path("boxes", name)) for name in names]
    assert done.err.endswith("3 done, 0 skipped, 1 failed\n")
    with Image.open("boxes/clean/b/deep/p2.tif") as out:
        assert (out.mode, out.info["compression"], out.info["dpi"]) == ("1", "group4", (400, 400))
        assert_array_equal(out, mt.binarize(np.roll(PAGE, 2), "boundary", backend="array_api"))

    whole = tree("boxes/clean")  # and now as a killed run leaves it
    os.replace("boxes/clean/a/p10.tif", "boxes/clean/a/.multithresh-0123456789abcdef.part")
    assert run(*call, expect=1).err.endswith("1 done, 2 skipped, 1 failed\n")
    assert tree("boxes/clean") == whole


@pytest.mark.filterwarnings("ignore:.*what stands out is bright")
@pytest.mark.parametrize("method", mt.available_methods())
def test_every_method_has_a_command_that_can_invert(method):
    save("a.png", COINS)
    run(method.replace("_", "-"), "a.png", "-o", "out.pbm", "--invert")
    assert_array_equal(
        load("out.pbm"), mt.binarize(COINS, method, invert=True, backend="array_api")
    )


def test_the_rows_say_which_frames_are_in_doubt():
    np.save("a.npy", np.stack([scenes.field(6, (512, 512))[0], data.moon()]))
    done = run("auto", "a.npy", "--json", "--csv", "a.csv")
    assert [record["doubt"] for record in done.records] == [False, True]
    sure, unsure = csv.DictReader(Path("a.csv").read_text("utf-8-sig").splitlines())
    assert float(unsure["explained"]) < 0.7 < float(sure["explained"])
    assert sure["doubt"] != unsure["doubt"]


def test_auto_says_what_it_chose_for_each_frame():
    small, large = (scenes.field(radius)[0] for radius in (6, 30))
    np.save("a.npy", np.stack([small, ~small, large]))
    done = run("auto", "a.npy", "-o", "out.npy", "--json", "--csv", "a.csv")
    chosen = [(record["objects"], record["scale"]) for record in done.records]
    assert chosen[:2] == [("bright", 1), ("dark", 1)]
    assert chosen[2] in [("bright", scale) for scale in range(3, 8)]
    rows = csv.DictReader(Path("a.csv").read_text("utf-8-sig").splitlines())
    assert [(row["objects"], int(row["scale"])) for row in rows] == chosen
    again = mt.binarize(large, "boundary", objects="bright", scale=chosen[2][1])
    assert_array_equal(np.load("out.npy")[2] > 0, again)


def test_boundary_names_the_flag_for_the_other_side():
    np.save("a.npy", scenes.field(6)[0])
    assert "--objects bright or --objects auto" in run("boundary", "a.npy", "-o", "out.npy").err


def test_bilevel_files():
    np.save("a.npy", STACK)
    run("otsu", "a.npy", "-o", "out.tif", "--bits", 1)
    expected = mt.binarize(STACK, "otsu", batch_axis=0)
    with tifffile.TiffFile("out.tif") as out:
        assert {page.photometric.name for page in out.pages} == {"MINISWHITE"}
        assert_array_equal(~out.asarray(), expected, strict=True)
    assert_array_equal(load("out.tif"), expected[0])
    run("apply", "out.tif", "--threshold", 0, "-o", "again.npy")
    assert_array_equal(np.load("again.npy") > 0, expected)
    save("a.png", COINS)
    run("sauvola", "a.png", "-o", "out.png", "--bits", 1, "--window-size", "5,31", "--k", -0.1)
    assert_array_equal(
        load("out.png"), mt.binarize(COINS, "sauvola", window_size=(5, 31), k=-0.1), strict=True
    )


@pytest.mark.parametrize(
    ("command", "dtype"),
    [
        ("li", "u2"),
        ("otsu", "f4"),
        ("kohler", "u2"),
        ("kohler", "f4"),
        ("kohler --contrast log", "u2"),
        ("otsu --classes 3 --labels", "u2"),
    ],
)
def test_a_plate_gets_one_threshold_for_each_channel(command, dtype):
    wells = (
        (STACK + np.arange(6, dtype="u2")[:, None, None] * 99)
        .reshape(3, 2, *COINS.shape)
        .astype(dtype)
    )
    Path("plate").mkdir()
    for name, well in zip(("=1+1", "b", "c"), wells, strict=True):
        tifffile.imwrite(f"plate/{name}.tif", well, imagej=True, metadata={"axes": "CYX"})
    Path("plate/bad.tif").write_bytes(Path("plate/b.tif").read_bytes()[:9999])
    os.chdir("plate")
    done = run(*command.split(), ".", "--pool", "-o", "../masks", "--csv", "../t.csv", expect=1)
    assert done.err.count("bad.tif: error") == 1
    assert done.err.endswith("3 done, 0 skipped, 1 failed\n")
    with open("../t.csv", newline="", encoding="utf-8-sig") as file:
        rows = list(csv.DictReader(file))
    assert [(row["input"], row["channel"]) for row in rows[:3]] == [
        ("'=1+1.tif", "0"),
        ("'=1+1.tif", "1"),
        ("b.tif", "0"),
    ]
    for channel in range(2):
        # Side by side, with a masked line between them, the wells have the same pixels and pairs.
        mosaic = np.ma.vstack(
            [np.ma.vstack([well[channel], np.ma.masked_all_like(well[0, :1])]) for well in wells]
        )
        options = {"contrast": "log"} if "log" in command else {}
        expected = (
            mt.threshold_multiotsu(mosaic)
            if "classes" in command
            else mt.threshold(mosaic, command.split()[0], **options)
        )
        assert {row["thresholds"] for row in rows[channel::2]} == {
            " ".join(map(str, np.ravel(expected).tolist()))
        }
        shade = 1 if "labels" in command else 255
        assert_array_equal(
            tifffile.imread("../masks/c.tif")[channel],
            mt.classify(wells[2, channel], expected) * shade,
        )


@pytest.mark.parametrize("method", ["otsu", "kohler"])
def test_a_pool_counts_only_inside_the_mask(method):
    save("a.png", COINS)
    save("mask.png", mask := COINS > 120)
    (record,) = run(method, "a.png", "--pool", "--mask", "mask.png", "--json").records
    assert record["thresholds"] == [mt.threshold(COINS, method, mask=mask)]
    assert record["thresholds"] != [mt.threshold(COINS, method)]


def test_a_pool_opens_a_file_at_most_three_times(monkeypatch):
    channels = np.stack([COINS, COINS // 2, COINS // 3])
    tifffile.imwrite("well.tif", channels, imagej=True, metadata={"axes": "CYX"})
    opened = workers.opened_together
    visits = []
    monkeypatch.setattr(workers, "opened_together", lambda *a: visits.append(a[0]) or opened(*a))
    assert len(run("kohler", "well.tif", "--pool", "-o", "out.tif", "--json").records) == 3
    assert len(visits) == 3


def test_an_empty_well_is_named_with_its_frame(rng):
    empty = rng.poisson(200, (5, *COINS.shape)).astype(np.uint16)
    empty[[0, 3]] = STACK[:2]
    np.save("well.npy", empty)
    (note,) = run("kohler", "well.npy").err.splitlines()
    assert note.startswith(
        "multithresh: well.npy: note: frames 1-2, 4: in the image nothing stands"
    )
    assert "--pool" in note
    assert "nothing stands out" not in run("kohler", "well.npy", "--pool").err


@pytest.mark.parametrize("method", ["otsu", "kohler"])
def test_a_pool_takes_the_type_of_pixel_that_most_inputs_have(method):
    save("plate/A overview.png", COINS)
    for name in "bc":
        save(f"plate/{name}.png", STACK[0])
    done = run(method, "plate", "--pool", "--json", expect=1)
    assert "overview.png: error: --pool needs one type of pixel" in done.err
    assert [r["thresholds"] for r in done.records] == [[mt.threshold(STACK[0], method)]] * 2
    assert done.err.endswith("2 done, 0 skipped, 1 failed\n")


def test_a_kept_mask_is_never_reported_with_another_threshold():
    call = "otsu", "in", "--pool", "-o", "out/", "--skip-existing", "--json", "--csv", "t.csv"
    save("in/a.png", STACK[0])
    first = run(*call).records
    kept = tree("out")
    again = run(*call)
    assert (again.records, again.err) == (first, "multithresh: 0 done, 1 skipped, 0 failed\n")
    save("in/b.png", STACK[0] + 3000)
    done = run(*call, expect=1)
    assert f"a.png was painted at {first[0]['thresholds'][0]}, and the threshold is" in done.err
    assert [r["input"] for r in done.records] == [str(Path("in/b.png"))]
    assert kept.items() <= tree("out").items()
    save("out/a.png", COINS)
    assert "does not say if it was painted at" in run(*call).err


@pytest.mark.parametrize("method", ["otsu", "sauvola"])
@pytest.mark.parametrize("max_pixels", ["1e9", "3e5"], ids=["held", "streamed"])
def test_a_folder_of_slices_is_one_volume(method, max_pixels):
    volume = np.concatenate([STACK, STACK[::-1] // 2])
    for z, plane in enumerate(volume):
        save(f"slices/z{z}.png", plane)
    options, flags = ({}, []) if method == "otsu" else ({"window_size": 3}, ["--window-size", 3])
    expected = mt.binarize(volume, method, backend="array_api", **options) * 255
    call = method, "slices", *flags, "--volume", "--json", "--max-pixels", max_pixels, "-o"
    assert [r["input"] for r in run(*call, "mask.tif").records] == ["slices"]
    assert_array_equal(tifffile.imread("mask.tif"), expected)
    run(*call, "out/")
    os.remove("out/z10.png")
    assert run(*call, "out/", "--skip-existing").err.endswith("1 done, 0 skipped, 0 failed\n")
    assert_array_equal([load(f"out/z{z}.png") for z in range(12)], expected)


def test_slices_keep_their_channels_and_stacks_stay_apart():
    os.mkdir("in")
    volume = STACK.reshape(3, 2, *COINS.shape)
    for z, planes in enumerate(volume):
        tifffile.imwrite(f"in/z{z}.tif", planes, imagej=True, metadata={"axes": "CYX"})
    tifffile.imwrite("in/stack.tif", STACK // 7)
    records = run("otsu", "in", "--volume", "--json", "-o", "out/").records
    expected = [mt.threshold_otsu(x) for x in (STACK // 7, volume[:, 0], volume[:, 1])]
    assert [r["thresholds"][0] for r in records] == expected
    assert_array_equal(tifffile.imread("out/z2.tif")[1] > 0, volume[2, 1] > expected[2])
    _, record = run("otsu", "in", "--volume", "--json", "--channel", 0).records
    assert record["thresholds"] == [expected[1]]
    Path("in/z1.tif").write_bytes(b"II*\0 cut short")
    assert "in: error: z1.tif: the TIFF is" in run("otsu", "in", "--volume", expect=1).err


def test_apply():
    tifffile.imwrite("ct.tif", ct := STACK[0].astype(np.int16) - 1000)
    run("apply", "ct.tif", "--threshold", "-99.5", "-o", "mask.png")
    assert_array_equal(load("mask.png"), (ct > -99.5) * 255)
    (record,) = run(
        "apply", "ct.tif", "--threshold", "-500,300", "--labels", "-o", "labels.png", "--json"
    ).records
    assert record["thresholds"] == [-500, 300]
    assert_array_equal(load("labels.png"), np.digitize(ct, [-500, 300], right=True))
    assert "ascending" in run("apply", "ct.tif", "--threshold", "3,2", expect=2).err


def test_a_mask_is_one_plane_or_a_stack():
    stack = STACK.reshape(3, 2, *COINS.shape)
    masks = np.stack([COINS > 60, COINS > 99, COINS > 255])
    tifffile.imwrite("a.tif", stack, imagej=True, metadata={"axes": "ZCYX"})
    np.save("masks.npy", masks)
    save("mask.png", masks[0])

    def found(*options):
        return [r["thresholds"] for r in run("otsu", "a.tif", "--json", "--mask", *options).records]

    def otsu(pixels):
        return [mt.threshold_otsu(pixels)] if pixels.size else []

    assert found("mask.png") == [otsu(plane[masks[0]]) for plane in STACK]
    assert found("masks.npy") == [otsu(plane[masks[k // 2]]) for k, plane in enumerate(STACK)]
    assert found("mask.png", "--volume") == [otsu(stack[:, c, masks[0]]) for c in range(2)]
    assert found("masks.npy", "--volume") == [otsu(stack[:, c][masks]) for c in range(2)]
    np.save("masks.npy", masks[:2].repeat(2, axis=0))
    assert "--mask has 4 frames" in run("otsu", "a.tif", "--mask", "masks.npy", expect=1).err


@pytest.mark.parametrize("name", ["a.tif", "a.npy", "fortran.npy"])
@pytest.mark.parametrize(
    "command", ["kohler", "otsu --classes 3", "sauvola --window-size 3", "chow-kaneko --grid 2"]
)
def test_a_volume_over_the_pixel_limit_is_streamed(name, command):
    stack = np.tile(STACK, (3, 1, 1))
    if name == "a.tif":
        tifffile.imwrite(name, stack, compression="zlib")
    else:
        np.save(name, np.asfortranarray(stack) if "fortran" in name else stack)
    np.save("mask.npy", stack > 400)
    call = *command.split(), name, "--volume", "--mask", "mask.npy", "--json"
    streamed = run(*call, "-o", "streamed.tif", "--max-pixels", "2e5")
    assert streamed.records == run(*call, "-o", "held.tif", "--max-pixels", "2e10").records
    assert streamed.err.endswith("1 done, 0 skipped, 0 failed\n")
    assert_array_equal(tifffile.imread("streamed.tif"), tifffile.imread("held.tif"))


def test_the_memory_for_a_volume_does_not_grow_with_its_depth(monkeypatch):
    monkeypatch.setattr(read, "HELD", 0)
    monkeypatch.setattr(read, "_BLOCK", 2**17)
    peaks = []
    for repeats in (2, 2, 60):
        tifffile.imwrite("a.tif", stack := np.tile(STACK, (repeats, 1, 1)))
        tracemalloc.start()
        run("kohler", "a.tif", "--volume", "-o", "out.npy")
        peaks.append(tracemalloc.get_traced_memory()[1])
        tracemalloc.stop()
    assert peaks[2] - peaks[1] < stack.nbytes / 5
    assert_array_equal(np.load("out.npy") > 0, mt.binarize(stack))


def test_a_small_job_loads_no_compiler():
    save("a.png", COINS)
    calls = "; ".join(
        f"main([{m!r}, 'a.png', '-o', 'out.png'])" for m in ("kohler", "otsu", "sauvola")
    )
    printed = python(
        f"import sys; from multithresh._cli import main; {calls}; print('numba' in sys.modules)"
    )
    assert printed.endswith("False")
    assert python("import sys, multithresh._cli; print('numpy' in sys.modules)") == "False"


def threshold_four_into(stdout):
    for k in range(4):
        save(f"in/{k}.png", COINS)
    command = [sys.executable, "-m", "multithresh", "otsu", "in", "-o", "out"]
    done = subprocess.run(command, stdout=stdout, stderr=subprocess.PIPE, text=True)
    assert len(tree("out")) == 4
    return done


def test_outputs_are_finished_when_nobody_reads_standard_output():
    reader, writer = os.pipe()
    os.close(reader)
    with open(writer, "w") as closed:
        done = threshold_four_into(closed)
    assert (done.returncode, done.stderr) == (0, "multithresh: 4 done, 0 skipped, 0 failed\n")


@pytest.mark.skipif(not os.path.exists("/dev/full"), reason="needs a full device")
def test_outputs_are_finished_when_standard_output_is_full():
    with open("/dev/full", "w") as full:
        done = threshold_four_into(full)
    assert done.returncode == 1
    assert done.stderr.startswith("multithresh: error: standard output: No space left")


def test_messages_name_flags_and_not_keywords():
    np.save("rim.npy", np.pad(COINS + np.uint16(3000), 9))
    assert "leave it out with --mask." in run("otsu", "rim.npy").err
    assert "--max-std-ratio, --min-peak-valley" in run("chow-kaneko", "rim.npy", "--grid", 1).err
    for call, message in {
        "sauvola --window-size 4": "--window-size must be odd",
        "sauvola --objects window_size": "got 'window_size'",
        "kohler --small-class 2": "--small-class must be",
        "layers --layers 3 --psnr 9": "got --layers 3 and --psnr 9",
        "layers --layers 30 --refine": "--layers with --refine must",
        "layers --subsample 2": "--subsample 2 needs --solver 'bisection'",
    }.items():
        assert message in run(*call.split(), "rim.npy", expect=2).err


def test_restore_has_the_pixel_limit():
    mt.decompose(COINS, 2).save("a.npz")
    assert (
        "over the limit"
        in run("restore", "a.npz", "-o", "a.png", "--max-pixels", 999, expect=1).err
    )


def test_the_sheet_names_commands():
    save("a.png", COINS[:40, :40])
    run("try", "a.png", "-o", "sheet.svg", "--objects", "bright")
    sheet = Path("sheet.svg").read_text(encoding="utf-8")
    assert ("max-entropy" in sheet, "max_entropy" in sheet) == (True, False)
    assert "--objects bright" in sheet
    assert run("max_entropy", "a.png").out == run("max-entropy", "a.png").out


def test_try():
    tifffile.imwrite("a.tif", STACK[:5, :40, :50])
    done = run("try", "a.tif", "--json")
    assert {r["method"]: r["thresholds"][0] for r in done.records} == mt.try_all(
        STACK[:5, :40, :50]
    )
    assert "one volume" in done.err


def test_any_method_may_report_what_it_chose():
    sauvola = LOCAL["sauvola"]

    def fit(frames, **options):
        chosen = {"window_size": [9], "paper": ["rough"]}
        return sauvola.run(frames, **options)._replace(chosen=chosen)

    add_method(dataclasses.replace(sauvola, run=fit))
    save("a.png", data.page())
    printed = run("sauvola", "a.png", "--csv", "t.csv", "--measure", "--plot", "why.png")
    assert "a.png: window size 9, rough paper;" in printed.out
    heading, row = Path("t.csv").read_text("utf-8-sig").splitlines()
    assert (
        heading
        == "input,frame,method,window_size,paper,pixels,fraction,object_pixels,object_fraction"
    )
    assert row.startswith("a.png,0,sauvola,9,rough,")


@pytest.mark.parametrize(
    ("flags", "backend"),
    [
        ("local-median --window-size 5", "array_api"),
        ("local-median --window-size 151", None),
    ],
)
def test_a_small_image_is_compiled_for_if_its_windows_are_wide(flags, backend, rng, monkeypatch):
    chosen = []
    choose = Inputs.choose_backend

    def spy(*arguments):
        chosen.append(choose(*arguments))
        return chosen[-1]

    monkeypatch.setattr(Inputs, "choose_backend", spy)
    save("a.png", rng.integers(0, 255, (160, 160), np.uint8))
    run(*flags.split(), "a.png")
    assert chosen == [backend]
