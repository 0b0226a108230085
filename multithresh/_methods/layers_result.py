"""A finished decomposition, and its way to and from a file."""

import math
import os
from collections.abc import Callable

import numpy as np
from numpy.typing import NDArray

from .._base import checks
from .._base.annotations import Integer
from .._base.array_types import AnyArray, Array
from .._base.arrays import iter_pieces
from .._base.levels import Levels
from .._dispatch.frames import Frames

MAX_LAYERS = 64  # the bits of a code
_FEW_LAYERS = 16  # a table of all their possible codes is small


class Layers:
    """An image as a sum of two-valued layers. Get one from `decompose` or `load_layers`.

    Attributes
    ----------
    low, high : numpy.ndarray
        Each layer's value where its plane is False, and where it is True.
    psnr : numpy.ndarray
        The PSNR in dB of the sum of the first 1, 2, ... layers.
    shape : tuple of int
        The image's shape.
    dtype : numpy.dtype
        The image's dtype, or the nearest that NumPy has on every platform.

    Examples
    --------
    >>> layers = mt.decompose([0, 2, 10, 12], layers=2)
    >>> len(layers), layers.low, layers.high
    (2, array([ 1., -1.]), array([11.,  1.]))
    """

    def __init__(
        self,
        index: Array,
        codes: np.ndarray,
        table: np.ndarray,
        dtype: np.dtype,
        backend: str | None = None,
    ) -> None:
        # Each pixel holds an index into `codes`, whose bit k is the pixel's plane k.
        self._index = index
        self._codes = codes
        self._backend = backend
        self._dpi: tuple[float, float] | None = None
        table.flags.writeable = False
        self.low, self.high, self.psnr = table
        self.shape = tuple(index.shape)
        self.dtype = dtype

    def __len__(self) -> int:
        return len(self.low)

    def __repr__(self) -> str:
        return f"<Layers: {len(self)} of shape {self.shape}, {self.psnr[-1]:.2f} dB>"

    def plane(self, k: Integer) -> NDArray[np.bool]:
        """Return where a layer takes its high value.

        Parameters
        ----------
        k : int
            The layer, from 0.

        Returns
        -------
        array of bool
            In the image's shape and array type.

        Examples
        --------
        >>> mt.decompose([0, 2, 10, 12], layers=2).plane(1)
        array([False,  True, False,  True])
        """
        return self._paint(self._bit(checks.integer("k", k, 0, len(self) - 1)))

    def reconstruct(self, k: Integer | None = None) -> NDArray[np.float64]:
        """Return the sum of the first layers.

        Parameters
        ----------
        k : int, optional
            How many layers to add up; all by default.

        Returns
        -------
        array of float
            In the image's shape and array type: float64, where the device has it.

        Examples
        --------
        >>> mt.decompose([0, 2, 10, 12], layers=2).reconstruct(1)
        array([ 1.,  1., 11., 11.])
        """
        return self._paint(self._sums(k))

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the layers to an ``.npz`` file of packed bits, whole or not at all.

        Parameters
        ----------
        path : path
            Used as it is, with no suffix added. Any mask of the image is not stored.

        Examples
        --------
        >>> import tempfile
        >>> with tempfile.TemporaryDirectory() as folder:
        ...     mt.decompose([0, 2, 10, 12]).save(f"{folder}/layers.npz")
        """
        from . import layers_file

        header = layers_file.LayersHeader(
            self.shape, self.dtype.name, self.low, self.high, self.psnr, self._dpi
        )
        bits = [self._bit(k) for k in range(len(self))]
        layers_file.write(path, header, iter_pieces(self._index), bits)

    def _sums(self, k: Integer | None) -> np.ndarray:
        """Return the sum of the first `k` layers for each code."""
        count = len(self) if k is None else checks.integer("k", k, 0, len(self))
        total = np.zeros(len(self._codes))
        for layer in range(count):
            total += np.where(self._bit(layer), self.high[layer], self.low[layer])
        return total

    def _bit(self, k: int) -> np.ndarray:
        """Return which codes have the high value of layer `k`."""
        return (self._codes >> np.uint64(k) & np.uint64(1)).astype(bool)

    def _paint(self, table: np.ndarray) -> AnyArray:
        """Return an image in which each pixel has its code's entry in a table."""
        frames = Frames(self._index, backend=self._backend, colour_warning=False)
        levels = Levels.spanning(np.array([[0, len(table) - 1]], frames.dtype), len(table))
        return frames.caller.pixels(frames.lookup(levels, table[None]))


def read_layers(path: str | os.PathLike[str], check: Callable[[tuple[int, ...]], None]) -> Layers:
    """Read a file, if `check` lets its image's shape pass."""
    from . import layers_file

    with layers_file.read(path, MAX_LAYERS) as (header, planes):
        check(header.shape)
        count = len(header.low)
        index = np.zeros(math.prod(header.shape), np.min_scalar_type(2**count - 1))
        for k, plane in enumerate(planes):
            index |= plane.astype(index.dtype, copy=False) << k
    if count <= _FEW_LAYERS:
        codes = np.arange(2**count)
    else:
        codes = np.unique(index)
        index = np.searchsorted(codes, index).astype(np.min_scalar_type(len(codes) - 1))
    table = np.stack([header.low, header.high, header.psnr])
    index = index.reshape(header.shape)
    layers = Layers(index, codes.astype(np.uint64), table, np.dtype(header.dtype))
    layers._dpi = header.dpi
    return layers
