"""DICOM and NIfTI, against what pydicom and nibabel themselves make of them."""

import gzip
import os
import warnings
from pathlib import Path

import nibabel
import numpy as np
import pydicom
import pytest
import tifffile
from numpy.testing import assert_allclose, assert_array_equal
from pydicom.dataset import Dataset, FileMetaDataset
from skimage import filters

from multithresh._files import read as read_module
from multithresh._files.model import Reading
from tests.command import run, tree

pytestmark = pytest.mark.usefixtures("in_a_folder")

DICOMS = Path(pydicom.__file__).parent / "data" / "test_files"
NIFTIS = Path(nibabel.__file__).parent / "tests" / "data"
STORED = np.random.default_rng(0).integers(900, 1100, (5, 12, 16), np.uint16)
for _depth in range(5):
    STORED[_depth, 2 : 4 + _depth, 3:9] += 1000
HOUNSFIELD = STORED.astype(int) - 1024
MASK = filters.threshold_otsu(HOUNSFIELD.ravel()) < HOUNSFIELD
NAME = "Zzyzx"


def read(path, **how):
    with read_module.opened(Path(path), Reading(**how)) as stack:
        return np.array([frame.pixels for frame in stack.frames])


def write_slice(name, stored, depth=0.0, series=2, **entries):
    data = Dataset()
    data.file_meta = FileMetaDataset()
    data.SOPClassUID = pydicom.uid.CTImageStorage
    data.set_pixel_data(stored, "MONOCHROME2", 16)
    described = {
        "PatientName": NAME,
        "SeriesDescription": NAME,
        "SeriesInstanceUID": f"1.2.{series}",
        "SeriesNumber": series,
        "ImagePositionPatient": [10, 20, depth],
        "ImageOrientationPatient": [1, 0, 0, 0, 1, 0],
        "PixelSpacing": [0.5, 0.25],
        "SliceThickness": 7,
        "RescaleSlope": 1,
        "RescaleIntercept": -1024,
    }
    data.update(described | entries)
    Path(name).parent.mkdir(exist_ok=True)
    data.save_as(name, enforce_file_format=True)


def write_series(folder="ct", series=2, stored=STORED):
    """Write slices 2 mm apart, whose names and numbers are in no order."""
    for depth, number in enumerate([3, 0, 4, 1, 2]):
        name = f"{folder}/1.2.{series}.{number}"
        write_slice(name, stored[depth], 2.0 * depth - 3, series, InstanceNumber=number)


@pytest.mark.parametrize(
    ("name", "like"),
    [
        ("CT_small.dcm", None),
        ("MR_small_jpeg_ls_lossless.dcm", "MR_small.dcm"),
        ("MR_small_jp2klossless.dcm", "MR_small.dcm"),
        ("MR_small_RLE.dcm", "MR_small.dcm"),
        ("MR_small_bigendian.dcm", "MR_small.dcm"),
        ("image_dfl.dcm", None),
    ],
)
def test_values_are_in_their_real_units(name, like):
    data = pydicom.dcmread(DICOMS / (like or name))
    expected = pydicom.pixels.apply_modality_lut(data.pixel_array, data)
    assert_array_equal(read(DICOMS / name), [expected])


def test_colour_and_lossless_jpeg():
    plain = pydicom.dcmread(DICOMS / "SC_rgb_rle.dcm").pixel_array
    assert_array_equal(read(DICOMS / "SC_rgb_jpeg_gdcm.dcm", channel=1), [plain[..., 1]])


def test_a_dose_grid_is_a_volume_in_grays():
    data = pydicom.dcmread(DICOMS / "rtdose.dcm")
    expected = data.pixel_array * float(data.DoseGridScaling)
    assert_array_equal(read(DICOMS / "rtdose.dcm", volume=True), [expected])


@pytest.mark.parametrize("limit", [None, -1990])
def test_padding_does_not_count(limit):
    stored = STORED[4].astype(np.int16)
    stored[:, 11:] = -2000
    stored[:, 14:] = limit or -2000
    write_slice("a.dcm", stored)
    data = pydicom.dcmread("a.dcm")
    data.add_new("PixelPaddingValue", "US", 2**16 - 2000)  # as many scanners have it
    if limit:
        data.add_new("PixelPaddingRangeLimit", "SS", limit)
    data.save_as("a.dcm")
    (row,) = run("otsu", "a.dcm", "--json", "--measure").records
    assert row["thresholds"] == [filters.threshold_otsu(HOUNSFIELD[4, :, :11])]
    assert (row["pixels"], row["fraction"], row["size"]) == (36, 36 / (12 * 11), 4.5)


def test_each_series_is_a_volume_in_the_order_of_its_positions():
    write_series()
    write_series(series=7, stored=STORED[::-1])
    write_slice("ct/scout", STORED[0], ImageOrientationPatient=[0, 1, 0, 0, 0, -1])
    Path("ct/plan").write_bytes((DICOMS / "rtplan.dcm").read_bytes())
    done = run("otsu", "ct", "--volume", "-o", "out", "--json", "--measure", "--csv", "t.csv")
    assert sorted(tree("out")) == ["ct-series-2-part-2.tif", "ct-series-2.tif", "ct-series-7.tif"]
    assert_array_equal(tifffile.imread("out/ct-series-7.tif") > 0, MASK[::-1])
    with tifffile.TiffFile("out/ct-series-2.tif") as tiff:
        assert_array_equal(tiff.asarray() > 0, MASK)
        assert (tiff.imagej_metadata["spacing"], tiff.imagej_metadata["unit"]) == (2, "mm")
        assert tiff.pages[0].resolution == (4, 2)
    sizes = {row.get("series"): (row["size"], row["unit"]) for row in done.records}
    assert sizes[2] == sizes[7] == (MASK.sum() * 0.25, "mm³")
    said = done.out + done.err + Path("t.csv").read_text()
    assert NAME.encode() not in said.encode() + b"".join(tree("out").values())
    assert "3 DICOM series" in run("otsu", "ct", "--volume", "-o", "m.tif", expect=2).err


def test_a_series_lies_in_nifti_where_it_lay_in_the_patient():
    for depth in range(5):  # sagittal, so that its normal points to the patient's right
        place = {"ImagePositionPatient": [-2 * depth, 20, 30]}
        place["ImageOrientationPatient"] = [0, 1, 0, 0, 0, -1]
        write_slice(f"mr/{9 - depth}.dcm", STORED[depth], **place)
    run("otsu", "mr", "--volume", "-o", "m.nii.gz")
    mask = nibabel.load("m.nii.gz")
    assert_array_equal(mask.get_fdata().T > 0, MASK)
    left = -2 * 3
    back = 20 + 0.25 * 8
    top = 30 - 0.5 * 4
    assert_allclose(mask.affine @ [8, 4, 3, 1], [-left, -back, top, 1])
    assert mask.header.get_zooms() == (0.25, 0.5, 2)


def test_slices_may_differ_in_their_slopes_and_share_their_places():
    slopes = np.array([1, 0.5, 2, 1, 0.25])
    for turn in range(2):
        for depth, slope in enumerate(slopes):
            own = {"RescaleSlope": slope, "RescaleIntercept": turn, "AcquisitionNumber": turn}
            write_slice(f"pet/{depth}-{1 - turn}.dcm", STORED[depth], depth, **own)
    run("apply", "pet", "--volume", "--threshold", 1000, "-o", "m.tif")
    expected = [STORED * slopes[:, None, None] + turn > 1000 for turn in range(2)]
    assert_array_equal(tifffile.imread("m.tif") > 0, expected)


def test_a_file_of_many_frames_has_a_position_and_a_slope_for_each():
    def group(depth):
        groups = Dataset()
        position = Dataset()
        line = Dataset()
        position.ImagePositionPatient = [0, 0, -3 * depth]
        line.RescaleSlope = 1
        line.RescaleIntercept = 100 * depth
        groups.PlanePositionSequence = [position]
        groups.PixelValueTransformationSequence = [line]
        return groups

    write_slice("a.dcm", STORED, PerFrameFunctionalGroupsSequence=list(map(group, range(5))))
    expected = STORED + 100 * np.arange(5)[:, None, None]
    assert_array_equal(read("a.dcm"), expected)
    assert_array_equal(read("a.dcm", volume=True), [expected[::-1]])


def test_a_missing_slice_is_told_of():
    write_series()
    os.remove("ct/1.2.2.4")
    assert "2 to 4 mm apart" in run("otsu", "ct", "--volume").err


@pytest.mark.parametrize("length", [140, 400, -100])
def test_a_damaged_slice_fails_its_series_and_no_other(length):
    write_series()
    write_series("other")
    Path("ct/1.2.2.3").write_bytes(Path("ct/1.2.2.3").read_bytes()[:length])
    done = run("otsu", "ct", "other", "--volume", "-o", "out", expect=1)
    assert "ct series 2: error: 1.2.2.3: the DICOM file is truncated" in done.err
    assert os.listdir("out") == ["other-series-2.tif"]


def test_no_message_quotes_a_file():
    with warnings.catch_warnings(action="ignore"):
        write_slice("a.dcm", STORED[0], SeriesInstanceUID=NAME, SpecificCharacterSet=NAME)
    write_slice("b.dcm", STORED[0], RescaleSlope="123.25")
    Path("b.dcm").write_bytes(Path("b.dcm").read_bytes().replace(b"123.25", b"Zzyzx "))
    done = run("otsu", "a.dcm", "b.dcm", expect=1)
    assert "1 done" in done.err
    assert NAME not in done.err


def test_slices_are_pooled_as_files():
    write_series()
    rows = run("otsu", "ct", "--pool", "--json", "-o", "out").records
    assert {row["thresholds"][0] for row in rows} == {filters.threshold_otsu(HOUNSFIELD.ravel())}
    assert_array_equal(tifffile.imread("out/1.2.2.3.tif") > 0, MASK[0])
    assert "--max-pixels" in run("otsu", "ct/1.2.2.3", "--max-pixels", 100, expect=1).err


@pytest.mark.parametrize("is_streamed", [False, True])
@pytest.mark.parametrize(
    "name", ["anatomical.nii", "functional.nii", "example4d.nii.gz", "example_nifti2.nii.gz"]
)
def test_nifti_keeps_its_shape_and_its_affine(name, is_streamed, monkeypatch):
    if is_streamed:
        monkeypatch.setattr(read_module, "HELD", 0)
    source = nibabel.load(NIFTIS / name)
    threshold = np.median(source.get_fdata())
    run("apply", NIFTIS / name, "--volume", "--threshold", threshold, "-o", "out/")
    mask = nibabel.load(f"out/{name}")
    assert type(mask) is type(source)
    assert_array_equal(mask.get_fdata(), (source.get_fdata() > threshold) * 255)
    for form in ("get_sform", "get_qform"):
        found, code = getattr(mask, form)(True)
        expected = getattr(source, form)(True)
        assert_array_equal(found, expected[0])
        assert code == expected[1]
    assert mask.header.get_zooms() == source.header.get_zooms()
    assert not mask.header.extensions


def write_nifti(name, pixels=STORED, affine=None):
    image = nibabel.Nifti1Image(pixels.T, np.diag([0.25, 0.5, 2, 1]) if affine is None else affine)
    image.header["descrip"] = image.header["aux_file"] = NAME
    nibabel.save(image, name)


def test_a_nifti_mask_must_lie_where_its_image_does():
    write_nifti("a.nii")
    write_nifti("roi.nii.gz", MASK.astype(np.uint8))
    call = "otsu", "a.nii", "--volume", "--mask", "roi.nii.gz"
    (row,) = run(*call, "--json", "-o", "m.nii").records
    assert row["thresholds"] == [filters.threshold_otsu(STORED[MASK])]
    assert NAME.encode() not in Path("m.nii").read_bytes()
    write_nifti("roi.nii.gz", MASK.astype(np.uint8), np.diag([-0.25, 0.5, 2, 1]))
    assert "another affine" in run(*call, expect=1).err


def test_a_tiff_stack_becomes_nifti_with_its_spacing():
    described = {"axes": "ZYX", "spacing": 3, "unit": "um"}
    tifffile.imwrite("a.tif", STORED, imagej=True, resolution=(2, 4), metadata=described)
    run("otsu", "a.tif", "--volume", "-o", "out/", "--format", "nii.gz")
    mask = nibabel.load("out/a.nii.gz")
    assert_array_equal(mask.get_fdata().T > 0, MASK)
    assert_allclose(mask.header.get_zooms(), (0.0005, 0.00025, 0.003), rtol=1e-6)


@pytest.mark.parametrize("fault", ["cut", "cut and zipped", "cut zip", "flipped bit"])
def test_a_damaged_nifti_is_refused(fault):
    write_nifti("a.nii")
    whole = Path("a.nii").read_bytes()
    zipped = gzip.compress(whole, 0)
    broken = {
        "cut": whole[:-9],
        "cut and zipped": gzip.compress(whole[:-9]),
        "cut zip": zipped[:-99],
        "flipped bit": zipped[:999] + bytes([zipped[999] ^ 1]) + zipped[1000:],
    }
    Path("b.nii.gz").write_bytes(broken[fault])
    done = run("otsu", "b.nii.gz", "a.nii", "-o", "out", expect=1)
    assert "b.nii.gz: error: the NIfTI file is truncated" in done.err
    assert os.listdir("out") == ["a.nii"]


def test_an_object_has_its_place_in_the_patient():
    write_series()
    run("apply", "ct", "--volume", "--threshold", 500, "--per-object", "t.csv")
    row = np.genfromtxt("t.csv", delimiter=",", names=True, deletechars="", encoding="utf-8-sig")
    depth, down, across = np.argwhere(HOUNSFIELD > 500).mean(axis=0)
    expected = 10 + across / 4, 20 + down / 2, 2 * depth - 3
    assert_allclose([row[f"world-{axis}"] for axis in "xyz"], expected)
