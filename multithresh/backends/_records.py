"""A coarse grid of thresholds that kernels interpolate to every pixel."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from types import ModuleType

import numpy as np

from .._base.arrays_arrays_part import Array
from .._base.blocks import Box


@dataclass(frozen=True)
class Surface:
    """Values at tile centres: multilinear between them, and constant beyond the outer ones.

    Kernels compute ``a + weight * (b - a)`` in the dtype of `values`, one axis after the
    other from the first, so that they agree to the last bit.

    Attributes
    ----------
    values : numpy.ndarray
        Floats of shape (frames, *grid).
    centres : tuple of numpy.ndarray
        For each axis, the ascending pixel positions of the values: multiples of a half.

    Examples
    --------
    >>> surface = Surface(np.array([[10.0, 30.0]]), (np.array([0.5, 2.5]),))
    >>> surface.expand(surface.values[0], axis=0, length=4)
    array([10., 15., 25., 30.])
    """

    values: np.ndarray
    centres: tuple[np.ndarray, ...]

    def __getitem__(self, box: Box) -> Surface:
        """Return the surface as a box of the batch sees it."""
        shifted = (at - side.start for at, side in zip(self.centres, box[1:], strict=True))
        return Surface(self.values[box[0]], tuple(shifted))

    def weights(self, axis: int, length: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Return the centres below and above each position, and the weight of the one above."""
        centres, dtype = self.centres[axis], self.values.dtype
        position = np.arange(length, dtype=np.float64)
        after = np.searchsorted(centres, position, side="right")
        below, above = np.maximum(after - 1, 0), np.minimum(after, len(centres) - 1)
        gap = (centres[above] - centres[below]).astype(dtype)
        past = (position - centres[below]).astype(dtype)
        return below, above, np.divide(past, gap, out=np.zeros(length, dtype), where=gap > 0)

    def expand(
        self,
        values: Array,
        axis: int,
        length: int,
        xp: ModuleType = np,
        put: Callable[..., Array] = np.asarray,
    ) -> Array:
        """Interpolate one frame's `values` along an axis. `put` moves a table to their device."""
        below, above, weight = self.weights(axis, length)
        a, b = (xp.take(values, put(at), axis=axis) for at in (below, above))
        return a + put(weight.reshape(-1, *[1] * (values.ndim - axis - 1))) * (b - a)
