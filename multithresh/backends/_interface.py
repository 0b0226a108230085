"""What a backend is."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any, TypeAlias

from .._base._arrays import Array
from .._base._rows import TableLoops

COUNTING_KERNELS = "value_range", "histogram", "pair_counts", "moments"
PIXEL_KERNELS = *COUNTING_KERNELS, "compare", "lookup", "interpolate", "compare_surface"
WINDOW_KERNELS = "window_sums", "window_extreme", "window_filter", "window_formula", "elementwise"
HEIGHT_KERNELS = "block_reduce", "smooth", "band_sums", "squared_contrast", "edge_level"
PATCH_KERNELS = *WINDOW_KERNELS, "compare_filter", *HEIGHT_KERNELS
KERNELS = *PIXEL_KERNELS, *PATCH_KERNELS

Kernels: TypeAlias = Mapping[str, Callable[..., Any]]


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
    """A full set of kernels for arrays in memory, and how they like to be called."""

    kernels: Kernels
    adopt: Callable[..., Array]  # (array, like=None) as the kernels take it, on the device of like
    patch_size: Callable[[Array], int]  # the pixels in a patch of an image, with its halo
    is_threaded: bool = False  # its kernels gain from being called on several threads at once
    table_loops: TableLoops = ()
