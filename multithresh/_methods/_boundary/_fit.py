"""The level of the strong boundaries nearby. docs/methods.md has the steps of our own method.

T = background + the mean height of the edges around the pixel, taken over a wide and a near window.
"""

from __future__ import annotations

import operator
from functools import partial
from typing import Any

import numpy as np

from ..._base import _blocks
from ..._base._levels import Levels
from ..._base._per_frame import of_frames
from ..._base._table import Table
from ..._dispatch._frames import Frames, Work
from .._shared._local import Windowed, window
from .._shared._partition import best_split
from .._shared._remarks import Remarks
from ._heights import Heights, measured
from ._relief import BINS, GRAIN_BINS, counts, halo, threshold

_FRAMES_AT_ONCE = 64  # since each one's counts take half a megabyte
_STRONG_SHARE = 0.7  # of Otsu's split of the contrasts, which rejects bleed-through
_STRONG_CAP = 40  # quartiles: this keeps one bright blob from setting that split
_NOISE_MARGIN = 5  # quartiles of the contrast, which reject noise
_GRAIN_MEDIANS, _GRAIN_QUARTILES, _MOST_GRAINS = 3.5, 6, 2  # of the height, which reject grain
_LEAST_STEPS = 4.5  # JPEG leaves ripples of about this in what is flat


def fit(
    frames: Frames, max_levels: int, window_size: Any, objects: str, strictness: float
) -> Windowed:
    """Take one pass for the range, and one for the contrasts. The output is a third."""
    size, remarks, bounds = window(frames, window_size), Remarks(frames), frames.bounds()
    is_empty, levels = remarks.of_bounds(bounds), Levels.spanning(bounds, max_levels)
    with np.errstate(all="ignore"):
        heights = measured(frames, levels, objects, remarks)
    remarks.make(levels)

    floors = []
    for (group,) in _blocks.cut((len(frames),), _FRAMES_AT_ONCE):
        work = Work(partial(counts, size, of_frames(heights, group)), halo(size, is_final=False))
        for frame, counted in enumerate(frames[group].reduce(work, operator.add), group.start):
            floors.append(strictness * _floor(counted, of_frames(heights, frame)))
    dtype = np.float32 if np.can_cast(frames.dtype, np.float32) else np.float64
    function = partial(threshold, size, heights, np.array(floors), dtype)
    return Windowed(frames, function, halo(size, is_final=True), dtype, is_empty)


def _floor(counted: np.ndarray, heights: Heights) -> float:
    """Return the contrast that an edge of one frame exceeds."""
    contrasts, low_heights, width = counted[:BINS], counted[BINS:], heights.span / BINS
    if heights.inner_span < heights.span:  # the edge of a far outlier would take Otsu's split
        steepest = int(heights.inner_span / width)
        contrasts = np.append(contrasts[:steepest], contrasts[steepest:].sum())
    table = Table(contrasts[None], Levels.of_dtype(np.dtype(np.uint16), 1), lattice_from=np.inf)
    otsu = width * (int(table.unfold(best_split(table))) + 1)
    quartile = width * (_quantile(contrasts, 0.25) + 1)
    rough_quartile = width * (_quantile(contrasts[1:], 0.25) + 2)  # without what is flat
    strong = min(otsu, _STRONG_CAP * max(rough_quartile, heights.unit))
    floor = _STRONG_SHARE * strong + _NOISE_MARGIN * max(quartile, heights.unit / 2)
    # JPEG and clipping flatten most of the noise, which empties the quartile, and leave the rest.
    # The opening sinks to that rest, so the usual height shows it.
    median, lower = _quantile(low_heights, 0.5), _quantile(low_heights, 0.25)
    grains = min(_GRAIN_MEDIANS * median, _GRAIN_QUARTILES * lower) / GRAIN_BINS
    return max(floor, min(grains, _MOST_GRAINS) * heights.grain, _LEAST_STEPS * heights.unit)


def _quantile(histogram: np.ndarray, share: float) -> int:
    return int(histogram.cumsum().searchsorted(share * histogram.sum()))
