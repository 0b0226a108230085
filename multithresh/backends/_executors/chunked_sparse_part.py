"""The occupied cells of a table. Chunks send these, since a deep table is mostly empty."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from ..._base.blocks import Box


class Sparse(NamedTuple):
    """Ascending flat positions in a table, and the values there."""

    cells: np.ndarray
    values: np.ndarray

    @classmethod
    def placed(
        cls, table: np.ndarray, box: Box, shape: tuple[int, ...], start: np.ndarray | int = 0
    ) -> Sparse:
        """Place a table in `box` of one with `shape`, each frame's levels from its `start` on."""
        cells = np.unravel_index(np.flatnonzero(table != 0), table.shape)
        moved = [at + side.start for at, side in zip(cells, box, strict=False)]
        level = cells[-1] + np.broadcast_to(start, len(table))[cells[0]]
        places = *moved, *cells[len(box) : -1], level
        return cls(np.ravel_multi_index(places, shape), table[cells])

    def dense(self, shape: tuple[int, ...], first: int = 0) -> np.ndarray:
        """Return as many frames of the table as `shape` has, from the `first`."""
        table = np.zeros(shape, self.values.dtype)
        start = first * table[0].size
        some = slice(*self.cells.searchsorted([start, start + table.size]))
        table.ravel()[self.cells[some] - start] = self.values[some]
        return table


def added(*parts: Sparse) -> Sparse:
    """Return the sum of tables."""
    cells, values = (np.concatenate(arrays) for arrays in zip(*parts, strict=True))
    if len(parts) == 1 or not cells.size:
        return Sparse(cells, values)
    order = np.argsort(cells, kind="stable")
    starts = np.flatnonzero(np.diff(cells[order], prepend=-1))
    return Sparse(cells[order[starts]], np.add.reduceat(values[order], starts))
