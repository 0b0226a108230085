"""`get_kernel` gives the kernels as the manual has them, whatever they are inside."""

import re
from pathlib import Path

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from skimage import data, filters

from multithresh.backends import Formula, get_kernel
from multithresh.backends._outside import DOCUMENTED
from multithresh.backends._records import EdgeRule

MANUAL = Path(__file__).parents[2] / "docs" / "extending.md"
each_backend = pytest.mark.parametrize("backend", ["numba", "array_api"])


def test_the_public_kernels_are_those_of_the_manual():
    named = set(re.findall(r"`(\w+)\((?:image|block|function|heights),", MANUAL.read_text("utf-8")))
    assert named - {"function"} == set(DOCUMENTED)


@each_backend
@pytest.mark.parametrize("size", [(7, 9), (1, 9)])
def test_a_formula_takes_a_block_with_no_frame_axis(backend, size):
    block = data.page()[:40, :50]
    core = np.s_[3:40, 0:45]
    formula = Formula(mean=1.0, deviation=-0.2)
    found = get_kernel(backend, "window_formula")(block, None, size, "mirror", core, formula, False)
    assert_allclose(found, filters.threshold_niblack(block, size, 0.2)[core], atol=1e-5)


@each_backend
@pytest.mark.parametrize("shape", [(6,), (2, 3)])
def test_elementwise_takes_a_function_of_two_lists(backend, shape):
    def function(xp, arrays, numbers):
        return xp.hypot(arrays[0], arrays[1]) * numbers[0]

    a = np.arange(6, dtype=np.float32).reshape(shape)
    found = get_kernel(backend, "elementwise")(function, [3 * a, 4 * a], [2.0], np.int16)
    assert_array_equal(found, (10 * a).astype(np.int16), strict=True)


@each_backend
def test_edge_level_keeps_the_names_of_its_arguments(backend):
    rule = EdgeRule((1, 5, 5), (1, 3, 3), wide_gain=1, near_gain=1, prior=0.5, first_guess=3)
    found = get_kernel(backend, "edge_level")(
        heights=np.zeros((1, 8, 8), np.int16),
        floors=np.array([7.0]),
        rule=rule,
        has_gaps=False,
        core=np.s_[0:1, 0:8, 0:8],
    )
    assert_allclose(found, np.full((1, 8, 8), 3 * 7), rtol=1e-6)  # with no edge, the first guess


@pytest.mark.parametrize("backend", ["numba", "array_api"])
@pytest.mark.parametrize("dtype", ["?", "u1", "i1", "u2", "i4"])
def test_the_public_window_sums_do_not_wrap(backend, dtype):
    most = 1 if dtype == "?" else int(np.iinfo(dtype).max)
    core = slice(0, 9), slice(0, 9)
    sums = get_kernel(backend, "window_sums")(np.full((9, 9), most, dtype), (3, 5), "mirror", core)
    assert (sums == 15 * most).all()
