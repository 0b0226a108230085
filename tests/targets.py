"""The backends and array types that the shared tests run on.

A test calls ``on.threshold_otsu(image)`` with NumPy arrays. The target moves them to its own
array type, checks that results come back in that type, and returns them as NumPy's.
"""

import contextlib
import dataclasses
import functools
from collections.abc import Callable

import hypothesis
import numpy as np
import pytest

import multithresh as mt

LOCAL = mt.available_methods("local")
STEPS = "grey", "smooth", "apply_hysteresis_threshold", "clean", "label", "split"
PER_PIXEL = {"binarize", "classify", "quantize", *STEPS, *(f"threshold_{name}" for name in LOCAL)}


def _from_numpy(result, per_pixel=False):
    assert isinstance(result, np.ndarray | np.generic)
    return result


@dataclasses.dataclass
class Target:
    backend: str | None
    put: Callable = lambda array: array
    get: Callable = _from_numpy
    lacks: tuple = ()  # dtypes that the array type does not have
    examples: int = 60

    def __getattr__(self, name):
        return functools.partial(self._call, name)

    def _call(self, name, image, *args, **options):
        if options.get("mask") is not None:
            options["mask"] = self.put(options["mask"])
        result = getattr(mt, name)(self.array(image), *args, backend=self.backend, **options)
        if name in ("decompose", "histogram", "measure", "score"):
            return result
        if name == "try_all":
            return {method: self.get(threshold) for method, threshold in result.items()}
        if isinstance(result, tuple):
            return type(result)(*map(self.get, result))
        is_surface = name == "threshold" and args[0] in mt.available_methods("local")
        return self.get(result, name in PER_PIXEL or is_surface)

    def run(self, recipe, image, mask=None, **options):
        mask = None if mask is None else self.put(mask)
        return self.get(recipe(self.array(image), mask=mask, backend=self.backend, **options), True)

    def has(self, dtype):
        return np.dtype(dtype).name not in self.lacks

    def array(self, image):
        if not self.has(image.dtype):
            pytest.skip(f"this array type has no {image.dtype}")
        return self.put(image)

    def for_all(self, *strategies):
        """Run the decorated check at once, on as many examples as this target can afford."""

        def run(check):
            hypothesis.settings(max_examples=self.examples)(hypothesis.given(*strategies)(check))()

        return run


def _plain(array):
    return np.array(array, array.dtype.newbyteorder("="), order="C")


LONG = (np.dtype(np.longdouble).name,) if np.longdouble().itemsize > 8 else ()


@contextlib.contextmanager
def _numpy(backend):
    yield Target(backend)


@contextlib.contextmanager
def _strict():
    import array_api_strict as xp

    device = xp.Device("device1")

    def get(result, per_pixel=False):
        assert result.device == device
        return np.from_dlpack(result.to_device(xp.Device("CPU_DEVICE")))

    yield Target(None, lambda a: xp.asarray(_plain(a), device=device), get, ("float16", *LONG), 20)


@contextlib.contextmanager
def _dask():
    import dask
    import dask.array as da

    def put(array):
        # Uneven chunks, the first one pixel thick.
        sizes = [(1, n // 2, n - 1 - n // 2) if n < 100 else (1, n - 1) for n in array.shape]
        return da.from_array(array, chunks=[tuple(filter(None, s)) for s in sizes], name=False)

    def get(result, per_pixel=False):
        if not per_pixel:
            return _from_numpy(result)
        assert isinstance(result, da.Array)
        computed = result.compute()
        assert (computed.shape, computed.dtype) == (result.shape, result.dtype)
        return computed

    with dask.config.set(scheduler="synchronous"):
        yield Target(None, put, get, examples=10)


@contextlib.contextmanager
def _torch(backend):
    import torch

    def get(result, per_pixel=False):
        assert isinstance(result, torch.Tensor)
        return result.numpy()

    yield Target(backend, lambda array: torch.from_numpy(_plain(array)), get, LONG, 20)


@contextlib.contextmanager
def _jax(backend):
    import jax

    jax.config.update("jax_disable_most_optimizations", True)  # compiling takes most of the time

    def get(result, per_pixel=False):
        assert isinstance(result, jax.Array)
        return np.asarray(result)

    lacks = ("int64", "uint64", "float64", *LONG)
    # JAX compiles every operation anew for each shape.
    yield Target(backend, lambda a: jax.numpy.asarray(_plain(a)), get, lacks, 3 if backend else 10)


@contextlib.contextmanager
def _cuda(emulated):
    from tests.backends.cuda import stand_in

    with stand_in.installed() if emulated else contextlib.nullcontext(), mt.use_backend("cuda"):
        import cupy

        def get(result, per_pixel=False):
            assert isinstance(result, cupy.ndarray)
            return result.get()

        yield Target(None, lambda array: cupy.asarray(_plain(array)), get, LONG, 20)


def _cuda_or_emulator():
    return _cuda(emulated="cuda" not in mt.available_backends())


ALL = {
    "numba": functools.partial(_numpy, None),
    "array_api": functools.partial(_numpy, "array_api"),
    "strict": _strict,
    "cuda": _cuda_or_emulator,
    "dask": _dask,
    "torch": functools.partial(_torch, None),
    "torch-array_api": functools.partial(_torch, "array_api"),
    "jax": functools.partial(_jax, None),
    "jax-array_api": functools.partial(_jax, "array_api"),
}
LIGHT = ["numba", "array_api", "strict"]
# These get a share of each test's cases, and at least one, unless --backend names them. JAX is slow
# on the portable kernels, and the other two hand their pixels to Numba, which has had every case.
SAMPLED = {"jax-array_api": 0.2, "jax": 0.35, "torch": 0.35}
