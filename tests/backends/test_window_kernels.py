"""Numba's and CUDA's window kernels against the portable ones, on any block and core."""

from unittest import mock

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal

from multithresh.backends import Formula, get_kernel
from multithresh.backends._numba import formula as formula_module
from multithresh.backends._numba import planes
from multithresh.backends._records import BORDERS
from tests import targets

quick = settings(max_examples=60, deadline=None, derandomize=True)


@pytest.fixture(autouse=True, scope="module")
def _narrow_strips_and_thin_slabs():
    with (
        mock.patch.multiple(planes, _STRIP=20, _HELD=1),
        mock.patch.object(formula_module, "_SLAB", 99),
    ):
        yield


@st.composite
def windows(draw, dtype):
    """Draw a batch over the dtype's whole range, a window, a border and a core."""
    ndim = draw(st.integers(1, 4))
    rng = np.random.default_rng(draw(st.integers(0, 999)))
    sides = [1, 2, 7, 40, 150] if ndim < 3 else [1, 2, 5, 13]
    shape = rng.integers(1, 3), *rng.choice(sides, ndim)
    size = 1, *rng.choice([1, 3, 5, 15, 51] if ndim < 3 else [1, 3, 7], ndim).tolist()
    if np.dtype(dtype).kind == "f":
        block = rng.normal(5, 2, shape).astype(dtype)
    else:
        block = rng.integers(np.iinfo(dtype).min, np.iinfo(dtype).max, shape, dtype, endpoint=True)
    ends = [(0, shape[0]), *(sorted(rng.choice(n + 1, 2, replace=False)) for n in shape[1:])]
    core = tuple(slice(int(start), int(stop)) for start, stop in ends)
    return block, size, draw(st.sampled_from(BORDERS)), core, rng


@pytest.fixture(scope="module", params=["numba", pytest.param("cuda", marks=pytest.mark.full)])
def kernels(request):
    """Give a function that returns a kernel's result on the backend, and the portable one."""
    with targets.ALL[request.param]() as target:

        def both(name, *arguments):
            moved = [target.put(x) if isinstance(x, np.ndarray) else x for x in arguments]
            with np.errstate(all="ignore"):
                found = target.get(get_kernel(request.param, name)(*moved))
                return found, get_kernel("array_api", name)(*arguments)

        yield both


@pytest.mark.parametrize(
    ("dtype", "is_masked"), [("uint8", False), ("uint8", True), ("int16", True), ("float32", False)]
)
@quick
@given(data=st.data())
def test_formula(kernels, dtype, is_masked, data):
    block, size, border, core, rng = data.draw(windows(dtype))
    mask = rng.random(block.shape) < 0.7 if is_masked else None
    formula = Formula(rng.random(len(block)), 0.8, -0.1, 1e-3, flip=rng.choice([None, 9.0]))
    found, expected = kernels("window_formula", block, mask, size, border, core, formula, False)
    assert_allclose(found, expected, 1e-6, 1e-6)
    above, _ = kernels("window_formula", block, mask, size, border, core, formula, True)
    assert_array_equal(above, block[core] > found)


@quick
@given(windows("int16"), st.booleans(), st.integers(0, 30))
def test_extremes_of_a_core_that_may_reach_past_the_block(kernels, window, highest, beyond):
    block, size, _, (frames, *sides), _ = window
    beyond //= block.ndim**2 // 4
    core = frames, *(slice(side.start - beyond, side.stop + beyond) for side in sides)
    assert_array_equal(*kernels("window_extreme", block, size, highest, core))


@quick
@given(windows("float32"))
def test_sums(kernels, window):
    assert_allclose(*kernels("window_sums", *window[:4]), 1e-5, 1e-4)


@quick
@given(windows("uint8"), st.sampled_from([0, 2.5]))
def test_filters(kernels, window, shift):
    block, size, border, core, _ = window
    taps = [np.hanning(width + 2)[1:-1] / np.hanning(width + 2).sum() for width in size]
    found, expected = kernels("window_filter", block, taps, border, core)
    assert_allclose(found, expected, 1e-12)
    above, _ = kernels("compare_filter", block, taps, border, core, shift)
    assert_array_equal(above, block[core] > found + shift)
