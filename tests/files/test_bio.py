"""Microscopes' own formats, through BioIO."""

import os
import struct
from pathlib import Path

import numpy as np
import ome_types
import pytest
import tifffile
from numpy.testing import assert_allclose, assert_array_equal
from skimage import filters

from tests.command import python, run

pytestmark = [pytest.mark.full, pytest.mark.usefixtures("in_a_folder")]

SCENES = np.random.default_rng(0).integers(0, 300, (2, 2, 3, 2, 20, 30), np.uint16)  # S T Z C Y X
SCENES[..., 5:12, 4:20] += 1000
SCENES[:, :, :, 1] *= 3


def write_czi(name):
    """Write the first scene."""
    from pylibCZIrw import czi

    with czi.create_czi(name) as file:
        for t, z, c in np.ndindex(SCENES.shape[1:4]):
            file.write(SCENES[0, t, z, c, ..., None], plane={"T": t, "Z": z, "C": c})
        steps = {"scale_x": 0.25e-6, "scale_y": 0.25e-6, "scale_z": 2e-6}
        file.write_metadata(channel_names={0: "DAPI", 1: "GFP"}, **steps)


def write_lif(name, scenes=None):
    """Write scenes as Leica does: a block of XML, and then a block of pixels for each.

    A scene is its pixels and their axes, which are Leica's numbers, and 0 for the channels.
    """
    steps = {1: (0.25e-6, "m"), 2: (0.25e-6, "m"), 3: (2e-6, "m"), 4: (5, "s")}
    elements = ""
    blocks = b""
    for label, (scene, axes) in zip(
        "ABC", scenes or [(one, (4, 3, 0, 2, 1)) for one in SCENES], strict=False
    ):
        sides = dict(zip(axes, zip(scene.shape, scene.strides, strict=True), strict=True))
        count, stride = sides.pop(0, (1, 0))
        channels = "".join(
            '<ChannelDescription DataType="0" ChannelTag="0" Resolution="16" Min="0" Max="65535" '
            f'NameOfMeasuredQuantity="" Unit="" LUTName="{colour}" IsLUTInverted="0" '
            f'BytesInc="{k * stride}" BitInc="0"/>'
            for k, colour in enumerate(["Blue", "Green"][:count])
        )
        dimensions = "".join(
            f'<DimensionDescription DimID="{axis}" NumberOfElements="{n}" Origin="0" '
            f'Length="{(n - 1) * step}" Unit="{unit}" BytesInc="{stride}" BitInc="0"/>'
            for axis, (n, stride) in sorted(sides.items())
            for step, unit in [steps.get(axis, (1, ""))]
        )
        elements += (
            f'<Element Name="{label}"><Data><Image><ImageDescription><Channels>{channels}'
            f"</Channels><Dimensions>{dimensions}</Dimensions></ImageDescription></Image></Data>"
            f'<Memory Size="{scene.nbytes}" MemoryBlockID="{label}"/></Element>'
        )
        blocks += struct.pack("<IIBQBI", 0x70, 16, 0x2A, scene.nbytes, 0x2A, 1)
        blocks += label.encode("utf-16-le") + scene.tobytes()
    xml = (
        '<LMSDataContainerHeader Version="2"><Element Name="project">'
        f"<Children>{elements}</Children></Element></LMSDataContainerHeader>"
    )
    header = struct.pack("<IIBI", 0x70, 2 * len(xml) + 5, 0x2A, len(xml)) + xml.encode("utf-16-le")
    Path(name).write_bytes(header + blocks)


def test_scenes_and_their_sizes_reach_the_output():
    os.mkdir("in")
    write_lif("in/a.lif")
    rows = run("otsu", "in", "-o", "out", "--volume", "--json").records
    assert len(rows) == 8
    with tifffile.TiffFile("out/a.ome.tif") as tiff:
        masks = [one.asarray() for one in tiff.series]
        described = tiff.ome_metadata
    for row in rows:
        volume = SCENES[row["series"], row["t"], :, row["channel"]]
        assert row["thresholds"] == [filters.threshold_otsu(volume.ravel())]
        found = masks[row["series"]][row["t"], :, row["channel"]]
        assert_array_equal(found > 0, volume > row["thresholds"][0])
    for image, name in zip(ome_types.from_xml(described).images, "AB", strict=True):
        steps = image.pixels.physical_size_x, image.pixels.physical_size_z
        assert_allclose([*steps, image.pixels.time_increment], [0.25, 2, 5])
        assert image.name == name
        assert [channel.name for channel in image.pixels.channels] == ["Blue", "Green"]


PLANE = SCENES[0, 0, 0, 0].copy()
BOX = int((PLANE > 999).sum())


def test_scans_along_depth_and_wavelength_are_read_and_a_line_costs_no_other():
    spectrum = np.stack([PLANE, 2 * PLANE])
    write_lif("a.lif", [(PLANE, (3, 1)), (PLANE[0], (1,)), (spectrum, (5, 2, 1))])
    done = run("otsu", "a.lif", "--volume", "--measure", "--json")
    assert [row["size"] for row in done.records] == pytest.approx([BOX * 0.5, BOX / 16, BOX / 16])
    assert [row.get("channel") for row in done.records] == [None, 0, 1]
    assert "series 'B' is left out" in done.err


def test_the_tiles_of_a_tile_scan_are_reported_apart():
    write_lif("a.lif", [(np.stack([PLANE] * 3), (10, 2, 1))])
    done = run("otsu", "a.lif", "--volume", "--measure", "--json", "--csv", "t.csv")
    assert [(row["tile"], row["pixels"]) for row in done.records] == [(k, BOX) for k in range(3)]
    assert "They overlap" in done.err


def write_mosaic(name, tile, places):
    from pylibCZIrw import czi

    with czi.create_czi(name) as file:
        for place in places:
            file.write(np.ascontiguousarray(np.atleast_3d(tile)), location=place, scene=0)
        file.write_metadata()


@pytest.mark.parametrize("places", [[(0, 0)], [(0, 0), (30, 0)]])
def test_a_colour_czi_starts_with_blue(places):
    write_mosaic("a.czi", np.dstack([PLANE // 8, PLANE // 16, PLANE // 32]).astype("u1"), places)
    for colour, part in (("blue", 8), ("green", 16), ("red", 32)):
        (row,) = run("otsu", "a.czi", "--channel", colour, "--json").records
        assert row["thresholds"] == [filters.threshold_otsu(PLANE // part)]


@pytest.mark.parametrize("limit", [(), ("--max-pixels", 1300)])
@pytest.mark.parametrize("is_colour", [False, True])
def test_the_gaps_of_a_mosaic_do_not_count(is_colour, limit):
    tile = np.dstack([250 - PLANE // 16] * 3).astype("u1") if is_colour else PLANE + 5000
    write_mosaic("a.czi", tile, [(-30, 5), (0, 5), (-30, 25)])
    (row,) = run("otsu", "a.czi", "-o", "m.tif", "--measure", "--json", *limit).records
    is_white = (PLANE > 999) != is_colour
    assert row["fraction"] == is_white.mean()
    gap = np.full(PLANE.shape, is_colour)  # which is glass in a bright field
    assert_array_equal(
        tifffile.imread("m.tif") > 0, np.block([[is_white, is_white], [is_white, gap]])
    )


def test_channels_are_pooled_apart_and_keep_their_names():
    write_czi("a.czi")
    rows = run("otsu", "a.czi", "--pool", "--json", "-o", "m.ome.tif").records
    expected = [filters.threshold_otsu(SCENES[0, :, :, c].ravel()) for c in range(2)]
    assert [row["thresholds"] for row in rows] == [[expected[row["channel"]]] for row in rows]
    above = SCENES[0] > np.reshape(expected, (2, 1, 1))
    assert_array_equal(tifffile.imread("m.ome.tif") > 0, above)
    (image,) = ome_types.from_tiff("m.ome.tif").images
    assert [channel.name for channel in image.pixels.channels] == ["DAPI", "GFP"]


@pytest.mark.parametrize("suffix", ["czi", "lif", "nd2"])
def test_a_damaged_file_fails_alone(suffix):
    write_lif("good.lif")
    if suffix == "nd2":
        Path("bad.nd2").write_bytes(b"\xda\xce\xbe\x0a" + bytes(500))
    else:
        {"czi": write_czi, "lif": write_lif}[suffix](f"bad.{suffix}")
        os.truncate(f"bad.{suffix}", os.path.getsize(f"bad.{suffix}") * 2 // 3)
    done = run("otsu", f"bad.{suffix}", "good.lif", "-o", "out", expect=1)
    assert f"the {suffix.upper()} file is truncated or damaged" in done.err
    assert os.listdir("out") == ["good.ome.tif"]


PLUGIN = """
import bioio_base, dask.array, datetime, logging, numpy, xarray

reads = []

class Reader(bioio_base.reader.Reader):
    scenes = ("only",)

    def __init__(self, image, **_):
        self._path = image

    _is_supported_image = staticmethod(lambda *_, **__: True)

    def _read_delayed(self):
        def plane(block_id):
            reads.append(block_id[0])
            return numpy.eye(8, dtype="u1")[None] * (10 + block_id[0])

        chunks, like = ((1, 1, 1), (8,), (8,)), numpy.empty((0, 0, 0), "u1")
        planes = dask.array.map_blocks(plane, chunks=chunks, meta=like)
        return xarray.DataArray(planes, {"C": list("rgb")}, list("CYX"))

    _read_immediate = None

class Film(Reader):
    # It states no interval, as an ND2 file that was taken as fast as possible does not.
    def _read_delayed(self):
        return super()._read_delayed().drop_vars("C").rename(C="T")

    @property
    def acquisition_times(self):
        logging.getLogger(__name__).warning("no stage", exc_info=ValueError("position"))
        start, step = datetime.datetime(2020, 1, 1), datetime.timedelta(milliseconds=40)
        return [{"T": t, "acquisition_time": start + t * step} for t in range(3)]

class ReaderMetadata:
    get_supported_extensions = staticmethod(lambda: [".scope"])
    get_reader = staticmethod(lambda: Reader)
"""


def install(plugin):
    Path("bioio_scope.py").write_text(plugin)
    (about := Path("bioio_scope-1.dist-info")).mkdir()
    (about / "METADATA").write_text("Name: bioio-scope\nVersion: 1\nRequires-Dist: bioio-base>=1\n")
    (about / "entry_points.txt").write_text("[bioio.readers]\nbioio-scope = bioio_scope\n")
    os.mkdir("in")
    Path("in/a.scope").write_bytes(b"scope")


def test_a_film_keeps_its_time_step_and_a_plugins_log_is_not_printed():
    install(PLUGIN.replace("lambda: Reader", "lambda: Film"))
    said = python("""
        import sys
        sys.stderr = sys.stdout
        from multithresh._cli import main
        main(["otsu", "in/a.scope", "-o", "m.ome.tif"])
    """)
    assert said.splitlines() == [f"in/a.scope frame {t}: 0" for t in range(3)]
    assert ome_types.from_tiff("m.ome.tif").images[0].pixels.time_increment == 0.04


def test_any_plugin_is_used_and_only_the_wanted_planes_are_read():
    install(PLUGIN)
    said = python("""
        import sys
        sys.stderr = sys.stdout
        from multithresh._cli import main
        main(["apply", "in", "--threshold", "11", "--channel", "2", "--measure"])
        import bioio_scope
        print(bioio_scope.reads)
    """)
    assert said.splitlines() == [
        "in/a.scope: 11; 8 white pixels, 12.50%",
        "multithresh: 1 done, 0 skipped, 0 failed",
        "[2]",
    ]
