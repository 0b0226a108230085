"""DICOM as scanners and archives export it, and the rarer forms of NIfTI."""

import os
import struct
from pathlib import Path

import nibabel
import numpy as np
import pydicom
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from pydicom import Dataset, uid

from multithresh._files.formats import dicom
from tests.command import run
from tests.files.test_medical import HOUNSFIELD, MASK, STORED, read, write_series, write_slice

pytestmark = pytest.mark.usefixtures("in_a_folder")

AXIAL = [1, 0, 0, 0, 1, 0]
CORONAL = [1, 0, 0, 0, 0, -1]


def item(**elements):
    made = Dataset()
    made.update(elements)
    return made


def measured(*arguments):
    return run("otsu", *arguments, "--measure", "--json").records


@pytest.mark.parametrize(
    "kind", ["1.3.46.670589.11.0.0.12.2", uid.MRSpectroscopyStorage, uid.RawDataStorage]
)
def test_files_without_pixels_are_passed_over(kind):
    write_series()
    other = item(SOPClassUID=kind, SOPInstanceUID="1.2.3", Rows=12, Columns=16)
    other.save_as("ct/XX_1", implicit_vr=True, enforce_file_format=True)
    assert [row["pixels"] for row in measured("ct", "--volume", "-o", "m.nii")] == [MASK.sum()]
    assert "holds no image" in run("otsu", "ct/XX_1", expect=1).err


def test_a_mosaic_and_a_slide_are_named():
    write_slice("m.dcm", STORED[0], ImageType=["ORIGINAL", "PRIMARY", "M", "MOSAIC"])
    assert "Siemens mosaic" in run("otsu", "m.dcm", "--volume", expect=1).err
    assert "Siemens mosaic" in run("otsu", "m.dcm").err
    write_slice("s.dcm", STORED, TotalPixelMatrixColumns=80)
    said = run("otsu", "s.dcm", expect=1).err
    assert "DICOM slide" in said
    assert "damaged" not in said


def enhanced(name, frames, syntax=uid.ExplicitVRLittleEndian):
    """Write frames of (pixels, position, orientation, stack, time)."""
    groups = [
        item(
            PlanePositionSequence=[item(ImagePositionPatient=position)],
            PlaneOrientationSequence=[item(ImageOrientationPatient=way)],
            FrameContentSequence=[item(StackID=str(stack), TemporalPositionIndex=time)],
        )
        for _, position, way, stack, time in frames
    ]
    write_slice(
        name, np.stack([pixels for pixels, *_ in frames]), PerFrameFunctionalGroupsSequence=groups
    )
    data = pydicom.dcmread(name)
    if syntax.is_compressed:
        data.compress(syntax)
        each = pydicom.encaps.generate_frames(data.PixelData, number_of_frames=len(frames))
        data.PixelData = pydicom.encaps.encapsulate(list(each), has_bot=False)
    data.file_meta.TransferSyntaxUID = syntax
    data.save_as(name, enforce_file_format=True)


@pytest.mark.parametrize(
    "syntax",
    [
        uid.ExplicitVRLittleEndian,
        uid.ImplicitVRLittleEndian,
        uid.DeflatedExplicitVRLittleEndian,
        uid.RLELossless,
    ],
)
def test_the_frames_of_an_enhanced_file_go_by_stack_and_time(syntax, monkeypatch):
    frames = [(STORED[z] + 100 * t, [0, 0, z], AXIAL, 1, t + 1) for z in range(5) for t in range(2)]
    frames += [(STORED[z] + 300, [0, 0, z + 0.5], AXIAL, 2, 1) for z in range(5)]
    frames += [(STORED[z] + 400, [0, z, 0], CORONAL, 2, 1) for z in range(5)]
    enhanced(
        "a.dcm", [frames[k] for k in np.random.default_rng(0).permutation(len(frames))], syntax
    )
    parsed = []
    real = pydicom.filereader.read_partial
    monkeypatch.setattr(
        pydicom.filereader, "read_partial", lambda *a, **k: parsed.append(1) or real(*a, **k)
    )
    volumes = read("a.dcm", volume=True)
    by_offset = sorted(volumes, key=np.min)
    assert_array_equal(by_offset, [HOUNSFIELD + offset for offset in (0, 100, 300, 400)])
    first = next(k for k, volume in enumerate(volumes) if volume.min() == HOUNSFIELD.min())
    assert_array_equal(volumes[first + 1], HOUNSFIELD + 100)
    assert len(parsed) <= 3  # and not once for each frame


def test_a_claim_of_too_many_frames_is_refused_from_the_header():
    write_slice("a.dcm", STORED[0], NumberOfFrames=300)
    with pytest.raises(ValueError, match="too short for its 300 frames"):
        dicom.read_header(Path("a.dcm"))


@pytest.mark.parametrize("limit", [(), ("--max-pixels", 400)])
@pytest.mark.parametrize(
    ("stated", "depths"), [([2, 2, 2, 6, 6], [2, 2, 2, 6, 6]), ([1] * 5, [2, 2, 3, 5, 6])]
)
def test_each_slice_is_measured_by_its_own_depth(stated, depths, limit):
    for k, z in enumerate([1, 3, 5, 9, 15]):
        write_slice(f"ct/{k}.dcm", STORED[k], z, SliceThickness=stated[k])
    (row,) = measured("ct", "--volume", *limit)
    assert row["size"] == pytest.approx(MASK.sum(axis=(1, 2)) @ depths * 0.125)


def test_a_tilted_gantry_has_its_spacing_along_the_normal():
    for k in range(5):
        write_slice(
            f"ct/{k}.dcm", STORED[k], 5.0 * k, ImageOrientationPatient=[1, 0, 0, 0, 0.8, -0.6]
        )
    (row,) = measured("ct", "--volume", "-o", "m.nii")
    assert row["size"] == pytest.approx(MASK.sum() * 0.125 * 4)
    assert row["size"] == pytest.approx(
        MASK.sum() * abs(np.linalg.det(nibabel.load("m.nii").affine))
    )


def test_a_radiograph_has_the_scale_of_its_detector():
    write_slice("a.dcm", STORED[0], PixelSpacing=None, ImagerPixelSpacing=[0.2, 0.1])
    done = run("otsu", "a.dcm", "--measure", "--json")
    assert done.records[0]["size"] == pytest.approx(MASK[0].sum() * 0.02)
    assert "on the detector" in done.err


@pytest.mark.parametrize("is_implicit", [True, False])
def test_files_with_no_preamble_and_no_suffix(is_implicit):
    write_series()
    for path in Path("ct").iterdir():
        data = pydicom.dcmread(path)
        del data.file_meta
        data.preamble = None
        data.save_as(path, implicit_vr=is_implicit, little_endian=True)
    assert [row["pixels"] for row in measured("ct", "--volume")] == [MASK.sum()]


@pytest.mark.parametrize("kind", [nibabel.Nifti1Pair, nibabel.Nifti2Pair])
@pytest.mark.parametrize("zipped", ["", ".gz"])
def test_a_pair_of_header_and_pixels(kind, zipped):
    os.mkdir("in")
    affine = np.diag([2.0, 3, -4, 1])
    kind(STORED.T, affine).to_filename(f"in/a.img{zipped}")
    for source in ("in", f"in/a.img{zipped}", f"in/a.hdr{zipped}"):
        assert len(measured(source, "--volume", "-o", "out/")) == 1
        assert os.listdir("out") == ["a.nii.gz"]
        result = nibabel.load("out/a.nii.gz")
        assert_array_equal(result.get_fdata().T > 0, MASK)
        assert_allclose(result.affine, affine)
    os.remove(f"in/a.img{zipped}")
    assert "a.img, are missing" in run("otsu", "in", expect=1).err


def test_analyze_is_refused_by_name():
    nibabel.AnalyzeImage(STORED.T.astype(np.int16), np.eye(4)).to_filename("a.img")
    for name in ("a.img", "a.hdr"):
        assert "Analyze 7.5 is not read" in run("otsu", name, expect=1).err


@pytest.mark.parametrize(("code", "unit"), [(1, "m³"), (2 | 8 | 64, "mm³"), (3 | 128, "µm³")])
def test_the_units_of_nifti(code, unit):
    nibabel.Nifti1Image(STORED.T, np.diag([2.0, 3, 4, 1])).to_filename("a.nii")
    whole = bytearray(Path("a.nii").read_bytes())
    struct.pack_into("B", whole, 123, code)
    Path("a.nii").write_bytes(whole)
    (row,) = measured("a.nii", "--volume", "-o", "m.nii")
    assert (row["size"], row["unit"]) == (MASK.sum() * 24, unit)
    assert nibabel.load("m.nii").header["xyzt_units"] == code % 64
