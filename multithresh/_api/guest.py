"""Being a good guest in the libraries whose arrays we take. Every public call comes through here.

Neither library is imported for this. If the caller has not imported it, nothing is done.
"""

import functools
import inspect
import sys
from collections.abc import Callable, Hashable, Sequence
from typing import Any

from .._base.array_types import AnyArray
from .._base.arrays import is_from
from .._base.messages import about
from .._recipes.recipe import Recipe

_MAIN = (
    "binary",
    "labels",
    "image",
    "images",
)  # the first of these that a call has is its main array
_BESIDE = "image", "mask", "truth", "low", "high", "truths", "masks"  # these lie over that array
_AXES = "batch_axis", "channel_axis"


def as_guest(function: Callable[..., Any]) -> Callable[..., Any]:
    """Wrap a public function so that it suits xarray's named dimensions and ``torch.compile``."""

    @functools.cache
    def untraced() -> Callable[..., Any]:
        return sys.modules["torch"].compiler.disable(call)

    def call(*arguments: Any, **keywords: Any) -> Any:
        if "xarray" in sys.modules and any(map(_has_names, (*arguments, *keywords.values()))):
            bound = inspect.signature(function).bind(*arguments, **keywords)
            _match_names(bound.arguments)
            return function(*bound.args, **bound.kwargs)
        return function(*arguments, **keywords)

    @functools.wraps(function)
    def guest(*arguments: Any, **keywords: Any) -> Any:
        # PyTorch's compiler would walk into our NumPy code, and fail there. This breaks its graph.
        if "torch._dynamo" in sys.modules:
            return untraced()(*arguments, **keywords)
        return call(*arguments, **keywords)

    return guest


def _has_names(value: object) -> bool:
    """Test for an xarray `DataArray`, or a list of examples that starts with one."""
    if isinstance(value, list | tuple) and value:
        value = value[0]
    return is_from(value, "xarray", "DataArray")


def _match_names(arguments: dict[str, Any]) -> None:
    """Turn the names of axes into numbers, and bring a call's arrays into one order of axes."""
    main_name = next((name for name in _MAIN if arguments.get(name) is not None), None)
    if main_name is None or not _has_names(arguments[main_name]):
        return
    main = arguments[main_name]
    beside = [name for name in _BESIDE if name != main_name and arguments.get(name) is not None]

    if isinstance(main, list | tuple):  # the examples of `learn`, which go in pairs
        for name in beside:
            others = arguments[name]
            if isinstance(others, list | tuple) and len(others) == len(main):
                pairs = zip(others, main, strict=True)
                arguments[name] = [_align(name, other, _dims(one)) for other, one in pairs]
        return

    for name in _AXES:
        if name in arguments:
            arguments[name] = _number_axes(name, arguments[name], main.dims)

    # A recipe takes a channel first, and its mask has none.
    dims = list(main.dims)
    recipe = arguments.get("self")
    if isinstance(recipe, Recipe) and recipe.channel is not None:
        dims = [dim for axis, dim in enumerate(dims) if axis != recipe.channel_axis % len(dims)]
    for name in beside:
        arguments[name] = _align(name, arguments[name], dims)


def _dims(array: AnyArray) -> Sequence[Hashable]:
    """Return the names of an array's dimensions, which only a `DataArray` has."""
    return array.dims if is_from(array, "xarray", "DataArray") else ()


def _number_axes(name: str, given: object, dims: Sequence[Hashable]) -> object:
    """Return an axis, or several, with each name replaced by its number."""
    if isinstance(given, list | tuple):
        return tuple(_number_axes(name, axis, dims) for axis in given)
    if not isinstance(given, str):
        return given
    if given not in dims:
        raise ValueError(about(name, f"must be one of the dimensions {tuple(dims)}, got {given!r}"))
    return dims.index(given)


def _align(name: str, array: AnyArray, dims: Sequence[Hashable]) -> AnyArray:
    """Return an array whose dimensions lie where those of the same names do in `dims`.

    One that shares no name with them goes by position, as any other array does.
    """
    own = _dims(array)
    shared = [dim for dim in dims if dim in own]
    if not shared:
        return array
    if len(shared) < len(own):
        from_the_end = zip(reversed(own), reversed(dims), strict=False)
        if sum(a == b for a, b in from_the_end) == len(shared):  # names and positions agree
            return array
        why = f"has the dimensions {own}, which do not match the image's {tuple(dims)}"
        raise ValueError(about(name, why))

    # An example's truth lacks its colour, and so is only put in order.
    if name in ("truths", "masks"):
        return array.transpose(*shared)
    return array.expand_dims([dim for dim in dims if dim not in own]).transpose(*dims)
