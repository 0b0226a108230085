"""Choosing a backend, and running in threads, forks and read-only places."""

import asyncio
import multiprocessing
import threading
from concurrent.futures import ThreadPoolExecutor

import array_api_strict
import numpy as np
import pytest
from skimage import data

import multithresh as mt
from multithresh._base import threads
from multithresh.backends import _registry, get_kernel
from tests.command import python

LARGE = np.tile(data.camera(), (2, 2))


@pytest.fixture
def used():
    """Register backends a, b and c, which note their names when they run."""
    names = []
    for name in "abc":

        def histogram(*arguments, name=name):
            names.append(name)
            return get_kernel("array_api", "histogram")(*arguments)

        mt.register_backend(name, {"histogram": histogram})
    return names


def test_argument_beats_context_beats_environment_beats_type(used, monkeypatch):
    mt.threshold_otsu([1, 2])
    monkeypatch.setenv("MULTITHRESH_BACKEND", "a")
    with mt.use_backend("b"):
        mt.threshold_otsu([1, 2], backend="c")
        mt.threshold_otsu([1, 2])
    mt.threshold_otsu([1, 2])
    assert used == ["c", "b", "a"]


def test_the_context_is_local_to_its_thread_and_task(used):
    async def task(name):
        with mt.use_backend(name):
            await asyncio.sleep(0)
            mt.threshold_otsu([1, 2])

    async def both():
        await asyncio.gather(task("a"), task("b"))

    asyncio.run(both())
    with mt.use_backend("c"), ThreadPoolExecutor(1) as pool:
        pool.submit(mt.threshold_otsu, [1, 2]).result()
    assert used == ["a", "b"]


def test_the_arrays_type_picks_a_backend():
    assert _registry.name_for(LARGE) == "numba"
    assert _registry.name_for(array_api_strict.zeros(3)) == "array_api"
    mt.register_backend("floats", {}, accepts=lambda array: array.dtype == float)
    assert _registry.name_for(LARGE / 2) == "floats"
    assert _registry.name_for(LARGE) == "numba"
    assert "floats" in mt.available_backends()


def test_a_forced_backend_moves_the_data_and_hands_it_back():
    image = array_api_strict.asarray(data.coins(), device=array_api_strict.Device("device1"))
    assert mt.binarize(image, backend="numba").device == image.device
    assert int(mt.threshold_kohler(image, backend="numba")) == 112


def test_bad_names_say_where_they_came_from(monkeypatch):
    with pytest.raises(ValueError, match="got 'gpu'"), mt.use_backend("gpu"):
        pass
    with pytest.raises(ValueError, match=r"'histogram'.*got 'hist'"):
        mt.register_backend("x", {"hist": print})
    with pytest.raises(ValueError, match="got 'numba'"):
        mt.register_backend("numba", {})
    monkeypatch.setenv("MULTITHRESH_BACKEND", "gpu")
    with pytest.raises(ValueError, match="MULTITHRESH_BACKEND must be"):
        mt.threshold_otsu([1, 2])


@pytest.mark.parametrize(
    ("backend", "module", "remedy"),
    [
        ("numba", "numba", "pip install numba"),
        ("dask", "dask", "[dask]"),
        ("cuda", "cupy", "[cuda13]"),
    ],
)
def test_a_missing_backend_is_never_replaced(backend, module, remedy):
    message = python(f"""
        import sys; sys.modules[{module!r}] = None
        import multithresh as mt
        assert {backend!r} not in mt.available_backends()
        try: mt.threshold_otsu([1, 2], backend={backend!r})
        except mt.BackendUnavailableError as error: print(error)
    """)
    assert "is not installed" in message
    assert remedy in message


def test_entry_points(tmp_path, monkeypatch):
    (tmp_path / "plugin.py").write_text(
        "import multithresh as mt\ndef register(): mt.register_backend('outside', {})\n"
    )
    info = tmp_path / "plugin-1.dist-info"
    info.mkdir()
    (info / "METADATA").write_text("Name: plugin\nVersion: 1\n")
    (info / "entry_points.txt").write_text(
        "[multithresh.backends]\noutside = plugin:register\nbroken = no_such_module:register\n"
    )
    monkeypatch.syspath_prepend(tmp_path)
    assert mt.threshold_otsu([1, 2, 9], backend="outside") == 2
    assert {"outside", "broken"} & set(mt.available_backends()) == {"outside"}
    with pytest.raises(mt.BackendUnavailableError, match="no_such_module"):
        mt.threshold_otsu([1, 2], backend="broken")


def test_import_loads_nothing_heavy():
    loaded = python("import sys; from multithresh import *; print(*sys.modules)").split()
    heavy = {"numba", "cupy", "dask", "matplotlib", "PIL", "tifffile", "imagecodecs", "av", "scipy"}
    assert not heavy & set(loaded)


def test_the_thread_cap(monkeypatch):
    monkeypatch.setenv("MULTITHRESH_NUM_THREADS", "3")
    assert mt.get_num_threads() == 3
    mt.set_num_threads(5)
    assert mt.get_num_threads() == 5
    mt.set_num_threads(None)
    monkeypatch.setenv("MULTITHRESH_NUM_THREADS", "many")
    with pytest.raises(TypeError, match=r"MULTITHRESH_NUM_THREADS.*'many'"):
        mt.threshold_otsu(LARGE)


def test_work_is_shared_by_as_many_threads_as_asked_and_errors_come_back():
    meeting = threading.Barrier(3, timeout=60)
    seen = []

    def work(items):
        meeting.wait()
        seen.extend(items)
        if threading.current_thread().name.startswith("multithresh"):
            raise KeyError("from a helper")

    with pytest.raises(KeyError, match="from a helper"):
        threads.share_work(work, range(50), 3)
    assert sorted(seen) == list(range(50))


def test_many_threads_at_once():
    images = [np.roll(LARGE, k, axis=0) // (k + 1) for k in range(8)]
    expected = [mt.threshold_kohler(image, backend="array_api") for image in images]
    mt.set_num_threads(3)
    with ThreadPoolExecutor(8) as pool:
        assert list(pool.map(mt.threshold_kohler, images * 5)) == expected * 5


@pytest.mark.skipif("fork" not in multiprocessing.get_all_start_methods(), reason="no fork here")
def test_after_fork_and_at_exit():
    output = python("""
        import atexit, multiprocessing, threading, warnings, numpy as np, multithresh as mt
        warnings.simplefilter("ignore", DeprecationWarning)
        image = np.tile(np.uint8([10, 30]), (1000, 500))
        mt.set_num_threads(2)
        def run(_=None):
            return int(mt.threshold_kohler(image)), threading.active_count()
        run()
        with multiprocessing.get_context("fork").Pool(2) as pool:
            print(*set(pool.map(run, range(4))))
        atexit.register(lambda: print(run()[0]))
    """)
    assert output.split("\n") == ["(20, 2)", "20"]


def test_where_nothing_is_writable():
    output = python("""
        import os
        def refuse(*args, **kwargs): raise PermissionError("read-only file system")
        os.open = refuse  # by which each folder is tried; unlike permissions, this stops root too
        import multithresh as mt
        from multithresh.backends._numba import pixel_loops
        print(mt.threshold_otsu([1, 2, 9]), pixel_loops.take.stats.cache_path)
    """)
    assert output == "2 None"


def test_a_backend_of_the_first_eight_kernels_runs_every_method():
    from multithresh.backends._protocol import PIXEL_KERNELS

    def on_the_host(name):
        def kernel(image, *arguments):
            assert not any(
                hasattr(argument, "to_device") and not isinstance(argument, np.ndarray)
                for argument in arguments
            )
            return get_kernel("array_api", name)(image, *arguments)

        return kernel

    mt.register_backend("eight", {name: on_the_host(name) for name in PIXEL_KERNELS})
    image = data.coins()[:99]
    for method in ("kohler", "li", "sauvola", "bernsen"):
        found = mt.binarize(array_api_strict.asarray(image), method, backend="eight")
        assert np.array_equal(np.from_dlpack(found), mt.binarize(image, method))


@pytest.mark.parametrize("dtype", ["uint8", "int16", "float32"])
@pytest.mark.parametrize("method", ["kohler", "otsu"])
def test_a_second_device_decides_with_no_conversion_to_numpy(method, dtype, monkeypatch):
    image = data.coins().astype(dtype)
    on_device = array_api_strict.asarray(image, device=array_api_strict.Device("device1"))
    expected = mt.threshold(image, method)
    for name in ("__array__", "__dlpack__", "__buffer__"):
        monkeypatch.setattr(type(on_device), name, None, raising=False)
    assert float(mt.threshold(on_device, method)) == expected
    assert (
        int(array_api_strict.count_nonzero(mt.binarize(on_device, method)))
        == (image > expected).sum()
    )


@pytest.mark.parametrize(
    ("kernel", "method"),
    [
        ("window_formula", "sauvola"),
        ("window_extreme", "bernsen"),
        ("window_filter", "local_gaussian"),
        ("window_sums", "auto"),
        ("elementwise", "bernsen"),
    ],
)
@pytest.mark.parametrize("base", ["numba", pytest.param("dask", marks=pytest.mark.full)])
def test_an_outside_window_kernel_gets_one_block_with_no_frame_axis(kernel, method, base):
    axes = set()

    def own(*arguments):
        if kernel == "elementwise":
            function, arrays, numbers, dtype = arguments
            axes.add(arrays[0].ndim)
            return function(np, arrays, [np.float32(number) for number in numbers]).astype(dtype)
        axes.add(arguments[0].ndim)
        return get_kernel("numba", kernel)(*arguments)

    mt.register_backend("own", {kernel: own}, base=base)
    batch = np.stack([data.coins()[:60, :90] // np.uint16(k) for k in (1, 2, 3)])
    found = mt.binarize(batch, method, batch_axis=0, backend="own")
    assert axes == {2}
    assert np.array_equal(found, [mt.binarize(frame, method) for frame in batch])


def test_a_batch_of_small_frames_takes_few_trips(rng, monkeypatch):
    kernels = _registry.load("numba").kernels
    trips = []
    formula = kernels.window_formula
    monkeypatch.setattr(kernels, "window_formula", lambda *a: trips.append(1) or formula(*a))
    mt.set_num_threads(2)
    mt.binarize(rng.integers(0, 256, (2000, 16, 16), np.uint8), "sauvola", batch_axis=0)
    assert 1 <= len(trips) <= 4
