"""A frame is its own image: its batch, its chunks and an axis of length 1 change nothing."""

import dataclasses

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal
from scipy import ndimage
from skimage import data

import multithresh as mt
from multithresh._base.stored import Stored
from multithresh._dispatch.frames import Frames
from multithresh._methods.boundary import fit as fit_module
from multithresh._methods.boundary import reducing
from multithresh._methods.catalogue import METHODS
from multithresh._methods.common.running import fit_local
from multithresh.backends import _numba, _portable
from multithresh.backends._executors.chunked import Chunked
from multithresh.backends._executors.in_memory import InMemory
from tests import scenes

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")

NEED_BLACK = ("sauvola", "nick", "phansalkar", "bradley")
# Spans of values: few, 8 bits, deep, and too wide to count exactly.
SPANS = {"uint8": (5, 200), "int16": (200, 9000), "uint16": (40, 3000, 60000)}
SPANS |= {"int64": (200, 3000, 10**7), "float32": (1, 200, 10**5)}


@dataclasses.dataclass
class Job:
    method: str
    options: dict
    batch: np.ndarray  # with the frames first
    mask: np.ndarray | None
    batch_axis: int
    chunks: tuple


def scene(rng, shape, span, offset, dtype):
    """Return blobs in noise, which may lie on a lattice and may have one far outlier."""
    blobs = ndimage.gaussian_filter(rng.normal(size=shape), 1.5) > 0
    values = span * (0.5 * blobs + 0.5 * rng.random(shape) ** 2)
    if rng.random() < 0.3:
        values = np.floor(values / span * 50) * (span // 50 or span / 50)
    if rng.random() < 0.4:
        values = values / rng.choice([3, 50])
        values.flat[rng.integers(values.size)] = span
    return (values + offset).astype(dtype)


@st.composite
def jobs(draw):
    method = draw(st.sampled_from(mt.available_methods()))
    dtype = draw(st.sampled_from(list(SPANS)))
    rng = np.random.default_rng(draw(st.integers(0, 2**32)))
    shape = draw(st.sampled_from([(90,), (17, 23), (30, 9), (5, 6, 7)]))
    is_signed = np.dtype(dtype).kind != "u" and method not in NEED_BLACK
    offset = draw(st.sampled_from([0, 4, 50, -700] if is_signed else [0, 4, 50]))
    spans = draw(st.lists(st.sampled_from(SPANS[dtype]), min_size=1, max_size=3))
    batch = np.stack([scene(rng, shape, span, offset, dtype) for span in spans])
    mask = rng.random(batch.shape) < 0.85 if draw(st.booleans()) else None
    options = {}
    if method == "kohler":
        options = {"connectivity": draw(st.integers(1, len(shape)))}
    elif method == "chow_kaneko":
        options = {"grid": 2, "tile_method": draw(st.sampled_from(["otsu", "kohler", "yen"]))}
    elif method in mt.available_methods("local"):
        options = {"objects": draw(st.sampled_from(["dark", "bright"]))}
        options |= {} if method == "bradley" else {"window_size": 5}
    chunks = tuple(draw(st.integers(-(-n // 3), n)) for n in batch.shape)
    return Job(method, options, batch, mask, draw(st.integers(0, len(shape))), chunks)


def check(job, chunked):
    """Compare a chunked batch, with an axis of length 1 added, with a plain call on each frame."""
    masks = [None] * len(job.batch) if job.mask is None else job.mask
    each = np.array(
        [
            mt.threshold(frame, job.method, mask=mask, **job.options)
            for frame, mask in zip(job.batch, masks, strict=True)
        ]
    )

    def laid_out(array):
        return np.moveaxis(array, 0, job.batch_axis)[..., None]

    chunks = [*job.chunks[1:], 1]
    chunks.insert(job.batch_axis, job.chunks[0])
    options = {"mask": None if job.mask is None else laid_out(job.mask), **job.options}
    for image in (laid_out(job.batch), chunked(laid_out(job.batch), tuple(chunks))):
        found = mt.threshold(image, job.method, batch_axis=job.batch_axis, **options)
        found = (found.gather() if isinstance(found, Stored) else np.asarray(found)).reshape(
            each.shape
        )
        if each.ndim == 1:
            assert_array_equal(found, each, strict=True)
        else:
            assert_allclose(found, each, rtol=1e-5, atol=1e-5 * np.ptp(job.batch))


@settings(max_examples=150)
@given(jobs())
def test_any_streamed_batch_equals_the_plain_calls(job):
    check(job, lambda x, chunks: Stored.of(x.shape, x.dtype, x.__getitem__, chunks, most=1))


@pytest.mark.full
@settings(max_examples=150)
@given(jobs())
def test_any_dask_batch_equals_the_plain_calls(job):
    import dask
    import dask.array as da

    with dask.config.set(scheduler="synchronous"):
        check(job, da.from_array)


@pytest.mark.full
def test_the_corners_of_a_halo_widen_no_range():
    import dask.array as da

    for image, chunks in (
        (data.text() * np.int64(4) + 4, 50),
        (data.coins() * np.int32(8) + 999, 99),
    ):
        assert mt.threshold(da.from_array(image, chunks)) == mt.threshold(image)


def test_one_huge_value_changes_no_other_frame(on, rng):
    frame = scene(rng, (40, 40), 3000, 100, "int32")
    other = frame.copy()
    other[0, 0] = 10**6
    found = on.try_all(np.stack([frame, other]), batch_axis=0)
    assert {name: both[0] for name, both in found.items()} == mt.try_all(frame)


def test_an_axis_of_length_1_changes_nothing():
    page = data.page()[:60]
    for options in ({"method": "bradley"}, {"connectivity": "hexagonal"}):
        for axis in range(3):
            found = mt.binarize(np.expand_dims(page, axis), **options)
            assert_array_equal(found.squeeze(axis), mt.binarize(page, **options))


def test_each_of_many_frames_has_its_own_scale(rng):
    tile = data.page()[10:42, 100:148]
    batch = np.stack(
        [tile // rng.integers(1, 5) + rng.integers(0, 9, dtype="u1") for _ in range(70)]
    )
    batch[1::2] = batch[1::2, ::-1] // 2
    each = [mt.threshold_boundary(frame, 15) for frame in batch]
    assert_array_equal(mt.threshold_boundary(batch, 15, batch_axis=0), each)


@pytest.mark.parametrize("method", ["sauvola", "chow_kaneko", "boundary"])
def test_a_masked_array_gives_a_masked_surface(method):
    image = np.ma.masked_less(np.stack([data.page()[:60], data.page()[60:120]], axis=-1), 60)
    surface = mt.threshold(image, method, batch_axis=-1)
    assert_array_equal(surface.mask, np.moveaxis(image.mask, -1, 0))
    assert_array_equal(
        surface.data, mt.threshold(image.data, method, mask=~image.mask, batch_axis=-1)
    )


@pytest.mark.filterwarnings("ignore::UserWarning")
def test_a_tie_falls_alike_in_any_batch(rng):
    for _ in range(60):
        counts = rng.integers(1, 4, rng.integers(3, 7))
        values = np.arange(len(counts), dtype=np.uint8) * np.uint8(rng.integers(1, 9)) + 23
        symmetric = values.repeat(np.maximum(counts, counts[::-1]))
        batch = np.stack([symmetric, rng.integers(0, 255, len(symmetric), np.uint8)])
        for method in ("huang", "shanbhag", "moments"):
            assert mt.threshold(batch, method, batch_axis=0)[0] == mt.threshold(symmetric, method)


def unlike_frames():
    """Return frames that differ in range, side and scale. Some have objects wider than a window."""
    frames = []
    for k, radius in enumerate([4, 16, 4, 16, 16, 4, 4, 16]):
        image = scenes.field(radius, (120, 150))[0] // np.uint16(1 + k % 3)
        if k in (1, 2, 5, 7):
            image[30 + k : 95, 35 : 105 + k] = 1.2 * image.max()
        frames.append((image.max() - image if k in (2, 4, 6) else image) + np.uint16(150 * k))
    return np.stack(frames)


def make_everything_tiny(monkeypatch):
    """Have eight frames take several patches, tables and groups, as thousands would."""
    monkeypatch.setattr(_numba, "PATCH", 40_000)
    monkeypatch.setattr(_portable, "CPU_PATCH", 40_000)
    monkeypatch.setattr(InMemory, "table_cells", 5_000)
    monkeypatch.setattr(Chunked, "table_cells", 2**17)
    monkeypatch.setattr(fit_module, "_FRAMES_AT_ONCE", 4)


UNLIKE = {
    "auto": {"window_size": 15},
    "wolf": {"window_size": 15},
    "chow_kaneko": {"grid": 2},
    "kohler": {},
    "otsu": {},
}


@pytest.mark.parametrize("method", UNLIKE)
def test_unlike_frames_keep_their_places_however_the_batch_is_cut(on, method, monkeypatch):
    batch = unlike_frames()
    each = np.array([mt.threshold(frame, method, **UNLIKE[method]) for frame in batch])
    make_everything_tiny(monkeypatch)
    assert_allclose(on.threshold(batch, method, batch_axis=0, **UNLIKE[method]), each, rtol=1e-4)


@pytest.mark.parametrize("method", UNLIKE)
@pytest.mark.parametrize("is_spooled", [False, True])
def test_so_do_those_of_a_streamed_batch(method, is_spooled, monkeypatch):
    batch = unlike_frames().astype(np.float32)  # so that each frame has levels of its own
    each = np.array([mt.threshold(frame, method, **UNLIKE[method]) for frame in batch])
    make_everything_tiny(monkeypatch)
    if is_spooled:
        monkeypatch.setattr(reducing, "_MOST_PATCH", 1)
    stored = Stored.of(batch.shape, batch.dtype, batch.__getitem__, (3, 70, 150), most=1)
    found = mt.threshold(stored, method, batch_axis=0, **UNLIKE[method])
    assert_allclose(found.gather() if isinstance(found, Stored) else found, each, rtol=1e-4)


def test_the_unlike_frames_do_differ():
    auto = METHODS["auto"]
    frames = Frames(unlike_frames(), batch_axis=0)
    fit = fit_local(frames, auto, auto.check_options(UNLIKE["auto"]), 65536)
    assert len(set(zip(fit.chosen["objects"], fit.chosen["scale"], strict=True))) >= 4
