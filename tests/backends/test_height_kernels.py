"""The kernels that work on heights, against SciPy."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal
from scipy import ndimage

from multithresh.backends import get_kernel
from multithresh.backends._records import GAP, TOP, EdgeRule
from tests import targets

quick = settings(max_examples=60, deadline=None, derandomize=True)


@pytest.fixture(
    scope="module", params=["numba", "array_api", pytest.param("cuda", marks=pytest.mark.full)]
)
def kernel(request):
    with targets.ALL[request.param]() as target:
        yield lambda name, heights, *rest: target.get(
            get_kernel(request.param, name)(target.put(heights), *rest)
        )


@st.composite
def patches(draw):
    """Draw heights, the axes along which they have neighbours, whether they have gaps, a core."""
    ndim = draw(st.integers(1, 4))
    sides = st.sampled_from([1, 2, 5, 19, 70] if ndim < 3 else [1, 2, 5, 9])
    shape = draw(st.integers(1, 3)), *(draw(sides) for _ in range(ndim))
    axes = False, *(draw(st.sampled_from([True, True, False])) for _ in range(ndim))
    rng = np.random.default_rng(draw(st.integers(0, 99)))
    has_gaps = draw(st.booleans())
    heights = rng.choice([0, TOP, *rng.integers(0, TOP, 6)], shape).astype(np.int16)
    heights[rng.random(shape) < 0.4 * has_gaps] = GAP
    starts = [0, *(rng.integers(length) for length in shape[1:])]
    stops = [
        shape[0],
        *(rng.integers(a, n) + 1 for a, n in zip(starts[1:], shape[1:], strict=True)),
    ]
    return heights, axes, has_gaps, tuple(map(slice, map(int, starts), map(int, stops)))


def summed(values, taps):
    values = values.astype(float)
    for axis, weights in enumerate(taps):
        values = ndimage.correlate1d(values, weights, axis, mode="nearest")
    return values


def mean(heights, taps):
    counted = heights != GAP
    return summed(heights * counted, taps) / np.maximum(summed(counted, taps), 1)


def contrast(heights, axes):
    total = np.zeros(heights.shape)
    for axis in np.flatnonzero(axes):
        index = np.arange(heights.shape[axis])
        sides = [heights.take(index + step, axis, mode="clip") for step in (-1, 1)]
        before, after = (np.where(side == GAP, heights, side).astype(float) for side in sides)
        total += (after - before) ** 2
    return total * (heights != GAP)


@quick
@given(patches(), st.sampled_from(["mean", "min", "max"]), st.sampled_from([2, 3, 4]))
def test_block_reduce(kernel, patch, how, factor):
    heights, axes, has_gaps, _ = patch
    factors = [factor if is_long else 1 for is_long in axes]
    found = kernel("block_reduce", heights, factors, how, has_gaps)
    padded = np.pad(
        heights, [(0, -n % f) for n, f in zip(heights.shape, factors, strict=True)], "edge"
    )
    assert found.shape == tuple(np.floor_divide(padded.shape, factors))
    for place in np.ndindex(found.shape):
        block = padded[tuple(slice(k * f, k * f + f) for k, f in zip(place, factors, strict=True))]
        counted = block[block != GAP]
        assert found[place] == (np.floor(getattr(counted, how)() + 0.5) if counted.size else GAP)


@quick
@given(patches())
def test_smooth(kernel, patch):
    heights, axes, has_gaps, _ = patch
    expected = np.floor(mean(heights, [[1, 2, 1] if is_long else [1] for is_long in axes]) + 0.5)
    found = kernel("smooth", heights, axes, has_gaps)
    assert_array_equal(found, np.where(heights == GAP, GAP, expected))


@quick
@given(patches())
def test_band_sums(kernel, patch):
    heights, axes, has_gaps, core = patch
    counted = (heights != GAP)[core]
    band = (heights - mean(heights, [np.ones(5 if on else 1) for on in axes]))[core] * counted
    tapers = [np.linspace(0.2, 0.9, length) for length in band.shape[1:]]
    weight = np.prod(np.meshgrid(*tapers, indexing="ij"), axis=0)
    terms = np.stack([band * abs(band), band**2, counted], axis=1).reshape(len(band), 3, -1)
    expected = np.stack([terms.sum(axis=-1), terms @ weight.ravel()], axis=-1)
    found = kernel("band_sums", heights, axes, has_gaps, core, tapers)
    assert_allclose(found[:, :2], expected[:, :2], atol=1e-5 * expected.max() + 1e-2)
    assert_allclose(found[:, 2], expected[:, 2])


@quick
@given(patches(), st.sampled_from([3, 15, 301]))
def test_contrast_and_edge_level(kernel, patch, width):
    heights, axes, has_gaps, core = patch
    squares = contrast(heights, axes)
    found = kernel("squared_contrast", heights, axes, has_gaps, core)
    assert_allclose(found, squares[core], rtol=1e-6)

    wide, near = (tuple(w if is_long else 1 for is_long in axes) for w in (width, 7))
    floors = 9000.0 * np.arange(1, len(heights) + 1)
    level = floors.reshape(-1, *[1] * (heights.ndim - 1))
    edges = squares > level**2
    level = 3 * level
    box = [np.ones(w) / w for w in wide]
    twice = [np.convolve([1 / w] * w, [1 / w] * w) for w in near]
    for taps, gain in ((box, 1.5), (twice, 0.8)):
        level = (gain * summed(edges * heights, taps) + 0.01 * level) / (summed(edges, taps) + 0.01)
    rule = EdgeRule(wide, near, 1.5, 0.8, 0.01, 3)
    found = kernel("edge_level", heights, floors, rule, has_gaps, core)
    assert_allclose(found, level[core], rtol=1e-5)
