"""No call brings more from the device than its images weigh, and what it brings is exact."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal

import multithresh as mt
from multithresh.backends._download import counts_to_host
from tests.backends.cuda import figures, stand_in

pytestmark = [pytest.mark.full, pytest.mark.filterwarnings("ignore::UserWarning")]


def tiles(dtype, count):
    """Return 64×64 frames from the middle of `camera`, or of noise that fills 16 bits."""
    if dtype == "noise":
        return np.random.default_rng(0).integers(0, 65536, (count, 64, 64), np.uint16)
    every = figures.picture(dtype).reshape(8, 64, 8, 64).swapaxes(1, 2).reshape(64, 64, 64)
    return every[18 : 18 + count].copy()


@pytest.mark.parametrize(
    ("method", "dtype"),
    [
        *(("kohler", dtype) for dtype in ("uint8", "uint16", "noise", "float32")),
        *(("boundary", dtype) for dtype in ("uint8", "noise", "float32")),
        *(("chow_kaneko", dtype) for dtype in ("uint8", "uint16", "float32")),
        ("otsu", "float32"),
        ("li", "noise"),
    ],
)
def test_a_batch_of_small_frames_sends_less_than_its_pixels(cupy, method, dtype):
    host = tiles(dtype, 5)
    host[1] = host[1, 0, 0]
    with cupy.cuda.Device(1):
        batch = cupy.asarray(host)
    mask = mt.binarize(batch, method, batch_axis=0)
    assert sum(stand_in.state.downloads) <= host.nbytes
    with mask.device:
        assert_array_equal(mask.get(), mt.binarize(host, method, batch_axis=0))


@pytest.mark.parametrize("method", mt.available_methods("global"))
def test_tables_that_stay_on_the_device_give_the_thresholds_of_the_host(cupy, method):
    host = tiles("uint16", 3)[:, :24, :24]
    found = mt.threshold(cupy.asarray(host), method, batch_axis=0)
    assert_array_equal(found.get(), mt.threshold(host, method, batch_axis=0))


def test_a_frame_of_floats_sends_less_than_its_pixels_for_its_layers(cupy):
    host = figures.picture("float32")[100:356, 100:356].copy()
    layers = mt.decompose(cupy.asarray(host), 2)
    assert sum(stand_in.state.downloads) <= host.nbytes
    assert_allclose(layers.reconstruct().get(), mt.decompose(host, 2).reconstruct(), rtol=1e-6)


_AT_THE_LIMITS = [sign * (2**bits + k) for sign in (1, -1) for bits in (7, 15, 40) for k in (-1, 0)]


@given(
    st.lists(
        st.tuples(
            st.sampled_from([0, 0, 0, 1, 126, 127, 128, 32766, 32767, 32768]),
            st.integers(-2, 3) | st.sampled_from(_AT_THE_LIMITS),
        ),
        min_size=1,
    )
)
def test_a_packed_table_arrives_whole(runs):
    row = np.concatenate([[0] * zeros + [count] for zeros, count in runs]).astype(np.int64)
    table = np.stack([row, row[::-1]])
    with stand_in.installed() as cupy:
        found = counts_to_host(cupy.asarray(table), np.zeros((2, 1), np.uint8))
    assert_array_equal(found, table, strict=True)
