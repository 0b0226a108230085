import collections
import os
import pickle
import threading
import tracemalloc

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
        self.array = array
        self.shape = array.shape
        self.ndim = array.ndim
        self.dtype = array.dtype
        self.reads = np.zeros(array.shape, int)
        self.lock = threading.Lock()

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
    from multithresh.backends._executors.chunked import Batch, Chunk, _find_range
    from multithresh.backends._registry import load
    from tests.backends.cuda import stand_in

    with stand_in.installed() as cupy:
        chunk = Chunk((slice(0, 1),), (), Batch(cupy.asarray(COINS[None]), COINS[None] > 9))
        ((_, bounds),) = load("dask").task(_find_range)(chunk)
        assert bounds.tolist() == [[10, 252]]
        assert stand_in.state.launches


def test_numpy_can_be_forced_through_dask():
    found = mt.binarize(COINS, backend="dask", mask=COINS > 0)
    assert isinstance(found, np.ndarray)
    assert_array_equal(found, COINS > 112)


def test_masked_chunks(da):
    image = np.ma.masked_less(COINS, 60)
    found = mt.binarize(da.from_array(image, 99, asarray=False)).compute()
    expected = mt.binarize(image)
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


@pytest.mark.parametrize("method", ["sauvola", "bernsen", "local_gaussian", "auto"])
def test_a_halo_may_span_many_chunks(da, method):
    image = COINS[:40, :70]
    options = {"window_size": 21, "mask": image != 99}
    found = mt.threshold(da.from_array(image, (7, 18)), method, **options)
    np.testing.assert_allclose(found.compute(), mt.threshold(image, method, **options), atol=1e-3)


def test_chunks_that_are_not_as_declared(da):
    lazy = da.from_array(COINS, 200)
    plain = {"meta": lazy._meta}
    for wrong, error, message in [
        (
            lazy.map_blocks(lambda b: b / 255, dtype="u1"),
            TypeError,
            "uint8, but has chunks of float64",
        ),
        (
            lazy.map_blocks(lambda b: np.ma.masked_less(b, 50), **plain),
            TypeError,
            "numpy.ma chunks",
        ),
        (lazy.map_blocks(lambda b: b[1:], **plain), ValueError, "declares a chunk of shape"),
    ]:
        for call in (mt.threshold_kohler, lambda x: mt.classify(x, 9).compute()):
            with pytest.raises(error, match=message):
                call(wrong)
    assert mt.threshold_otsu(lazy.map_blocks(np.copy, dtype="f4")) == 107


def test_a_pass_is_one_layer_and_a_result_can_be_pickled(da):
    lazy = da.from_array(COINS, 99)
    for method in ("kohler", "chow_kaneko", "sauvola", "auto"):
        result = mt.binarize(lazy, method)
        assert (
            len(result.dask.layers) <= len(lazy.dask.layers) + 3
        )  # with the batch axis on and off
        assert (
            pickle.loads(pickle.dumps(result)).compute() != mt.binarize(COINS, method)
        ).mean() < 1e-4
    layers = pickle.loads(pickle.dumps(mt.decompose(lazy, 2)))
    assert_array_equal(layers.plane(1), mt.decompose(COINS, 2).plane(1))


@pytest.mark.filterwarnings("ignore:.*(one single value|nothing stands out)")
@pytest.mark.parametrize("chunks", [(400, 4, 8), (150, 8, 8)])
def test_a_deep_batch_is_not_read_again_for_each_helping(da, chunks, rng):
    batch = rng.integers(0, 4096, (400, 8, 8), np.uint16)
    source = Source(batch)
    found = mt.threshold_kohler(da.from_array(source, chunks, name=False), batch_axis=0)
    assert source.reads.max() <= 2
    assert_array_equal(found, mt.threshold_kohler(batch, batch_axis=0))


@pytest.mark.parametrize("method", ["otsu", "kohler"])
def test_a_slice_reads_only_itself(da, method):
    source = Source(np.stack([COINS] * 5))
    lazy = da.from_array(source, (5, 200, 200), name=False)
    assert mt.threshold(lazy[3], method) == mt.threshold(COINS, method)
    assert source.reads.max(axis=(1, 2)).tolist() == [0, 0, 0, 1, 0]


def test_layers_are_saved_without_being_gathered(da, tmp_path):
    volume = np.broadcast_to(COINS[:256, :256], (1024, 256, 256))
    layers = mt.decompose(da.from_array(volume, (16, 256, 256), name=False), 2)
    layers.plane(0)[:1].compute()  # compiling takes memory too
    tracemalloc.start()
    layers.save(tmp_path / "a.npz")
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < volume.size / 2
    assert_array_equal(
        mt.load_layers(tmp_path / "a.npz").plane(1)[-1], mt.decompose(volume[0], 2).plane(1)
    )
