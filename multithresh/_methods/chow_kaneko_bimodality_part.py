"""The three tests by which a tile's threshold is trusted."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from ..backends._executors.interface_occupied_part import Occupied
from .common.table import Table

# All three tests are strict, so an exact tie must fail however it rounds.
_STRICT = 1 + 1e-12
_TINY = 100  # pixels: in a smaller image, the outermost one may well be a tile's class


class Steps(NamedTuple):
    """What the tests need to know of a frame's grey scale, in its table's levels."""

    min_gap: float
    start: int  # where the at most 256 bins of the peak test begin, as a deep histogram is all gaps
    width: int  # of those bins
    odd: int  # whether level 0 is an odd value, since means are rounded to the even one

    @classmethod
    def of(cls, whole: Table, min_mean_gap: float | None, is_8_bit: bool) -> Steps:
        """Read it from the histogram of the whole frame."""
        low, high = map(int, whole.scale_ends() if whole.total >= _TINY else (0, whole.last))
        has_unit = is_8_bit or (whole.eight_bit and whole.distinct > 2)  # two values show no steps
        gap = 4 * (1 if has_unit else (high - low) / 255)
        if min_mean_gap is not None:
            with np.errstate(over="ignore"):
                gap = np.ldexp(min_mean_gap, -whole.levels.exponent[0]) / whole.pitch
        odd = round(whole.zero) % 2 if whole.eight_bit else 0
        return cls(float(gap), low, (high - low) // 256 + 1, odd)


def bimodal(
    cells: Occupied,
    splits: np.ndarray,
    scale: Steps,
    max_std_ratio: float | None,
    min_peak_valley: float | None,
) -> np.ndarray:
    """Test each tile's histogram, split above the level in `splits`."""
    row, level, counts, tiles = cells.row, cells.level, cells.counts.astype(float), len(splits)
    side = 2 * row + (level > splits[row])

    def by_class(terms: np.ndarray) -> np.ndarray:
        return np.bincount(side, terms, 2 * tiles).reshape(tiles, 2)

    sizes = by_class(counts)
    passed = (sizes > 0).all(axis=1)
    sizes = np.maximum(sizes, 1)
    means = by_class(counts * level) / sizes
    passed &= means[:, 1] - means[:, 0] > scale.min_gap * _STRICT

    if max_std_ratio is not None:
        deviations = np.sqrt(by_class(counts * (level - means.ravel()[side]) ** 2) / sizes)
        narrow, wide = np.sort(deviations, axis=1).T
        passed &= (wide == 0) | (wide / max_std_ratio * _STRICT < narrow)

    if min_peak_valley is not None:
        bins = ((level - scale.start) // scale.width).clip(0, 255)
        coarse = np.bincount(256 * row + bins, counts, 256 * tiles).reshape(tiles, 256)
        at = np.rint((means - scale.start + 0.5) / scale.width - 0.5 + scale.odd) - scale.odd
        at = at.clip(0, 255).astype(np.intp)
        between = (at[:, :1] <= np.arange(256)) & (np.arange(256) <= at[:, 1:])
        valley = coarse.min(axis=1, where=between, initial=np.inf)
        peak = np.take_along_axis(coarse, at, axis=1).min(axis=1)
        passed &= peak / min_peak_valley > valley * _STRICT
    return passed
