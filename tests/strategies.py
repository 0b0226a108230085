"""Small random images for Hypothesis."""

import numpy as np
from hypothesis import strategies as st
from hypothesis.extra import numpy as npst

INTEGERS = ["uint8", "int8", "uint16", "int16", "uint32", "int32", "uint64", "int64"]
FLOATS = ["float16", "float32", "float64", "longdouble"]


def shapes(max_dims=4, max_side=6):
    every = npst.array_shapes(min_dims=1, max_dims=max_dims, max_side=max_side)
    return every.filter(lambda shape: len(shape) != 3 or shape[-1] not in (3, 4))  # not colour


@st.composite
def images(draw, dtypes=("uint8",), spans=(2, 9, 40, 256), max_dims=4, max_side=6):
    """Integers from a narrow range anywhere that 32 bits reach, and perhaps a mask."""
    dtype = np.dtype(draw(st.sampled_from(dtypes)))
    shape = draw(shapes(max_dims, max_side))
    low = max(np.iinfo(dtype).min, -(2**31))
    high = min(np.iinfo(dtype).max, 2**32 - 1)
    span = min(draw(st.sampled_from(spans)), high - low + 1)
    start = draw(st.sampled_from([low, high - span + 1]) | st.integers(low, high - span + 1))
    rng = np.random.default_rng(draw(st.integers(0, 2**32)))
    mask = None
    if draw(st.booleans()):
        mask = rng.random(shape) < 0.8
        mask.flat[0] = True
    return rng.integers(start, start + span, shape).astype(dtype), mask
