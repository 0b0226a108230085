"""What a backend is."""

from collections.abc import Callable
from dataclasses import dataclass

from .._base.arrays_arrays_part import Array
from .._base.rows import RowsFor, rows_for
from ._protocol import Kernels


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
    rows_for: RowsFor = rows_for  # the arithmetic on its tables
