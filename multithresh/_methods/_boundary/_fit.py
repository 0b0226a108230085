"""Measuring each frame: its grey steps, and how much contrast makes an edge."""

from __future__ import annotations

import operator
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from ..._base._levels import Levels
from ..._base._table import Table
from ..._dispatch._frames import Frames, Work
from .. import _otsu
from .._local import Windowed, window
from .._remarks import Remarks
from ._relief import BINS, GRAIN_BINS, Scale, counts, halo, threshold

_GRAIN = 12  # grey levels of 8 bits
_LEAST_STEPS = 4.5  # JPEG leaves ripples of about this in what is flat


def fit(
    frames: Frames, max_levels: int, window_size: Any, objects: str, strictness: float
) -> Windowed:
    """Take one pass for the range, and one for the contrasts. The output is a third."""
    size, remarks, bounds = window(frames, window_size), Remarks(frames), frames.bounds()
    is_empty = remarks.of_bounds(bounds)
    levels = Levels.spanning(bounds, max_levels)
    pitches = _pitches(frames, levels, remarks)
    remarks.make(levels)
    scales = [_scale(frames, levels, k, pitch, objects) for k, pitch in enumerate(pitches)]

    for first in range(0, len(frames), 64):  # each frame's counts take half a megabyte
        group = slice(first, min(first + 64, len(frames)))
        work = Work(partial(counts, size, scales[group]), halo(size, is_final=False), is_lean=True)
        for k, counted in enumerate(frames[(group,)].over_patches(work, operator.add), first):
            scales[k] = replace(scales[k], floor=strictness * _floor(counted, scales[k]))
    dtype = np.float32 if np.can_cast(frames.dtype, np.float32) else np.float64
    function = partial(threshold, size, scales, dtype)
    return Windowed(frames, function, halo(size, is_final=True), dtype, is_empty, is_lean=True)


def _pitches(frames: Frames, levels: Levels, remarks: Remarks) -> list[float]:
    """Return the levels in one step of each frame's lattice, or 1 if it has none."""
    if levels.exact and levels.size <= 256:
        return [1.0] * len(frames)

    def visit(group: slice, counted: np.ndarray) -> list[float]:
        table = Table(counted, levels[group], lattice_from=2)
        remarks.of_table(table, group.start)
        return np.ravel(table.pitch).tolist()

    return [pitch for part in frames.each_table(levels, None, visit) for pitch in part]


def _scale(frames: Frames, levels: Levels, frame: int, pitch: float, objects: str) -> Scale:
    low, high = float(levels.bottom[frame]), float(levels.top[frame])
    half, step = high / 2 - low / 2, float(np.ldexp(pitch, levels.exponent[frame]))
    if pitch > 1:  # the true ends know the step better than their bins do
        step = half / max(round(half / step * 2), 1) * 2
    has_steps = pitch > 1 or (frames.dtype.kind != "f" and frames.dtype_name != "bool")
    unit = (1.0 if pitch > 1 else 1 / step) if has_steps else 0.0
    origin, step = (low, step) if objects == "bright" else (high, -step)
    span = abs(half / step * 2)
    is_8_bit = unit == 1 and span < 255.5
    grey_level = 1.0 if is_8_bit else max(span, max(-low, high) / abs(step)) / 255
    return Scale(origin, step, span, unit, _GRAIN * grey_level, is_rounded=pitch > 1)


def _floor(counted: np.ndarray, scale: Scale) -> float:
    """Return the contrast that an edge exceeds."""
    contrasts, heights, width = counted[:BINS], counted[BINS:], scale.span / BINS
    table = Table(contrasts[None], Levels.of_dtype(np.dtype(np.uint16), 1), lattice_from=np.inf)
    otsu = width * (int(table.unfold(_otsu.decide(table))) + 1)
    quartile = width * (_quantile(contrasts, 0.25) + 1)
    rough_quartile = width * (_quantile(contrasts[1:], 0.25) + 2)
    # Otsu's split rejects bleed-through, and its cap keeps one bright blob from setting it.
    # The quartile rejects noise, and the unit rounding.
    strong = min(otsu, 40 * max(rough_quartile, scale.unit))
    floor = 0.7 * strong + 5 * max(quartile, scale.unit / 2)
    # JPEG and clipping flatten most of the noise, which empties the quartile, and leave the rest.
    # The opening sinks to that rest, so the usual height shows it.
    usual = min(3.5 * _quantile(heights, 0.5), 6 * _quantile(heights, 0.25)) / GRAIN_BINS
    return max(floor, min(usual, 2) * scale.grain, _LEAST_STEPS * scale.unit)


def _quantile(histogram: np.ndarray, share: float) -> int:
    below = histogram.cumsum()
    return int(below.searchsorted(below[-1] * share))
