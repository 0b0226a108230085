"""Tiled slides, which a low ``--max-pixels`` makes too large to hold, and their pyramids."""

import os

import numpy as np
import ome_types
import pytest
import tifffile
from numpy.testing import assert_allclose, assert_array_equal
from skimage import data, filters

from tests.command import load, run

pytestmark = pytest.mark.usefixtures("in_a_folder")

SLIDE = np.tile(data.coins(), (2, 2))[:600, :700]
RGB = np.dstack([SLIDE, SLIDE[::-1], SLIDE // 2])
SMALL = "--max-pixels", 150_000
MAP = [(33550, 12, 3, (2, 3, 0)), (34735, 3, 8, (1, 1, 0, 1, 3076, 0, 1, 9001))]
KINDS = {
    "grey": (SLIDE, {}),
    "jpeg": (RGB, {"compression": "jpeg"}),
    "planar": (np.moveaxis(RGB, 2, 0), {"photometric": "rgb", "planarconfig": "separate"}),
    "turned": (SLIDE, {"extratags": [(274, 3, 1, 6)], "photometric": "miniswhite"}),
    "channels": (np.stack([RGB[..., :2].T] * 2, 1), {"ome": True, "metadata": {"axes": "CZYX"}}),
    "no data": (SLIDE, {"extratags": [(42113, 2, 0, "100"), *MAP]}),
    "bands": (RGB[..., :2], {"extratags": MAP, "planarconfig": "contig"}),
}


@pytest.mark.parametrize(
    ("kind", "call"),
    [
        *((kind, ["otsu"]) for kind in KINDS),
        *((kind, ["otsu", "--bits", 1]) for kind in ("grey", "no data", "bands")),
        ("turned", ["kohler", "--classes", 3]),
        ("grey", ["sauvola"]),
        ("no data", ["local-mean", "--invert"]),
    ],
)
def test_a_slide_gives_in_tiles_what_it_gives_when_held(kind, call):
    pixels, options = KINDS[kind]
    tifffile.imwrite("a.tif", pixels, tile=(48, 64), **{"compression": "zlib", **options})
    call = [*call, "a.tif", "--json", *([] if "--classes" in call else ["--measure"])]
    expected = run(*call, "-o", "held.tif").records
    assert run(*call, "-o", "tiled.tif", *SMALL).records == expected
    assert run(*call, *SMALL).records == expected
    with tifffile.TiffFile("tiled.tif") as tiled, tifffile.TiffFile("held.tif") as held:
        assert all(page.is_tiled for page in tiled.pages)
        assert tiled.pages[0].compression == held.pages[0].compression
        assert_array_equal(tiled.asarray(), held.asarray(), strict=True)


def test_libtiff_reads_tiles_of_group_4():
    tifffile.imwrite("a.tif", SLIDE, tile=(64, 64))
    run("otsu", "a.tif", "-o", "m.tif", "--bits", 1, *SMALL)
    assert_array_equal(load("m.tif"), filters.threshold_otsu(SLIDE) < SLIDE)


def test_what_cannot_be_streamed_is_refused():
    tifffile.imwrite("a.tif", SLIDE, tile=(64, 64))
    assert "write .tif or .zarr" in run("otsu", "a.tif", "-o", "m.png", *SMALL, expect=1).err
    assert "smaller --level" in run("try", "a.tif", *SMALL, expect=1).err
    assert "64 x 64 pixels" in run("otsu", "a.tif", "--max-pixels", 4000, expect=1).err
    os.truncate("a.tif", 300_000)
    assert "truncated" in run("otsu", "a.tif", "-o", "m.tif", *SMALL, expect=1).err
    assert os.listdir() == ["a.tif"]


def write_pyramid(kind):
    """Write three levels, of which the first has pixels of half a micrometre."""
    first = {"resolution": (20000, 20000), "resolutionunit": 3, "metadata": None}
    lower = {"subfiletype": 1, "metadata": None}
    if kind == "ome":
        first = {"metadata": {"PhysicalSizeX": 0.5, "PhysicalSizeY": 0.5}}
    elif kind == "svs":
        first = {"description": "Aperio Image Library\n700x600|MPP = 0.5", "metadata": None}
        lower = {"description": "Aperio Image Library", "metadata": None}
    elif kind == "shaped":
        del first["metadata"]
    if kind in ("ome", "subifds", "shaped"):
        first["subifds"] = 2
    with tifffile.TiffWriter("a.tif", ome=kind == "ome") as tiff:
        tiff.write(SLIDE, tile=(64, 64), **first)
        if kind == "svs":
            tiff.write(SLIDE[::10, ::10], **lower)  # its thumbnail
        for step in (2, 4):
            tiff.write(SLIDE[::step, ::step], tile=(64, 64), **lower)


@pytest.mark.parametrize("kind", ["ome", "svs", "subifds", "pages", "shaped"])
def test_a_level_has_its_own_pixels_and_their_size(kind):
    write_pyramid(kind)
    run("apply", "a.tif", "--threshold", 100, "--level", 2, "-o", "m.ome.tif")
    assert_array_equal(tifffile.imread("m.ome.tif") > 0, SLIDE[::4, ::4] > 100)
    assert_allclose(ome_types.from_tiff("m.ome.tif").images[0].pixels.physical_size_x, 2)
    assert "levels 0 to 2" in run("otsu", "a.tif", "--level", 3, expect=1).err


@pytest.mark.parametrize("name", ["a.tif", "a.npy"])
def test_a_level_of_what_has_no_pyramid_is_refused(name):
    (np.save if name == "a.npy" else tifffile.imwrite)(name, SLIDE)
    assert "no pyramid" in run("otsu", name, "--level", 1, expect=1).err


@pytest.mark.full
def test_a_level_of_ome_zarr():
    import zarr

    group = zarr.create_group("a.zarr", zarr_format=2)
    levels = []
    for step in (1, 4):
        group.create_array(str(step), data=SLIDE[::step, ::step])
        scale = {"type": "scale", "scale": [step / 2] * 2}
        levels.append({"path": str(step), "coordinateTransformations": [scale]})
    axes = [{"name": name, "type": "space", "unit": "micrometer"} for name in "yx"]
    group.attrs["multiscales"] = [{"version": "0.4", "axes": axes, "datasets": levels}]
    (row,) = run("apply", "a.zarr", "--threshold", 100, "--level", 1, "--measure", "--json").records
    assert (row["size"], row["unit"]) == (4 * (SLIDE[::4, ::4] > 100).sum(), "µm²")
