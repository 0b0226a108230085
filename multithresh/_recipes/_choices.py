"""What a recipe says, checked and in one form."""

import numbers
from dataclasses import dataclass
from typing import cast

import numpy as np

from .._base import _checks
from .._base._messages import Argument, about, worded
from .._methods._catalogue import METHODS, find
from .._methods._shared._local import OBJECTS
from .._methods._shared._model import MAX_LEVELS, Method, Options
from .._steps import _colour, _smoothing
from .._steps._objects import Cleaning

_SOURCES = "method", "threshold", "range"  # of which a recipe has one


@dataclass(frozen=True)
class Choices:
    """The arguments of `Recipe`."""

    method: str | None = "auto"
    threshold: float | None = None
    range: tuple[float, float] | None = None
    channel: _colour.Channel | None = None
    channel_name: str | None = None
    smooth: float | tuple[float, ...] = 0
    objects: str | None = None
    factor: float = 1
    bounds: tuple[float | None, float | None] | None = None
    min_size: int = 0
    max_size: int | None = None
    fill_holes: int | bool = 0
    _options: tuple[tuple[str, object], ...] = ()

    @property
    def options(self) -> dict[str, object]:
        """The method's own options, with its defaults."""
        return dict(self._options)


DEFAULTS: dict[str, object] = {k: v for k, v in vars(Choices()).items() if k != "_options"}


def checked(arguments: Options) -> Choices:
    """Check the arguments. One that is missing takes its default."""
    given = {name: arguments.get(name, default) for name, default in DEFAULTS.items()}
    options = {name: value for name, value in arguments.items() if name not in DEFAULTS}
    method = _method_of(given)
    factor = _checks.number("factor", _checks.finite("factor", given["factor"]), 0, above=True)
    bounds = _pair("bounds", given["bounds"], may_be_open=True)
    if (factor != 1 or bounds) and (method is None or method.kind == "local"):
        culprit = "bounds" if bounds else "factor"
        raise ValueError(about(culprit, "is for a method with one threshold, such as otsu"))
    channel, name, threshold = given["channel"], given["channel_name"], given["threshold"]
    if not (name is None or (isinstance(name, str) and name.strip() and channel is None)):
        raise ValueError(f"channel_name must be a name, in the place of channel, got {name!r}")
    return Choices(
        method.name if method else None,
        None if threshold is None else _exact("threshold", threshold),
        cast(tuple[float, float] | None, _pair("range", given["range"], may_be_open=False)),
        None if channel is None else _colour.checked(channel),
        name,
        _sigma(given["smooth"]),
        _side(method, given),
        factor,
        bounds,
        *Cleaning.checked(given["min_size"], given["max_size"], given["fill_holes"]),
        tuple(_settled(method, options).items()),
    )


def arguments_of(choices: Choices, with_defaults: bool = True) -> dict[str, object]:
    """Return those that make the same recipe."""
    every = {name: getattr(choices, name) for name in DEFAULTS} | choices.options
    usual = DEFAULTS | {"method": None} | _settled(METHODS.get(choices.method or ""), {})
    return {name: value for name, value in every.items() if with_defaults or value != usual[name]}


def changed(choices: Choices, **changes: object) -> Choices:
    """Return the same choices, but for some."""
    return checked(arguments_of(choices) | changes)


def fixed_at(choices: Choices, threshold: float) -> Choices:
    """Return the same steps around a fixed threshold."""
    steps = {name: getattr(choices, name) for name in DEFAULTS if name not in ("factor", "bounds")}
    return checked(steps | {"method": None, "threshold": threshold})


def _method_of(given: Options) -> Method | None:
    named = [name for name in _SOURCES if given[name] is not None]
    if len(named) > 1 and isinstance(given["method"], str) and given["method"] == "auto":
        named.remove("method")  # which is only the default
    if len(named) != 1:
        got = " and ".join(named) or "none"
        raise ValueError(f"a recipe takes one of method, threshold and range, got {got}")
    return find(cast(str, given["method"])) if "method" in named else None


def _settled(method: Method | None, given: Options) -> dict[str, object]:
    if method is None:
        if given:
            raise TypeError(f"a recipe with no method has no option {', '.join(given)}")
        return {}
    own = dict(given)
    max_levels = _checks.max_levels(own.pop("max_levels", MAX_LEVELS.default))
    method.checked(own)
    options = {}
    for name, option in method.options.items():
        options[name] = value = _plain(own.get(name, option.default))
        if option.screen and value != option.default:
            option.screen(name, value)
    options.pop("objects", None)
    return options | {"max_levels": max_levels}


def _plain(value: object) -> object:
    """Return a value as JSON gives it back, with tuples for lists."""
    if isinstance(value, list | tuple):
        return tuple(map(_item, value))
    return _plain(value.tolist()) if isinstance(value, np.ndarray) else _item(value)


def _item(value: object) -> object:
    return value.item() if isinstance(value, np.generic) else value


def _side(method: Method | None, given: Options) -> str | None:
    option = method.options.get("objects") if method else None
    if given["objects"] is None:
        return None
    side = _checks.choice("objects", given["objects"], option.choices if option else OBJECTS)
    if given["range"] is not None:
        raise ValueError(worded(Argument("objects"), " has no meaning beside ", Argument("range")))
    return None if option and side == option.default == "auto" else side


def _sigma(given: object) -> float | tuple[float, ...]:
    if isinstance(plain := _plain(given), tuple) and plain:
        return tuple(_smoothing.sigmas("smooth", plain, len(plain)))
    return _checks.number("smooth", plain, 0, _smoothing.MAX_SIGMA)


def _exact(name: str, value: object) -> float:
    """Return a finite number. A whole one stays an int, which a float could not hold."""
    real = _checks.finite(name, value := _plain(value))
    return int(value) if isinstance(value, numbers.Integral) else real


def _pair(name: str, given: object, may_be_open: bool) -> tuple[float | None, float | None] | None:
    if given is None:
        return None
    if not isinstance(ends := _plain(given), tuple) or len(ends) != 2:
        raise TypeError(about(name, f"must be two numbers, got {given!r}"))
    low, high = (None if end is None and may_be_open else _exact(name, end) for end in ends)
    if low is not None and high is not None and (low > high or (low == high and not may_be_open)):
        raise ValueError(about(name, f"must be ascending, got {given!r}"))
    return None if low is high is None else (low, high)
