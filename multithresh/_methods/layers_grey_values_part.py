"""An image reduced to its occupied levels, on which all layers are fitted."""

import math
import operator
from dataclasses import dataclass
from functools import partial

import numpy as np

from .._base.arrays import to_library
from .._base.blocks import flat_strides
from .._base.levels import Levels
from .._base.messages import Argument, worded
from .._dispatch.frames import Frames, Patch, Work
from .common import class_means
from .common.frame_warnings_remarks_part import Remarks


@dataclass(frozen=True)
class GreyValues:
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


def measure(frames: Frames, levels: Levels) -> GreyValues:
    """Count a single image, in one pass."""
    wide = np.promote_types(frames.dtype, np.float64)
    if levels.exact:
        (counts,) = frames.tables(levels)
        level = _occupied(frames, counts)
        values = float(levels.origin[0]) + level
        return GreyValues(level, counts[level].astype(float), values, 0, float(np.ptp(level)), 0)

    bounds = np.stack([levels.bottom, levels.top], axis=1)
    anchors, scales = class_means.anchor_points(*class_means.bin_bounds(levels.cuts(), bounds))
    table = frames.moments(levels, anchors, scales)[0]
    level = _occupied(frames, table[0])
    counts, sums, squares = table[:, level]
    if (uncounted := frames.unmasked() - int(counts.sum())) > 0:
        fault = f"image has {uncounted} NaN or infinite pixels, which layers cannot hold"
        raise ValueError(
            worded(fault, ": replace them, or leave them out with ", Argument("mask="))
        )
    exponent = int(np.frexp(np.abs(bounds.astype(wide)).max())[1])
    unit = np.ldexp(1 / scales[0, level], -exponent)
    values = np.ldexp(anchors[0, level].astype(wide), -exponent) + sums / counts * unit
    scatter = (np.maximum(squares - sums * sums / counts, 0) * unit * unit).sum()
    span = np.ptp(np.ldexp(bounds.astype(wide), -exponent))
    return GreyValues(level, counts, values.astype(float), float(scatter), float(span), exponent)


def sample(frames: Frames, levels: Levels, step: int) -> np.ndarray:
    """Return the histogram of every `step`-th pixel of a single image, in C order."""
    strides = flat_strides((1, *frames.shape))
    return frames.reduce(Work(partial(_sampled, levels, strides, step)), operator.add)[0]


def _sampled(levels: Levels, strides: np.ndarray, step: int, patch: Patch) -> np.ndarray:
    position = sum(map(np.multiply, np.ogrid[patch.place], strides))
    shown = to_library(position % step == 0, patch.values)
    shown = shown if patch.mask is None else shown & patch.mask
    return patch.histogram(patch.values, shown, levels)


def _occupied(frames: Frames, counts: np.ndarray) -> np.ndarray:
    remarks = Remarks(frames)
    remarks.note("empty", [] if counts.any() else [0], 0)
    remarks.make()
    return np.flatnonzero(counts)
