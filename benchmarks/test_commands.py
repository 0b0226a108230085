"""The speed of the command line, and of starting at all."""

import contextlib
import io
import os
import subprocess
import sys
import tempfile

import av
import numpy as np
import pytest
from PIL import Image
from skimage import data

from benchmarks.peers import SCIKIT, adaptive
from multithresh._cli import main

SCRIPT = """
import cv2, sys
page = cv2.imread(sys.argv[1], cv2.IMREAD_GRAYSCALE)
cv2.imwrite(sys.argv[2], cv2.threshold(page, 0, 255, cv2.THRESH_OTSU)[1])
"""


def python(*arguments, **environment):
    inherited = {k: v for k, v in os.environ.items() if k != "PYTHONDONTWRITEBYTECODE"}
    command = [sys.executable, *map(str, arguments)]
    return subprocess.run(
        command, env=inherited | environment, check=True, capture_output=True
    ).stdout


def command(*arguments):
    with contextlib.redirect_stdout(io.StringIO()), contextlib.redirect_stderr(io.StringIO()):
        assert main([str(argument) for argument in arguments]) == 0


def test_import(race):
    rivals = {"`import numpy`": (lambda: python("-c", "import numpy"), 1 / 2)}
    race(
        "checks",
        "`from multithresh import *`",
        lambda: python("-c", "from multithresh import *"),
        rivals,
        9,
    )


@pytest.mark.parametrize("is_cached", [False, True])
@pytest.mark.parametrize("method", ["kohler", "auto"])
def test_first_call(race, method, is_cached, tmp_path):
    np.save(path := tmp_path / "image.npy", data.camera())
    load = f"import numpy; x = numpy.load({str(path)!r}); "
    theirs = load + "from skimage import filters; x > filters.threshold_otsu(x)"

    def start():
        cache = str(tmp_path) if is_cached else tempfile.mkdtemp(dir=tmp_path)
        code = load + f"import multithresh; multithresh.binarize(x, {method!r})"
        python("-c", code, NUMBA_CACHE_DIR=cache)

    row = f"a new process to its first `{method}` mask, "
    if is_cached:
        rivals = {f"the same with {SCIKIT}": (lambda: python("-c", theirs), 0.6)}
        race("calls", row + "from the cache", start, rivals, 7)
    else:
        race("calls", row + "compiling", start, rounds=1, warm=False)


@pytest.mark.parametrize("method", ["kohler", "otsu", "sauvola"])
def test_one_page(race, image, method, tmp_path):
    page = tmp_path / "page.png"
    out = tmp_path / "out.png"
    Image.fromarray(image("page")[:1000, :1000]).save(page)

    def start():
        python(
            "-m",
            "multithresh",
            method,
            page,
            "-o",
            out,
            NUMBA_CACHE_DIR=tempfile.mkdtemp(dir=tmp_path),
        )

    rivals = {"an OpenCV script": (lambda: python("-c", SCRIPT, page, out), 1 / 2)}
    race("calls", f"`multithresh {method}`, one megapixel, from the shell", start, rivals, 7)


@pytest.mark.parametrize("method", ["boundary", "sauvola"])
def test_an_archive(race, image, method, tmp_path):
    (pages := tmp_path / "pages").mkdir()
    for k in range(200):
        Image.fromarray(image("page")[k * 9 :, k * 9 :][:1000, :1000]).save(
            pages / f"{k}.png", compress_level=1
        )

    def run(threads):
        command(
            method,
            pages,
            "-o",
            tmp_path / "out",
            "--bits",
            1,
            "--format",
            "tif",
            "--threads",
            threads,
        )

    def plain_loop():
        for path in pages.iterdir():
            mask = adaptive(np.asarray(Image.open(path)), 15, 10)()
            Image.fromarray(mask > 0).save(tmp_path / f"{path.stem}.tif", compression="group4")

    rivals = {"itself on one thread": (lambda: run(1), 1.6)}
    if method == "sauvola":
        rivals["a loop of Pillow and OpenCV"] = plain_loop, 1
    race("calls", f"`multithresh {method}`, 200 such pages to Group 4", lambda: run(2), rivals, 1)


def test_a_volume(race, image, tmp_path):
    shape = (1024, 1024, 1024)
    plane = image("photo", "uint16")[:1024, :1024]
    with open(path := tmp_path / "volume.npy", "wb") as file:
        np.lib.format.write_array_header_1_0(
            file, {"descr": "<u2", "fortran_order": False, "shape": shape}
        )
        file.writelines(np.roll(plane, k).data for k in range(shape[0]))
    call = ["kohler", str(path), "--volume", "-o", str(tmp_path / "mask.tif")]
    code = (
        f"from multithresh._cli import main; main({call}); print(open('/proc/self/status').read())"
    )
    peak = int(python("-c", code).split(b"VmHWM:")[1].split()[0]) * 1024
    row = f"`multithresh kohler --volume`, 2.1 GB to TIFF, in {peak / 1e6:.0f} MB"
    race("calls", row, lambda: command(*call), rounds=1, warm=False)
    path.unlink()


@pytest.mark.parametrize("suffix", [".mp4", ".mkv"])
def test_video(race, find, suffix, tmp_path):
    path = find("video/*.mp4") or pytest.skip("no video in --data")
    with av.open(path) as clip:
        stream = clip.streams.video[0]
        codec = stream.codec_context
        row = f"{stream.frames} frames of {codec.width}×{codec.height} H.264 to `{suffix}`"
    out = tmp_path / f"out{suffix}"
    race(
        "calls",
        f"`multithresh kohler`, {row}",
        lambda: command("kohler", path, "-o", out),
        rounds=1,
    )
