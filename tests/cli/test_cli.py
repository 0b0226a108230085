import contextlib
import os
import re
import signal
import subprocess
import sys
import time

import numpy as np
import pytest
import tifffile
from numpy.testing import assert_array_equal
from PIL import Image
from skimage import data

import multithresh as mt
from multithresh import plot
from tests.command import run

COINS = data.coins()


def in_new_process(setup, *arguments):
    """Return a command that runs some Python, and then the program."""
    code = f"import runpy, sys; {setup}; runpy.run_module('multithresh', run_name='__main__')"
    return [sys.executable, "-B", "-c", code, *arguments]


@pytest.fixture(autouse=True)
def _in_a_folder_with_an_image(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    Image.fromarray(COINS).save("coins.png", dpi=(300, 300))


def pixels(path):
    if str(path).endswith(".npy"):
        return np.load(path)
    with Image.open(path) as image:
        return np.asarray(image.convert("L") if image.mode == "RGB" else image)


@pytest.mark.parametrize(
    ("command", "options"),
    [
        ("kohler", {}),
        ("kohler --connectivity 2 --small-class 0.5", {"connectivity": 2, "small_class": 0.5}),
        ("otsu --max-levels 4 --backend array_api --threads 1", {"max_levels": 4}),
        ("chow-kaneko --grid 3,4 --tile-method kohler", {"grid": (3, 4), "tile_method": "kohler"}),
        (
            "chow-kaneko --max-std-ratio none --min-weight 3",
            {"max_std_ratio": None, "min_weight": 3},
        ),
    ],
)
def test_masks_equal_the_librarys(command, options):
    method = command.split()[0].replace("-", "_")
    (record,) = run(*command.split(), "coins.png", "-o", "out.png", "--json").records
    assert (record["input"], record["frame"], record["method"]) == ("coins.png", 0, method)
    assert_array_equal(pixels("out.png"), mt.binarize(COINS, method, **options) * 255)


def test_several_classes_write_means_or_labels():
    thresholds = mt.threshold_multikohler(COINS, 4, select="error")
    options = "kohler", "coins.png", "--classes", 4, "--select", "error", "-o"
    assert run(*options, "means.png", "--json").records[0]["thresholds"] == thresholds.tolist()
    run(*options, "labels.png", "--labels")
    assert_array_equal(pixels("means.png"), mt.quantize(COINS, thresholds))
    assert_array_equal(pixels("labels.png"), mt.classify(COINS, thresholds))


def test_without_an_output_it_prints_and_a_mask_limits_what_counts():
    assert run("kohler", "coins.png").out == "coins.png: 112\n"
    Image.fromarray(COINS > 120).save("mask.png")
    assert run("otsu", "coins.png", "--mask", "mask.png").out.split()[1] == str(
        mt.threshold_otsu(COINS[COINS > 120])
    )


@pytest.mark.parametrize("suffix", ["PNG", "tif", "bmp", "webp", "pgm", "npy", "jpg"])
def test_output_formats_and_resolution(suffix):
    done = run("otsu", "coins.png", "-o", f"new/out.{suffix}")
    assert ("lossy" in done.err) == (suffix == "jpg")
    found = pixels(f"new/out.{suffix}")
    assert_array_equal(found > 127 if suffix == "jpg" else found / 255, COINS > 107)
    if suffix in ("PNG", "tif", "bmp", "jpg"):
        with Image.open(f"new/out.{suffix}") as image:
            assert image.info["dpi"] == pytest.approx((300, 300), abs=0.01)


def test_a_hyperstack_keeps_its_axes_and_units():
    stack = np.stack([COINS[:20, :30] * np.uint16(k) for k in range(1, 7)]).reshape(3, 2, 20, 30)
    metadata = {"axes": "ZCYX", "unit": "um", "spacing": 0.5}
    tifffile.imwrite("in.tif", stack, imagej=True, resolution=(4, 4), metadata=metadata)
    assert [r["frame"] for r in run("otsu", "in.tif", "-o", "out.tif", "--json").records] == [
        *range(6)
    ]
    with tifffile.TiffFile("out.tif") as out:
        assert_array_equal(
            out.asarray(), np.broadcast_to(mt.binarize(stack[0, 0], "otsu") * 255, stack.shape)
        )
        assert (out.series[0].axes, out.imagej_metadata["spacing"], out.pages[0].resolution) == (
            "ZCYX",
            0.5,
            (4, 4),
        )
    run("kohler", "in.tif", "-o", "out.tif", "--volume", "--channel", 1)
    assert_array_equal(tifffile.imread("out.tif"), mt.binarize(stack[:, 1]) * 255)
    run("otsu", "in.tif", "-o", "out.npy")
    assert np.load("out.npy").shape == stack.shape


def test_a_format_that_cannot_hold_the_result_is_refused():
    np.save("float.npy", COINS / 2)
    np.save("stack.npy", np.stack([COINS] * 2))
    assert (
        "cannot hold float64"
        in run("otsu", "float.npy", "--classes", 3, "-o", "a.png", expect=1).err
    )
    assert "cannot hold 2 frames" in run("otsu", "stack.npy", "-o", "a.png", expect=1).err
    assert "or a volume" in run("otsu", "stack.npy", "--volume", "-o", "a.png", expect=1).err
    assert not os.path.exists("a.png")


def test_a_folder_goes_on_past_a_bad_file(tmp_path):
    (folder := tmp_path / "in [1]").mkdir()
    (folder / "bad.png").write_text("not an image")
    (folder / "notes.txt").touch()
    for name in ("café [a] $x$.PNG", "z.Tif"):
        Image.fromarray(COINS).save(folder / name)
    done = run("kohler", folder, "missing.png", "-o", "out", expect=1)
    assert "bad.png: error: not a readable" in done.err
    assert "missing.png: error: No such file" in done.err
    assert "skipped 1" in done.err
    assert "café [a] $x$.PNG: 112" in done.out
    assert sorted(os.listdir("out")) == ["café [a] $x$.png", "z.tif"]


@pytest.mark.parametrize(
    ("command", "message"),
    [
        ("otsu coins.png -o coins.png", "overwrite the input"),
        ("otsu coins.png -o link.png", "overwrite the input"),
        ("otsu . -o .", "overwrite the input"),
        ("otsu coins.png --plot ./coins.png", "overwrite the input"),
        ("otsu coins.png -o a.png --plot a.png", "share the file"),
        ("otsu coins.png sub/COINS.jpg -o out", "share the output"),
        ("otsu coins.png other.png -o a.png", "must be a folder"),
        ("otsu coins.png other.png --plot a.png", "one image"),
        ("otsu coins.png -o a.xyz", "must end in"),
        ("otsu coins.png -o a.jpg --labels", "lossy"),
        ("otsu coins.png --classes 1", "classes must be"),
        ("otsu coins.png --backend gpu", "'numba'"),
        ("otsu coins.png --mask missing.png", "--mask"),
        ("otsu coins.png --threads 0", "at least 1"),
        ("kohler coins.png --connectivity 3", "connectivity must be"),
        ("chow-kaneko coins.png --grid 2,2,2", "one per axis"),
        ("layers coins.png --layers 3 --psnr 30", "not both"),
        ("layers coins.png -o a.png", ".npz"),
        ("restore coins.png -o coins.png", "overwrite the input"),
        ("otsu coins.png -o a.jpg --bits 1", "--bits 1 needs"),
        ("otsu coins.png --classes 3 --invert", "for a mask"),
        ("sauvola coins.png --pool", "--pool"),
        ("try coins.png -o a.tif", "must end in"),
        ("bench --backend gpu", "'numba'"),
        ("", "COMMAND"),
    ],
)
def test_wrong_calls_do_nothing(command, message, tmp_path):
    os.link("coins.png", "link.png")
    before = {path: path.read_bytes() for path in tmp_path.iterdir()}
    done = run(*command.split(), expect=2)
    assert message in done.err
    assert done.out == ""
    assert {path: path.read_bytes() for path in tmp_path.iterdir()} == before


def test_warnings_name_the_file():
    np.save("flat.npy", np.ones((9, 9)))
    assert "flat.npy: note: no tile is bimodal" in run("chow-kaneko", "flat.npy").err


@pytest.mark.skipif(os.name != "posix", reason="needs POSIX limits")
@pytest.mark.parametrize("suffix", ["png", "tif", "npy", "mkv"])
def test_a_full_disk_leaves_the_old_output(suffix, tmp_path):
    limit = "import resource; resource.setrlimit(resource.RLIMIT_FSIZE, (999, 999))"
    (tmp_path / f"out.{suffix}").write_text("old")
    done = subprocess.run(
        in_new_process(limit, "otsu", "coins.png", "-o", f"out.{suffix}", "--backend", "array_api"),
        capture_output=True,
        text=True,
    )
    assert (done.returncode, done.stderr) == (
        1,
        f"multithresh: coins.png: error: out.{suffix}: File too large\n",
    )
    assert sorted(os.listdir()) == ["coins.png", f"out.{suffix}"]
    assert (tmp_path / f"out.{suffix}").read_text() == "old"


@pytest.mark.skipif(os.name != "posix", reason="needs POSIX signals")
@pytest.mark.parametrize("stop", [signal.SIGINT, signal.SIGTERM, getattr(signal, "SIGHUP", None)])
def test_an_interrupted_run_leaves_nothing(stop):
    # Its output is never read, so the run blocks before it can finish.
    np.save("long.npy", np.tile(COINS[:2, :9], (20000, 1, 1)))
    as_on_a_terminal = "import signal; signal.signal(signal.SIGINT, signal.default_int_handler)"
    as_on_a_terminal += "; signal.signal(signal.SIGHUP, signal.SIG_DFL)"
    with subprocess.Popen(
        in_new_process(as_on_a_terminal, "otsu", "long.npy", "-o", "out.tif"),
        stdout=subprocess.PIPE,
        stderr=subprocess.PIPE,
    ) as process:
        while len(os.listdir()) == 2 and process.poll() is None:
            time.sleep(0.01)
        process.send_signal(stop)
        assert process.communicate()[1] == b"multithresh: interrupted\n"
    assert process.returncode == 130
    assert sorted(os.listdir()) == ["coins.png", "long.npy"]


def test_an_interrupt_that_a_library_swallows_still_ends_the_run(monkeypatch):
    def write(*arguments, **options):
        with contextlib.suppress(KeyboardInterrupt):
            signal.raise_signal(signal.SIGTERM)
        return real(*arguments, **options)

    real = tifffile.TiffWriter.write
    monkeypatch.setattr(tifffile.TiffWriter, "write", write)
    np.save("long.npy", np.stack([COINS] * 5))
    assert run("otsu", "long.npy", "-o", "out.tif", expect=130).err == "multithresh: interrupted\n"
    assert sorted(os.listdir()) == ["coins.png", "long.npy"]


@pytest.mark.skipif(os.name != "posix", reason="needs POSIX signals")
def test_ctrl_c_while_the_imports_load_gives_no_traceback():
    setup = (
        "import os, signal; signal.signal(signal.SIGINT, signal.default_int_handler); "
        "sys.addaudithook(lambda event, given: event == 'import' and given[0] == 'numpy' "
        "and os.kill(os.getpid(), signal.SIGINT))"
    )
    done = subprocess.run(in_new_process(setup, "otsu", "coins.png"), capture_output=True)
    assert (done.returncode, done.stderr) == (130, b"multithresh: interrupted\n")


def test_layers_and_restore():
    expected = mt.decompose(COINS, 4, refine=True)
    (record,) = run(
        "layers", "coins.png", "-o", "a.npz", "--layers", 4, "--refine", "--json"
    ).records
    assert record["psnr"] == expected.psnr.tolist()
    run("restore", "a.npz", "-o", "back.png", "--layers", 2)
    assert_array_equal(pixels("back.png"), expected.reconstruct(2).round().clip(0, 255))
    with Image.open("back.png") as image:
        assert round(image.info["dpi"][0]) == 300
    assert "has 4" in run("restore", "a.npz", "-o", "b.png", "--layers", 5, expect=2).err
    assert "not a multithresh layers" in run("restore", "coins.png", "-o", "b.png", expect=1).err


def test_layers_of_a_stack_need_volume():
    np.save("stack.npy", np.stack([COINS // 128] * 2).astype(np.int16))
    assert "--volume" in run("layers", "stack.npy", expect=1).err
    assert run("layers", "stack.npy", "--volume", "-o", "a.npz", "--json").records[0]["psnr"] == [
        None
    ]
    run("restore", "a.npz", "-o", "back.tif")
    assert_array_equal(tifffile.imread("back.tif"), np.load("stack.npy"), strict=True)


def test_the_list_of_commands_keeps_each_name_apart_from_its_summary():
    listed = dict(re.findall(r"^  ([a-z-]+)  +(\S.*)", run("--help").out, re.MULTILINE))
    assert {name.replace("_", "-") for name in mt.available_methods()} <= set(listed)


@pytest.mark.parametrize("command", ["kohler --classes 3", "otsu", "chow-kaneko", "layers", "wolf"])
def test_plots_take_names_as_plain_text(command):
    name = "é [a] $x^$.png"  # which is no valid formula
    os.rename("coins.png", name)
    assert run(*command.split(), name, "--plot", "plot.SVG").err == ""
    with open("plot.SVG", encoding="utf-8") as file:
        assert name in file.read()


@pytest.mark.parametrize(
    "image",
    [COINS[60], COINS[:300].reshape(5, 60, -1) / 9, COINS > 99],
    ids=["signal", "volume", "bool"],
)
@pytest.mark.filterwarnings("ignore:no tile is bimodal")
def test_plots_of_any_image(image):
    for figure, expected in (
        (plot.kohler(image), mt.threshold_kohler(image)),
        (plot.otsu(image), mt.threshold_otsu(image)),
    ):
        assert [
            line.get_xdata()[0] for line in figure.axes[1].lines if line.get_linestyle() == "--"
        ] == [expected]
        figure.savefig("plot.png")
    figure = plot.chow_kaneko(image, 2)
    assert (
        figure.axes[0].get_title().startswith(f"{mt.chow_kaneko_tiles(image, 2).bimodal.sum()} of")
    )
    figure.savefig("plot.png")
    plot.layers(mt.decompose(image, 2)).savefig("plot.png")


@pytest.mark.parametrize(
    ("module", "arguments", "extra"),
    [("matplotlib", ["--plot", "a.png"], "plot"), ("av", ["-o", "a.mkv"], "video")],
)
def test_a_missing_extra_gets_one_line(module, arguments, extra):
    command = in_new_process(f"sys.modules[{module!r}] = None", "otsu", "coins.png", *arguments)
    done = subprocess.run(command, capture_output=True, text=True)
    (line,) = done.stderr.splitlines()
    assert done.returncode
    assert f'clone of multithresh, run: pip install ".[{extra}]"' in line


def test_the_check_and_the_benchmark_notice_a_wrong_backend():
    listed = {r["backend"]: r for r in run("backends", "--check", "--json").records}
    assert listed["numba"] == {"backend": "numba", "available": True, "faults": []}
    Image.fromarray(COINS[:100, :120]).save("coins.png")
    records = run("bench", "coins.png", "--repeat", 1, "--dtype", "uint8", "--json").records
    assert {r["backend"] for r in records} == set(mt.available_backends())
    assert all(r["equal"] and r["seconds"] > 0 for r in records)

    mt.register_backend("wrong", {"compare": lambda image, t: image > 0}, base="numba")
    assert "wrong      FAILED: kohler differs on uint8" in run("backends", "--check", expect=1).out
    assert (
        "DIFFERENT"
        in run(
            "bench", "coins.png", "--backend", "wrong", "--dtype", "uint8", "--repeat", 1, expect=1
        ).out
    )
