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
    from pylibCZIrw import czi

    with czi.create_czi(name) as file:
        for scene, t, z, c in np.ndindex(SCENES.shape[:4]):
            plane, place = SCENES[scene, t, z, c, ..., None], {"T": t, "Z": z, "C": c}
            file.write(plane, (100 * scene, 0), place, scene=scene)
        steps = {"scale_x": 0.25e-6, "scale_y": 0.25e-6, "scale_z": 2e-6}
        file.write_metadata(channel_names={0: "DAPI", 1: "GFP"}, **steps)


def write_lif(name):
    """Write the first scene as Leica does: a block of XML, and then one of pixels."""
    pixels, (t, z, c, y, x) = SCENES[0].tobytes(), SCENES[0].strides
    channels = "".join(
        f'<ChannelDescription DataType="0" ChannelTag="0" Resolution="16" NameOfMeasuredQuantity="" '
        f'Min="0" Max="65535" Unit="" LUTName="{lut}" IsLUTInverted="0" BytesInc="{k * c}" BitInc="0"/>'
        for k, lut in enumerate(["Blue", "Green"])
    )
    sides = (30, 0.25e-6, "m", x), (20, 0.25e-6, "m", y), (3, 2e-6, "m", z), (2, 5, "s", t)
    dimensions = "".join(
        f'<DimensionDescription DimID="{k}" NumberOfElements="{n}" Origin="0" '
        f'Length="{(n - 1) * step}" Unit="{unit}" BytesInc="{stride}" BitInc="0"/>'
        for k, (n, step, unit, stride) in enumerate(sides, 1)
    )
    xml = (
        '<LMSDataContainerHeader Version="2"><Element Name="project"><Children>'
        f'<Element Name="cells"><Data><Image><ImageDescription><Channels>{channels}</Channels>'
        f"<Dimensions>{dimensions}</Dimensions></ImageDescription></Image></Data>"
        f'<Memory Size="{len(pixels)}" MemoryBlockID="M"/></Element>'
        "</Children></Element></LMSDataContainerHeader>"
    )
    header = struct.pack("<IIBI", 0x70, 2 * len(xml) + 5, 0x2A, len(xml)) + xml.encode("utf-16-le")
    block = struct.pack("<IIBQBI", 0x70, 16, 0x2A, len(pixels), 0x2A, 1) + "M".encode("utf-16-le")
    Path(name).write_bytes(header + block + pixels)


def test_scenes_channels_and_sizes_reach_the_output():
    os.mkdir("in")
    write_czi("in/a.czi")
    rows = run("otsu", "in", "-o", "out", "--volume", "--json").records
    assert len(rows) == 8
    with tifffile.TiffFile("out/a.ome.tif") as tiff:
        masks, described = [one.asarray() for one in tiff.series], tiff.ome_metadata
    for row in rows:
        volume = SCENES[row["series"], row["t"], :, row["channel"]]
        assert row["thresholds"] == [filters.threshold_otsu(volume.ravel())]
        found = masks[row["series"]][row["t"], :, row["channel"]]
        assert_array_equal(found > 0, volume > row["thresholds"][0])
    for image in ome_types.from_xml(described).images:
        assert [channel.name for channel in image.pixels.channels] == ["DAPI", "GFP"]
        assert_allclose([image.pixels.physical_size_x, image.pixels.physical_size_z], [0.25, 2])


def test_lif_is_pooled_by_channel_and_keeps_its_time_step():
    write_lif("a.lif")
    rows = run("otsu", "a.lif", "--pool", "--channel", 1, "--json", "-o", "m.ome.tif").records
    expected = filters.threshold_otsu(SCENES[0, :, :, 1].ravel())
    assert [row["thresholds"] for row in rows] == [[expected]] * 6
    assert_array_equal(tifffile.imread("m.ome.tif") > 0, SCENES[0, :, :, 1] > expected)
    (image,) = ome_types.from_tiff("m.ome.tif").images
    assert_allclose([image.pixels.physical_size_y, image.pixels.time_increment], [0.25, 5])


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
import bioio_base, dask.array, numpy, xarray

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
        return xarray.DataArray(dask.array.map_blocks(plane, chunks=chunks, meta=like), dims=list("CYX"))

    _read_immediate = None

class ReaderMetadata:
    get_supported_extensions = staticmethod(lambda: [".scope"])
    get_reader = staticmethod(lambda: Reader)
"""


def test_any_plugin_is_used_and_only_the_wanted_planes_are_read():
    Path("bioio_scope.py").write_text(PLUGIN)
    (about := Path("bioio_scope-1.dist-info")).mkdir()
    (about / "METADATA").write_text("Name: bioio-scope\nVersion: 1\nRequires-Dist: bioio-base>=1\n")
    (about / "entry_points.txt").write_text("[bioio.readers]\nbioio-scope = bioio_scope\n")
    os.mkdir("in")
    Path("in/a.scope").write_bytes(b"scope")
    said = python("""
        from multithresh._cli import main
        main(["apply", "in", "--threshold", "11", "--channel", "2", "--measure"])
        import bioio_scope
        print(bioio_scope.reads)
    """)
    assert said.splitlines() == ["in/a.scope: 11; 8 white pixels, 12.50%", "[2]"]
