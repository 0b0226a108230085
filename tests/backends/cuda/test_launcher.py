"""The launcher's manners, on the stand-in, and the dispatcher on real CuPy arrays."""

import importlib

import numpy as np
import pytest
from numpy.testing import assert_array_equal
from skimage import data

import multithresh as mt
from multithresh._base import _arrays, _blocks
from multithresh.backends import Levels, _registry, get_kernel
from tests.backends.cuda import stand_in
from tests.backends.cuda.exercise import exercise

pytestmark = pytest.mark.full

COINS = data.coins()


@pytest.fixture
def cupy():
    with stand_in.installed() as module:
        yield module


@pytest.mark.parametrize("dtype", ["uint8", "uint16", "float32"])
def test_misaligned_views_match_numba(cupy, dtype, monkeypatch):
    monkeypatch.setattr(
        importlib.import_module("multithresh.backends._cuda._kernels"), "LEAST_PART", 99
    )
    exercise(cupy, dtype, "numba")


def test_strided_views(cupy):
    key = slice(None, None, -2), slice(1, None, 3)
    found = mt.binarize(cupy.asarray(COINS)[key], mask=cupy.asarray(COINS > 40)[key])
    assert_array_equal(found.get(), mt.binarize(COINS[key], mask=COINS[key] > 40))


def test_a_halo_counts_as_on_the_cpu(cupy):
    block, levels = COINS[None, :40, :50].copy(), Levels.of_dtype(COINS.dtype, 1)
    arguments = None, levels, ((1, 20, 39), (1, 49)), ((0, 1), (1, -1), (1, 0), (1, 1))
    found = get_kernel("cuda", "pair_counts")(cupy.asarray(block), *arguments)
    assert found.shape == (1, *_blocks.grid_shape(arguments[2]), 3, 256)
    assert_array_equal(found, get_kernel("numba", "pair_counts")(block, *arguments))


@pytest.mark.parametrize(("dtype", "downloads"), [("uint8", 1), ("float32", 2)])
@pytest.mark.parametrize("method", ["kohler", "otsu", "chow_kaneko"])
def test_only_tables_leave_the_device_and_a_batch_is_one_launch(cupy, method, dtype, downloads):
    batch = cupy.asarray(np.stack([COINS] * 3).astype(dtype))
    assert isinstance(mt.binarize(batch, method, batch_axis=0, max_levels=256), cupy.ndarray)
    assert len(stand_in.state.downloads) == downloads
    assert max(stand_in.state.downloads) <= 3 * 49 * 256 * 8
    assert len(set(stand_in.state.launches)) == len(stand_in.state.launches)


def test_work_happens_on_the_arrays_device(cupy):
    with cupy.cuda.Device(1):
        image, mask = cupy.asarray(COINS), cupy.asarray(COINS)
    results = (
        mt.threshold_kohler(image, mask=mask),
        mt.binarize(image, mask=COINS > 0),
        mt.quantize(image, 99),
    )
    assert {result.device.id for result in results} == {1}
    assert {device for _, device in stand_in.state.launches} == {1}
    assert stand_in.state.device == 0


def test_numpy_is_uploaded_and_comes_back(cupy):
    found = mt.binarize(COINS.astype(">i2"), backend="cuda")
    assert isinstance(found, np.ndarray)
    assert_array_equal(found, COINS > 112)
    assert stand_in.state.launches


def test_other_cuda_tensors_go_by_dlpack(cupy):
    class Tensor:
        device = "cuda:0"

        def __init__(self, array):
            self.array, self.shape, self.ndim, self.dtype = (
                array,
                array.shape,
                array.ndim,
                array.dtype,
            )

        def __array_namespace__(self, api_version=None):
            return Tensor

        def __dlpack_device__(self):
            return 2, 0

        def __dlpack__(self):
            return self.array

        def __getitem__(self, key):
            return Tensor(self.array[key])

        @staticmethod
        def from_dlpack(array):
            return Tensor(array)

    result = mt.binarize(Tensor(cupy.asarray(COINS)))
    assert sum(stand_in.state.downloads) == 5 * 256 * 8
    assert_array_equal(result.array.get(), COINS > 112)


@pytest.mark.parametrize(
    ("devices", "cause"),
    [
        (stand_in.CUDARuntimeError(35), "no working NVIDIA driver"),
        (stand_in.CUDARuntimeError(100), "no CUDA device"),
        (0, "no CUDA device"),
    ],
)
def test_the_error_says_what_is_missing(cupy, devices, cause):
    stand_in.state.devices = devices
    assert "cuda" not in mt.available_backends()
    with pytest.raises(mt.BackendUnavailableError, match=f"{cause}.*cuda12 or cuda13"):
        mt.threshold_otsu(COINS, backend="cuda")


def test_the_stand_in_refuses_what_cupy_would_let_through(cupy):
    for argument, wanted in [(3, "i4"), (COINS, "*u1"), (cupy.asarray(COINS)[:, ::2], "*u1")]:
        with pytest.raises(AssertionError):
            stand_in._pack(argument, wanted)


def test_real_cupy_arrays_are_dispatched_and_have_what_the_stand_in_has():
    import cupy

    memory = cupy.cuda.UnownedMemory(COINS.ctypes.data, COINS.nbytes, COINS, device_id=0)
    image = cupy.ndarray(COINS.shape, COINS.dtype, cupy.cuda.MemoryPointer(memory, 0))
    assert _arrays.as_array("image", image) is image
    assert _registry.name_for(image) == "cuda"
    assert _arrays.has_dtype(image, "float64")
    xp = _arrays.namespace(image)
    assert xp.moveaxis(image[None, ...], 0, 2).shape == (*COINS.shape, 1)
    for name in vars(stand_in.cupy):
        assert hasattr(cupy, name) or hasattr(xp, name)
    for name in vars(stand_in.ndarray):
        assert name.startswith("_") or hasattr(image, name)
    assert hasattr(cupy.cuda.runtime.CUDARuntimeError(35), "status")
