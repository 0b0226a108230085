"""From a plain function to an entry of the catalogue: its options, its help, and how it is run."""

import inspect
import numbers
import re
import typing
from collections.abc import Callable, Collection, Mapping
from dataclasses import replace
from functools import partial
from typing import Any, Literal, TypeAlias

from .._base import checks
from .._base.messages import about
from . import kohler
from .common import table_function
from .common.local import OBJECTS_OPTION, window_option
from .common.method import Check, Method, Option
from .common.table import LevelTable
from .window import window_function

Limits: TypeAlias = Mapping[str, tuple[float, float]]

READS = "histogram", "pairs", "window"
_WINDOW_SIZE = 15
_COMMON_STARTS = "A ", "An ", "The ", "How ", "Whether "
_NO_SUMMARY = "a method that was registered without a docstring"

# These are arguments of `binarize` or of `Recipe`, so no method could be handed them.
_TAKEN = frozenset(
    [
        "image",
        "method",
        "hist",
        "invert",
        "mask",
        "max_levels",
        "batch_axis",
        "backend",
        "classes",
        "threshold",
        "range",
        "channel",
        "channel_name",
        "channel_axis",
        "volume",
        "smooth",
        "bounds",
        "min_size",
        "max_size",
        "fill_holes",
        "split",
        "clear_border",
        "keep_largest",
        "object_connectivity",
        "format",
        "version",
    ]
)
# A parameter's name in a NumPy-style docstring, and the indented lines that describe it.
_DESCRIBED = re.compile(r"^(\w+)(?: :.*)?\n((?: +\S.*\n?)+)", re.MULTILINE)


def describe_function(
    name: str, reads: str, function: Callable[..., Any], limits: Limits | None = None
) -> Method:
    """Return the method that a function of a `Table` or of a `Window` defines."""
    # A partial has the docstring of its class.
    documented = function.func if isinstance(function, partial) else function
    docstring = inspect.getdoc(documented) or ""
    summary = _as_help(docstring.partition("\n")[0]) or _NO_SUMMARY
    own = _find_options(name, function, docstring, limits or {})

    if reads == "window":
        size = own["window_size"].default if "window_size" in own else _WINDOW_SIZE
        sized = {"window_size": window_option(size)}
        fit = partial(window_function.fit, name, function, tuple(own))
        others = {key: option for key, option in own.items() if key not in sized}
        return Method(name, "local", summary, fit, sized | others)

    decide = partial(_with_own_options, table_function.decide, name, function, tuple(own))
    curves = partial(_with_own_options, table_function.curves, name, function, tuple(own))
    method = Method(name, "histogram", summary, decide, own, curves=curves, may_split_nothing=True)
    if reads == "histogram":
        return replace(method, outliers="pull")

    connectivity = kohler.CONNECTIVITY
    if "connectivity" in own:
        connectivity = replace(connectivity, default=own["connectivity"].default)
    options = own | {"connectivity": connectivity}
    return replace(method, kind="pairs", options=options, offsets=kohler.find_offsets)


def _with_own_options(
    run: Callable[..., Any],
    name: str,
    function: Callable[..., Any],
    own: Collection[str],
    table: LevelTable,
    /,
    **options: object,
) -> Any:
    """Run a function of a table with only the options that it has parameters for."""
    return run(name, function, table, **{key: options[key] for key in own})


def _as_help(sentence: str) -> str:
    """Return a docstring's sentence as a line of help, which is a phrase.

    Only a common first word loses its capital, since any other may be a name.
    """
    phrase = " ".join(sentence.split()).removesuffix(".")
    if phrase.startswith(_COMMON_STARTS):
        return phrase[0].lower() + phrase[1:]
    return phrase


def _find_options(
    name: str, function: Callable[..., Any], docstring: str, limits: Limits
) -> dict[str, Option]:
    """Return an option for each parameter after the first."""
    parameters = _read_parameters(function)
    by_name_only = inspect.Parameter.KEYWORD_ONLY, inspect.Parameter.VAR_KEYWORD
    if not parameters or parameters[0].kind in by_name_only:
        raise TypeError(f"method {name!r} must take a table or a window as its first argument")

    helps = {key: _as_help(text) for key, text in _DESCRIBED.findall(docstring)}
    options = {}
    for parameter in parameters[1:]:
        key = parameter.name
        if parameter.kind in (parameter.VAR_POSITIONAL, parameter.VAR_KEYWORD):
            continue
        if parameter.default is parameter.empty:
            raise TypeError(f"the option {key!r} of method {name!r} needs a default")
        if key in _TAKEN:
            raise ValueError(
                f"method {name!r} cannot have an option {key!r}, which multithresh itself takes"
            )
        summary = helps.get(key, key.replace("_", " "))
        options[key] = _make_option(parameter, summary, limits.get(key))
        options[key].check_value(key, parameter.default)

    unknown = limits.keys() - options.keys()
    if unknown:
        raise ValueError(f"limits names {min(unknown)!r}, which is no option of method {name!r}")
    return options


def _read_parameters(function: Callable[..., Any]) -> list[inspect.Parameter]:
    """Return a function's parameters, with its annotations evaluated if they can be."""
    try:
        signature = inspect.signature(function, eval_str=True)
    except (NameError, AttributeError):  # they name what is imported only for type checkers
        signature = inspect.signature(function)
    return list(signature.parameters.values())


def _make_option(
    parameter: inspect.Parameter, summary: str, limits: tuple[float, float] | None
) -> Option:
    """Return the option for a parameter, whose default and annotation say which values it takes."""
    default = parameter.default
    if parameter.name in ("window_size", "connectivity"):  # which are checked against the image
        return Option(default, summary)
    if parameter.name == "objects":
        return replace(OBJECTS_OPTION, default=default)
    if typing.get_origin(parameter.annotation) is Literal:
        choices = typing.get_args(parameter.annotation)
        if all(isinstance(choice, str) for choice in choices):
            return Option(default, summary, choices=choices)

    check: Check | None = None
    if isinstance(default, bool):
        check = checks.flag
    elif isinstance(default, numbers.Real) or limits:
        check = partial(_check_number, parameter, limits)
    return Option(default, summary, check)


def _check_number(
    parameter: inspect.Parameter, limits: tuple[float, float] | None, name: str, value: Any
) -> object:
    """Check a number. It stays whole if the default is, and must be whole if it is an ``int``."""
    if value is None and parameter.default is None:
        return None
    number = checks.finite(name, value)
    if limits is not None:
        checks.number(name, number, *limits)

    is_whole = isinstance(value, numbers.Integral)
    if parameter.annotation is int and not is_whole:
        raise TypeError(about(name, f"must be an integer, got {value!r}"))
    return int(value) if is_whole and not isinstance(parameter.default, float) else number
