"""The launcher's manners, on the stand-in, and the dispatcher on real CuPy arrays."""

import importlib
import shutil

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from skimage import data

import multithresh as mt
from multithresh._base import arrays
from multithresh._cli.commands import backends
from multithresh.backends import _registry, get_kernel
from tests.backends.cuda import stand_in
from tests.backends.cuda.exercise import exercise
from tests.command import run

pytestmark = pytest.mark.full

COINS = data.coins()


@pytest.mark.parametrize("dtype", ["uint8", "uint16", "float32"])
def test_misaligned_views_match_numba(cupy, dtype, monkeypatch):
    monkeypatch.setattr(
        importlib.import_module("multithresh.backends._cuda.launch"),
        "LEAST_PART",
        99,
    )
    exercise(cupy, dtype, "numba")


def test_strided_views(cupy):
    key = slice(None, None, -2), slice(1, None, 3)
    found = mt.binarize(cupy.asarray(COINS)[key], mask=cupy.asarray(COINS > 40)[key])
    assert_array_equal(found.get(), mt.binarize(COINS[key], mask=COINS[key] > 40))


@pytest.mark.parametrize(("dtype", "downloads"), [("uint8", 1), ("float32", 2)])
@pytest.mark.parametrize("method", ["kohler", "otsu", "chow_kaneko"])
def test_only_tables_leave_the_device_and_a_batch_is_one_launch(cupy, method, dtype, downloads):
    batch = cupy.asarray(np.stack([COINS] * 3).astype(dtype))
    assert isinstance(mt.binarize(batch, method, batch_axis=0, max_levels=256), cupy.ndarray)
    assert sum(stand_in.state.downloads) <= batch.size // 8
    if method == "chow_kaneko":  # whose tables come as bytes, and then their large counts
        downloads += 1
    assert len(stand_in.state.downloads) == downloads
    assert len(set(stand_in.state.launches)) == len(stand_in.state.launches)


def test_a_table_is_fetched_on_its_own_devices_stream(cupy):
    image = cupy.asarray(COINS, cupy.cuda.Device(1))
    mask = mt.binarize(image)
    with pytest.raises(AssertionError, match="own stream"):
        mask.get()
    assert_array_equal(arrays.to_host(mask), COINS > 112)


def test_subnormal_floats_are_as_on_the_cpu(cupy):
    y, x = np.ogrid[-40:41, -40:41]
    bell = np.exp(-(x * x + y * y) / 32).astype(np.float32)
    assert 0 < bell.min() < np.finfo(np.float32).tiny
    for image in (bell, -bell, bell * np.float32(1e-39)):
        on_device = cupy.asarray(image)
        for found, expected in zip(mt.kohler_curve(on_device), mt.kohler_curve(image), strict=True):
            assert_array_equal(found.get(), expected)
        assert_array_equal(mt.binarize(on_device, "otsu").get(), mt.binarize(image, "otsu"))
        assert_array_equal(mt.classify(on_device, [0, 1e-41]).get(), mt.classify(image, [0, 1e-41]))
        assert_array_equal(mt.quantize(on_device, 1e-41).get(), mt.quantize(image, 1e-41))
    assert not (cupy.asarray(bell.min()[None]) > 0).get(), "the stand-in does not flush"


def test_bfloat16_and_swapped_bytes(cupy):
    from ml_dtypes import bfloat16

    assert mt.threshold_otsu(cupy.asarray(COINS.astype(bfloat16))).get() == bfloat16(107)
    assert_array_equal(mt.binarize(cupy.asarray(COINS.astype(bfloat16))).get(), COINS > 112)
    swapped = cupy.asarray(COINS.astype(">u2").view("<u2")).view(">u2")
    assert mt.threshold_kohler(swapped).get() == 112
    assert_array_equal(mt.binarize(swapped[:, ::2]).get(), mt.binarize(COINS[:, ::2]))


def test_a_changed_header_is_compiled_anew(cupy, tmp_path, monkeypatch):
    launcher = importlib.import_module("multithresh.backends._cuda.launch")
    monkeypatch.setattr(launcher, "SOURCES", shutil.copytree(launcher.SOURCES, tmp_path / "code"))
    image = cupy.asarray(np.uint8([[1, 5]]))
    header = launcher.SOURCES / "pixels.cuh"
    assert get_kernel("cuda", "compare")(image, np.uint8([3])).get().tolist() == [[False, True]]
    header.write_text(header.read_text().replace("return a > b;", "return a < b;"))
    launcher._kernel.cache_clear()  # as in a new process, which finds CuPy's cache
    assert get_kernel("cuda", "compare")(image, np.uint8([3])).get().tolist() == [[True, False]]


@pytest.mark.filterwarnings("ignore:.*what stands out is bright")
@pytest.mark.parametrize("method", mt.available_methods("local"))
def test_local_methods_send_no_pixel_to_the_host(cupy, method):
    image = np.tile(COINS, (3, 2))
    with cupy.cuda.Device(1):
        on_device = cupy.asarray(image)
    found = mt.binarize(on_device, method)
    has_maps = method in ("auto", "boundary")  # three of its cells, and a thumbnail
    tables = 4 * image.size // 16 * 2 + 20_000 if has_maps else 49 * 256 * 8
    assert sum(stand_in.state.downloads) <= tables < image.nbytes
    assert found.device.id == 1
    assert (arrays.to_host(found) != mt.binarize(image, method)).mean() < 1e-4


def test_work_happens_on_the_arrays_device(cupy):
    with cupy.cuda.Device(1):
        image = cupy.asarray(COINS)
        mask = cupy.asarray(COINS)
    results = (
        mt.threshold_kohler(image, mask=mask),
        mt.binarize(image, mask=COINS > 0),
        mt.quantize(image, 99),
        mt.decompose(image[:, ::5][:, :9], 2, solver="bisection", subsample=3).plane(0),
    )
    assert {result.device.id for result in results} == {1}
    assert {device for _, device in stand_in.state.launches} == {1}
    assert stand_in.state.device == 0


def test_numpy_is_uploaded_and_comes_back(cupy):
    found = mt.binarize(COINS.astype(">i2"), backend="cuda")
    assert isinstance(found, np.ndarray)
    assert_array_equal(found, COINS > 112)
    assert stand_in.state.launches


@pytest.mark.parametrize("device", [0, 1])
def test_other_cuda_tensors_go_by_dlpack(cupy, device):
    class Tensor:
        device = "cuda:0"

        def __init__(self, array):
            self.array = array
            self.shape = array.shape
            self.ndim = array.ndim
            self.dtype = array.dtype

        def __array_namespace__(self, api_version=None):
            return Tensor

        def __dlpack_device__(self):
            return 2, device

        def __dlpack__(self):
            return self.array

        def __getitem__(self, key):
            return Tensor(self.array[key])

        @staticmethod
        def from_dlpack(array):
            return Tensor(array.__dlpack__())

    result = mt.binarize(Tensor(cupy.asarray(COINS, cupy.cuda.Device(device))))
    assert sum(stand_in.state.downloads) == 3 * 256 * 8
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
    assert arrays.as_array("image", image) is image
    assert _registry.name_for(image) == "cuda"
    assert arrays.has_dtype(image, "float64")
    xp = arrays.namespace(image)
    assert xp.moveaxis(image[None, ...], 0, 2).shape == (*COINS.shape, 1)
    for name in vars(stand_in.cupy):
        assert hasattr(cupy, name) or hasattr(xp, name)
    for name in vars(stand_in.ndarray):
        assert name.startswith("_") or hasattr(image, name)
    assert hasattr(cupy.cuda.runtime.CUDARuntimeError(35), "status")


def test_the_first_person_with_a_gpu_learns_all_in_one_paste(cupy, tmp_path):
    assert backends._find_faults("cuda") == []
    launched = {name.partition("<")[0] for name, _ in stand_in.state.launches}
    assert launched == {
        "elementwise",
        "of_colours",
        *importlib.import_module("multithresh.backends._cuda.launch").KERNELS,
    }
    np.save(path := tmp_path / "a.npy", COINS[:64, :64])
    done = run("bench", path, "--backend", "cuda", "--backend", "numba", "--repeat", 1, "--json")
    assert "cuda on emulator" in done.err
    assert {("auto", "cuda"), ("kohler", "numba")} <= {
        (r["method"], r["backend"]) for r in done.records
    }


def test_the_portable_kernels_take_a_device_in_large_slabs(cupy):
    image = cupy.asarray(np.tile(COINS, (4, 4))[None])
    assert get_kernel("array_api", "compare")(image, np.uint8([99])).shape == image.shape
    assert len(stand_in.state.moved) <= 4  # a CPU's slabs would take as many for each of eight


@pytest.mark.parametrize(
    "values", [[0.1, 0.2, 0.3], [2**24 + 1, 2**25, 2**26 + 1], [-0.1, -3e300, 0], [1, np.nan, 2]]
)
def test_extreme_intensities_are_not_rounded(values, cupy):
    image = np.array([values])
    found = mt.measure(cupy.asarray(np.ones((1, 3), bool)), cupy.asarray(image))
    assert_array_equal(found["intensity_min"], [image.min()])
    assert_array_equal(found["intensity_max"], [image.max()])


def test_labelling_on_a_device_ignores_the_hosts_threads(cupy):
    mask = cupy.asarray(np.eye(1500, dtype=bool))
    launches = []
    for threads in (1, 16):
        mt.set_num_threads(threads)
        stand_in.state.moved.clear()
        mt.label(mask)
        launches.append(len(stand_in.state.moved))
    assert launches[0] == launches[1]


def test_the_scores_of_a_batch_take_no_download_for_each_frame(cupy, rng):
    found, truth = rng.random((2, 256, 8, 8)) < 0.5
    dice = mt.score(cupy.asarray(found), cupy.asarray(truth), batch_axis=0).dice
    both = found.sum(axis=(1, 2)) + truth.sum(axis=(1, 2))
    assert_array_equal(dice, 2 * (found & truth).sum(axis=(1, 2)) / both)
    assert len(stand_in.state.downloads) == 2


def test_the_stand_in_is_no_kinder_than_cupy(cupy):
    one = cupy.asarray(np.ones(1))
    assert (one // 0.1).get() == 10  # where NumPy has 9
    assert cupy.astype(-one, np.uint8).get() == 0
    terms = np.random.default_rng(0).random(99)
    assert (cupy.cumulative_sum(cupy.asarray(terms)).get() != terms.cumsum()).any()
    assert (cupy.log(cupy.asarray(terms)).get() != np.log(terms)).any()
    with pytest.raises(AssertionError, match="two writes"):
        one[cupy.asarray(np.zeros(2, int))] = cupy.asarray(np.arange(2.0))
    one[one > 0], cupy.nonzero(one)
    assert stand_in.state.waits == 2


@pytest.mark.parametrize("axis", [0, 1, 2])
@pytest.mark.parametrize("channel", ["luma", "lab_a", "dab", "saturation"])
def test_grey_reads_the_colours_where_they_lie_in_one_launch(cupy, channel, axis):
    image = np.moveaxis(np.dstack([data.astronaut()[:64, :80], COINS[:64, :80]]), 2, axis).copy()
    found = mt.grey(cupy.asarray(image), channel, channel_axis=axis).get()
    expected = mt.grey(image, channel, channel_axis=axis, backend="array_api")
    assert_allclose(found, expected, atol=1e-5 * np.ptp(expected))
    assert len(stand_in.state.moved) == 1


def test_luma_is_exact_for_every_sum(cupy, rng):
    for dtype in (np.uint8, np.uint16):
        image = rng.integers(0, np.iinfo(dtype).max, (400, 500, 3), dtype, endpoint=True)
        image[0, 0] = np.iinfo(dtype).max
        assert_array_equal(mt.grey(cupy.asarray(image)).get(), mt.grey(image), strict=True)
