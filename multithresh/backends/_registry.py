"""Which backends there are, and which one a call gets."""

from __future__ import annotations

import contextlib
import functools
import importlib
import os
from collections.abc import Callable, Iterator, Mapping
from contextvars import ContextVar
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from .._base import arrays, checks
from .._base.array_types import AnyArray
from .._base.collector import pause_collector
from .._base.stored import Stored
from ._executors.in_memory import InMemory
from ._executors.interface import Executor
from ._outside import DOCUMENTED, ByName, offer_kernels
from ._protocol import BackendUnavailableError, Kernels

if TYPE_CHECKING:
    from importlib.metadata import EntryPoint

ENTRY_POINT_GROUP = "multithresh.backends"
_CAN_COMPILE = os.environ.get("NUMBA_DISABLE_JIT", "").strip() in ("", "0")
_FOR_NUMPY = "numba" if _CAN_COMPILE else "array_api"

# The module of each built-in backend, and how to install what it imports.
BUILT_IN = {
    "numba": ("._numba", "pip install numba"),
    "cuda": ("._cuda", 'pip install ".[cuda12]" or ".[cuda13]" in a clone of multithresh'),
    "dask": ("._executors.dask", 'pip install ".[dask]" in a clone of multithresh'),
    "array_api": ("._portable", "pip install array-api-compat"),
}


class _Outside(NamedTuple):
    """A backend from another package."""

    executor: Executor
    kernels: ByName  # as they were given, with those of its base
    accepts: Callable[[AnyArray], bool] | None


# Single dict operations are atomic, and a backend loaded twice is the same backend,
# so there is no lock here for a fork to strand.
_registered: dict[str, _Outside] = {}
_in_use: ContextVar[str | None] = ContextVar("multithresh_backend", default=None)


def register_backend(
    name: str,
    kernels: Mapping[str, Callable[..., AnyArray]],
    *,
    base: str = "array_api",
    accepts: Callable[[AnyArray], bool] | None = None,
) -> None:
    """Add a backend that overrides some kernels of another.

    Parameters
    ----------
    name : str
        What users pass as ``backend=``. Registering it again replaces the backend.
    kernels : mapping of str to callable
        The kernels to override, by name. docs/extending.md gives their signatures.
    base : str
        The backend that supplies the other kernels and the array type that all receive.
    accepts : callable, optional
        Returns True for the arrays for which this backend is chosen without being named.

    Examples
    --------
    >>> def compare(image, thresholds):
    ...     return image > thresholds.reshape(-1, *[1] * (image.ndim - 1))
    >>> mt.register_backend("plain", {"compare": compare}, base="numba")
    >>> mt.binarize([10, 10, 30], backend="plain")
    array([False, False,  True])
    """
    if not isinstance(name, str) or not name or name in BUILT_IN:
        raise ValueError(f"name must be a string other than {list(BUILT_IN)}, got {name!r}")
    for kernel, function in kernels.items():
        checks.choice("each name in kernels", kernel, DOCUMENTED)
        if not callable(function):
            raise TypeError(f"kernels[{kernel!r}] must be callable, got {function!r}")
    executor = load(base, "base").override(kernels)
    _registered[name] = _Outside(executor, {**_kernels_of(base), **kernels}, accepts)


def get_kernel(backend: str, name: str) -> Callable[..., AnyArray]:
    """Return one kernel of a backend.

    Parameters
    ----------
    backend, name : str
        The names of the backend and the kernel.

    Returns
    -------
    callable
        The kernel, as docs/extending.md gives it, for that backend's array type.

    Examples
    --------
    >>> get_kernel("array_api", "value_range")(np.array([[3, 9, 4]]), None)
    array([[3, 9]])
    """
    return _kernels_of(backend)[checks.choice("name", name, DOCUMENTED)]


def available_backends() -> list[str]:
    """List the backends that can run here.

    Returns
    -------
    list of str
        The names that ``backend=`` and `use_backend` accept.

    Examples
    --------
    >>> {"numba", "array_api"} <= set(mt.available_backends())
    True
    """
    return [name for name, obstacle in find_obstacles().items() if obstacle is None]


@contextlib.contextmanager
def use_backend(name: str) -> Iterator[None]:
    """Use one backend for the calls in a ``with`` block, in this thread or task only.

    Parameters
    ----------
    name : str
        It beats ``MULTITHRESH_BACKEND``, and gives way to a call's own ``backend=``.

    Raises
    ------
    BackendUnavailableError
        If the backend cannot run here.

    Examples
    --------
    >>> with mt.use_backend("array_api"):
    ...     int(mt.threshold_kohler([10, 10, 30]))
    20
    """
    load(name)
    token = _in_use.set(name)
    try:
        yield
    finally:
        _in_use.reset(token)


def find_obstacles() -> dict[str, str | None]:
    """Return, for every known backend, why it cannot run, or None if it can."""
    found: dict[str, str | None] = {}
    for name in _list_names():
        try:
            load(name)
            found[name] = None
        except BackendUnavailableError as error:
            found[name] = str(error)
    return found


def choose(image: AnyArray, asked: str | None) -> Executor:
    """Return the executor for a call, with its backend's kernels."""
    name = find_forced(asked)
    if name is None and type(image) is np.ndarray and not _registered:
        return _load_built_in(_FOR_NUMPY)

    executor = load(name or name_for(image))
    # These may not fit in memory, so a backend for arrays in memory gets them chunk by chunk.
    if isinstance(executor, InMemory) and isinstance(image, Stored):
        from ._executors.streamed import Streamed

        return Streamed(functools.partial(_for_chunk, name))
    if isinstance(executor, InMemory) and arrays.is_dask(image):
        from ._executors.dask import OnDask

        return OnDask(functools.partial(_for_chunk, name))
    return executor


def host_kernels(asked: str | None) -> Kernels:
    """Return the kernels for what a call gathers on the host, whatever its image's type."""
    return _load_built_in("array_api" if find_forced(asked) == "array_api" else _FOR_NUMPY).kernels


def find_forced(name: str | None) -> str | None:
    """Return the backend that an argument, `use_backend` or the environment asks for, if any."""
    argument = "backend"
    if name is None:
        name = _in_use.get()
    if name is None:
        argument = "MULTITHRESH_BACKEND"
        name = os.environ.get("MULTITHRESH_BACKEND") or None
    if name is not None:
        load(name, argument)
    return name


def _for_chunk(name: str | None, chunk: AnyArray) -> InMemory:
    """Return the executor for one chunk: that of the named backend, or of the chunk's type."""
    executor = load(name or name_for(chunk))
    # A backend that is built on Dask's may accept a chunk too, but cannot run on one.
    if isinstance(executor, InMemory):
        return executor
    return _for_chunk(_built_in_for(chunk), chunk)


def _kernels_of(name: str) -> ByName:
    """Return a backend's kernels by name, in the form that docs/extending.md gives them."""
    executor = load(name)
    if name in _registered:
        return _registered[name].kernels
    return offer_kernels(executor.kernels)


def name_for(image: AnyArray) -> str:
    """Return the backend that an array's type picks."""
    if not arrays.is_dask(image):  # the blocks of what is stored are NumPy's
        image = arrays.chunk_prototype(image)
    for name, backend in reversed(list(_registered.items())):
        if backend.accepts is not None and backend.accepts(image):
            return name
    return _built_in_for(image)


def _built_in_for(image: AnyArray) -> str:
    """Return the name of the built-in backend for an array's type."""
    if isinstance(image, np.ndarray) or arrays.is_cpu_tensor(image):
        return _FOR_NUMPY
    if arrays.is_dask(image):
        return "dask"
    if arrays.is_cupy(image):
        return "cuda"
    if arrays.is_on_cuda(image):
        with contextlib.suppress(BackendUnavailableError):
            load("cuda")
            return "cuda"
    return "array_api"


def load(name: str, argument: str = "backend") -> Executor:
    """Return a backend by name, importing it at its first use."""
    if isinstance(name, str) and name in BUILT_IN:
        return _load_built_in(name)
    if not isinstance(name, str) or name not in _registered:
        checks.choice(argument, name, _list_names())
        try:
            _entry_points()[name].load()()
            return _registered[name].executor
        except Exception as error:
            raise BackendUnavailableError(f"backend {name!r} failed to load: {error!r}") from error
    return _registered[name].executor


@functools.cache
def _load_built_in(name: str) -> Executor:
    """Import a built-in backend, or say how to install what it lacks."""
    module_name, remedy = BUILT_IN[name]
    try:
        with pause_collector():
            module = importlib.import_module(module_name, __package__)
    except ImportError as error:
        cause = str(error)
        if type(error) is ModuleNotFoundError:
            cause = f"{error.name} is not installed"
        on_one_line = " ".join(cause.split())
        message = f"backend {name!r} cannot run: {on_one_line}. Run: {remedy}"
        raise BackendUnavailableError(message) from error
    except Exception as error:  # a library that is installed, but broken, fails in any way
        cause = " ".join(f"{type(error).__name__}: {error}".split()).removesuffix(".")
        advice = "Install its library again, or use the backend 'array_api'."
        raise BackendUnavailableError(f"backend {name!r} cannot run: {cause}. {advice}") from error
    if name == "dask":
        return module.OnDask(functools.partial(_for_chunk, None))
    return InMemory(module.load())


def _list_names() -> list[str]:
    """Return the names of all backends, whether or not they can run."""
    return list(dict.fromkeys([*BUILT_IN, *_registered, *_entry_points()]))


def _entry_points() -> dict[str, EntryPoint]:
    """Return the backends that other packages offer, without importing any."""
    from importlib.metadata import entry_points

    return {point.name: point for point in entry_points(group=ENTRY_POINT_GROUP)}
