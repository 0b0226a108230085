"""HEIC, standard input, and what is said when an extra is missing."""

import io
import os
import sys
from pathlib import Path

import numpy as np
import pillow_heif
import pytest
import tifffile
from numpy.testing import assert_array_equal
from PIL import Image
from skimage import data, filters

from tests.command import load, python, run, save

pytestmark = pytest.mark.usefixtures("in_a_folder")

COINS = data.coins()[:128, :192]
MASK = filters.threshold_otsu(COINS) < COINS


def test_a_phone_s_photograph_comes_out_upright():
    os.mkdir("in")
    exif = Image.Exif()
    exif[0x0112] = 6
    photo = pillow_heif.from_bytes("L", COINS.shape[::-1], COINS.tobytes())
    photo.save("in/IMG_1.HEIC", quality=-1, exif=exif.tobytes())
    Path("in/cut.heic").write_bytes(Path("in/IMG_1.HEIC").read_bytes()[:-500])
    assert "the HEIC file is truncated" in run("otsu", "in", "-o", "out", expect=1).err
    assert os.listdir("out") == ["IMG_1.png"]
    assert_array_equal(load("out/IMG_1.png") > 0, np.rot90(MASK, -1))


def test_ten_bits_are_kept():
    deep = COINS.astype(np.uint16) * 4 + 1
    pillow_heif.from_bytes("I;16", deep.shape[::-1], (deep << 6).tobytes()).save(
        "a.heic", quality=-1
    )
    (row,) = run("otsu", "a.heic", "--json").records
    assert row["thresholds"] == [filters.threshold_otsu(deep)]


@pytest.fixture
def pipe(monkeypatch):
    def put(name):
        monkeypatch.setattr(sys, "stdin", io.TextIOWrapper(io.BytesIO(Path(name).read_bytes())))

    return put


@pytest.mark.parametrize("suffix", ["png", "tif", "pdf"])
def test_standard_input_is_known_by_its_content(pipe, suffix):
    save("a.png", COINS)
    run("otsu", "a.png", "-o", f"a.{suffix}" if suffix != "png" else "b.png", "--classes", 4)
    expected = run("otsu", f"a.{suffix}", "--json").records[0]
    pipe(f"a.{suffix}")
    assert run("otsu", "-", "--json", "--pool", "-o", "out/").records == [expected | {"input": "-"}]
    assert [Path(name).stem for name in os.listdir("out")] == ["stdin"]


def test_a_file_may_still_be_called_dash(pipe):
    tifffile.imwrite("-", COINS)
    run("otsu", "./-", "-o", "m.png")
    assert_array_equal(load("m.png") > 0, MASK)
    pipe(os.devnull)
    assert "-: error: the file is empty" in run("otsu", "-", expect=1).err


WITHOUT = {
    "a.pdf": (b"%PDF-1.4", "reading PDF needs the pdf extra"),
    "IM1": (bytes(128) + b"DICM", "reading DICOM needs the medical extra"),
    "b.nii.gz": (b"\x1f\x8b", "reading NIfTI needs the medical extra"),
    "c.heic": (b"\0\0\0\x18ftypheic", "reading HEIC needs the heic extra"),
    "d.nd2": (b"\xda\xce\xbe\x0a", "reading ND2 needs the bio extra"),
    "e.czi": (b"ZISRAWFILE", '".[bio]" bioio-czi (that plugin is under the GPL'),
}


def test_without_an_extra_the_message_names_the_format_and_what_to_install():
    save("in/page.png", COINS)
    for name, (start, _) in WITHOUT.items():
        Path("in", name).write_bytes(start)
    said = python(f"""
        import sys
        missing = ["pikepdf", "pydicom", "nibabel", "pi_heif", "bioio", "nd2"]
        sys.modules.update(dict.fromkeys(missing))
        sys.stderr = sys.stdout
        from multithresh._cli import main
        assert main(["otsu", "in", "-o", "out"]) == 0
        assert main(["otsu", *("in/" + name for name in {list(WITHOUT)})]) == 1
        assert main(["otsu", "in/page.png", "-o", "out/page.pdf"]) == 1
    """)
    assert [said.count(advice) for _, advice in WITHOUT.values()] == [2] * len(WITHOUT)
    assert "1 done, 6 skipped, 0 failed" in said
    assert "writing PDF needs the pdf extra" in said
    assert os.listdir("out") == ["page.png"]


def test_no_extra_is_imported_for_other_files():
    save("in/page.png", COINS)
    Path("in/notes.txt").write_text("Box 4")
    loaded = python("""
        import sys
        from multithresh._cli import main
        main(["otsu", "in", "-o", "out"])
        print(*sys.modules)
    """)
    assert not {"pikepdf", "pypdfium2", "pydicom", "nibabel", "pi_heif", "bioio", "nd2"} & {
        *loaded.split()
    }
