"""What is particular to PyTorch and JAX. The shared tests cover the rest."""

import numpy as np
import pytest
from numpy.testing import assert_array_equal
from skimage import data

import multithresh as mt
from multithresh._base import arrays
from multithresh.backends import get_kernel

pytestmark = pytest.mark.full

COINS = data.coins()


@pytest.fixture
def torch():
    import torch

    return torch


@pytest.fixture
def jax():
    import jax

    return jax


def test_cpu_tensors_reach_the_kernels_without_a_copy(torch, jax):
    addresses = []

    def value_range(image, mask):
        addresses.append(image.ctypes.data)
        return get_kernel("numba", "value_range")(image, mask)

    mt.register_backend("spy", {"value_range": value_range}, base="numba")
    tensors = [torch.rand(9, 9, requires_grad=True), torch.rand(9, 9).bfloat16().T]
    array = jax.numpy.arange(99.0)
    for image in (*tensors, array):
        mt.threshold_otsu(image, backend="spy")
    assert addresses == [*(t.data_ptr() for t in tensors), array.unsafe_buffer_pointer()]


@pytest.mark.parametrize("backend", [None, "array_api"])
@pytest.mark.parametrize("dtype", ["float32", "float16", "bfloat16"])
@pytest.mark.parametrize("shift", [0, -900])
def test_narrow_floats_and_gradients(torch, jax, shift, dtype, backend):
    tensor = (
        (torch.tensor(COINS[::4, ::4]) / 0.3 + shift).to(getattr(torch, dtype)).requires_grad_()
    )
    exact = tensor.detach().float().numpy()
    for image in (tensor, jax.numpy.asarray(exact, dtype)):
        threshold = mt.threshold_kohler(image, backend=backend)
        assert (threshold.dtype, threshold.shape) == (image.dtype, ())
        assert_array_equal(image > threshold, mt.binarize(exact))
        assert_array_equal(mt.binarize(image, backend=backend), mt.binarize(exact))
        assert_array_equal(mt.classify(image, [threshold], backend=backend), mt.binarize(exact))
        painted = mt.quantize(image, threshold, backend=backend)
        assert painted.dtype == image.dtype
        assert float(painted.max()) == pytest.approx(exact[mt.binarize(exact)].mean(), rel=2**-8)


def test_jax_sums_do_not_overflow_32_bits(jax):
    image = np.tile(COINS[:256, :256] * np.uint16(257), (4, 4))
    assert image.sum(dtype=np.int64) > 2**32
    assert not jax.config.jax_enable_x64
    array = jax.numpy.asarray(image)
    for find in (mt.threshold_kohler, mt.threshold_multiotsu):
        assert_array_equal(find(array, backend="array_api"), find(image))
    wide = image * np.int32(30000)
    assert_array_equal(
        mt.quantize(jax.numpy.asarray(wide), 10**9, backend="array_api"), mt.quantize(wide, 10**9)
    )


def test_a_count_beyond_32_bits_does_not_wrap_on_jax(jax):
    assert arrays.to_library(np.array([2**33]), jax.numpy.zeros(1)).tolist() == [2**33]


@pytest.mark.filterwarnings("ignore:.*nothing stands out")
@pytest.mark.parametrize("method", ["kohler", "otsu"])
def test_small_integers_run_under_jit_and_vmap(jax, method):
    ties = np.resize(np.uint8([10, 20, 30]), (60, 90))
    bytes_ = np.stack([COINS[:60, :90], COINS[99:159, :90], ties, ties * 0])
    words = bytes_ * np.uint16([257, 13, 1, 1])[:, None, None] + bytes_[::-1] // 99 * (bytes_ % 2)
    words[0] = bytes_[0] * np.uint16(257)

    def both(image):
        return mt.threshold(image, method), mt.binarize(image, method)

    with jax.enable_x64(True):
        for batch in (bytes_, words):
            assert "callback" not in str(jax.make_jaxpr(both)(batch[0]))
            thresholds, masks = jax.jit(jax.vmap(both))(batch)
            assert_array_equal(thresholds, mt.threshold(batch, method, batch_axis=0), strict=True)
            assert_array_equal(masks, mt.binarize(batch, method, batch_axis=0))


def test_what_cannot_be_traced_says_why(jax):
    def refused(function, image):
        with pytest.raises(TypeError, match=r"cannot run under jax\.jit.*pixels' values"):
            jax.jit(function)(image)

    refused(mt.binarize, COINS)  # with no 64-bit types
    with jax.enable_x64(True):
        refused(mt.binarize, COINS / 2)
        for function in (
            mt.threshold_li,
            mt.threshold_multiotsu,
            mt.threshold_sauvola,
            mt.decompose,
        ):
            refused(function, COINS)
        refused(lambda x: mt.binarize(x, backend="numba"), COINS)


@pytest.mark.full
@pytest.mark.parametrize("backend", [None, "array_api"])
@pytest.mark.parametrize("method", ["otsu", "sauvola"])
def test_torch_transforms_get_advice(method, backend):
    import torch

    def masked(image):
        return (image * mt.binarize(image, method, backend=backend)).sum()

    images = torch.arange(24.0).reshape(2, 3, 4)
    for transform, argument in ((torch.vmap, images), (torch.func.grad, images[0])):
        with pytest.raises(TypeError, match="batch_axis= does the work of vmap"):
            transform(masked)(argument)
