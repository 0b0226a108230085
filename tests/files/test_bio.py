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


def write_lif(name):
    """Write the scenes as Leica does: a block of XML, and then a block of pixels for each."""
    t, z, c, y, x = SCENES[0].strides
    channels = "".join(
        '<ChannelDescription DataType="0" ChannelTag="0" Resolution="16" Min="0" Max="65535" '
        f'NameOfMeasuredQuantity="" Unit="" LUTName="{colour}" IsLUTInverted="0" '
        f'BytesInc="{k * c}" BitInc="0"/>'
        for k, colour in enumerate(["Blue", "Green"])
    )
    sides = (30, 0.25e-6, "m", x), (20, 0.25e-6, "m", y), (3, 2e-6, "m", z), (2, 5, "s", t)
    dimensions = "".join(
        f'<DimensionDescription DimID="{k}" NumberOfElements="{n}" Origin="0" '
        f'Length="{(n - 1) * step}" Unit="{unit}" BytesInc="{stride}" BitInc="0"/>'
        for k, (n, step, unit, stride) in enumerate(sides, 1)
    )
    elements, blocks = "", b""
    for label, scene in zip("AB", SCENES, strict=True):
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
        masks, described = [one.asarray() for one in tiff.series], tiff.ome_metadata
    for row in rows:
        volume = SCENES[row["series"], row["t"], :, row["channel"]]
        assert row["thresholds"] == [filters.threshold_otsu(volume.ravel())]
        found = masks[row["series"]][row["t"], :, row["channel"]]
        assert_array_equal(found > 0, volume > row["thresholds"][0])
    for image, name in zip(ome_types.from_xml(described).images, "AB", strict=True):
        steps = image.pixels.physical_size_x, image.pixels.physical_size_z
        assert_allclose([*steps, image.pixels.time_increment], [0.25, 2, 5])
        assert image.name == name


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
        planes = dask.array.map_blocks(plane, chunks=chunks, meta=like)
        return xarray.DataArray(planes, {"C": list("rgb")}, list("CYX"))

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
