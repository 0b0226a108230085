"""The same picture gives the same pixels, however it was saved."""

import struct
import zlib

import imagecodecs
import numpy as np
import pytest
import tifffile
from numpy.testing import assert_allclose, assert_array_equal
from PIL import Image, ImageOps
from skimage import data

import multithresh as mt
from multithresh._files.model import Reading
from multithresh._files.read import opened
from tests.command import run

GREY = data.coins()[:61, :83]
DEEP = GREY * np.uint16(255) + GREY[::-1]
RGB = data.astronaut()[::8, ::6]
LUMA = np.asarray(Image.fromarray(RGB).convert("L"))
SHUFFLE = np.random.default_rng(0).permutation(256).astype(np.uint8)
INDEX = np.argsort(SHUFFLE).astype(np.uint8)[GREY]


def frames(path, **options):
    with opened(path, Reading(**options)) as stack:
        return list(stack.frames)


def read(path, **options):
    (frame,) = frames(path, **options)
    return frame.pixels


def pillow(pixels, mode=None, **options):
    return lambda path: Image.fromarray(pixels).convert(mode).save(path, **options)


def tiff(pixels, **options):
    return lambda path: tifffile.imwrite(path, pixels, **options)


def raw(content):
    return lambda path: path.write_bytes(content)


def paletted(path):
    image = Image.fromarray(INDEX)
    image.putpalette(SHUFFLE.repeat(3))
    image.save(path)


def thrice(pixels):
    return np.dstack([pixels] * 3)


BITS = (GREY > 120) * np.uint8(255)
PALETTE = np.stack([SHUFFLE] * 3).astype(np.uint16)
FILES = {
    **{
        f"grey.{s}": (pillow(GREY, lossless=True), GREY)
        for s in ("png", "BMP", "webp", "pgm", "TIF", "gif")
    },
    **{
        f"rgb.{s}": (pillow(RGB, lossless=True), LUMA) for s in ("png", "bmp", "webp", "ppm", "tif")
    },
    **{f"palette.{s}": (paletted, GREY) for s in ("png", "bmp", "tif", "gif")},
    **{f"deep.{s}": (pillow(DEEP), DEEP) for s in ("png", "pgm", "tif")},
    **{f"bits.{s}": (pillow(GREY > 120), BITS) for s in ("png", "bmp", "pbm", "tif")},
    "fax.tif": (pillow(GREY > 120, compression="group4"), BITS),
    "opaque.png": (pillow(RGB, "RGBA"), LUMA),
    "cmyk.tif": (pillow(RGB, "CMYK"), LUMA),
    "png-in-disguise.jpg": (pillow(GREY, format="PNG"), GREY),
    "48-bit.png": (raw(imagecodecs.png_encode(thrice(DEEP))), DEEP),
    "48-bit.ppm": (raw(b"P6 83 61 65535\n" + thrice(DEEP).astype(">u2").tobytes()), DEEP),
    "12-bit.pgm": (raw(b"P5 83 61 4095\n" + (DEEP >> 4).astype(">u2").tobytes()), DEEP >> 4),
    "48-bit.tif": (tiff(thrice(DEEP), byteorder=">", compression="lzw"), DEEP),
    "planar.tif": (tiff(RGB.transpose(2, 0, 1), photometric="rgb", planarconfig="separate"), LUMA),
    "tiled.tif": (tiff(RGB, tile=(16, 16), bigtiff=True), LUMA),
    "signed.tif": (tiff(DEEP.view("i2")), DEEP.view("i2")),
    "float-rgb.tif": (
        tiff(thrice(GREY / np.float32(255)), photometric="rgb"),
        GREY / np.float32(255),
    ),
    "palette-257.tif": (tiff(INDEX, colormap=PALETTE * 257), GREY),
    "white-1.tif": (tiff(GREY <= 120, photometric="miniswhite"), BITS),
    "white-8.tif": (tiff(~GREY, photometric="miniswhite"), GREY),
    "white-16.tif": (tiff(~DEEP, photometric="miniswhite"), DEEP),
    "white-signed.tif": (tiff(~DEEP.view("i2"), photometric="miniswhite"), DEEP.view("i2")),
    "white-float.tif": (tiff(-1.0 * GREY, photometric="miniswhite"), 1.0 * GREY),
    "big-endian.npy": (lambda path: np.save(path, DEEP.astype(">u2")), DEEP),
    "rgb.npy": (lambda path: np.save(path, RGB), LUMA),
}


@pytest.mark.parametrize("name", FILES)
def test_the_same_pixels(name, tmp_path):
    save, expected = FILES[name]
    save(tmp_path / name)
    pixels = read(tmp_path / name)
    assert pixels.dtype.name == expected.dtype.name
    assert_array_equal(pixels, expected)


@pytest.mark.parametrize(
    ("name", "save"),
    [
        ("cmyk.jpg", pillow(RGB, "CMYK", quality=98)),
        ("progressive.jpg", pillow(RGB, quality=98, progressive=True)),
        ("jpeg.tif", tiff(RGB[:64, :80], compression="jpeg", compressionargs={"level": 98})),
        ("ycbcr.tif", pillow(RGB, "YCbCr")),
    ],
)
def test_nearly_the_same_pixels(name, save, tmp_path):
    save(tmp_path / name)
    assert np.abs(read(tmp_path / name)[:64, :80] - LUMA[:64, :80].astype(int)).mean() < 1.5


@pytest.mark.parametrize("suffix", ["png", "tif", "webp"])
def test_transparency_is_laid_over_white(suffix, tmp_path):
    image = Image.fromarray(np.dstack([RGB, RGB[::-1, :, 0]]))
    image.save(path := tmp_path / f"a.{suffix}", lossless=True)
    expected = Image.alpha_composite(Image.new("RGBA", image.size, "white"), image).convert("L")
    assert_allclose(read(path), np.asarray(expected, int), atol=1)
    assert "transparency was laid over white" in run("otsu", path).err


def test_a_transparent_key_and_premultiplied_alpha(tmp_path):
    Image.fromarray(GREY).save(tmp_path / "a.png", transparency=120)
    assert_array_equal(read(tmp_path / "a.png"), np.where(GREY == 120, 255, GREY))
    samples = np.uint8([[[51, 102], [0, 0]]])
    tifffile.imwrite(
        tmp_path / "a.tif", samples, photometric="minisblack", extrasamples=["assocalpha"]
    )
    assert read(tmp_path / "a.tif").tolist() == [[204, 255]]


@pytest.mark.parametrize("orientation", range(1, 9))
def test_orientation(orientation, tmp_path):
    image = Image.fromarray(GREY)
    image.getexif()[0x0112] = orientation
    expected = np.asarray(ImageOps.exif_transpose(image))
    image.save(tmp_path / "a.png", exif=image.getexif(), dpi=(254, 508))
    tifffile.imwrite(
        tmp_path / "a.tif", GREY, resolution=(254, 508), extratags=[(274, "H", 1, orientation)]
    )
    for name in ("a.png", "a.tif"):
        (frame,) = frames(tmp_path / name)
        assert_array_equal(frame.pixels, expected)
        assert frame.dpi == pytest.approx((508, 254) if orientation > 4 else (254, 508))


def test_one_channel(tmp_path):
    Image.fromarray(RGB).save(path := tmp_path / "a.png")
    assert_array_equal(read(path, channel=2), RGB[..., 2])
    assert run("otsu", path, "--channel", "green", "--json").records[0]["thresholds"] == [
        mt.threshold_otsu(RGB[..., 1])
    ]
    assert "channels 0, 1 and 2" in run("otsu", path, "--channel", 3, expect=1).err


def test_three_grey_pages_are_frames_and_a_thumbnail_is_not(tmp_path):
    pages = [GREY, GREY[:9], GREY // 2]
    with tifffile.TiffWriter(path := tmp_path / "a.tif") as writer:
        for page in pages:
            writer.write(page, metadata=None)
        writer.write(GREY[::9, ::9], subfiletype=1, metadata=None)
    for frame, page in zip(frames(path), pages, strict=True):
        assert_array_equal(frame.pixels, page)
    assert "frames of one size" in run("otsu", path, "--volume", expect=1).err


@pytest.mark.parametrize(
    "options", [{"imagej": True}, {"imagej": True, "truncate": True}, {"ome": True}, {}]
)
def test_hyperstacks(options, tmp_path, rng):
    stack = rng.integers(0, 999, (2, 5, 2, 6, 7), np.uint16)
    tifffile.imwrite(path := tmp_path / "a.tif", stack, metadata={"axes": "TZCYX"}, **options)
    assert_array_equal([f.pixels for f in frames(path)], stack.reshape(-1, 6, 7))
    assert_array_equal([f.pixels for f in frames(path, channel=1, volume=True)], stack[:, :, 1])
    assert_array_equal(
        [f.pixels for f in frames(path, volume=True)], stack.swapaxes(1, 2).reshape(4, 5, 6, 7)
    )


@pytest.mark.parametrize("name", ["a.npy", "a.tif", "a.gif", "a.webp"])
def test_a_stack_is_frames_or_one_volume(name, tmp_path):
    stack = np.stack([GREY, GREY // 2, GREY // 3])
    path = tmp_path / name
    if name == "a.npy":
        np.save(path, stack)
    else:
        first, *rest = map(Image.fromarray, stack)
        first.save(path, save_all=True, append_images=rest, lossless=True)
    assert_array_equal([frame.pixels for frame in frames(path)], stack)
    assert_array_equal(read(path, volume=True), stack)


@pytest.mark.parametrize(
    "name",
    [
        "grey.png",
        "rgb.webp",
        "rgb.bmp",
        "deep.pgm",
        "12-bit.pgm",
        "48-bit.png",
        "48-bit.tif",
        "deep.tif",
        "rgb.npy",
    ],
)
def test_a_truncated_file_is_an_error(name, tmp_path):
    FILES[name][0](path := tmp_path / name)
    path.write_bytes(path.read_bytes()[: path.stat().st_size // 2])
    assert f"{name}: error: " in run("otsu", path, expect=1).err


def test_a_tiff_that_has_lost_its_last_pages_is_an_error(tmp_path):
    with tifffile.TiffWriter(path := tmp_path / "a.tif") as writer:
        for _ in range(4):
            writer.write(GREY, metadata=None)
    path.write_bytes(path.read_bytes()[: 5 * GREY.size // 2])
    assert "truncated" in run("otsu", path, expect=1).err


def test_the_pixel_limit_is_checked_from_the_header(tmp_path):
    Image.fromarray(GREY).save(path := tmp_path / "a.png")
    tifffile.imwrite(tmp_path / "a.tif", GREY)
    for name in ("a.png", "a.tif"):
        assert (
            "limit of 5,000; raise it"
            in run("otsu", tmp_path / name, "--max-pixels", "5e3", expect=1).err
        )
    content = bytearray(path.read_bytes())
    content[16:24] = struct.pack(">II", 99999, 99999)
    content[29:33] = struct.pack(">I", zlib.crc32(content[12:29]))
    path.write_bytes(content)
    assert "99999 x 99999 pixels is over the limit" in run("otsu", path, expect=1).err
