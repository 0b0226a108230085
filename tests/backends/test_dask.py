import collections
import os
import threading

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_array_equal
from skimage import data

import multithresh as mt
from multithresh.backends import get_kernel
from tests import strategies

pytestmark = [pytest.mark.full, pytest.mark.filterwarnings("ignore:no tile is bimodal")]

COINS = data.coins()


@pytest.fixture(scope="module")
def da():
    import dask.array

    return dask.array


class Source:
    """An array on disk, as far as Dask can tell, which counts the reads of each pixel."""

    def __init__(self, array):
        self.array, self.shape, self.ndim, self.dtype = array, array.shape, array.ndim, array.dtype
        self.reads, self.lock = np.zeros(array.shape, int), threading.Lock()

    def __getitem__(self, key):
        with self.lock:
            self.reads[key] += 1
        return self.array[key]


@settings(max_examples=40)
@given(strategies.images(("uint8", "int32"), (9, 300), 3, 7), st.data())
def test_any_chunking_gives_the_same_answers(da, drawn, draw):
    image, mask = drawn
    cuts = [draw.draw(st.lists(st.integers(0, n), max_size=3)) for n in image.shape]
    chunks = [
        tuple(np.diff([0, *sorted(c), n]).tolist()) for c, n in zip(cuts, image.shape, strict=True)
    ]
    lazy = da.from_array(image, chunks)
    options = {"connectivity": draw.draw(st.integers(1, image.ndim)), "mask": mask}
    for found, expected in zip(
        mt.kohler_curve(lazy, **options), mt.kohler_curve(image, **options), strict=True
    ):
        assert_array_equal(found, expected)
    options = {
        "grid": 3,
        "tile_method": draw.draw(st.sampled_from(["otsu", "kohler"])),
        "mask": mask,
    }
    surface = mt.threshold_chow_kaneko(lazy, **options)
    assert surface.chunks == lazy.chunks
    assert_array_equal(surface.compute(), mt.threshold_chow_kaneko(image, **options))


@pytest.mark.parametrize(("dtype", "reads"), [("uint8", 1), ("int16", 1), ("float32", 2)])
def test_reads_are_counted_and_results_are_lazy(da, dtype, reads):
    calls = [
        lambda x: mt.binarize(x, connectivity=2, mask=x > 9),
        lambda x: mt.binarize(x, "otsu", batch_axis=0),
        lambda x: mt.binarize(x, "chow_kaneko"),
        lambda x: mt.threshold_chow_kaneko(x, tile_method="kohler"),
        lambda x: mt.classify(x, mt.threshold_multiotsu(x)),
        lambda x: mt.quantize(x, 99),
        lambda x: mt.decompose(x, 3).plane(2),
    ]
    image = COINS[::4].astype(dtype)
    for call in calls:
        source = Source(image)
        lazy = da.from_array(source, (50, 100), name=False)
        result = call(lazy)
        assert np.unique(source.reads) == [reads]
        assert result.chunks == lazy.chunks
        assert_array_equal(result.compute(), call(image))


def test_chunks_run_on_one_thread_of_the_backend_asked_for(da):
    threads = collections.Counter()

    def histogram(image, *arguments):
        threads[type(image), mt.get_num_threads()] += 1
        return get_kernel("numba", "histogram")(image, *arguments)

    mt.register_backend("spy", {"histogram": histogram}, base="numba")
    mt.set_num_threads(4)
    assert mt.threshold_otsu(da.from_array(COINS, 200), backend="spy") == 107
    assert threads == {(np.ndarray, 1): 4}


def test_cupy_chunks_go_to_the_cuda_backend():
    from multithresh.backends._dask import _Kernels
    from tests.backends.cuda import stand_in

    with stand_in.installed() as cupy:
        bounds = _Kernels(None)._table("value_range", cupy.asarray(COINS[None]), COINS[None] > 9)
        assert bounds.tolist() == [[10, 252]]
        assert stand_in.state.launches


def test_numpy_can_be_forced_through_dask():
    found = mt.binarize(COINS, backend="dask", mask=COINS > 0)
    assert isinstance(found, np.ndarray)
    assert_array_equal(found, COINS > 112)


def test_masked_chunks(da):
    image = np.ma.masked_less(COINS, 60)
    found, expected = (
        mt.binarize(da.from_array(image, 99, asarray=False)).compute(),
        mt.binarize(image),
    )
    assert found.tolist() == expected.tolist()


def test_unknown_chunk_sizes_are_refused(da):
    lazy = da.from_array(COINS, 99)
    with pytest.raises(ValueError, match="compute_chunk_sizes"):
        mt.threshold_otsu(lazy[lazy > 9])


def test_inside_other_peoples_tasks(da):
    frames = da.from_array(np.stack([np.tile(COINS, (2, 2))] * 6), (1, -1, -1))
    masks = frames.map_blocks(mt.binarize, batch_axis=0, meta=np.empty((0, 0, 0), bool)).compute()
    assert_array_equal(masks[5], mt.binarize(np.tile(COINS, (2, 2))))


@pytest.mark.filterwarnings("ignore::ResourceWarning", "ignore::DeprecationWarning")
def test_a_cluster_that_loses_a_worker(da, tmp_path):
    from distributed import Client, LocalCluster

    def die_once(chunk, block_id=None):
        if block_id == (3, 2) and not (tmp_path / "died").exists():
            (tmp_path / "died").touch()
            os._exit(1)
        return chunk

    lazy = da.from_array(COINS, 64)
    options = {"n_workers": 2, "threads_per_worker": 1, "processes": True, "host": "127.0.0.1"}
    options |= {"dashboard_address": "127.0.0.1:0", "local_directory": tmp_path}
    with LocalCluster(**options) as cluster, Client(cluster):
        for method in ("kohler", "otsu", "chow_kaneko"):
            assert_array_equal(mt.binarize(lazy, method).compute(), mt.binarize(COINS, method))
        assert_array_equal(
            mt.decompose(lazy / 3, 3).plane(2).compute(), mt.decompose(COINS / 3, 3).plane(2)
        )
        curve = mt.kohler_curve(lazy.map_blocks(die_once, meta=lazy._meta), connectivity=2)
    assert (tmp_path / "died").exists()
    assert_array_equal(curve, mt.kohler_curve(COINS, connectivity=2))
