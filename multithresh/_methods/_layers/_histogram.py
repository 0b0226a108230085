"""An image reduced to its occupied levels, on which all layers are fitted."""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np

from ..._base._levels import Levels
from ..._dispatch._frames import Frames
from .. import _means
from .._remarks import Remarks


@dataclass(frozen=True)
class Histogram:
    """The occupied levels, in units of ``2**exponent``, which keeps squares from overflowing."""

    level: np.ndarray
    counts: np.ndarray
    values: np.ndarray  # the mean of each level's pixels
    scatter: float  # the squared error about those means, which no layer can remove
    span: float
    exponent: int

    def psnr(self, approximation: np.ndarray, peak: float | None) -> float:
        """Return the PSNR of a value for each level. `peak` is in the image's units."""
        error = (self.counts * (self.values - approximation) ** 2).sum() + self.scatter
        if not error:
            return math.inf
        log_peak = math.log10(peak or self.span) - (self.exponent * math.log10(2) if peak else 0)
        return 20 * log_peak - 10 * math.log10(error / self.counts.sum())


def measure(frames: Frames, levels: Levels) -> Histogram:
    """Count a single image, in one pass."""
    wide = np.promote_types(frames.dtype, np.float64)
    if levels.exact:
        (counts,) = frames.tables(levels)
        level = _occupied(frames, counts)
        values = float(levels.origin[0]) + level
        return Histogram(level, counts[level].astype(float), values, 0, float(np.ptp(level)), 0)

    bounds = np.stack([levels.bottom, levels.top], axis=1)
    anchors, scales = _means.anchor_points(*_means.bin_bounds(levels.cuts(), bounds))
    table = frames.moments(levels, anchors, scales)[0]
    level = _occupied(frames, table[0])
    counts, sums, squares = table[:, level]
    if (uncounted := frames.unmasked() - int(counts.sum())) > 0:
        raise ValueError(
            f"image has {uncounted} NaN or infinite pixels, which "
            "layers cannot hold: replace them, or leave them out with mask="
        )
    exponent = int(np.frexp(np.abs(bounds.astype(wide)).max())[1])
    unit = np.ldexp(1 / scales[0, level], -exponent)
    values = np.ldexp(anchors[0, level].astype(wide), -exponent) + sums / counts * unit
    scatter = (np.maximum(squares - sums * sums / counts, 0) * unit * unit).sum()
    span = np.ptp(np.ldexp(bounds.astype(wide), -exponent))
    return Histogram(
        level, counts, values.astype(np.float64), float(scatter), float(span), exponent
    )


def _occupied(frames: Frames, counts: np.ndarray) -> np.ndarray:
    remarks = Remarks(frames)
    remarks.note("empty", [] if counts.any() else [0], 0)
    remarks.make()
    return np.flatnonzero(counts)
