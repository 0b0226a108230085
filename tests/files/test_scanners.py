"""What slide scanners write. The tissue is darker than the glass."""

import struct
from pathlib import Path

import imagecodecs
import numpy as np
import pytest
import tifffile
from numpy.testing import assert_allclose, assert_array_equal
from PIL import Image

from multithresh._files.model import Reading
from multithresh._files.read import in_memory, opened
from tests.command import run

pytestmark = pytest.mark.usefixtures("in_a_folder")

TISSUE = np.zeros((128, 192), bool)
TISSUE[20:100, 90:170] = True
RGB = np.where(TISSUE[..., None], np.uint8([190, 110, 180]), np.uint8(235))
APERIO = {"description": "Aperio Image Library v12\n192x128 (32x32) |MPP = 0.5", "metadata": None}
STREAMED = [(), ("--max-pixels", 5000)]


def without_first_tiles(name):
    with tifffile.TiffFile(name, mode="r+b") as tiff:
        for tag in (tiff.pages.first.tags[name] for name in ("TileOffsets", "TileByteCounts")):
            tag.overwrite([n * (k % 6 >= 2) for k, n in enumerate(tag.value)])


@pytest.mark.parametrize("limit", STREAMED)
def test_tiles_that_were_not_scanned_are_glass_and_do_not_count(limit):
    tifffile.imwrite("a.svs", RGB, tile=(32, 32), compression="zlib", **APERIO)
    without_first_tiles("a.svs")
    run("otsu", "a.svs", "-o", "m.tif", *limit)
    assert_array_equal(tifffile.imread("m.tif") == 0, TISSUE)
    run("otsu", "a.svs", "-o", "m.tif", "--labels", *limit)
    assert_array_equal(tifffile.imread("m.tif") == 0, TISSUE)
    (row,) = run("otsu", "a.svs", "--invert", "-o", "m.tif", "--measure", "--json", *limit).records
    assert_array_equal(tifffile.imread("m.tif") > 0, TISSUE)
    assert row["fraction"] == TISSUE[:, 64:].mean()


def test_the_missing_tiles_of_a_mask_are_zeros():
    tifffile.imwrite("a.tif", np.full(TISSUE.shape, 9, np.uint8), tile=(32, 32), compression="zlib")
    without_first_tiles("a.tif")
    assert run("otsu", "a.tif", "--measure", "--json").records[0]["fraction"] == 2 / 3


@pytest.mark.parametrize("level", [0, 1])
def test_a_philips_slide_has_its_scale(level):
    def spacing(factor):
        value = f"&quot;{factor * 2e-4}&quot; &quot;{factor * 3e-4}&quot;"
        return f'<Attribute Name="DICOM_PIXEL_SPACING" Group="0x0028">{value}</Attribute>'

    kind = 'ObjectType="PixelDataRepresentation"'
    each = "".join(f"<DataObject {kind}>{spacing(k)}</DataObject>" for k in (1, 2))
    image = f"<DataObject>{spacing(1)}<Attribute><Array>{each}</Array></Attribute></DataObject>"
    xml = f'<?xml version="1.0"?><DataObject><Array>{image}</Array></DataObject>'
    with tifffile.TiffWriter("a.tiff") as tiff:
        tiff.write(RGB, tile=(32, 32), description=xml, software="Philips DP v1.0", metadata=None)
        tiff.write(RGB[::2, ::2], tile=(32, 32), subfiletype=1, metadata=None)
        tiff.write(RGB[::4, ::4], description="Macro", metadata=None)
    (row,) = run("otsu", "a.tiff", "--invert", "--measure", "--json", "--level", level).records
    assert (row["size"], row["unit"]) == (pytest.approx(TISSUE.sum() * 0.06), "µm²")


@pytest.mark.parametrize("max_pixels", [10**9, 5000])
@pytest.mark.parametrize("is_ycbcr", [True, False])
def test_aperios_jpeg_2000_comes_out_as_rgb(is_ycbcr, max_pixels):
    stored = np.asarray(Image.fromarray(RGB).convert("YCbCr")) if is_ycbcr else RGB
    tiles = stored.reshape(2, 64, 3, 64, 3).swapaxes(1, 2).reshape(-1, 64, 64, 3)
    coded = (
        imagecodecs.jpeg2k_encode(t, codecformat="j2k", mct=not is_ycbcr, reversible=True)
        for t in tiles
    )
    options = {"shape": RGB.shape, "dtype": "u1", "tile": (64, 64), "photometric": "rgb"}
    tifffile.imwrite("a.svs", coded, compression=33003, **options, **APERIO)
    for channel in range(3):
        with opened(Path("a.svs"), Reading(channel, max_pixels=max_pixels)) as stack:
            assert_allclose(
                in_memory(next(stack.frames), Reading()).pixels, RGB[..., channel], atol=2
            )


def test_the_map_of_an_ndpi_is_no_image():
    # Hamamatsu's offsets have 8 bytes
    whole = bytearray(b"II*\0" + bytes(8))
    link = 4
    for pixels, lens in ((RGB[..., 1], 20), (RGB[:9, :20, 1], -1), (RGB[:5, :7, 1], -2)):
        start = len(whole)
        height, width = pixels.shape
        whole += pixels.tobytes() + bytes(pixels.size % 2) + b"Hamamatsu\0"
        tags = {256: width, 257: height, 258: 8, 259: 1, 262: 1, 271: len(whole) - 10, 273: start}
        tags |= {277: 1, 278: height, 279: pixels.size, 65420: 1}
        entries = [
            struct.pack("<HHII", k, *((2, 10) if k == 271 else (4, 1)), v) for k, v in tags.items()
        ]
        entries.append(struct.pack("<HHIf", 65421, 11, 1, lens))
        struct.pack_into("<Q", whole, link, len(whole))
        whole += struct.pack("<H", len(entries)) + b"".join(entries)
        link = len(whole)
        whole += bytes(8 + 4 * len(entries))
    Path("a.ndpi").write_bytes(whole)
    rows = run("otsu", "a.ndpi", "--invert", "--measure", "--json").records
    assert [row["pixels"] for row in rows] == [TISSUE.sum()]
