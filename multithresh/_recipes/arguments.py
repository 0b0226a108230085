"""Checking a recipe's arguments, and putting each in the one form that a recipe keeps."""

import numbers
from typing import cast

import numpy as np

from .._base import checks
from .._base.messages import Argument, about, compose
from .._methods.catalogue import find_method
from .._methods.common.local import OBJECTS
from .._methods.common.method import MAX_LEVELS, Method, Options
from .._steps import colour, smoothing
from .._steps.objects import Cleaning

SOURCES = "method", "threshold", "range"  # a recipe has exactly one of these

_MOST_AXES = 64  # that a NumPy array can have


def check_arguments(given: Options, options: Options) -> dict[str, object]:
    """Return a recipe's fields, given all its named arguments and any options of its method."""
    method = _check_source(given)
    factor = 1.0
    if given["factor"] is not None and method is not None and "factor" in method.options:
        options = {**options, "factor": given["factor"]}
    elif given["factor"] is not None:
        factor = checks.number("factor", checks.finite("factor", given["factor"]), 0, above=True)
    bounds = _check_pair("bounds", given["bounds"], may_be_open=True)
    if (factor != 1 or bounds) and (method is None or method.kind == "local"):
        culprit = "bounds" if bounds else "factor"
        raise ValueError(about(culprit, "is for a method with one threshold, such as otsu"))
    threshold = given["threshold"]
    channel = given["channel"]
    axis = checks.integer("channel_axis", given["channel_axis"], -_MOST_AXES, _MOST_AXES - 1)
    cleaning = Cleaning.from_arguments(**{name: given[name] for name in Cleaning._fields})
    connectivity = given["object_connectivity"]
    if connectivity is not None:
        connectivity = checks.integer("object_connectivity", connectivity, 1, _MOST_AXES)
    return {
        "method": method.name if method else None,
        "threshold": None if threshold is None else _check_exact("threshold", threshold),
        "range": _check_pair("range", given["range"], may_be_open=False),
        "channel": None if channel is None else colour.check_channel(channel),
        "channel_name": _check_channel_name(given["channel_name"], channel),
        "channel_axis": axis,
        "volume": checks.flag("volume", given["volume"]),
        "smooth": _check_sigma(given["smooth"]),
        "objects": _check_side(method, given),
        "factor": factor,
        "bounds": bounds,
        **cleaning._asdict(),
        "split": checks.flag("split", given["split"]),
        "object_connectivity": connectivity,
        "_options": tuple(check_options(method, options).items()),
    }


def check_options(method: Method | None, given: Options) -> dict[str, object]:
    """Return all of a method's options but ``objects``, with defaults for those not given."""
    if method is None:
        if given:
            raise TypeError(f"a recipe with no method has no option {', '.join(given)}")
        return {}
    own = dict(given)
    max_levels = checks.max_levels(own.pop("max_levels", MAX_LEVELS.default))
    method.check_options(own)
    options = {}
    for name, option in method.options.items():
        value = _to_plain(own.get(name, option.default))
        if option.screen and value != option.default:
            option.screen(name, value)
        options[name] = value
    options.pop("objects", None)
    return options | {"max_levels": max_levels}


def _check_source(given: Options) -> Method | None:
    """Check that a recipe has exactly one way to its threshold, and return any method."""
    named = [name for name in SOURCES if given[name] is not None]
    if len(named) > 1 and isinstance(given["method"], str) and given["method"] == "auto":
        named.remove("method")  # which is only the default
    if len(named) != 1:
        got = " and ".join(named) or "none"
        raise ValueError(f"a recipe takes one of method, threshold and range, got {got}")
    return find_method(cast(str, given["method"])) if "method" in named else None


def _check_channel_name(name: object, channel: object) -> str | None:
    """Check the name of a file's channel, which a recipe has in the place of a channel."""
    if name is None or (isinstance(name, str) and name.strip() and channel is None):
        return name
    raise ValueError(f"channel_name must be a name, in the place of channel, got {name!r}")


def _check_side(method: Method | None, given: Options) -> str | None:
    """Check the side of the objects. None stands for the method's own default."""
    if given["objects"] is None:
        return None
    option = method.options.get("objects") if method else None
    side = checks.choice("objects", given["objects"], option.choices if option else OBJECTS)
    if given["range"] is not None:
        raise ValueError(compose(Argument("objects"), " has no meaning beside ", Argument("range")))
    return None if option and side == option.default == "auto" else side


def _check_sigma(given: object) -> float | tuple[float, ...]:
    """Check the deviation of the smoothing, or one for each axis."""
    sigma = _to_plain(given)
    if isinstance(sigma, tuple) and sigma:
        return tuple(smoothing.check_sigmas("smooth", sigma, len(sigma)))
    return checks.number("smooth", sigma, 0, smoothing.MAX_SIGMA)


def _check_exact(name: str, given: object) -> float:
    """Return a finite number. A whole one stays an int, which a float could not hold."""
    value = _to_plain(given)
    real = checks.finite(name, value)
    return int(value) if isinstance(value, numbers.Integral) else real


def _check_pair(
    name: str, given: object, may_be_open: bool
) -> tuple[float | None, float | None] | None:
    """Check two ascending numbers. If the pair `may_be_open`, either can be None."""
    if given is None:
        return None
    ends = _to_plain(given)
    if not isinstance(ends, tuple) or len(ends) != 2:
        raise TypeError(about(name, f"must be two numbers, got {given!r}"))
    low, high = (None if end is None and may_be_open else _check_exact(name, end) for end in ends)
    if low is None and high is None:
        return None
    if low is not None and high is not None:
        is_ascending = low <= high if may_be_open else low < high
        if not is_ascending:
            raise ValueError(about(name, f"must be ascending, got {given!r}"))
    return low, high


def _to_plain(value: object) -> object:
    """Return a value as JSON gives it back, with tuples for lists."""
    if isinstance(value, list | tuple):
        return tuple(map(_to_item, value))
    if isinstance(value, np.ndarray):
        return _to_plain(value.tolist())
    return _to_item(value)


def _to_item(value: object) -> object:
    """Return a NumPy scalar as Python's, and any other value as it is."""
    return value.item() if isinstance(value, np.generic) else value
