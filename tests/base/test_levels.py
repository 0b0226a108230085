"""The levels of floats, against their definition in exact fractions."""

import math
from fractions import Fraction

import numpy as np
from hypothesis import given
from hypothesis import strategies as st
from hypothesis.extra import numpy as npst

from multithresh._base.levels import Levels


def gap_below(value):
    return Fraction(float(value)) - Fraction(float(np.nextafter(value, type(value)(-1))))


@st.composite
def float_bounds(draw):
    dtype = np.dtype(draw(st.sampled_from(["float16", "float32", "float64"])))
    finite = npst.from_dtype(dtype, allow_nan=False, allow_infinity=False)
    first = draw(finite)
    second = draw(finite | st.sampled_from([first, np.nextafter(first, dtype.type(0))]))
    return np.sort(np.array([[first, second]], dtype))


@given(float_bounds(), st.sampled_from([2, 3, 256, 1000, 65536]))
def test_floats_get_the_finest_bins_that_fit(bounds, max_levels):
    low, high = bounds[0]
    nearest_to_zero = abs(np.clip(bounds.dtype.type(0), low, high))
    width = max(gap_below(nearest_to_zero), gap_below(np.float64(abs(bounds).max())))
    while True:
        first = math.ceil(Fraction(float(low)) / width)
        last = math.ceil(Fraction(float(high)) / width)
        if last - first < max_levels:
            break
        width *= 2

    levels = Levels.spanning(bounds, max_levels)
    assert Fraction(2) ** int(levels.exponent[0]) == width
    assert levels.origin[0] == first
    assert levels.size == last - first + 1
    assert levels.last[0] == last - first
