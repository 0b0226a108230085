"""The occupied cells of many histograms, which in a deep table are often few."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np


class Occupied(NamedTuple):
    """The cells of a (rows, levels) table that are not 0, in order."""

    level: np.ndarray
    counts: np.ndarray
    lengths: np.ndarray  # how many each row has

    @classmethod
    def of_table(cls, histograms: np.ndarray) -> Occupied:
        """Find them in a full table."""
        cells = (histograms != 0).ravel().nonzero()[0]
        return cls._of_cells(cells, histograms.ravel()[cells], *histograms.shape)

    @classmethod
    def of_keys(cls, keys: np.ndarray, rows: int, size: int) -> Occupied:
        """Count flat positions in the table by sorting them, which needs no table."""
        keys = np.sort(keys)
        ends = np.append(keys[1:] != keys[:-1], bool(keys.size)).nonzero()[0]
        return cls._of_cells(keys[ends].astype(np.intp), np.diff(ends, prepend=-1), rows, size)

    @classmethod
    def _of_cells(cls, cells: np.ndarray, counts: np.ndarray, rows: int, size: int) -> Occupied:
        starts = np.arange(rows + 1) * size
        lengths = np.diff(cells.searchsorted(starts))
        return cls(cells - starts[:-1].repeat(lengths), counts, lengths)

    @property
    def row(self) -> np.ndarray:
        """The row of each cell."""
        return np.arange(len(self.lengths)).repeat(self.lengths)

    def without_empty_rows(self) -> Occupied:
        """Return the rows that have a cell."""
        return self._replace(lengths=self.lengths[self.lengths > 0])

    def rows(self, some: slice) -> Occupied:
        """Return a run of rows."""
        cells = slice(self.lengths[: some.start].sum(), self.lengths[: some.stop].sum())
        return Occupied(self.level[cells], self.counts[cells], self.lengths[some])

    def total(self, size: int) -> np.ndarray:
        """Return the (1, size) sum of all rows."""
        return np.bincount(self.level, self.counts, size).astype(np.int64)[None]

    def dense(self, size: int) -> np.ndarray:
        """Return the full table."""
        table = np.zeros((len(self.lengths), size), np.int64)
        table[self.row, self.level] = self.counts
        return table

    def packed(self) -> tuple[np.ndarray, np.ndarray]:
        """Return each row's counts and levels side by side, padded with 0 at its last level."""
        is_cell = np.arange(self.lengths.max()) < self.lengths[:, None]
        counts = np.zeros(is_cell.shape, np.int64)
        index = self.level[self.lengths.cumsum() - 1, None].repeat(is_cell.shape[1], axis=1)
        counts[is_cell], index[is_cell] = self.counts, self.level
        return counts, index
