"""Measuring each frame: its grey steps, and how much contrast makes an edge."""

from __future__ import annotations

import operator
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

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
    steps = _steps(frames, levels, remarks)
    remarks.make(levels)
    scales = [_scale(frames, levels, k, own, objects) for k, own in enumerate(steps)]

    for first in range(0, len(frames), 64):  # each frame's counts take half a megabyte
        group = slice(first, min(first + 64, len(frames)))
        work = Work(partial(counts, size, scales[group]), halo(size, is_final=False), is_lean=True)
        for k, counted in enumerate(frames[(group,)].over_patches(work, operator.add), first):
            scales[k] = replace(scales[k], floor=strictness * _floor(counted, scales[k]))
    dtype = np.float32 if np.can_cast(frames.dtype, np.float32) else np.float64
    function = partial(threshold, size, scales, dtype)
    return Windowed(frames, function, halo(size, is_final=True), dtype, is_empty, is_lean=True)


class _Steps(NamedTuple):
    """What a frame's histogram says of its scale, in the kernel's levels."""

    pitch: float = 1.0  # one step of its lattice, or 1 if it has none
    below: float = 0.0  # how far its outliers reach below the rest
    above: float = 0.0  # and above


def _steps(frames: Frames, levels: Levels, remarks: Remarks) -> list[_Steps]:
    if levels.exact and levels.size <= 256:
        return [_Steps()] * len(frames)

    def visit(group: slice, counted: np.ndarray) -> list[_Steps]:
        table = Table(counted, levels[group], lattice_from=2)
        remarks.of_table(table, group.start)
        pitch, (low, high) = table.pitch, table.scale_ends()
        columns = pitch, (low - table.first) * pitch, (table.last - high) * pitch
        return [_Steps(*row) for row in np.column_stack(columns).tolist()]

    return [steps for part in frames.each_table(levels, None, visit) for steps in part]


def _scale(frames: Frames, levels: Levels, frame: int, steps: _Steps, objects: str) -> Scale:
    low, high, pitch = float(levels.bottom[frame]), float(levels.top[frame]), steps.pitch
    half, step = high / 2 - low / 2, float(np.ldexp(pitch, levels.exponent[frame]))
    if pitch > 1:  # the true ends know the step better than their bins do
        step = half / max(round(half / step * 2), 1) * 2
    has_steps = pitch > 1 or (frames.dtype.kind != "f" and frames.dtype_name != "bool")
    unit = (1.0 if pitch > 1 else 1 / step) if has_steps else 0.0
    origin, step = (low, step) if objects == "bright" else (high, -step)
    span = abs(half / step * 2)
    is_8_bit = unit == 1 and span < 255.5
    width = float(np.ldexp(1.0, levels.exponent[frame]))
    black, white = low + steps.below * width, high - steps.above * width
    inner_span = abs((white / 2 - black / 2) / step * 2)
    grey_level = 1.0 if is_8_bit else max(inner_span, max(-black, white) / abs(step)) / 255
    return Scale(origin, step, span, inner_span, unit, _GRAIN * grey_level, is_rounded=pitch > 1)


def _floor(counted: np.ndarray, scale: Scale) -> float:
    """Return the contrast that an edge exceeds."""
    contrasts, heights, width = counted[:BINS], counted[BINS:], scale.span / BINS
    if scale.inner_span < scale.span:  # the edge of a far outlier would take Otsu's split
        steepest = int(scale.inner_span / width)
        contrasts = np.append(contrasts[:steepest], contrasts[steepest:].sum())
        contrasts = np.pad(contrasts, (0, BINS - len(contrasts)))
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
