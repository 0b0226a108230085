"""What a backend is."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any

from .._base._arrays import Array
from .._base._rows import Rows, rows_for

PIXEL_KERNELS = (
    *("value_range", "histogram", "pair_counts", "moments"),
    *("compare", "lookup", "interpolate", "compare_surface"),
)
WINDOW_KERNELS = ("window_sums", "window_extreme", "window_filter", "window_formula")
KERNELS = (*PIXEL_KERNELS, *WINDOW_KERNELS, "elementwise")


class BackendUnavailableError(RuntimeError):
    """A backend was asked for that cannot run here. The message says why, and what to install.

    Examples
    --------
    >>> try:
    ...     t = mt.threshold_kohler([10, 10, 30], backend="cuda")
    ... except mt.BackendUnavailableError:
    ...     t = mt.threshold_kohler([10, 10, 30])
    >>> int(t)
    20
    """


@dataclass(frozen=True)
class Backend:
    """A full set of kernels, and the way to the array type that they take."""

    kernels: Mapping[str, Callable[..., Any]]
    adopt: Callable[..., Array]  # (array, like=None); a mask follows its image's device
    accepts: Callable[[Array], bool] | None = None
    threaded: bool = False  # its kernels gain from being called on several threads at once
    resident: bool = False  # its tables may stay on the device, and `compare` takes them there
    finds_range: bool = False  # a pass for the range costs it less than a table of 16 bits
    fuses: Callable[[Array, Array | None], bool] | None = None  # `window_formula` needs no scratch
    rows_for: Callable[[Array], Rows] = rows_for  # the arithmetic on its tables
    chunked: Any = None  # a `Chunked`, if every pass reads the data anew
