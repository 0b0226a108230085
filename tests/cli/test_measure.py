"""``--measure``, on shapes whose sizes are known."""

import csv
from pathlib import Path

import numpy as np
import pytest
import tifffile

from multithresh._files import read
from tests.command import load, run, save

pytestmark = pytest.mark.usefixtures("in_a_folder")

FIELD = np.full((20, 30), 10, np.uint8)
FIELD[5:10, 4:16] = 200  # 60 of 600 pixels
MAP = [(33550, 12, 3, (2, 3, 0)), (34735, 3, 8, (1, 1, 0, 1, 3076, 0, 1, 9001))]


def measured(*call):
    rows = run(*call, "--measure", "--json").records
    return [
        tuple(row[k] for k in ("pixels", "fraction", "size", "unit") if k in row) for row in rows
    ]


def test_it_counts_what_is_white_in_the_mask():
    save("a.png", FIELD)
    assert measured("otsu", "a.png") == measured("otsu", "a.png", "--labels") == [(60, 0.1)]
    assert measured("otsu", "a.png", "--invert", "--bits", 1) == [(540, 0.9)]
    ((pixels, _),) = measured("sauvola", "a.png", "-o", "m.png")
    assert pixels == np.count_nonzero(load("m.png"))
    assert "60 white pixels, 10.00%" in run("otsu", "a.png", "--measure").out


def test_only_what_counts_is_measured():
    floats = FIELD.astype(np.float32)
    floats[15:] = np.nan
    tifffile.imwrite("a.tif", floats)
    save("left.png", np.tile(np.arange(30) < 10, (20, 1)))
    assert measured("otsu", "a.tif") == [(60, 60 / 450)]
    assert measured("otsu", "a.tif", "--mask", "left.png") == [(30, 30 / 150)]
    # Outside the mask a page is written white, like its paper.
    save("page.png", 255 - FIELD)
    assert measured("bernsen", "page.png", "--mask", "left.png") == [(170, 170 / 200)]


@pytest.mark.parametrize(
    ("options", "size"),
    [
        ({"imagej": True, "resolution": (2, 4), "metadata": {"unit": "micron"}}, (7.5, "µm²")),
        ({"imagej": True, "resolution": (2, 4), "metadata": {"unit": "pixel"}}, ()),
        ({"resolution": (254, 127), "resolutionunit": 2}, (pytest.approx(1.2), "mm²")),
        ({"resolution": (72, 72), "resolutionunit": 2}, ()),
        ({"extratags": MAP}, (360, "m²")),
    ],
)
def test_an_area_needs_a_calibration(options, size):
    tifffile.imwrite("a.tif", FIELD, **options)
    assert measured("otsu", "a.tif") == [(60, 0.1, *size)]


@pytest.mark.parametrize("held", [0, 2**26])
def test_a_volume_needs_the_distance_between_its_slices(held, monkeypatch):
    monkeypatch.setattr(read, "HELD", held)
    stack = np.stack([FIELD] * 5)
    sizes = {"PhysicalSizeX": 0.5, "PhysicalSizeY": 0.5}
    depth = {"PhysicalSizeZ": 2000, "PhysicalSizeZUnit": "nm"}
    tifffile.imwrite("z.ome.tif", stack, metadata={"axes": "ZYX", **sizes, **depth})
    tifffile.imwrite("t.ome.tif", stack, metadata={"axes": "TYX", **sizes, **depth})
    expected = [(300, 0.1, pytest.approx(150), "µm³")]
    assert measured("otsu", "z.ome.tif", "--volume") == expected
    assert measured("otsu", "z.ome.tif", "--volume", "-o", "m.tif") == expected
    assert measured("otsu", "z.ome.tif") == [(60, 0.1, 15, "µm²")] * 5
    assert measured("otsu", "t.ome.tif", "--volume") == [(300, 0.1)]


def test_the_table_has_the_rows_of_skipped_inputs_too():
    save("in/a.png", FIELD)
    save("in/b.png", FIELD, dpi=(254, 254))
    for _ in range(2):
        run("otsu", "in", "-o", "out", "--skip-existing", "--measure", "--csv", "t.csv")
        a, b = csv.DictReader(Path("t.csv").read_text("utf-8-sig").splitlines())
        assert (a["pixels"], a["fraction"], a["size"], a["unit"]) == ("60", "0.1", "", "")
        assert (float(b["size"]), b["unit"]) == (pytest.approx(0.6), "mm²")
