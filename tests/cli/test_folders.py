"""Nothing in a folder is destroyed, and no image in it is passed over in silence."""

import os
from pathlib import Path

import numpy as np
import pytest
import tifffile
from numpy.testing import assert_array_equal
from PIL import Image
from skimage import data

from tests.command import load, run, save, symlink, tree

COINS = data.coins()[::4, ::4]

pytestmark = pytest.mark.usefixtures("in_a_folder")


def test_an_original_beside_the_input_stays_however_like_a_mask_it_is():
    save("deed.jpg", COINS)
    save("deed.tif", COINS > 99, save_all=True, append_images=[Image.fromarray(COINS)])
    before = tree(".")
    call = ("otsu", "deed.jpg", "-o", "./", "--format", "tif")
    assert "not replaced: write into another folder, or give --over" in run(*call, expect=1).err
    assert "left as it is, but is not marked" in run(*call, "--skip-existing").err
    assert "share the output" in run("otsu", ".", *call[2:], "--overwrite", expect=2).err
    assert tree(".") == before
    run(*call, "--overwrite")
    assert tifffile.imread("deed.tif").shape == COINS.shape


def test_beside_means_beside_any_input_or_what_it_links_to():
    for name in ("a/x.jpg", "b/y.jpg", "b/x.png", "c/z.jpg", "c/z.png"):
        save(name, COINS)
    symlink("c/z.jpg", "z.jpg")
    assert "1 done, 0 skipped, 1 failed" in run("otsu", "a", "b/y.jpg", "-o", "b", expect=1).err
    run("otsu", "z.jpg", "-o", "c", expect=1)
    assert_array_equal([load("b/x.png"), load("c/z.png")], [COINS, COINS])


def test_other_outputs_are_replaced_without_a_mark():
    for name in ("a.jpg", "a.png", "out/a.png"):
        save(name, COINS)
    run("otsu", "a.jpg", "-o", "out/")
    run("otsu", "a.jpg", "-o", "a.png")
    assert set(load("a.png").flat) == set(load("out/a.png").flat) == {0, 255}


@pytest.mark.parametrize(
    "options",
    [
        *("png", "png --bits 1", "tif", "tif --bits 1", "ome.tif", "tif --classes 5"),
        *("pgm", "pbm", "webp", "jpg", "mkv", "mp4"),
    ],
)
def test_a_run_into_the_inputs_own_folder_goes_on_and_can_be_repeated(options):
    call = ("otsu", "in", "-o", "in/", "--format", *options.split())
    suffix = options.split()[0]
    save("in/p1.bmp", COINS)
    run(*call)
    save("in/p2.bmp", COINS)
    assert run(*call, "--skip-existing").err.endswith("1 done, 1 skipped, 0 failed\n")
    assert run(*call).err.endswith("2 done, 0 skipped, 0 failed\n")
    assert set(os.listdir("in")) == {f"p{k}.{s}" for k in (1, 2) for s in ("bmp", suffix)}


def test_the_mark_is_where_other_programs_look_for_it():
    save("a.bmp", COINS)
    for name in ("a.png", "a.tif", "a.jpg"):
        run("otsu", "a.bmp", "-o", name)
        with Image.open(name) as image:
            assert (image.info.get("Software") or image.getexif()[0x0131]).startswith("multithresh")


def test_images_that_are_not_done_are_named():
    save("in/a.png", COINS)
    starts = {"letter.djvu": b"AT&T", "b.oir": b"OLYMPUS", "d.NEF": b"MM\0*", "gel.scn": b"MIME"}
    for name, start in {**starts, "Thumbs.db": b"", "a.tif.ovr": b"II*\0"}.items():
        Path("in", name).write_bytes(start + bytes(200))
    done = run("otsu", "in")
    assert [name for name in starts if name not in done.err] == []
    assert "skipped 2 other files" in done.err
    assert done.err.endswith("1 done, 4 skipped, 0 failed\n")


@pytest.mark.parametrize("preamble", [b"", b"II*\0\x28\x23\0\0"])
def test_dicom_is_called_dicom(preamble):
    Path("IM0001").write_bytes(preamble.ljust(128, b"\0") + b"DICM" + bytes(99))
    assert "DICOM" in run("otsu", "IM0001", expect=1).err


def test_tiffs_under_other_suffixes_are_done():
    os.mkdir("in")
    for name in ("a.svs", "b.stk", "b.tif", "fax.001", "fax.002"):
        tifffile.imwrite(f"in/{name}", COINS, metadata=None)
    run("otsu", "in", "-o", "out/")
    assert set(os.listdir("out")) == {"a.tif", "b.stk.tif", "b.tif", "fax.001.tif", "fax.002.tif"}


def test_a_link_displaces_no_folder_and_leads_to_those_outside():
    for name in ("in/box/deep/p.png", "elsewhere/q.png"):
        save(name, COINS)
    for link, folder in {"a": "box", "b": "box/deep", "c": "../elsewhere"}.items():
        symlink(folder, f"in/{link}")
    run("otsu", "in", "--recursive", "-o", "out/")
    assert set(map(Path, tree("out"))) == {Path("box/deep/p.png"), Path("c/q.png")}


@pytest.mark.parametrize(
    ("options", "outside"),
    [("otsu", 0), ("otsu --invert", 0), ("sauvola", 255), ("sauvola --invert", 0)],
)
def test_what_does_not_count_is_no_object(options, outside):
    image = COINS.astype(np.float32)
    image[0, :3] = np.nan, np.inf, -np.inf
    np.save("a.npy", image)
    save("mask.png", np.indices(COINS.shape)[0] < 40)
    run(*options.split(), "a.npy", "--mask", "mask.png", "-o", "out.png")
    found = load("out.png")
    assert set(found[0, :3]) == {0}
    assert set(found[40:].flat) == {outside}
    assert set(found[1:40].flat) == {0, 255}
