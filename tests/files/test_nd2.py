"""Nikon's ND2, on files that are put together here from the format's chunks."""

import struct
from pathlib import Path

import numpy as np
import ome_types
import pytest
import tifffile
from numpy.testing import assert_array_equal
from skimage import filters

from tests.command import run

pytestmark = [pytest.mark.full, pytest.mark.usefixtures("in_a_folder")]

CHUNK_MAGIC = 0x0ABECEDA
PIXELS_START = 4072  # bytes that the name of a frame's chunk is padded to
TIME, POSITIONS, DEPTH = 1, 2, 4  # the kinds of loop

# T P Z Y X C, with another box and another brightness in each plane.
FRAMES = np.random.default_rng(0).integers(0, 50, (3, 2, 4, 20, 30, 2), np.uint16)
for number, (t, p, z, c) in enumerate(np.ndindex(3, 2, 4, 2)):
    FRAMES[t, p, z, 5:12, 1 : 3 + number // 2, c] += 300 + 10 * number
PLANE = FRAMES[:1, 0, 0, :, :, :1]


def entry(name, value):
    """Encode one item of the tree of metadata."""
    key = f"{name}\0".encode("utf-16-le")
    match value:
        case bool():
            code, body = 1, bytes([value])
        case int():
            code, body = 3, struct.pack("<I", value)
        case float():
            code, body = 6, struct.pack("<d", value)
        case str():
            code, body = 8, f"{value}\0".encode("utf-16-le")
        case _:
            items = value.items() if isinstance(value, dict) else [("", one) for one in value]
            children = b"".join(entry(*item) for item in items)
            length = 2 + len(key) + 12 + len(children)
            code = 11
            body = struct.pack("<IQ", len(value), length) + children + bytes(8 * len(value))
    return struct.pack("BB", code, len(name) + 1) + key + body


def time_loop(count, period):
    return TIME, {"uiCount": count, "dStart": 0.0, "dPeriod": period, "dDuration": 0.0}


def position_loop(*names):
    points = [{"dPosX": 0.0, "dPosY": 0.0, "dPosZ": 0.0, "dPosName": name} for name in names]
    return POSITIONS, {"uiCount": len(names), "Points": points}


def write_nd2(name, frames, loops=(), channels=("grey",), **stated):
    """Write (frames, rows, columns, components). A frame is taken every 25 ms."""
    count, height, width, components = frames.shape
    attributes = {
        "uiWidth": width,
        "uiHeight": height,
        "uiWidthBytes": width * components * frames.itemsize,
        "uiComp": components,
        "uiBpcInMemory": 8 * frames.itemsize,
        "uiBpcSignificant": 8 * frames.itemsize,
        "uiSequenceCount": count,
        "eCompression": 2,
    }
    planes = {
        f"a{k}": {
            "sDescription": channel,
            "uiCompCount": components // len(channels),
            "uiColor": 0,
            "uiModalityMask": 2,
            "pFluorescentProbe": {"m_sName": ""},
        }
        for k, channel in enumerate(channels)
    }
    picture = {
        "bCalibrated": True,
        "dCalibration": 0.25,
        "dTimeAbsolute": 2.46e6,
        "sPicturePlanes": {"uiCount": len(planes), "uiCompCount": components, "sPlaneNew": planes},
        **stated,
    }
    chunks = {
        b"ImageAttributesLV!": entry("SLxImageAttributes", attributes),
        b"ImageMetadataSeqLV|0!": entry("SLxPictureMetadata", picture),
        b"CustomData|AcqTimesCache!": (25.0 * np.arange(count)).tobytes(),
    }
    inner = {}
    for kind, parameters in reversed(loops):
        experiment = {"eType": kind, "uLoopPars": parameters, **inner}
        inner = {"ppNextLevelEx": [experiment]}
        chunks[b"ImageMetadataLV!"] = entry("SLxExperiment", experiment)
    for k, frame in enumerate(frames):
        chunks[b"ImageDataSeq|%d!" % k] = bytes(8) + frame.tobytes()

    with open(name, "wb") as file:

        def write(key, body):
            file.write(struct.pack("<IIQ", CHUNK_MAGIC, len(key), len(body)) + key + body)

        write(b"ND2 FILE SIGNATURE CHUNK NAME01!", b"Ver3.0" + bytes(58))
        listing = b""
        for key, body in chunks.items():
            listing += key + struct.pack("<QQ", file.tell(), len(body))
            write(key.ljust(PIXELS_START, b"\0") if b"DataSeq" in key else key, body)
        ending = b"ND2 CHUNK MAP SIGNATURE 0000001!" + struct.pack("<Q", file.tell())
        write(b"ND2 FILEMAP SIGNATURE NAME 0001!", listing + ending)


def write_experiment(name, period):
    loops = time_loop(3, period), position_loop("B2", ""), (DEPTH, {"uiCount": 4, "dZStep": 1.5})
    write_nd2(name, FRAMES.reshape(-1, 20, 30, 2), loops, ("DAPI", "GFP"))


@pytest.mark.parametrize(("period", "seconds"), [(5000.0, 5), (0.0, 8 * 0.025)])
def test_every_plane_is_in_its_place_with_its_sizes_and_names(period, seconds):
    write_experiment("a.nd2", period)
    rows = run("otsu", "a.nd2", "--volume", "--json", "-o", "m.ome.tif").records
    assert len(rows) == 3 * 2 * 2
    with tifffile.TiffFile("m.ome.tif") as tiff:
        masks = [one.asarray() for one in tiff.series]
    for row in rows:
        volume = FRAMES[row["t"], row["series"], ..., row["channel"]]
        assert row["thresholds"] == [filters.threshold_otsu(volume.ravel())]
        assert_array_equal(masks[row["series"]][row["t"], :, row["channel"]] > 0, volume >= 300)

    images = ome_types.from_tiff("m.ome.tif").images
    assert [image.name for image in images] == ["B2", "XYPos:1"]
    for pixels in (image.pixels for image in images):
        steps = pixels.physical_size_x, pixels.physical_size_z, pixels.time_increment
        assert steps == (0.25, 1.5, pytest.approx(seconds))
        assert [channel.name for channel in pixels.channels] == ["DAPI", "GFP"]


def test_a_channel_is_picked_by_its_name_whatever_the_file_is_called():
    write_experiment("a.dat", 5000.0)
    rows = run("otsu", "a.dat", "--channel", "GFP", "--measure", "--json").records
    expected = [(FRAMES[row["t"], row["series"], row["z"], ..., 1] >= 300).sum() for row in rows]
    assert [row["pixels"] for row in rows] == expected
    assert len(rows) == 3 * 2 * 4


@pytest.mark.parametrize("dtype", [np.uint8, np.uint16])
def test_colours_start_with_blue(dtype):
    stored = np.concatenate([PLANE // 2, PLANE // 4, PLANE // 8], axis=-1).astype(dtype)
    write_nd2("a.nd2", stored)
    for k, colour in enumerate(["blue", "green", "red"]):
        (row,) = run("otsu", "a.nd2", "--channel", colour, "--json").records
        assert row["thresholds"] == [filters.threshold_otsu(stored[0, ..., k])]


@pytest.mark.parametrize(
    ("stated", "sizes"),
    [
        ({}, (0.25, 0.25, None)),
        ({"bCalibrated": False, "dCalibration": 0.0}, (None, None, None)),
        ({"ePictureYAxis": 2}, (0.25, None, None)),  # a line scan, whose rows are moments
    ],
)
def test_no_size_is_made_up(stated, sizes):
    write_nd2("a.nd2", PLANE, **stated)
    (row,) = run("otsu", "a.nd2", "--measure", "--json", "-o", "m.ome.tif").records
    assert row.get("size") == (14 * 0.25**2 if sizes[1] else None)
    pixels = ome_types.from_tiff("m.ome.tif").images[0].pixels
    assert (pixels.physical_size_x, pixels.physical_size_y, pixels.physical_size_z) == sizes


def test_a_file_that_is_cut_short_is_refused():
    write_experiment("a.nd2", 0.0)
    Path("a.nd2").write_bytes(Path("a.nd2").read_bytes()[:9000])
    assert "the ND2 file is truncated or damaged" in run("otsu", "a.nd2", expect=1).err
