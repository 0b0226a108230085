"""Tells type checkers that what NumPy can read gives NumPy's results, and other arrays their own.

The decorators change nothing at run time. They spare each function a set of overloads.
"""

from collections.abc import Callable, Sequence
from typing import Any, Concatenate, ParamSpec, Protocol, TypeAlias, TypeVar, cast, overload

import numpy as np

Integer: TypeAlias = int | np.integer
Real: TypeAlias = float | np.integer | np.floating
Integers: TypeAlias = Integer | Sequence[Integer]

Axes: TypeAlias = Integer | str | Sequence[Integer | str]  # xarray's go by their names too

P = ParamSpec("P")
R = TypeVar("R")
R_co = TypeVar("R_co", covariant=True)


class _Torch(Protocol):
    """A PyTorch tensor, known by a method that only it has."""

    def data_ptr(self) -> object: ...


class _Jax(Protocol):
    """A JAX array, known by a method that only it has."""

    def block_until_ready(self) -> object: ...


class _Cuda(Protocol):
    """An array on a CUDA device."""

    @property
    def __cuda_array_interface__(self) -> object: ...


class _Dask(Protocol):
    """A Dask array, known by a property that only it has."""

    @property
    def chunksize(self) -> object: ...


# An array whose results stay in its own library.
Foreign: TypeAlias = _Torch | _Jax | _Cuda | _Dask


class _Gives(Protocol[P, R_co]):
    """A function of an image, with one type of result for NumPy."""

    @overload
    def __call__(self, image: Foreign, *args: P.args, **kwargs: P.kwargs) -> Any: ...
    @overload
    def __call__(self, image: object, *args: P.args, **kwargs: P.kwargs) -> R_co: ...


class _GivesForMask(Protocol[P, R_co]):
    """A function of a mask, with one type of result for NumPy."""

    @overload
    def __call__(self, binary: Foreign, *args: P.args, **kwargs: P.kwargs) -> Any: ...
    @overload
    def __call__(self, binary: object, *args: P.args, **kwargs: P.kwargs) -> R_co: ...


class _GivesEach(Protocol[P, R]):
    """A function that gives a record for an image, and a list of them for a batch."""

    @overload
    def __call__(self, image: Foreign, *args: P.args, **kwargs: P.kwargs) -> Any: ...
    @overload
    def __call__(self, image: object, *args: Any, batch_axis: Axes, **kwargs: Any) -> list[R]: ...
    @overload
    def __call__(self, image: object, *args: P.args, **kwargs: P.kwargs) -> R: ...


class _GivesThreshold(Protocol[P, R_co]):
    """A function that gives a threshold for an image, and an array for a batch."""

    @overload
    def __call__(self, image: Foreign, *args: P.args, **kwargs: P.kwargs) -> Any: ...
    @overload
    def __call__(
        self, image: object, *args: Any, batch_axis: Axes, **kwargs: Any
    ) -> np.ndarray: ...
    @overload
    def __call__(self, image: object = ..., *args: P.args, **kwargs: P.kwargs) -> R_co: ...


def gives_for_numpy(function: Callable[Concatenate[Any, P], R_co]) -> _Gives[P, R_co]:
    """Mark a function whose declared result is that for NumPy."""
    return cast(Any, function)


def gives_for_numpy_mask(function: Callable[Concatenate[Any, P], R_co]) -> _GivesForMask[P, R_co]:
    """Mark a function of a mask, `binary`, whose declared result is that for NumPy."""
    return cast(Any, function)


def gives_each(function: Callable[Concatenate[Any, P], R | list[R]]) -> _GivesEach[P, R]:
    """Mark a function that returns one record for an image, and a list of them for a batch."""
    return cast(Any, function)


def gives_array(function: Callable[Concatenate[Any, P], Any]) -> _GivesThreshold[P, np.ndarray]:
    """Mark a function that returns an array of numbers."""
    return cast(Any, function)


def gives_scalar(function: Callable[Concatenate[Any, P], Any]) -> _GivesThreshold[P, np.number]:
    """Mark a function that returns one threshold for an image, and an array for a batch."""
    return cast(Any, function)


def gives_either(
    function: Callable[Concatenate[Any, P], Any],
) -> _GivesThreshold[P, np.number | np.ndarray]:
    """Mark a function whose method says whether it returns one threshold or many."""
    return cast(Any, function)
