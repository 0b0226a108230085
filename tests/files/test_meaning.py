"""Files mean what their makers meant, and a mask keeps what its image knew."""

import itertools
import os
import re
from dataclasses import replace
from pathlib import Path

import imagecodecs
import numpy as np
import pytest
import tifffile
from numpy.testing import assert_array_equal
from PIL import Image
from skimage import data, filters

from multithresh._files.formats.tiff_metadata import imagej_words
from multithresh._files.model import Reading
from multithresh._files.read import opened
from tests.command import run

GREY = data.coins()[:48, :64]
T = int(filters.threshold_otsu(GREY))
MASK = (GREY > T) * np.uint8(255)
DEEP = GREY.astype(np.uint16)
RAMP = np.arange(256, dtype=np.uint16) * 257


pytestmark = pytest.mark.usefixtures("in_a_folder")


def thresholds(*arguments):
    return [record["thresholds"][0] for record in run("otsu", *arguments, "--json").records]


def hyperstack(axes, **lengths):
    """Return planes that are each rolled by their own amount, and raised by 1000 a channel."""
    shape = [lengths[axis] for axis in axes]
    planes = [
        np.roll(DEEP, 5 * at.get("T", 0) + at.get("Z", 0), axis=1) + 1000 * at.get("C", 0)
        for at in (dict(zip(axes, place, strict=True)) for place in np.ndindex(*shape))
    ]
    return np.reshape(planes, (*shape, *GREY.shape))


def series(path):
    with tifffile.TiffFile(path) as tiff:
        return [(one.kind, one.axes, one.asarray()) for one in tiff.series]


@pytest.mark.parametrize(
    "options",
    [
        {"colormap": np.stack([RAMP * 0, RAMP * 0, RAMP])},
        {"colormap": np.stack([RAMP[::-1]] * 3)},
        {"photometric": "miniswhite"},
    ],
)
def test_an_imagej_lut_is_only_for_display(options):
    tifffile.imwrite("a.tif", GREY, description="ImageJ=1.54f\n", metadata=None, **options)
    run("otsu", "a.tif", "-o", "out.tif")
    assert_array_equal(tifffile.imread("out.tif"), MASK)


def test_a_composite_stored_as_rgb_is_channels():
    pixels = np.moveaxis(hyperstack("C", C=3), 0, -1)
    text = "ImageJ=1.54f\nchannels=3\nmode=composite\n"
    tifffile.imwrite("a.tif", pixels, photometric="rgb", description=text, metadata=None)
    assert thresholds("a.tif") == [T, T + 1000, T + 2000]
    assert thresholds("a.tif", "--channel", 2) == [T + 2000]
    tifffile.imwrite("rgb.tif", np.dstack([GREY] * 3), imagej=True)
    assert thresholds("rgb.tif") == [T]


@pytest.mark.parametrize("depth", [3, 4])
def test_planar_samples_under_volume(depth):
    stack = hyperstack("Z", Z=depth)
    tifffile.imwrite("a.tif", stack, photometric="rgb", planarconfig="separate")
    run("otsu", "a.tif", "--volume", "-o", "out.tif")
    assert_array_equal(tifffile.imread("out.tif"), (stack > T) * 255)
    tifffile.imwrite("a.tif", stack, photometric="rgb", planarconfig="separate", metadata=None)
    assert "taken as colour" in run("otsu", "a.tif", "--volume").err


@pytest.mark.parametrize("volume", [[], ["--volume"]])
@pytest.mark.parametrize("axes", [*map("".join, itertools.permutations("TZC")), "TC", "CZ", "C"])
def test_a_hyperstack_keeps_its_axes_in_any_order(axes, volume):
    lengths = {"T": 2, "Z": 5, "C": 2}
    tifffile.imwrite(
        "a.ome.tif",
        hyperstack(axes, **lengths),
        metadata={"axes": f"{axes}YX"},
        photometric="minisblack",
    )
    records = run("otsu", "a.ome.tif", "-o", "out.tif", "--json", *volume).records
    assert all(record["thresholds"] == [T + 1000 * record["channel"]] for record in records)
    assert ("t" in records[0]) == ("T" in axes and ("Z" in axes or not volume))
    ordered = "".join(axis for axis in "TZC" if axis in axes)
    ((kind, found, pixels),) = series("out.tif")
    assert (kind, found) == ("imagej", f"{ordered}YX")
    assert_array_equal(pixels, (hyperstack(ordered, **lengths) % 1000 > T) * 255)


def test_ome_is_read_by_series_without_its_extras():
    with tifffile.TiffWriter("a.ome.tif") as tiff:
        tiff.write(GREY[::8, ::8], metadata={"Name": "thumbnail"})
        for depth in (2, 5):
            stack = hyperstack("ZC", Z=depth, C=2)
            metadata = {"axes": "ZCYX", "PhysicalSizeX": depth}
            tiff.write(stack, subifds=1, metadata=metadata)
            tiff.write(stack[..., ::2, ::2], subfiletype=1)
        tiff.write(GREY[:9], metadata={"Name": "label image"})
    records = run(
        "otsu", "a.ome.tif", "--channel", 1, "--volume", "--json", "-o", "out.ome.tif"
    ).records
    assert [(r["series"], r["thresholds"]) for r in records] == [(0, [T + 1000]), (1, [T + 1000])]
    assert [(kind, axes, len(pixels)) for kind, axes, pixels in series("out.ome.tif")] == [
        ("ome", "ZYX", 2),
        ("ome", "ZYX", 5),
    ]
    assert re.findall(r'PhysicalSizeX="(.)', tifffile.tiffcomment("out.ome.tif")) == ["2", "5"]


def test_ome_planes_are_where_tiffdata_puts_them():
    tifffile.imwrite("a.ome.tif", hyperstack("C", C=2), metadata={"axes": "CYX"})
    swapped = (
        '<TiffData IFD="1" FirstC="0" PlaneCount="1"/><TiffData IFD="0" FirstC="1" PlaneCount="1"/>'
    )
    text = tifffile.tiffcomment("a.ome.tif")
    tifffile.tiffcomment("a.ome.tif", re.sub("<TiffData.*?/>", swapped, text))
    assert thresholds("a.ome.tif") == [T + 1000, T]
    elsewhere = '<TiffData IFD="1" FirstC="0" PlaneCount="1"/><TiffData FirstC="1" PlaneCount="1">'
    elsewhere += '<UUID FileName="b.ome.tif">urn:uuid:1</UUID></TiffData>'
    tifffile.tiffcomment("a.ome.tif", re.sub("<TiffData.*?/>", elsewhere, text))
    done = run("otsu", "a.ome.tif")
    assert done.out == f"a.ome.tif: {T + 1000}\n"
    assert "not in this file" in done.err


def test_an_image_in_a_subifd_is_found_and_smaller_pages_are_no_pyramid():
    with tifffile.TiffWriter("a.tif") as tiff:
        tiff.write(GREY[::4, ::4], subfiletype=1, subifds=1, metadata=None)
        tiff.write(GREY, metadata=None)
    run("otsu", "a.tif", "-o", "out.png")
    assert_array_equal(imagecodecs.imread("out.png"), MASK)
    with tifffile.TiffWriter("pages.tif") as tiff:
        for step in (1, 2, 4):
            tiff.write(GREY[::step, ::step])
    assert len(thresholds("pages.tif")) == 3


@pytest.mark.parametrize(
    ("dtype", "text"), [("f4", "-9999"), ("f4", "-3.40282e+38"), ("f4", "nan"), ("u2", "65535")]
)
def test_no_data_does_not_count_and_the_position_is_kept(dtype, text):
    missing = np.finfo("f4").min if "e" in text else float(text)
    pixels = np.pad(GREY.astype(dtype), 9, constant_values=missing)
    position = [
        (33550, "d", 3, (30, 30, 0)),
        (33922, "d", 6, (0, 0, 0, 5e5, 4e6, 0)),
        (34737, "s", 0, "UTM|"),
    ]
    tifffile.imwrite("a.tif", pixels, extratags=[*position, (42113, "s", 0, text)])
    for options in ([], ["--bits", 1]):
        assert thresholds("a.tif", "-o", "out.tif", *options) == [T]
        with tifffile.TiffFile("out.tif") as out:
            assert_array_equal(out.asarray() > 0, np.pad(MASK, 9) > 0)
            assert [out.pages[0].tags.valueof(code) for code, *_ in position] == [
                tag[3] for tag in position
            ]
            assert 42113 not in out.pages[0].tags
    run("otsu", "a.tif", "--classes", 3, "-o", "means.tif")
    means = tifffile.imread("means.tif")
    assert_array_equal(means[0], pixels[0])
    assert GREY.min() < means[9:-9, 9:-9].min() < means[9:-9, 9:-9].max() < GREY.max()
    assert "position" in run("otsu", "a.tif", "-o", "out.png").err


@pytest.mark.parametrize("magic", ["P2", "P3"])
def test_plain_text_pnm_keeps_its_values(magic):
    words = " ".join(map(str, (DEEP + 1000).repeat(1 if magic == "P2" else 3)))
    with open("a.pnm", "w") as file:
        file.write(f"{magic}\n# a remark\n64 48\n4095\n{words}\n")
    assert thresholds("a.pnm") == [T + 1000]


@pytest.mark.parametrize(
    "pixels", [GREY, DEEP * 16, np.dstack([DEEP * 200] * 3)], ids=["8", "12", "48"]
)
def test_jpeg_2000(pixels):
    bits = {"bitspersample": 12} if pixels.max() in range(256, 4096) else {}
    Path("a.jp2").write_bytes(imagecodecs.jpeg2k_encode(pixels, level=0, **bits))
    assert thresholds("a.jp2") == [T * (pixels.max() // GREY.max())]


@pytest.mark.parametrize("bits", [8, 12])
def test_avif(bits):
    pixels = GREY if bits == 8 else DEEP * 16
    Path("a.avif").write_bytes(imagecodecs.avif_encode(pixels, level=100, bitspersample=bits))
    assert thresholds("a.avif") == [T << bits - 8]


def test_the_transparent_part_of_a_mask_is_outside():
    Image.fromarray(GREY).save("a.png")
    Image.fromarray(np.dstack([GREY * 0 + 255, MASK])).save("mask.png")
    assert thresholds("a.png", "--mask", "mask.png") == [filters.threshold_otsu(GREY[GREY > T])]


@pytest.mark.parametrize("method", ["otsu", "kohler", "niblack", "chow-kaneko"])
@pytest.mark.parametrize(
    ("value", "shade"),
    [(np.uint8(255), 255), (np.uint16(65535), 255), (np.float32(1), 255), (np.uint8(0), 0)],
)
def test_a_blank_frame_keeps_its_shade(method, value, shade):
    tifffile.imwrite("a.tif", np.full((9, 9), value))
    run(method, "a.tif", "-o", "out.tif")
    assert_array_equal(tifffile.imread("out.tif"), shade)


def test_a_cut_strip_is_refused_and_a_stale_description_is_not():
    tifffile.imwrite("a.tif", np.tile(GREY, (4, 4)), compression="jpeg", rowsperstrip=999)
    os.truncate("a.tif", os.path.getsize("a.tif") * 2 // 3)
    assert "the TIFF is truncated" in run("otsu", "a.tif", expect=1).err
    for pages, compression in itertools.product((1, 3), (None, "zlib")):
        with tifffile.TiffWriter("a.tif") as tiff:
            for _ in range(pages):
                tiff.write(
                    GREY,
                    description="ImageJ=1.54f\nimages=7\nslices=7\n",
                    metadata=None,
                    compression=compression,
                )
        assert thresholds("a.tif") == [T] * pages
    tifffile.imwrite("a.tif", hyperstack("Z", Z=7), imagej=True, truncate=True)
    assert len(thresholds("a.tif")) == 7
    os.truncate("a.tif", os.path.getsize("a.tif") // 2)
    assert "the TIFF is truncated" in run("otsu", "a.tif", expect=1).err


def test_a_decoders_error_comes_in_our_words():
    tifffile.imwrite("a.tif", GREY, compression="zlib")
    with open("a.tif", "r+b") as file:
        file.seek(-999, os.SEEK_END)
        file.write(bytes(500))
    assert run("otsu", "a.tif", expect=1).err.endswith("error: the TIFF is truncated or damaged\n")


def test_imagejs_calibration_survives():
    words = {
        "unit": "cm",
        "zunit": "mm",
        "tunit": "min",
        "spacing": 2,
        "finterval": 5,
        "xorigin": 3.5,
    }
    options = {"resolution": (40, 20), "resolutionunit": "centimeter"}
    tifffile.imwrite(
        "a.tif",
        hyperstack("TZ", T=2, Z=2),
        imagej=True,
        metadata={"axes": "TZYX", **words},
        **options,
    )
    run("otsu", "a.tif", "-o", "out.tif", "--volume")
    with tifffile.TiffFile("out.tif") as out:
        assert words.items() <= out.imagej_metadata.items()
        assert (out.pages[0].resolution, out.pages[0].resolutionunit) == ((40, 20), 3)
    run("otsu", "a.tif", "-o", "out.ome.tif")
    pixels = tifffile.xml2dict(tifffile.tiffcomment("out.ome.tif"))["OME"]["Image"]["Pixels"]
    found = [
        (pixels[key], pixels[f"{key}Unit"])
        for key in ("PhysicalSizeY", "PhysicalSizeZ", "TimeIncrement")
    ]
    assert found == [(0.05, "cm"), (2, "mm"), (5, "min")]


def test_imagejs_origin_is_the_pixel_that_lies_at_zero():
    # ImageJ's place of pixel x is (x - xorigin) * width, so pixel 0 lies at -8 * 0.25.
    words = {"unit": "um", "xorigin": 8, "yorigin": -2}
    tifffile.imwrite("a.tif", GREY, imagej=True, metadata=words, resolution=(4, 2))
    with opened(Path("a.tif"), Reading()) as stack:
        scale = stack.series[0].scale
    assert scale.origin == {"X": -2, "Y": 1}
    assert words.items() <= imagej_words(replace(scale, imagej={})).items()


def test_omes_calibration_survives():
    sizes = {
        "PhysicalSizeX": 0.25,
        "PhysicalSizeY": 0.25,
        "PhysicalSizeZ": 900,
        "PhysicalSizeZUnit": "nm",
    }
    sizes |= {"TimeIncrement": 30, "TimeIncrementUnit": "ms"}
    tifffile.imwrite("a.ome.tif", DEEP, metadata=sizes)
    run("otsu", "a.ome.tif", "-o", "out.tif")
    with tifffile.TiffFile("out.tif") as out:
        words = {"unit": "um", "spacing": 900, "zunit": "nm", "finterval": 30, "tunit": "ms"}
        assert words.items() <= out.imagej_metadata.items()
        assert out.pages[0].resolution == (4, 4)
    run("layers", "a.ome.tif", "-o", "a.npz")
    run("restore", "a.npz", "-o", "back.tif")
    with tifffile.TiffFile("back.tif") as back:
        assert back.pages[0].get_resolution("micrometer") == pytest.approx((4, 4))


@pytest.mark.parametrize("suffix", ["png", "bmp"])
def test_no_resolution_is_invented(suffix):
    exif = Image.Exif()
    exif[0x010F] = "a camera"
    Image.fromarray(GREY).save("a.jpg", exif=exif)
    run("otsu", "a.jpg", "-o", f"out.{suffix}")
    with Image.open(f"out.{suffix}") as image:
        assert not any(image.info.get("dpi", ()))


@pytest.mark.parametrize("suffix", ["png", "webp", "gif"])
def test_an_animation_goes_into_a_folder_as_a_stack(suffix):
    first, *rest = map(Image.fromarray, stack := hyperstack("T", T=3).astype(np.uint8))
    first.save(f"a.{suffix}", save_all=True, append_images=rest, lossless=True)
    run("otsu", f"a.{suffix}", "-o", "out/")
    assert_array_equal(tifffile.imread("out/a.tif"), (stack > T) * 255)


@pytest.mark.parametrize("offset", [-32768, -33792])
def test_imagejs_signed_values(offset):
    calibration = {"cf": 0, "c0": float(offset), "c1": 1.0}
    stored = (GREY.astype(int) - 1000 - offset).astype(np.uint16)
    tifffile.imwrite("a.tif", np.stack([stored] * 2), imagej=True, metadata=calibration)
    assert thresholds("a.tif") == [T - 1000] * 2
    tifffile.imwrite("a.tif", GREY, imagej=True, metadata=calibration | {"c1": 0.5})
    assert "calibration of its values is not applied" in run("otsu", "a.tif").err


POSITION = [(33550, "d", 3, (30, 30, 0)), (33922, "d", 6, (0, 0, 0, 5e5, 4e6, 0))]


@pytest.mark.parametrize("kind", ["mask", "mask beside", "grey", "rgb", "bands"])
def test_a_map_counts_only_inside_its_footprint(kind):
    pixels = np.pad(GREY, 30)
    inside = np.pad(np.ones_like(GREY, bool), 30)
    options = {"extratags": POSITION, "metadata": None, "photometric": "minisblack"}
    with tifffile.TiffWriter("a.tif") as tiff:
        if "mask" in kind:
            tiff.write(pixels, **options)
        else:
            bands = {"grey": 1, "rgb": 3, "bands": 5}[kind]
            options["photometric"] = "rgb" if kind == "rgb" else "minisblack"
            extras = [0] * 4 * (kind == "bands") + [2]
            samples = np.dstack([pixels] * bands + [inside * np.uint8(255)])
            tiff.write(samples, extrasamples=extras, planarconfig="contig", **options)
        if kind == "mask":
            tiff.write(pixels[::2, ::2], subfiletype=1, metadata=None)
            tiff.write(inside, photometric="mask", subfiletype=4, metadata=None)
    if kind == "mask beside":
        tifffile.imwrite("a.tif.msk", inside * np.uint8(255))
    for bits in (1, 8):
        found = thresholds("a.tif", "--invert", "-o", "out.tif", "--bits", bits)
        assert found == [T] * (5 if kind == "bands" else 1)
        with tifffile.TiffFile("out.tif") as out:
            (page,) = out.pages
            assert page.samplesperpixel == len(found)
            assert_array_equal(
                page.asarray() > 0, np.broadcast_to(np.pad(GREY <= T, 30), page.shape)
            )


@pytest.mark.parametrize("mode", ["L", "RGB", "CMYK"])
@pytest.mark.parametrize("progressive", [False, True])
def test_a_jpeg_that_has_lost_data_is_refused(mode, progressive):
    Image.fromarray(data.coins()).convert(mode).save("a.jpg", progressive=progressive)
    whole = Path("a.jpg").read_bytes()
    Path("a.jpg").write_bytes(whole[:-2] + bytes(9) + whole[-2:] + b"a camera's trailer")
    assert run("otsu", "a.jpg").err == ""
    for rest in (2, 500):
        Path("a.jpg").write_bytes(whole[: len(whole) * 3 // 4] + whole[-rest:])
        assert "truncated or damaged" in run("otsu", "a.jpg", expect=1).err
