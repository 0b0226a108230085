"""Arrays and masks as users really have them."""

import subprocess
import sys
import tracemalloc

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from PIL import Image
from skimage import data

import multithresh as mt
from multithresh._base.stored import Stored

COINS = data.coins()
SMALL = COINS[::6, ::6]


def test_a_palette_is_looked_up(rng):
    shuffle = rng.permutation(256).astype(np.uint8)
    image = Image.fromarray(np.argsort(shuffle).astype(np.uint8)[COINS])
    image.putpalette(shuffle.repeat(3))
    assert image.mode == "P"
    assert_array_equal(mt.binarize(image), COINS > 112)
    assert_array_equal(mt.binarize(Image.fromarray(COINS).convert("LA")), COINS > 112)


def test_a_list_keeps_the_masks_of_its_arrays():
    frames = [np.ma.masked_greater(SMALL, 150), SMALL]
    expected = [mt.threshold_otsu(SMALL[SMALL <= 150]), mt.threshold_otsu(SMALL)]
    assert mt.threshold_otsu(frames, batch_axis=0).tolist() == expected
    assert mt.threshold_otsu([frames], batch_axis=(0, 1)).tolist() == [expected]


def test_a_batch_of_colour_frames_gets_the_warning():
    clip = np.stack([data.astronaut()[::16, ::16]] * 2)
    with pytest.warns(UserWarning, match=r"each frame.*colour.*batch_axis=\(0, -1\)"):
        mt.threshold_otsu(clip, batch_axis=0)
    assert mt.threshold_otsu(clip, batch_axis=(0, -1)).shape == (2, 3)


def test_masks_of_any_real_dtype_and_any_shape_that_broadcasts(on):
    volume = np.stack([SMALL, SMALL[::-1]] * 3)
    region = SMALL > 60
    expected = mt.threshold_otsu(volume[:, region])
    for mask in (
        region,
        region[None],
        region * np.float32(0.5),
        np.where(region, np.float32(-1), np.nan),
    ):
        assert on.threshold_otsu(volume, mask=mask) == expected
    column = np.arange(6)[:, None, None] < 1
    assert on.threshold_kohler(volume, mask=column) == mt.threshold_kohler(
        volume, mask=column | (volume < 0)
    )
    found = on.threshold_otsu(np.moveaxis(volume, 0, -1), mask=region[..., None], batch_axis=-1)
    assert found.tolist() == [mt.threshold_otsu(frame[region]) for frame in volume]


@pytest.mark.parametrize("axes", [(0, 1), (3, 0)])
def test_several_batch_axes(on, axes):
    frames = np.stack([SMALL // k for k in range(1, 7)]).reshape(2, 3, *SMALL.shape)
    image = np.moveaxis(frames, (0, 1), axes)

    def each(function):
        return np.array([[function(frame) for frame in row] for row in frames])

    thresholds = on.threshold_multiotsu(image, batch_axis=axes)
    assert_array_equal(thresholds, each(mt.threshold_multiotsu))
    assert_allclose(on.threshold_sauvola(image, batch_axis=axes), each(mt.threshold_sauvola), 1e-4)
    assert_array_equal(
        on.binarize(image, batch_axis=axes), np.moveaxis(each(mt.binarize), (0, 1), axes)
    )
    labels = each(lambda frame: mt.classify(frame, mt.threshold_multiotsu(frame)))
    assert_array_equal(
        on.classify(image, thresholds, batch_axis=axes), np.moveaxis(labels, (0, 1), axes)
    )


class Reads:
    """A source that counts how many pixels are read of it."""

    def __init__(self, array):
        self.array = array
        self.count = 0

    def __call__(self, box):
        self.count += self.array[box].size
        return self.array[box]


@pytest.mark.parametrize("axis", [None, 1, (2, 0)])
def test_a_stored_array_is_taken_block_by_block(axis):
    image = np.stack([SMALL // k for k in range(1, 7)]).reshape(2, 3, *SMALL.shape)[:, :, :9]
    stored = Stored.of(image.shape, image.dtype, source := Reads(image), (1, 2, 4, 30), 1)
    assert_array_equal(
        mt.threshold_kohler(stored, batch_axis=axis), mt.threshold_kohler(image, batch_axis=axis)
    )
    assert source.count == image.size


@pytest.mark.filterwarnings("ignore:no tile")
@pytest.mark.parametrize(
    "options",
    [
        {"connectivity": 3},
        {"method": "wolf"},
        {"method": "auto"},
        {"method": "chow_kaneko", "grid": 2},
    ],
    ids=str,
)
def test_a_stored_array_gives_a_stored_mask(options):
    image = np.stack([SMALL // k for k in range(1, 7)]) // 8 * 8
    stored = Stored.of(image.shape, image.dtype, Reads(image), (2, 20, 30), 1)
    found = mt.binarize(stored, mask=stored, invert=True, **options).gather()
    assert_array_equal(found, ~mt.binarize(image, mask=image, **options))


@pytest.mark.full
@pytest.mark.parametrize("kind", ["zarr", "h5py", "xarray"])
def test_arrays_on_disk_need_memory_for_a_few_chunks(kind, tmp_path):
    import dask.array as da
    import h5py
    import xarray
    import zarr

    volume = np.tile(COINS[:256, :256] * np.uint16(9), (128, 2, 2))
    chunks = (2, 512, 512)
    with h5py.File(tmp_path / "a.h5", "w") as file:
        if kind == "h5py":
            stored = file.create_dataset("a", data=volume, chunks=chunks)
        else:
            stored = zarr.create_array(tmp_path / "a.zarr", data=volume, chunks=chunks)
            stored = xarray.DataArray(da.from_zarr(stored)) if kind == "xarray" else stored
        # which compiles
        expected = mt.threshold_kohler(volume)
        _ = mt.threshold_kohler(stored)
        tracemalloc.start()
        found = mt.threshold_kohler(stored)
        peak = tracemalloc.get_traced_memory()[1]
        tracemalloc.stop()
        assert (type(found), found) == (np.uint16, expected)
        assert peak < volume.nbytes / 2
        mask = mt.binarize(stored, "otsu", batch_axis=0)
        assert type(mask) is np.ndarray
        assert_array_equal(mask, mt.binarize(volume, "otsu", batch_axis=0))


@pytest.mark.full
def test_numpy_users_get_real_types(tmp_path):
    (path := tmp_path / "use.py").write_text(
        "from typing import Any, assert_type\n"
        "import numpy as np, multithresh as mt\n"
        "from numpy.typing import NDArray\n"
        "x = np.zeros((4, 4), np.uint8)\n"
        "assert_type(mt.binarize(x, 'li'), NDArray[np.bool])\n"
        "assert_type(mt.threshold_otsu(x), np.number[Any])\n"
        "assert_type(mt.threshold_otsu(hist=[1, 2]), np.number[Any])\n"
        "assert_type(mt.threshold_kohler(x, batch_axis=0), NDArray[Any])\n"
        "assert_type(mt.threshold_multiotsu(x, classes=np.int64(3)), NDArray[Any])\n"
        "assert_type(mt.decompose(x).plane(0), NDArray[np.bool])\n"
        "assert_type(mt.kohler_curve(x).contrast, NDArray[Any])\n"
        "assert_type(mt.histogram(x).counts, NDArray[Any])\n"
        "assert_type(mt.label(x), NDArray[np.int32])\n"
        "assert_type(mt.clean(binary=[0, 1], min_size=2), NDArray[np.bool])\n"
        "assert_type(mt.Recipe('otsu')(x), NDArray[np.bool])\n"
        "assert_type(mt.score(x, x).dice, float)\n"
        "assert_type(mt.score(x, x, batch_axis=0).dice, NDArray[Any])\n"
    )
    command = [
        sys.executable,
        "-m",
        "mypy",
        "--follow-imports=silent",
        f"--cache-dir={tmp_path}",
        path,
    ]
    done = subprocess.run(command, capture_output=True, text=True)
    assert done.returncode == 0, done.stdout
