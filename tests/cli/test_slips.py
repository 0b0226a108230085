"""Slips of the hand, pipes, and text that is more than text: none may cost a file."""

import csv
import json
import os
import subprocess
import sys
import threading
from pathlib import Path
from xml.etree import ElementTree

import numpy as np
import pytest
import tifffile
from numpy.testing import assert_array_equal
from skimage import data, filters

import multithresh as mt
from tests.command import load, not_on_windows, run, save, symlink, tree

pytestmark = pytest.mark.usefixtures("in_a_folder")

COINS = data.coins()[::4, ::4]
LEVEL = int(filters.threshold_otsu(COINS))


def in_a_process(*arguments, **options):
    command = [sys.executable, "-m", "multithresh", *map(str, arguments)]
    return subprocess.run(command, capture_output=True, timeout=120, **options)


@pytest.mark.parametrize("suffix", ["tif", "png", "jpg", "npy", "pgm"])
def test_a_table_replaces_no_image(suffix):
    names = [f"{k}.{suffix}" for k in range(3)]
    for name in names:
        if suffix == "pgm":
            Path(name).write_text("P2\n2 1\n255\n3 200\n")  # which is all text
        else:
            np.save(name, COINS) if suffix == "npy" else save(name, COINS)
    before = tree(".")
    assert "no text file" in run("otsu", "--csv", *names, expect=2).err
    assert tree(".") == before


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "cp1252"])
def test_a_table_replaces_a_table(encoding):
    save("a.png", COINS)
    Path("t.csv").write_text("größe;µm\r\n1;2\r\n", encoding)
    run("otsu", "a.png", "--csv", "t.csv")
    assert Path("t.csv").read_text("utf-8-sig").split() == [
        "input,frame,method,thresholds",
        f"a.png,0,otsu,{LEVEL}",
    ]


@pytest.mark.parametrize("suffix", ["png", "jpg"])
def test_a_plot_replaces_a_plot_and_no_picture(suffix):
    save(f"a.{suffix}", COINS)
    save(f"b.{suffix}", COINS)
    before = tree(".")
    assert "not replaced" in run("otsu", "--plot", f"a.{suffix}", f"b.{suffix}", expect=2).err
    assert tree(".") == before
    for _ in range(2):
        run("otsu", f"b.{suffix}", "--plot", f"why.{suffix}")


@pytest.mark.parametrize(
    "call",
    [
        ("otsu", "in.zarr", "-o", "in.zarr/labels/m.zarr"),
        ("otsu", "in.zarr", "--csv", "in.zarr/.zattrs"),
        ("otsu", "in.zarr/0", "--csv", "in.zarr/.zgroup"),
        ("otsu", "in.zarr", "--plot", "link/why.png"),
        ("otsu", "a.png", "--mask", "in.zarr", "-o", "in.zarr/m.png"),
        ("otsu", ".", "-o", "in.zarr/masks/"),
        ("layers", "in.zarr", "-o", "in.zarr/l.npz"),
    ],
)
def test_no_output_lands_in_an_input_store(call):
    save("a.png", COINS)
    Path("in.zarr/0").mkdir(parents=True)
    for name in (".zgroup", ".zattrs", "0/.zarray"):
        Path("in.zarr", name).write_text("{}")
    if "link/why.png" in call:
        symlink("in.zarr", "link")
    before = tree(".")
    assert "inside the input store" in run(*call, expect=2).err
    assert tree(".") == before


@pytest.mark.parametrize(
    "call",
    [
        *(("otsu", "scans", flag, "") for flag in ("-o", "--csv", "--plot", "--mask")),
        ("otsu", ""),
        ("try", "a.png", "-o", ""),
        ("layers", "a.png", "-o", ""),
        ("restore", "", "-o", "a.png"),
        ("restore", "a.npz", "-o", " "),
        ("bench", ""),
    ],
)
def test_an_empty_name_is_a_wrong_call(call):
    save("a.png", COINS)
    save("scans/a.png", COINS)
    before = tree(".")
    assert "the name is empty" in run(*call, expect=2).err
    assert tree(".") == before


@pytest.mark.parametrize("name", ["-", pytest.param("/dev/stdin", marks=not_on_windows("/dev"))])
def test_standard_input_is_an_input(name):
    save("scan.png", COINS)
    before = tree(".")
    with open("scan.png", "rb") as file:
        done = in_a_process("otsu", name, "-o", "scan.png", stdin=file)
    assert done.returncode == 2
    assert tree(".") == before
    assert in_a_process("otsu", name, "-o", "m.png", input=before["scan.png"]).returncode == 0
    assert_array_equal(load("m.png") > 0, COINS > LEVEL)


@not_on_windows("pipes in folders")
def test_named_pipes_are_read_but_not_waited_for_in_a_folder():
    left = np.broadcast_to(np.arange(COINS.shape[1]) < 40, COINS.shape)
    save("in/a.png", COINS)
    save("left.png", left)
    for pipe, source in (("in/p.png", "in/a.png"), ("mask", "left.png")):
        os.mkfifo(pipe)
        content = Path(source).read_bytes()
        threading.Thread(target=Path(pipe).write_bytes, args=[content], daemon=True).start()
    (row,) = run("otsu", "in/p.png", "--mask", "mask", "-o", "out/", "--json").records
    assert row["thresholds"] == [filters.threshold_otsu(COINS[left])]
    assert os.listdir("out") == ["p.png"]
    assert [row["input"] for row in run("otsu", "in", "--json").records] == ["in/a.png"]


@not_on_windows("limit on the size of a file")
def test_standard_input_on_a_full_disk():
    import resource

    def full():
        resource.setrlimit(resource.RLIMIT_FSIZE, (2**16, 2**16))

    done = in_a_process("otsu", "-", input=bytes(2**18), preexec_fn=full)
    assert done.returncode == 1
    assert b"TMPDIR" in done.stderr
    assert b"Traceback" not in done.stderr


@pytest.mark.parametrize("digits", [400, 5000])
@pytest.mark.parametrize(
    "call",
    [("apply", "--threshold"), ("sauvola", "--k"), ("local-mean", "--offset"), ("otsu", "--dpi")],
)
def test_a_number_of_many_digits_is_a_wrong_call(call, digits):
    save("a.png", COINS)
    assert call[1] in run(call[0], "a.png", call[1], "9" * digits, expect=2).err


@pytest.mark.parametrize(
    ("typed", "said"),
    [
        ("0,5", "no pixel is above 5, so that threshold splits nothing. A comma parts"),
        ("128", "no pixel is above 128"),
        ("1" + "0" * 30, "no pixel is above 1e+30"),
        ("-1,0.5", "every pixel is above -1"),
        ("0.5", ""),
        ("0.3,0.6", ""),
    ],
)
def test_a_threshold_that_splits_nothing_gets_a_note(typed, said):
    image = COINS / 255
    image[0, :2] = np.nan, np.inf
    np.save("a.npy", image)
    heard = run("apply", "a.npy", "--threshold", typed, "-o", "m.npy").err
    assert said in heard if said else not heard


@pytest.mark.parametrize(
    ("typed", "meant"),
    [
        ("OTSU --Backend Array-API", "otsu"),
        (
            "Local_Mean --window_size 9 --objects Bright",
            "local-mean --window-size 9 --objects bright",
        ),
        (
            "chow_kaneko --grid=3X2 --tile_method Max-Entropy",
            "chow-kaneko --grid 3,2 --tile-method max_entropy",
        ),
    ],
)
def test_what_people_type_is_understood(typed, meant):
    save("--My_Scan.png", COINS)
    for words, name in ((typed, "Typed_Mask.png"), (meant, "meant.png")):
        run(*words.split(), f"--output={name}", "--", "--My_Scan.png")
    assert_array_equal(load("Typed_Mask.png"), load("meant.png"))


@not_on_windows("control characters in names")
def test_a_name_reaches_terminal_table_and_figure_as_text():
    name = "a\x1b[2J\u202e\x9b.png"
    save(name, COINS)
    Path(f"bad\n{name}").write_bytes(b"")
    shown = r"a\x1b[2J\u202e\x9b.png"
    done = run("otsu", ".", "--csv", "t.csv", expect=1)
    assert done.out == f"{shown}: {LEVEL}\n"
    assert f"bad\\n{shown}: error" in done.err
    assert shown in run("backends", name, expect=2).err
    with open("t.csv", encoding="utf-8-sig", newline="") as table:
        assert next(csv.DictReader(table))["input"] == shown
    assert run("otsu", name, "--plot", "p.svg", "--json").records[0]["input"] == name
    assert shown in "".join(ElementTree.parse("p.svg").getroot().itertext())


def test_names_and_units_stay_text_in_a_tiff():
    words = {"unit": "furlong\nimages=9", "spacing": "2\rslices=9", "yunit": "å"}
    described = json.dumps({"shape": [2, *COINS.shape], "axes": "ZYX", "imagej": words})
    tifffile.imwrite("a.tif", np.stack([COINS] * 2), description=described, metadata=None)
    run("otsu", "a.tif", "-o", "m.tif")
    with tifffile.TiffFile("m.tif") as tiff:
        found = tiff.imagej_metadata
    assert (found["images"], found["slices"]) == (2, 2)
    assert (found["unit"], found["yunit"]) == (r"furlong\nimages=9", r"\u00E5")

    labels = {"axes": "CYX", "Labels": ["DA\x00PI", "<G&\x0bFP\uffff>"]}
    tifffile.imwrite("b.tif", np.stack([COINS] * 2), imagej=True, metadata=labels)
    run("otsu", "b.tif", "-o", "m.ome.tif")
    channels = ElementTree.fromstring(tifffile.tiffcomment("m.ome.tif")).findall(".//{*}Channel")
    assert [one.get("Name") for one in channels] == [r"DA\x00PI", r"<G&\x0bFP\uffff>"]


DYES = {"DAPI": COINS.astype(np.uint16), "GFP": COINS * np.uint16(40), "Cy5": COINS * np.uint16(9)}


def save_dyes(name, *dyes, names=None):
    details = {"axes": "CYX", "Channel": {"Name": list(names or dyes)}}
    tifffile.imwrite(name, np.stack([DYES[dye] for dye in dyes]), metadata=details, ome=True)


@pytest.mark.parametrize("method", ["otsu", "kohler"])
def test_a_pool_pairs_channels_by_name(method):
    save_dyes("a.ome.tif", "DAPI", "GFP")
    save_dyes("b.ome.tif", "GFP", "DAPI", names=["gfp", "dapi"])
    done = run(method, ".", "--pool", "--json")
    order = "DAPI", "GFP", "GFP", "DAPI"
    assert [row["thresholds"] for row in done.records] == [
        [mt.threshold(DYES[dye], method)] for dye in order
    ]
    assert "note" not in done.err

    done = run(method, ".", "--pool", "--channel", 0, "--json")
    assert [row["thresholds"] for row in done.records] == [
        [mt.threshold(DYES[dye], method)] for dye in order[:2]
    ]
    assert "DAPI, gfp" in done.err


def test_a_pool_of_unnamed_or_misnamed_channels():
    save_dyes("a.ome.tif", "DAPI", "GFP")
    tifffile.imwrite("b.tif", np.stack([DYES["Cy5"]] * 2), imagej=True, metadata={"axes": "CYX"})
    mixed = [
        [filters.threshold_otsu(np.stack([DYES[dye], DYES["Cy5"]]))] for dye in ("DAPI", "GFP")
    ]
    assert [row["thresholds"] for row in run("otsu", ".", "--pool", "--json").records] == mixed * 2

    save_dyes("b.tif", "Cy5", "Cy5", names=["well B", "well B"])
    assert "well B (2)" in run("otsu", ".", "--pool").err
    done = run("otsu", ".", "--pool", "--by-position", "--json")
    assert [row["thresholds"] for row in done.records] == mixed * 2


def test_bench_goes_on_after_a_kernel_has_failed():
    def broken(*_):
        raise RuntimeError("no kernel image")

    save("a.png", COINS[:40, :48])
    mt.register_backend("odd", {"window_formula": broken})
    done = run("bench", "a.png", "--all", "--backend", "odd", "--repeat", 1, "--json", expect=1)
    assert "sauvola on backend odd, in float32: RuntimeError: no kernel image" in done.err
    failed = {row["method"] for row in done.records if not row["equal"]}
    assert failed == {"bradley", "local_mean", "niblack", "nick", "phansalkar", "sauvola", "wolf"}
    timed = [row for row in done.records if row["method"] == "layers" and row["seconds"]]
    assert [row["dtype"] for row in timed] == ["uint8", "uint16", "float32"]
    assert (timed[0]["device"], timed[0]["multithresh_version"]) == (None, mt.__version__)
