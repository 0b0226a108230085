"""Zarr stores and plates are read by their metadata, and are never destroyed."""

import os
import signal
from pathlib import Path

import numpy as np
import pytest
import tifffile
from numpy.testing import assert_array_equal
from skimage import data, filters

import multithresh as mt
from tests.command import run, save, tree

COINS = data.coins()[::2, ::2]
STACK = np.stack([np.roll(COINS, 9 * k, axis=1) // (1 + k % 2) for k in range(6)]) * np.uint16(11)
CHANNELS = STACK[:2, :40, :50]
THRESHOLDS = [filters.threshold_otsu(channel) for channel in CHANNELS]

pytestmark = [pytest.mark.full, pytest.mark.usefixtures("in_a_folder")]


@pytest.fixture
def zarr():
    import zarr

    return zarr


def group(zarr, path, version, described):
    attributes = described if version == "0.4" else {"ome": {"version": version, **described}}
    return zarr.create_group(path, zarr_format=2 if version == "0.4" else 3, attributes=attributes)


def image(zarr, path, pixels, names, version="0.4", **more):
    space = {"type": "space", "unit": "micrometer"}
    axes = [{"name": a, **({"type": "channel"} if a == "c" else space)} for a in names]
    step = {"type": "scale", "scale": [{"z": 2, "c": 1}.get(a, 0.25) for a in names]}
    described = {"axes": axes}
    if version == "0.6":
        step = {"type": "sequence", "transformations": [step], "output": {"name": "own"}}
        systems = [{"name": "other", "axes": axes[::-1]}, {"name": "own", "axes": axes}]
        described = {"coordinateSystems": systems}
    described["datasets"] = [{"path": "s0", "coordinateTransformations": [step]}]
    node = group(zarr, path, version, {"multiscales": [described], **more})
    node.create_array("s0", data=np.ascontiguousarray(pixels))


def plate(zarr, path, version):
    wells = [{"path": f"B/{k + 3}", "rowIndex": 0, "columnIndex": k} for k in (0, 1)]
    layout = {"rows": [{"name": "B"}], "columns": [{"name": "3"}, {"name": "4"}], "wells": wells}
    group(zarr, path, version, {"plate": layout})
    for well in ("B/3", "B/4"):
        group(zarr, f"{path}/{well}", version, {"well": {"images": [{"path": "0"}, {"path": "1"}]}})
        for field in "01":
            image(zarr, f"{path}/{well}/{field}", CHANNELS, "cyx", version)


def validated(zarr, path):
    from ome_zarr_models import open_ome_zarr

    return open_ome_zarr(zarr.open_group(path, mode="r"))


def thresholds(*arguments):
    return [record["thresholds"][0] for record in run("otsu", *arguments, "--json").records]


@pytest.mark.parametrize("version", [2, 3])
@pytest.mark.parametrize("method", ["kohler", "sauvola"])
def test_ome_zarr_keeps_its_axes_and_scale(zarr, method, version):
    axes = [
        {"name": "c", "type": "channel"},
        *({"name": n, "type": "space", "unit": "micrometer"} for n in "zyx"),
    ]
    steps = [
        {"type": "scale", "scale": [1, 2, 0.5, 0.5]},
        {"type": "translation", "translation": [0, 0, 7, 0]},
    ]
    levels = [{"path": "full", "coordinateTransformations": steps}, {"path": "half"}]
    attributes = {"multiscales": [{"axes": axes, "datasets": levels}]}
    group = zarr.create_group(
        "a.ome.zarr",
        zarr_format=version,
        attributes={"ome": attributes} if version == 3 else attributes,
    )
    stack = np.stack([np.tile(STACK, (8, 1, 1)), np.tile(STACK // 3, (8, 1, 1))])
    group.create_array("full", data=stack, chunks=(1, 8, 64, 64))
    group.create_array("half", data=stack[..., ::2, ::2])
    for _ in range(2):  # the second time, over the first
        run(method, "a.ome.zarr", "--volume", "-o", "out.zarr", "--max-pixels", "1e6")
    out = zarr.open_group("out.zarr")
    (image,) = out.attrs.get("ome", out.attrs)["multiscales"]
    assert (image["axes"], image["datasets"][0]["coordinateTransformations"]) == (axes, steps)
    assert_array_equal(
        out["0"][:] > 0, mt.binarize(stack, method, batch_axis=0, backend="array_api")
    )
    assert sorted(os.listdir()) == ["a.ome.zarr", "out.zarr"]


def test_a_plain_zarr_array_and_a_run_that_stops(zarr):
    zarr.create_array("a.zarr", data=STACK, chunks=(1, 999, 999))
    run("otsu", "a.zarr", "-o", "out/")
    assert_array_equal(
        zarr.open_array("out/a.zarr")[:] > 0, mt.binarize(STACK, "otsu", batch_axis=0)
    )
    Path("a.zarr/c/4/0/0").write_text("damaged")
    assert (
        "the Zarr store is truncated or damaged"
        in run("otsu", "a.zarr", "-o", "b.zarr", expect=1).err
    )
    assert sorted(os.listdir()) == ["a.zarr", "out"]
    os.rename("a.zarr/c", "c.zarr")
    assert "no Zarr store" in run("otsu", "out/a.zarr", "-o", "c.zarr", expect=1).err


@pytest.mark.parametrize("version", ["0.4", "0.5", "0.6"])
def test_channels_keep_their_names_and_sizes_in_every_version(zarr, version):
    from ome_zarr_models.common.omero import Omero

    omero = {"channels": [{"label": "DAPI"}, {"label": "GFP"}]}
    image(zarr, "a.zarr", CHANNELS, "cyx", version, omero=omero)
    assert thresholds("a.zarr", "--pool", "-o", "out.zarr") == THRESHOLDS
    written = validated(zarr, "out.zarr").ome_attributes
    shown = Omero.model_validate(written.omero)
    assert [channel.label for channel in shown.channels] == ["DAPI", "GFP"]
    assert written.multiscales[0].datasets[0].coordinateTransformations[0].scale == [1, 0.25, 0.25]


def test_a_version_that_is_not_known_is_refused(zarr):
    image(zarr, "a.zarr", CHANNELS, "cyx", "0.10")
    assert "version 0.10 is not known" in run("otsu", "a.zarr", expect=1).err


@pytest.mark.parametrize("names", ["xyz", "yzx", "zxy"])
def test_axes_in_any_order(zarr, names):
    order = ["zyx".index(name) for name in names]
    image(zarr, "a.zarr", STACK.transpose(order), names)
    expected = mt.binarize(STACK, "otsu", batch_axis=0) * 255
    run("otsu", "a.zarr", "-o", "out.tif")
    with tifffile.TiffFile("out.tif") as out:
        assert_array_equal(out.asarray(), expected)
        assert (out.imagej_metadata["spacing"], out.pages[0].resolution) == (2, (4, 4))
    run("otsu", "a.zarr", "-o", "out.zarr")
    assert_array_equal(zarr.open_array("out.zarr/0")[:], expected.transpose(order))
    axes = validated(zarr, "out.zarr").ome_attributes.multiscales[0].axes
    assert "".join(axis.name for axis in axes) == names


def test_a_last_axis_is_colour_unless_it_is_named(zarr):
    colour = data.astronaut()[::8, ::8]
    np.save("a.npy", colour)
    zarr.create_array("a.zarr", data=colour, chunks=(20, 20, 1))
    assert thresholds("a.zarr") == thresholds("a.npy")
    zarr.create_array("b.zarr", data=colour, dimension_names=["y", "x", "c"])
    assert thresholds("b.zarr") == [filters.threshold_otsu(colour[..., c]) for c in range(3)]


@pytest.mark.parametrize("version", ["0.4", "0.5"])
def test_a_plate_gives_a_plate(zarr, version):
    plate(zarr, "plate.ome.zarr", version)
    for _ in range(2):  # the second time, over the first
        records = run("otsu", "plate.ome.zarr", "--pool", "-o", "masks/", "--json").records
    assert [(r["well"], r["field"], r["thresholds"][0]) for r in records] == [
        (well, field, t) for well in ("B/3", "B/4") for field in (0, 1) for t in THRESHOLDS
    ]
    assert len(list(validated(zarr, "masks/plate.ome.zarr").well_groups)) == 2
    mask = zarr.open_group("masks/plate.ome.zarr")["B/4/1/0"][:]
    assert_array_equal(mask > 0, np.reshape(THRESHOLDS, (2, 1, 1)) < CHANNELS)
    os.rename("plate.ome.zarr/B/4", "gone")
    assert "B/4 is missing" in run("otsu", "plate.ome.zarr", expect=1).err


def test_a_store_of_several_images_and_the_ome_formats(zarr):
    group(zarr, "a.zarr", "0.4", {"bioformats2raw.layout": 3})
    for k in range(2):
        image(zarr, f"a.zarr/{k}", CHANNELS[k, :: k + 1], "yx")
    assert thresholds("a.zarr", "-o", "out/") == thresholds("a.zarr")
    assert zarr.open_array("out/a.zarr/1/0").shape == (20, 50)
    validated(zarr, "out/a.zarr/1")
    save("b.png", COINS, dpi=(254, 254))
    run("otsu", "b.png", "-o", "out/", "--format", "ome.zarr")
    (written,) = validated(zarr, "out/b.ome.zarr").ome_attributes.multiscales
    assert written.datasets[0].coordinateTransformations[0].scale == pytest.approx([100, 100])


@pytest.mark.parametrize("kind", ["plate", "arrays", "labels", "notes", "ours with labels"])
def test_a_store_with_more_than_one_image_is_kept(zarr, kind):
    save("a.png", COINS)
    if kind == "plate":
        plate(zarr, "data.ome.zarr", "0.4")
    elif kind == "arrays":
        for name in ("raw", "annotations"):
            zarr.open_group("data.ome.zarr").create_array(name, data=COINS)
    elif kind == "ours with labels":
        run("otsu", "a.png", "-o", "data.ome.zarr")
    else:
        image(zarr, "data.ome.zarr", COINS, "yx")
    if "labels" in kind:
        zarr.open_group("data.ome.zarr").create_array("labels/cells", data=COINS)
    if kind == "notes":
        Path("data.ome.zarr/notes.txt").write_text("day 3")
    before = tree("data.ome.zarr")
    assert "--overwrite" in run("otsu", "a.png", "-o", "data.ome.zarr/", expect=1).err
    assert tree("data.ome.zarr") == before
    run("otsu", "a.png", "-o", "data.ome.zarr/", "--overwrite")
    assert list(zarr.open_group("data.ome.zarr")) == ["0"]


def test_a_store_of_one_image_is_replaced(zarr):
    save("a.png", COINS)
    image(zarr, "one.ome.zarr", COINS, "yx")
    run("otsu", "a.png", "-o", "one.ome.zarr")
    assert list(zarr.open_group("one.ome.zarr")) == ["0"]


def test_ctrl_c_lets_the_chunks_at_hand_be_finished(zarr, monkeypatch):
    np.save("a.npy", STACK)
    put = zarr.Array.__setitem__
    finished = []

    def interrupted(*arguments):
        signal.raise_signal(signal.SIGTERM)
        finished.append(put(*arguments))

    monkeypatch.setattr(zarr.Array, "__setitem__", interrupted)
    assert run("otsu", "a.npy", "-o", "out.zarr", expect=130).err == "multithresh: interrupted\n"
    assert (len(finished), os.listdir()) == (1, ["a.npy"])
