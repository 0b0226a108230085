"""OME-TIFF: sets of files, names and sizes. What we write is validated by ome-types."""

import os
from pathlib import Path

import numpy as np
import ome_types
import pytest
import tifffile
from numpy.testing import assert_array_equal
from skimage import data, filters

from tests.command import run

GREY = data.coins()[:48, :64].astype(np.uint16)
T = int(filters.threshold_otsu(GREY))
START = '<?xml version="1.0"?><OME xmlns="http://www.openmicroscopy.org/Schemas/OME/2016-06"'

pytestmark = pytest.mark.usefixtures("in_a_folder")


def written(*arguments):
    run("otsu", *arguments, "-o", "out.ome.tif")
    return ome_types.from_xml(tifffile.tiffcomment("out.ome.tif"), validate=True)


def a_set(files, has_companion=False):
    """Write two channels of two slices, given the (channel, z) of the planes of each file."""
    os.mkdir("set")
    planes = "".join(
        f'<TiffData FirstC="{c}" FirstZ="{z}" IFD="{page}" PlaneCount="1">'
        f'<UUID FileName="{k}.ome.tif">urn:uuid:{k}</UUID></TiffData>'
        for k, own in enumerate(files)
        for page, (c, z) in enumerate(own)
    )
    body = (
        '<Image ID="Image:0"><Pixels ID="Pixels:0" DimensionOrder="XYZCT" Type="uint16" SizeX="64" '
        'SizeY="48" SizeZ="2" SizeC="2" SizeT="1" PhysicalSizeX="0.25"><Channel ID="Channel:0" '
        f'Name="DAPI"/><Channel ID="Channel:1" Name="GFP"/>{planes}</Pixels></Image>'
    )
    if has_companion:
        Path("set/a.companion.ome").write_text(f"{START}>{body}</OME>")
        body = '<BinaryOnly MetadataFile="a.companion.ome" UUID="urn:uuid:9"/>'
    for k, own in enumerate(files):
        options = {"description": f'{START} UUID="urn:uuid:{k}">{body}</OME>', "metadata": None}
        pixels = np.stack([GREY + 1000 * c for c, _ in own])
        tifffile.imwrite(f"set/{k}.ome.tif", pixels, photometric="minisblack", **options)


BY_CHANNEL = [[(0, 0), (0, 1)], [(1, 0), (1, 1)]]
BY_PLANE = [[(1, 1)], [(0, 0)], [(1, 0)], [(0, 1)]]
RAGGED = [[(0, 0), (0, 1), (1, 0)], [(1, 1)]]


@pytest.mark.parametrize("has_companion", [False, True])
@pytest.mark.parametrize("files", [BY_CHANNEL, BY_PLANE, RAGGED])
def test_a_set_keeps_its_channels_apart(files, has_companion):
    a_set(files, has_companion)
    records = run("otsu", "set", "--pool", "--json").records
    assert [(r["channel"], r["z"], r["thresholds"]) for r in records] == [
        (c, z, [T + 1000 * c]) for own in files for c, z in own
    ]
    for pool in ([], ["--pool"]):
        records = run("otsu", "set", "--channel", 1, "--json", *pool).records
        assert [r["thresholds"] for r in records] == [[T + 1000]] * 2


@pytest.mark.parametrize("files", [BY_CHANNEL, BY_PLANE])
def test_a_set_has_a_volume_for_each_channel(files):
    a_set(files)
    records = run("otsu", "set", "--volume", "--json", "-o", "out/").records
    assert sorted((r["channel"], r["thresholds"]) for r in records) == [(0, [T]), (1, [T + 1000])]
    assert not any("z" in record for record in records)
    assert_array_equal(tifffile.imread("out/0.ome.tif", key=0) > 0, GREY > T)


def test_a_companions_sizes_and_names_are_kept_or_their_loss_is_said():
    a_set(BY_CHANNEL, has_companion=True)
    pixels = written("set/1.ome.tif").images[0].pixels
    assert (pixels.physical_size_x, pixels.channels[0].name) == (0.25, "GFP")
    os.remove("set/a.companion.ome")
    assert "a.companion.ome, which cannot be read" in run("otsu", "set/1.ome.tif").err


@pytest.mark.parametrize("bits", [1, 8])
def test_images_keep_their_names_whatever_those_are(bits):
    names = ["DAPI <405>", "α-tubulin & more"]
    with tifffile.TiffWriter("a.ome.tif") as tiff:
        for name, step in {"Overview": 2, "Preview": 2, "label": 1, "macro image": 4}.items():
            metadata = {"axes": "CYX", "Name": name, "Channel": {"Name": ["a", "b"]}}
            tiff.write(np.stack([GREY[::step, ::step]] * 2), metadata=metadata)
    text = tifffile.tiffcomment("a.ome.tif").replace('Name="a"', 'Name="DAPI &lt;405&gt;"')
    tifffile.tiffcomment("a.ome.tif", text.replace('Name="b"', 'Name="&#945;-tubulin &amp; more"'))
    found = written("a.ome.tif", "--bits", bits)
    assert [image.name for image in found.images] == ["Overview", "Preview", "label"]
    assert [channel.name for channel in found.images[0].pixels.channels] == names
    assert found.creator.startswith("multithresh")
    (channel,) = written("a.ome.tif", "--channel", 1).images[0].pixels.channels
    assert channel.name == names[1]
    assert "'macro image' is left out" in run("otsu", "a.ome.tif").err


@pytest.mark.parametrize(
    "options",
    [
        {"resolution": (40000, 20000), "resolutionunit": "centimeter"},
        {"description": "Aperio Image Library v12\n64x48 RAW|MPP = 0.2500", "tile": (16, 16)},
    ],
)
def test_a_pixels_size_reaches_ome(options):
    tifffile.imwrite("a.tif", GREY, metadata=None, **options)
    pixels = written("a.tif").images[0].pixels
    assert (pixels.physical_size_x, pixels.physical_size_x_unit.value) == (0.25, "µm")
    assert pixels.physical_size_y == (0.5 if "resolution" in options else 0.25)
