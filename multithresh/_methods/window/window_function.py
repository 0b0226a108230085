"""Local methods that are plain functions of a `Window`, as `register_method` takes them.

A function is first run on symbols, and then takes the quickest of three ways.

1. A formula in the mean and the deviation alone goes to the kernel that sums and decides at once.
2. Any other formula that could be recorded is applied to its statistics in one compiled pass.
3. Otherwise the function runs as it is written, on the arrays of each patch.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Collection
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from ..._base.array_types import AnyArray, Array
from ..._base.blocks import box_shape
from ..._dispatch.frames import Frames, Patch
from ...backends._records import Formula
from ..common.local import Windowed, finish_patch
from ..common.method import call_method
from . import by_histogram
from .statistics import Windows, WindowSpec, find_extreme
from .tracing import NotElementwiseError, Polynomial, Symbol, SymbolicNamespace, Trace, make_formula

_BORDER = "mirror"
_TERMS = (0, 0), (1, 0), (0, 1), (1, 1)  # the powers of the mean and the deviation in a `Formula`


class Window:
    """The statistics of the window around each pixel, as a method's function is handed them.

    Each is an array of floats with an item for each pixel, and is computed only if it is read. Past
    the border the image is mirrored, as in SciPy's mode ``"mirror"``. Masked pixels and NaN are
    left out. See `register_method`.

    Attributes
    ----------
    xp : module
        The Array API namespace of the arrays.
    value : array
        The pixel itself.
    mean, std, min, max : array
        The window's mean, standard deviation and extremes.
    median : array
        The window's median, or of an even count the lower one. In an image of floats or of wide
        integers it is the upper edge of one of ``max_levels`` bins.

    Examples
    --------
    >>> @mt.register_method("under_the_peak", reads="window")
    ... def under_the_peak(window, *, drop=2):
    ...     return window.max - drop
    >>> mt.threshold([1, 9, 1, 1, 5], "under_the_peak", window_size=3)
    array([7., 7., 7., 3., 3.])
    """

    def __init__(self, xp: Any, measure: Callable[[str], AnyArray]) -> None:
        self.xp = xp
        self._measure = measure

    @cached_property
    def value(self) -> AnyArray:
        """The pixel itself."""
        return self._measure("value")

    @cached_property
    def mean(self) -> AnyArray:
        """The mean of the window."""
        return self._measure("mean")

    @cached_property
    def std(self) -> AnyArray:
        """The standard deviation of the window."""
        return self._measure("std")

    @cached_property
    def min(self) -> AnyArray:
        """The least value in the window."""
        return self._measure("min")

    @cached_property
    def max(self) -> AnyArray:
        """The greatest value in the window."""
        return self._measure("max")

    @cached_property
    def median(self) -> AnyArray:
        """The median of the window."""
        return self._measure("median")


def fit(
    name: str,
    function: Callable[..., Any],
    own_options: Collection[str],
    frames: Frames,
    /,
    max_levels: int,
    **options: Any,
) -> Windowed:
    """Return the fit of a function, which is handed those of the options that are its own."""
    windows = Windows(frames, options["window_size"], options.get("objects", "bright"), _BORDER)
    options = {key: options[key] for key in own_options}

    result = _run_on_symbols(name, function, options)
    if result is None:
        statistics = _Statistics.prepare(windows, max_levels, needs_median=True)
        return windows.fit_function(_run_as_written, name, function, options, statistics)

    formula = _as_formula(result.polynomial, windows.is_bright)
    if formula is not None:
        return windows.fit_formula(formula)

    trace = result.trace
    needs_median = "median" in trace.statistics
    statistics = _Statistics.prepare(windows, max_levels, needs_median)
    fitted = windows.fit_function(
        _run_compiled, trace.source(result), trace.statistics, trace.numbers, statistics
    )
    return fitted._replace(weight=by_histogram.WEIGHT) if needs_median else fitted


def _run_on_symbols(
    name: str, function: Callable[..., Any], options: dict[str, object]
) -> Symbol | None:
    """Return the symbol of a function's result, or None if the function cannot be recorded."""
    trace = Trace()
    try:
        result = function(Window(SymbolicNamespace(), trace.read), **options)
    except NotElementwiseError as error:
        raise ValueError(
            f"method {name!r} must return a threshold for each pixel, in the shape of window.mean, "
            f"by elementwise functions, and it calls {error}"
        ) from error
    except Exception:  # a real fault comes again when the function is run on arrays
        return None
    return result if isinstance(result, Symbol) and not result.is_bool else None


def _as_formula(polynomial: Polynomial | None, is_bright: bool) -> Formula | None:
    """Return a polynomial as the coefficients of the kernel `window_formula`, if it fits them."""
    if polynomial is None or not polynomial.keys() <= set(_TERMS):
        return None
    if not all(map(math.isfinite, polynomial.values())):
        return None
    constant, mean, deviation, product = (polynomial.get(powers, 0.0) for powers in _TERMS)
    if not is_bright:
        return Formula(constant=constant, mean=mean, deviation=deviation, product=product)
    # Flipped about 0 with these signs, a formula is itself, but an empty window gives +inf.
    return Formula(constant=-constant, mean=mean, deviation=-deviation, product=product, flip=0.0)


class _Statistics(NamedTuple):
    """Measures the windows of a patch. It holds no pixels, and so can travel to a worker."""

    window: WindowSpec
    is_small_integer: bool
    surfaces: dict[str, Callable[[Patch, bool], Array]]  # of the statistics that are fits too

    @classmethod
    def prepare(cls, windows: Windows, max_levels: int, needs_median: bool) -> _Statistics:
        """Take whatever must be known of whole frames."""
        surfaces = {
            "mean": windows.fit_unturned(Formula(mean=1.0)).function,
            "std": windows.fit_unturned(Formula(deviation=1.0)).function,
        }
        if needs_median:
            surfaces["median"] = by_histogram.fit_fine_median(windows, max_levels).function
        return cls(windows.window, windows.frames.is_small_integer, surfaces)

    def measure(self, patch: Patch, statistic: str) -> Array:
        """Return a statistic over the core. Small integers stay so, since that is quicker."""
        if statistic in self.surfaces:
            return self.surfaces[statistic](patch, False)

        valid = None if statistic == "value" else patch.find_valid()
        if self.is_small_integer and valid is None:
            values = patch.comparable(np.float32)
        else:
            values = patch.real(patch.values)
        if statistic == "value":
            return values[patch.core]

        return find_extreme(self.window, patch, values, valid, is_highest=statistic == "max")


def _run_compiled(
    window: WindowSpec,
    source: str,
    names: list[str],
    numbers: list[float],
    statistics: _Statistics,
    patch: Patch,
    compare: bool,
) -> Array:
    """Threshold a patch by a recorded formula of the named statistics."""
    measured = [statistics.measure(patch, name) for name in names]
    threshold = patch.kernels.evaluate(make_formula(source), measured, numbers)
    return _finish(window, threshold, patch, compare)


def _run_as_written(
    window: WindowSpec,
    name: str,
    function: Callable[..., Any],
    options: dict[str, object],
    statistics: _Statistics,
    patch: Patch,
    compare: bool,
) -> Array:
    """Threshold a patch by calling a function on its arrays."""

    def measure(statistic: str) -> Array:
        found = patch.real(statistics.measure(patch, statistic))
        if statistic == "value":
            return found * 1.0  # a copy, so that the function cannot change the caller's image
        return found

    threshold = call_method(name, function, Window(patch.xp, measure), options)
    shape = box_shape(patch.core)
    if tuple(getattr(threshold, "shape", ())) != shape:
        got = f"shape {threshold.shape}" if hasattr(threshold, "shape") else repr(threshold)
        raise ValueError(
            f"method {name!r} must return a threshold for each pixel, in the shape of window.mean, "
            f"{shape}, and returned {got}"
        )
    if threshold.dtype == patch.xp.bool:
        raise TypeError(f"method {name!r} must return thresholds, and returned a mask")
    return _finish(window, patch.real(threshold), patch, compare)


def _finish(window: WindowSpec, threshold: Array, patch: Patch, compare: bool) -> Array:
    """Give no object to the windows in which nothing counts, and compare the pixels if asked."""
    xp = patch.xp
    valid = patch.find_valid()
    if valid is not None:
        flags = xp.astype(valid, xp.float32)
        has_pixels = patch.kernels.window_extreme(flags, window.size, True, patch.core) > 0
        threshold = xp.where(has_pixels, threshold, window.no_object)
    return finish_patch(patch, threshold, compare, window.dtype)
