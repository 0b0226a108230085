import io
import os
import tracemalloc
import zipfile
from pathlib import Path

import numpy as np
import pytest
from numpy.testing import assert_array_equal
from skimage import data

import multithresh as mt

VERSION_1 = Path(__file__).parents[1] / "data" / "layers_v1.npz"


def test_a_version_1_file_opens():
    layers = mt.load_layers(VERSION_1)
    assert (layers.shape, layers.dtype) == ((3, 4), np.uint8)
    assert (layers.low.tolist(), layers.high.tolist()) == ([20, -10], [120, 10])
    assert layers.psnr.tolist() == [pytest.approx(20 * np.log10(25.5)), np.inf]
    image = [[10, 30, 110, 130], [130, 110, 30, 10], [10, 110, 30, 130]]
    assert_array_equal(layers.reconstruct(), image)


@pytest.mark.parametrize("count", [1, 8, 9, 20])
def test_round_trip(on, count, tmp_path, rng):
    layers = on.decompose(rng.integers(0, 65536, (31, 33), np.uint16), count)
    layers.save(tmp_path / "any name")
    loaded = mt.load_layers(tmp_path / "any name")
    for name in ("low", "high", "psnr", "shape", "dtype"):
        assert_array_equal(getattr(loaded, name), getattr(layers, name))
    assert_array_equal(loaded.plane(count - 1), on.get(layers.plane(count - 1), True))
    sums = on.get(layers.reconstruct(), True)
    assert_array_equal(loaded.reconstruct().astype(sums.dtype), sums)


def test_numpy_alone_reads_the_documented_format(tmp_path):
    layers = mt.decompose(np.asfortranarray(data.coins()), 3)
    layers.save(tmp_path / "a.npz")
    with np.load(tmp_path / "a.npz", allow_pickle=False) as file:
        assert (file["format"], file["format_version"]) == ("multithresh-layers", 1)
        plane = np.unpackbits(file["planes"][2], count=file["shape"].prod()).reshape(file["shape"])
    assert_array_equal(plane, layers.plane(2))
    assert (tmp_path / "a.npz").stat().st_size < 3 * plane.size / 8 + 3000


def test_a_failed_save_leaves_the_old_file_and_nothing_else(tmp_path, monkeypatch):
    def full(_):
        raise OSError(28, "No space left on device")

    (tmp_path / "a.npz").write_text("old")
    monkeypatch.setattr(os, "fsync", full)
    with pytest.raises(OSError, match=r"No space.*a\.npz"):
        mt.decompose([1, 2]).save(tmp_path / "a.npz")
    assert [path.read_text() for path in tmp_path.iterdir()] == ["old"]


def altered(path, **changes):
    with np.load(VERSION_1) as file:
        members = {**file, **changes}
    np.savez_compressed(path, **{k: v for k, v in members.items() if v is not None})
    return path


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"format": None}, "not a multithresh layers file"),
        ({"format": "other"}, "not a multithresh layers file"),
        ({"format_version": 2, "planes": None}, "newer format version 2"),
        ({"planes": None}, "inconsistent: it has no planes"),
        ({"shape": [10**6, 10**6]}, "inconsistent: planes"),
        ({"shape": [-3, -4]}, "inconsistent: shape"),
        ({"low": [1.0]}, "inconsistent: low, high and psnr"),
        ({"low": [1.0, np.nan]}, "inconsistent: low or high"),
        ({"low": np.array([{}, {}])}, "inconsistent: low"),
        ({"dtype": "object"}, "inconsistent: dtype"),
    ],
)
def test_bad_files_say_what_is_wrong(changes, message, tmp_path):
    with pytest.raises(ValueError, match=message):
        mt.load_layers(altered(tmp_path / "a.npz", **changes))


def test_a_false_size_is_refused_before_any_large_allocation(tmp_path):
    path = altered(tmp_path / "a.npz", shape=[10**5, 10**4], planes=None)
    header = io.BytesIO()
    description = {"descr": "|u1", "fortran_order": False, "shape": (2, 10**9 // 8)}
    np.lib.format.write_array_header_1_0(header, description)
    with zipfile.ZipFile(path, "a") as archive:
        archive.writestr("planes.npy", header.getvalue())
    tracemalloc.start()
    with pytest.raises(ValueError, match="inconsistent: planes does not hold"):
        mt.load_layers(path)
    assert tracemalloc.get_traced_memory()[1] < 5e6
    tracemalloc.stop()


def test_every_truncation_and_flipped_byte_is_refused_or_harmless(tmp_path):
    whole = VERSION_1.read_bytes()
    path = tmp_path / "a.npz"
    expected = mt.load_layers(VERSION_1).reconstruct()
    for at in range(0, len(whole), 3):
        path.write_bytes(whole[:at])
        with pytest.raises(ValueError, match="truncated"):
            mt.load_layers(path)
        path.write_bytes(whole[:at] + bytes([whole[at] ^ 0xFF]) + whole[at + 1 :])
        try:
            assert_array_equal(mt.load_layers(path).reconstruct(), expected)
        except ValueError as error:
            assert str(path) in str(error)  # noqa: PT017
    path.write_bytes(b"\x89PNG")
    with pytest.raises(ValueError, match="not a multithresh layers file"):
        mt.load_layers(path)
