"""The CUDA kernels that count Köhler's pairs, against the portable kernel."""

import importlib
import itertools
import mmap

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_array_equal
from skimage import data

from multithresh._base import blocks
from multithresh.backends import Levels, get_kernel
from tests.backends.cuda import figures, stand_in

pytestmark = pytest.mark.full

COINS = data.coins()
FOUR = (1, 0), (0, 1)


def assert_as_on_the_cpu(image, levels, on_device=None, mask=None, edges=None, offsets=FOUR):
    """Count a batch's pairs, and return the instance of the kernel that has done it."""
    cupy = stand_in.cupy
    rest = levels, edges or blocks.single_tile(image.shape[1:]), offsets
    found = get_kernel("cuda", "pair_counts")(
        cupy.asarray(image) if on_device is None else on_device,
        None if mask is None else cupy.asarray(mask),
        *rest,
    )
    assert_array_equal(found.get(), get_kernel("array_api", "pair_counts")(image, mask, *rest))
    return stand_in.state.launches[-2][0]  # the last has folded its counts


def spanning(image, max_levels=65536):
    return Levels.spanning(get_kernel("array_api", "value_range")(image, None), max_levels)


@st.composite
def tilings(draw):
    """Draw a frame's shape, and edges that may leave a halo at either end of each axis."""
    shape = [*draw(st.lists(st.integers(1, 5), max_size=2)), draw(st.integers(1, 35))]
    edges = []
    for length in shape:
        first = draw(st.integers(0, min(1, length - 1)))
        last = length - draw(st.integers(0, min(1, length - first - 1)))
        edges.append(tuple(sorted({first, last, draw(st.integers(first, last))})))
    return tuple(shape), tuple(edges)


@settings(max_examples=150)
@given(
    tilings(),
    st.integers(1, 3),
    st.sampled_from([("uint8", 3), ("uint8", 256), ("int16", 3000), ("float32", 9e4)]),
    st.booleans(),
    st.sampled_from([16, 200, 2**20]),
)
def test_any_tiles_masks_and_neighbours_in_slabs_of_any_size(tiling, reach, values, masked, slab):
    shape, edges = tiling
    dtype, span = values
    rng = np.random.default_rng(0)
    image = (rng.random((2, *shape)) * span).astype(dtype)
    if dtype == "float32":
        image.flat[2::7] = np.nan
    mask = rng.random(image.shape) < 0.8 if masked else None
    offsets = blocks.neighbour_offsets((True,) * len(shape), reach)
    with stand_in.installed():
        importlib.import_module("multithresh.backends._cuda.pairs").SLAB = slab
        assert_as_on_the_cpu(image, spanning(image, 9000), None, mask, edges, offsets)


@pytest.mark.parametrize("dtype", ["uint8", "int8", "uint16", "int16"])
@pytest.mark.parametrize("shape", [(2, 2), (37, 48), (19, 301), (300, 3)], ids=str)
def test_the_kernel_for_planes_counts_as_the_cpu_does(cupy, dtype, shape, rng):
    # The second frame is wider than a window of levels.
    image = np.stack([rng.integers(-span, span, shape) for span in (900, 30000, 3)]).astype(dtype)
    levels = spanning(image) if image.itemsize > 1 else Levels.of_dtype(image.dtype, 3)
    for rows in ((0, shape[0]), (1, shape[0]), (0, shape[0] - 1)):
        launched = assert_as_on_the_cpu(image, levels, edges=(rows, (0, shape[1])))
        assert launched.startswith("plane_pairs")


@pytest.mark.parametrize("skipped", [0, 1])
def test_rows_of_16_bytes_are_loaded_whole_only_if_the_first_is_aligned(cupy, skipped, rng):
    flat = rng.integers(0, 256, 9 * 32 + skipped, np.uint8)
    view = cupy.reshape(cupy.asarray(flat)[skipped:], (1, 9, 32))
    image = flat[skipped:].reshape(1, 9, 32)
    launched = assert_as_on_the_cpu(image, Levels.of_dtype(flat.dtype, 1), view)
    assert launched == f"plane_pairs<unsigned char, {'false' if skipped else 'true'}>"


@pytest.mark.parametrize(("step", "dtype"), list(itertools.product([0, 1, 2], ["u2", "i4"])))
def test_the_halves_of_a_deep_sum_do_not_overflow(cupy, step, dtype, rng):
    # Two blocks share the image, and nearly all pairs of each have one sum.
    image = (1000 + step * (np.indices((1, 600, 512)).sum(axis=0) % 2)).astype(dtype)
    image[0, ::50, ::50] = rng.integers(0, 4000, (12, 11))
    assert_as_on_the_cpu(image, Levels.spanning(np.array([[0, 4000]], dtype), 65536))
    assert stand_in.state.blocks[-2] == 2


def test_bytes_on_a_part_of_their_levels(cupy, rng):
    image = rng.integers(100, 141, (1, 20, 32), np.uint8)
    assert_as_on_the_cpu(image, Levels.spanning(np.uint8([[100, 140]]), 256))


@pytest.mark.parametrize("column", [7, 8])
def test_one_neighbour_beyond_the_window_of_levels(cupy, column, rng):
    image = rng.integers(1000, 1100, (1, 12, 32), np.uint16)
    image[0, 3, column] = 60000  # the last pixel of one thread's 16 bytes, or the first of the next
    assert_as_on_the_cpu(image, Levels.of_dtype(image.dtype, 1))


@pytest.mark.parametrize("dtype", ["uint16", "float32"])
def test_flat_areas_beyond_the_window_of_levels_take_few_global_atomics(cupy, dtype):
    image = np.repeat(np.array([[[0, 30000, 60000]]], dtype), 320, axis=2).repeat(300, axis=1)
    assert_as_on_the_cpu(image, spanning(image))
    assert sum(stand_in.state.atomics) < image.size / 3


@pytest.mark.parametrize(
    ("shape", "reach", "most"), [((512, 512), 1, 3), ((512, 512), 2, 5), ((4, 256, 256), 1, 4)]
)
def test_masked_bytes_take_an_increment_and_one_for_each_forward_pair(cupy, shape, reach, most):
    image = figures.picture("uint8").reshape(1, *shape)
    mask = np.ones(image.shape, bool)
    mask[..., 100:200, 100:200] = False
    offsets = blocks.neighbour_offsets((True,) * len(shape), reach)
    assert_as_on_the_cpu(image, Levels.of_dtype(image.dtype, 1), None, mask, offsets=offsets)
    assert most / 2 < sum(stand_in.state.shared_atomics) / image.size <= most + 0.1


@pytest.mark.parametrize("connectivity", [1, 2])
def test_pixels_beyond_2_to_the_32_are_reached(cupy, connectivity):
    rows = 2**20 + 2
    columns = 2**12
    with mmap.mmap(-1, rows * columns) as pages:  # untouched, they take no memory
        memory = np.frombuffer(pages, np.uint8).reshape(1, rows, columns)
        last = memory[:, -2:] = np.resize(COINS, (1, 2, columns))
        levels = Levels.of_dtype(memory.dtype, 1)
        offsets = blocks.neighbour_offsets((2, 2), connectivity)
        image = stand_in.ndarray(memory, stand_in.Device())
        edges = ((rows - 2, rows), (0, columns))
        found = get_kernel("cuda", "pair_counts")(image, None, levels, edges, offsets).get()
        del image, memory
    edges = (0, 2), (0, columns)
    expected = get_kernel("numba", "pair_counts")(last, None, levels, edges, offsets)
    assert_array_equal(found, expected)


def test_no_part_can_overflow_its_32_bit_counts(cupy):
    launcher = figures.launcher()
    for offsets in (2, 13):
        assert 2**35 * offsets * 4 / launcher.parts_of(3, 2**35, offsets) < 2**31
    assert 2**35 / launcher.describe_layout((1, 2**35))[1] < 2**31
