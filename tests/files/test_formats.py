"""The table of formats, and the two that are no more than a row and a small file: NRRD and MRC."""

import ast
import gzip
import os
import re
import struct
import warnings
from pathlib import Path

import mrcfile
import nibabel
import nrrd
import numpy as np
import pytest
import tifffile
from numpy.testing import assert_allclose, assert_array_equal
from PIL import Image
from skimage import filters

import multithresh
from multithresh._files.format_table import FORMATS
from tests.command import run, save

pytestmark = pytest.mark.usefixtures("in_a_folder")

FILES = Path(multithresh.__file__).parent / "_files"
VOLUME = np.random.default_rng(0).integers(0, 40, (5, 12, 16)).astype(np.int16)
VOLUME[1:4, 2:6, 3:9] += 200
MASK = filters.threshold_otsu(VOLUME.ravel()) < VOLUME


def test_each_row_names_modules_that_have_what_it_needs():
    needed = {"reader": {"opened"}, "writer": {"write"}, "mark": {"software"}}
    needed["slices"] = {"is_image", "series_among", "series_of"}
    for form in FORMATS:
        assert bool(form.written) == bool(form.writer)
        for role in (role for role in needed if getattr(form, role)):
            code = (FILES / f"{getattr(form, role).replace('.', '/')}.py").read_text("utf-8")
            assert needed[role] <= {getattr(node, "name", "") for node in ast.parse(code).body}


def test_the_files_spell_no_flag():
    for path in FILES.rglob("*.py"):
        assert not re.search("--[a-z]", path.read_text("utf-8")), path


@pytest.mark.parametrize("suffix", [s for f in FORMATS if not f.is_store for s in f.written])
def test_each_suffix_gets_its_own_format(suffix):
    save("a.png", (MASK[2] * 200).astype(np.uint8).repeat(2, 0).repeat(2, 1))
    run("otsu", "a.png", "-o", f"m{suffix}")
    start = {
        ".png": b"\x89PNG",
        ".npy": b"\x93NUMPY",
        ".pdf": b"%PDF",
        ".bmp": b"BM",
        ".gz": b"\x1f\x8b",
    }
    start |= {".pgm": b"P5", ".pbm": b"P4", ".webp": b"RIFF", ".mkv": b"\x1aE", ".nii": b"\\\1"}
    start |= {
        ".tif": b"II",
        ".tiff": b"II",
        ".jpg": b"\xff\xd8",
        ".jpeg": b"\xff\xd8",
        ".mp4": b"\0\0\0",
    }
    assert Path(f"m{suffix}").read_bytes().startswith(start[Path(f"m{suffix}").suffix])
    assert run("otsu", f"m{suffix}", "--measure", "--json").records[0]["pixels"] == 96


@pytest.mark.parametrize(("name", "encoding"), [("a.nrrd", "gzip"), ("a.nhdr", "raw")])
def test_nrrd_keeps_its_spacing_and_its_place(name, encoding):
    steps = [[0, 0.5, 0], [-0.25, 0, 0], [0, 1, 2]]  # sheared
    header = {"space": "left-posterior-superior", "space directions": steps, "encoding": encoding}
    os.mkdir("in")
    nrrd.write(f"in/{name}", VOLUME.T, header | {"space origin": [7, 8, 9]})
    (row,) = run(
        "otsu", "in", "--volume", "--measure", "--json", "-o", "out", "--format", "nii"
    ).records
    assert (row["size"], row["unit"]) == (MASK.sum() * abs(np.linalg.det(steps)), "mm³")
    result = nibabel.load("out/a.nii")
    assert_array_equal(result.get_fdata().T > 0, MASK)
    assert_allclose(result.affine[:3], [[0, 0.25, 0, -7], [-0.5, 0, -1, -8], [0, 0, 2, 9]])


def test_nrrd_axes_of_colour_and_of_channels():
    pixels = np.stack([VOLUME[2], 255 - VOLUME[2], VOLUME[2] // 2], axis=-1).astype(np.uint8)
    for kind in ("RGB-color", "list"):
        header = {
            "kinds": [kind, "domain", "domain"],
            "spacings": [np.nan, 2, 3],
            "units": ["", "um", "um"],
        }
        nrrd.write("a.nrrd", pixels.transpose(2, 1, 0), header)
        rows = run("otsu", "a.nrrd", "--channel", 1, "--measure", "--json").records
        assert [(row["size"], row["unit"]) for row in rows] == [(6 * (~MASK[2]).sum(), "µm²")]
        assert len(run("otsu", "a.nrrd", "--json").records) == (3 if kind == "list" else 1)


def write_nrrd(name, *fields, encoding="utf-8", pixels=b""):
    sizes = " ".join(map(str, VOLUME.shape[::-1]))
    lines = ["NRRD0005", "type: short", "endian: little", "dimension: 3", f"sizes: {sizes}"]
    text = "\r\n".join([*lines, "encoding: raw", *fields, "", ""])
    Path(name).write_bytes(text.encode(encoding) + pixels)


@pytest.mark.parametrize(
    ("units", "encoding", "sizes"),
    [
        ('"µm" "µm" "µm"', "utf-8", [1e-3] * 3),
        ('"µm" "µm" "µm"', "latin-1", [1e-3] * 3),
        ('"μm" "microns" "nm"', "utf-8", [1e-3, 1e-3, 1e-6]),
    ],
)
def test_nrrd_in_any_unit_keeps_its_size_and_its_place(units, encoding, sizes):
    fields = "space: LPS", "space directions: (0,2,0) (3,0,0) (0,0,-5)", "space origin: (7,8,9)"
    pixels = VOLUME.astype("<i2").tobytes()
    write_nrrd("a.nrrd", *fields, f"space units: {units}", encoding=encoding, pixels=pixels)
    (row,) = run("otsu", "a.nrrd", "--volume", "--measure", "--json", "-o", "a.nii").records
    assert row["unit"] == "µm³"
    assert row["size"] == pytest.approx(MASK.sum() * 30 * sizes[2] / sizes[0])
    in_own_units = [[0, -3, 0, -7], [-2, 0, 0, -8], [0, 0, -5, 9]]
    assert_allclose(nibabel.load("a.nii").affine[:3], np.diag(sizes) @ in_own_units, rtol=1e-6)


@pytest.mark.parametrize("field", ["data file", "datafile"])
@pytest.mark.parametrize("name", ["Präparat.raw", "5% agar.raw", "10%d ose 2.raw", "LISTING.raw"])
def test_the_data_file_of_a_nrrd_may_have_any_name(field, name):
    VOLUME.astype("<i2").tofile(name)
    write_nrrd("a.nhdr", f"{field}: {name}")
    (row,) = run("otsu", "a.nhdr", "--volume", "--measure", "--json").records
    assert row["pixels"] == MASK.sum()


@pytest.mark.parametrize("files", ["z%03d.raw 1 5 1", "z%d.raw 9 0 -1 2", "LIST\r\na.raw\r\nb.raw"])
def test_a_nrrd_in_several_files_is_refused(files):
    write_nrrd("a.nhdr", f"data file: {files}")
    assert "in several data files is not read" in run("otsu", "a.nhdr", expect=1).err


@pytest.mark.parametrize("order", "<>")
@pytest.mark.parametrize("has_stamp", [True, False])
@pytest.mark.parametrize("name", ["a.map.gz", "a.mrc.gz", "a.rec", "a.st"])
def test_mrc_is_known_when_it_is_zipped_or_has_no_stamp(name, has_stamp, order):
    mrcfile.write("plain.mrc", VOLUME.astype(f"{order}i2"))
    content = Path("plain.mrc").read_bytes()
    if not has_stamp:
        content = content[:208] + bytes(8) + content[216:]
    os.mkdir("in")
    Path("in", name).write_bytes(gzip.compress(content) if name.endswith(".gz") else content)
    Path("in/linker.map").write_text("Memory Configuration\n" * 99)
    Path("in/philips.rec").write_bytes(bytes(2000))
    run("otsu", "in", "--volume", "-o", "out")
    assert os.listdir("out") == ["a.tif"]
    assert_array_equal(tifffile.imread("out/a.tif") > 0, MASK)


def test_a_zipped_mrc_is_held_to_the_limit_as_a_whole():
    mrcfile.write("a.mrc.gz", VOLUME)
    assert "or unzip it" in run("otsu", "a.mrc.gz", "--max-pixels", VOLUME.size - 1, expect=1).err


@pytest.mark.parametrize("name", ["a.mrc", "a.rec"])
def test_mrc_keeps_its_spacing(name):
    os.mkdir("in")
    with mrcfile.new(f"in/{name}", VOLUME) as file:
        file.voxel_size = 1.35, 2, 4
        file.header.mapc = 2
        file.header.mapr = 1
    (row,) = run("otsu", "in", "--volume", "--measure", "--json", "-o", "out").records
    assert (row["size"], row["unit"]) == (pytest.approx(MASK.sum() * 10.8), "Å³")
    with tifffile.TiffFile("out/a.tif") as tiff:
        assert_array_equal(tiff.asarray() > 0, MASK)
        assert_allclose(tiff.pages.first.resolution, (1 / 2, 1 / 1.35))


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("category", [DeprecationWarning, FutureWarning])
@pytest.mark.parametrize("user", ["a_library", "multithresh._files"])
def test_a_deprecation_is_no_damage(category, user, monkeypatch):
    def deprecated_open(path, **options):
        warnings.warn_explicit("this will go", category, "library.py", 1, user)
        return open_image(path, **options)

    save("a.png", np.uint8(MASK[2]))
    open_image = Image.open
    monkeypatch.setattr(Image, "open", deprecated_open)
    if user == "a_library":
        assert run("otsu", "a.png").err == ""
    else:
        assert "this will go" in run("otsu", "a.png", expect=1).err


def test_imods_bytes_are_unsigned_unless_it_says_not():
    for flags, dtype in ((0, np.uint8), (1, np.int8)):
        mrcfile.write("a.mrc", VOLUME[2].astype(np.int8), overwrite=True)
        whole = bytearray(Path("a.mrc").read_bytes())
        struct.pack_into("<ii", whole, 152, 1146047817, flags)
        Path("a.mrc").write_bytes(whole)
        (row,) = run("otsu", "a.mrc", "--json").records
        assert row["thresholds"] == [filters.threshold_otsu(VOLUME[2].astype(dtype).astype(int))]


def test_cut_files_are_refused():
    mrcfile.write("a.mrc", VOLUME)
    nrrd.write("b.nrrd", VOLUME.T)
    for name in ("a.mrc", "b.nrrd"):
        os.truncate(name, os.path.getsize(name) - 200)
        assert "truncated" in run("otsu", name, expect=1).err
