"""The three tests by which a tile's threshold is trusted."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from .._partition import Occupied

# All three tests are strict, so an exact tie must fail however it rounds.
_STRICT = 1 + 1e-12


@dataclass(frozen=True)
class Scale:
    """What the tests need to know of each frame's grey scale, in levels."""

    min_gap: np.ndarray
    first: np.ndarray  # where the coarse histogram of the peak test begins
    width: np.ndarray  # and how wide its bins are


def coarse_bins(histogram: np.ndarray) -> tuple[float, float]:
    """Return the start and the width of at most 256 bins over a deep image's histogram."""
    level = np.flatnonzero(histogram)
    span = int(level[-1] - level[0])
    width = float(span // 256 + 1)
    if width > 1:
        # Data stretched from fewer bits is a comb, which needs one bin for each tooth.
        gaps = np.diff(level)
        pitch = float(gaps[gaps <= gaps.min() + 1].mean())
        if width < pitch <= span / 16 and span / pitch < 255.5:
            return level[0] - pitch / 2, pitch
    return level[0] - 0.5, width


def bimodal(
    histograms: Occupied,
    splits: np.ndarray,
    scale: Scale,
    max_std_ratio: float | None,
    min_peak_valley: float | None,
) -> np.ndarray:
    """Test each tile's histogram, split above the level in `splits`."""
    row, level, counts, _, _ = histograms
    tiles, counts = len(splits), counts.astype(np.float64)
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
        bins = np.minimum((level - scale.first[row]) / scale.width[row], 255).astype(np.intp)
        coarse = np.bincount(256 * row + bins, counts, 256 * tiles).reshape(tiles, 256)
        at = np.rint((means - scale.first[:, None]) / scale.width[:, None] - 0.5)
        at = np.minimum(np.maximum(at, 0), 255).astype(np.intp)
        between = (at[:, :1] <= np.arange(256)) & (np.arange(256) <= at[:, 1:])
        valley = coarse.min(axis=1, where=between, initial=np.inf)
        peak = np.take_along_axis(coarse, at, axis=1).min(axis=1)
        passed &= peak / min_peak_valley > valley * _STRICT
    return passed
