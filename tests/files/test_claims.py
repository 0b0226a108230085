"""Files that hold less than their headers claim."""

import io
import re
import struct
import tracemalloc
import zlib
from pathlib import Path

import numpy as np
import pytest
import tifffile
from PIL import Image
from skimage import data

from tests.command import run, save

pytestmark = pytest.mark.usefixtures("in_a_folder")

PAGE = data.page()[:48, :64]


def is_refused_lightly(name):
    tracemalloc.start()
    said = run("otsu", name, "-o", "m.tif", expect=1).err
    _, peak = tracemalloc.get_traced_memory()
    tracemalloc.stop()
    return peak < 2**25 and re.search("damaged|truncated", said) and not Path("m.tif").exists()


@pytest.mark.parametrize(
    ("options", "side"),
    [
        ({"tile": (16, 16)}, 2**31 - 1),
        ({"tile": (16, 16), "compression": "zlib"}, 30000),
        ({"rowsperstrip": 8, "compression": "zlib"}, 30000),
        ({"rowsperstrip": 48, "compression": "lzw"}, 30000),
        ({}, 30000),
    ],
)
def test_a_tiff_that_claims_too_much(options, side):
    tifffile.imwrite("a.tif", PAGE, metadata=None, **options)
    with tifffile.TiffFile("a.tif", mode="r+b") as tiff:
        tags = tiff.pages.first.tags
        is_one_strip = "RowsPerStrip" in tags and tags["RowsPerStrip"].value == len(PAGE)
        for tag in ("ImageWidth", "ImageLength", *["RowsPerStrip"] * is_one_strip):
            tags[tag].overwrite(side)
    assert is_refused_lightly("a.tif")


@pytest.mark.parametrize("suffix", ["png", "jpg", "bmp", "pgm"])
def test_a_picture_that_claims_too_much(suffix):
    save(f"a.{suffix}", PAGE)
    whole = bytearray(Path(f"a.{suffix}").read_bytes())
    if suffix == "png":
        struct.pack_into(">II", whole, 16, 30000, 30000)
        struct.pack_into(">I", whole, 29, zlib.crc32(whole[12:29]))
    elif suffix == "jpg":
        struct.pack_into(">HH", whole, whole.index(b"\xff\xc0") + 5, 30000, 30000)
    elif suffix == "bmp":
        struct.pack_into("<II", whole, 18, 30000, 30000)
    else:
        whole = whole.replace(b"64 48", b"30000 30000", 1)
    Path(f"a.{suffix}").write_bytes(whole)
    assert re.search("cannot hold|lost data", run("otsu", f"a.{suffix}", expect=1).err)


@pytest.mark.parametrize(
    "options", [{"compression": name} for name in ("zlib", "lzw", "packbits", "zstd")]
)
def test_a_blank_page_packs_well_and_is_sound(options):
    blank = np.zeros((3000, 3000), np.uint8)
    tifffile.imwrite("a.tif", blank, rowsperstrip=3000, **options)
    save("a.png", blank > 0, optimize=True)
    save("a.jpg", blank, optimize=True, progressive=True)
    assert "3 done" in run("otsu", ".").err


@pytest.mark.parametrize("mode", ["L", "RGB"])
def test_a_progressive_jpeg_that_was_closed_after_any_scan(mode):
    buffer = io.BytesIO()
    Image.fromarray(PAGE).convert(mode).save(buffer, "JPEG", progressive=True, comment=b"\xff\xda")
    whole = buffer.getvalue()
    Path("a.jpg").write_bytes(whole)
    assert not run("otsu", "a.jpg").err
    _, _, *later_scans = (found.start() for found in re.finditer(b"\xff\xda", whole))
    for number, start in enumerate(later_scans):
        Path("a.jpg").write_bytes(whole[:start] + b"\xff\xd9")
        lacks_coefficients = number < {"L": 2, "RGB": 4}[mode]  # by libjpeg's usual script
        said = run("otsu", "a.jpg", expect=int(lacks_coefficients)).err
        assert ("is truncated" if lacks_coefficients else "lacks its last scans") in said


def test_ome_metadata_that_claims_too_much():
    tifffile.imwrite("a.tif", np.stack([PAGE] * 2), metadata={"axes": "ZYX"}, ome=True)
    tifffile.tiffcomment(
        "a.tif", tifffile.tiffcomment("a.tif").replace('Z="2"', 'Z="200000000"').encode()
    )
    assert is_refused_lightly("a.tif")


@pytest.mark.full
def test_a_store_that_claims_too_much():
    import zarr

    zarr.create_array("a.zarr", shape=(2**31, 2**31), chunks=(16, 16), dtype="u1")
    assert "more than can be read" in run("otsu", "a.zarr", expect=1).err
