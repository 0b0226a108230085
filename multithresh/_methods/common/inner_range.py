"""The range that stands for 0 to 255 in a deep image: its own, less any far outliers."""

import math
from collections.abc import Callable
from functools import partial
from typing import TypeVar

import numpy as np

from ..._base import arrays
from ..._base.annotations import Integer
from ..._base.checks import DEFAULT_LEVELS
from ..._base.levels import Levels
from ..._dispatch.frames import Frames, Patch, Work
from .frame_warnings import FrameWarnings
from .method import Source
from .table import HEADROOM, is_inflated, outlier_count

T = TypeVar("T")

_FEW_LEVELS = 256  # enough to clear nearly every frame that has no outliers


def inner_bounds(frames: Frames, bounds: np.ndarray) -> np.ndarray:
    """Return each frame's (minimum, maximum) in float64, without its outliers if it has any.

    A histogram says where the rest ends. Only if its bins leave that in doubt are pixels sorted.
    """
    is_worth_exact = frames.dtype.itemsize <= 2 and math.prod(frames.shape) >= DEFAULT_LEVELS
    levels = Levels.spanning(bounds, DEFAULT_LEVELS if is_worth_exact else _FEW_LEVELS)
    parts = frames.each_table(levels, None, lambda _, counts: _find_ends(counts))
    first, low, high, last, left_out = np.concatenate(parts).T
    found = bounds.astype(np.float64)
    is_exact = levels.exact_frames

    has_outliers = is_exact & is_inflated(last - first, high - low)
    inner_values = found[:, :1] + np.stack([low, high], axis=1)
    found[has_outliers] = inner_values[has_outliers]
    # A value may lie anywhere in its bin, so a span of bins is only known to within one.
    widest_span = last - first + 1
    narrowest_inner_span = high - low - 1
    may_have_outliers = ~is_exact & (last > first) & (widest_span > 2 * narrowest_inner_span)
    for frame in np.flatnonzero(may_have_outliers).tolist():
        inner = _inner_bounds_by_sorting(frames[frame : frame + 1], int(left_out[frame]))
        # Halves cannot overflow.
        if is_inflated(np.ptp(found[frame] / 2), inner[1] / 2 - inner[0] / 2):
            found[frame] = inner
    return found


def count_past_outliers(
    source: Source, levels: Levels, max_levels: Integer, count: Callable[[Levels, FrameWarnings], T]
) -> T:
    """Return ``count(levels, warnings)``, and issue the warnings that it has collected.

    If far outliers have squeezed the rest of a frame into a few bins, all is counted again on
    levels that end nearer to that rest. The outliers then lie in the outermost bins.
    """
    warnings = FrameWarnings(source)
    found = count(levels, warnings)
    closer = find_closer_levels(source, levels, warnings, max_levels)
    if closer is not None:
        levels = closer
        warnings = FrameWarnings(source)
        found = count(levels, warnings)
    warnings.issue(levels)
    return found


def find_closer_levels(
    source: Source, levels: Levels, warnings: FrameWarnings, max_levels: Integer
) -> Levels | None:
    """Return levels that end nearer to most pixels, if a first count shows the need."""
    if not (warnings.stretched and isinstance(source, Frames)):
        return None
    bounds = np.stack([levels.bottom, levels.top], axis=1)
    closer = bounds.copy()
    for frame in warnings.stretched:
        closer[frame] = _bounds_with_headroom(source[frame : frame + 1], bounds[frame])
    if (closer != bounds).any():
        return Levels.spanning(closer, int(max_levels))
    return None


def _bounds_with_headroom(frame: Frames, bounds: np.ndarray) -> tuple[float, float]:
    """Return one frame's bounds, but no further from its inner range than the headroom."""
    least, greatest = bounds.tolist()
    low, high = inner_bounds(frame, bounds[None])[0].tolist()
    headroom = HEADROOM * (high - low)
    return max(least, low - headroom), min(greatest, high + headroom)


def _find_ends(counts: np.ndarray) -> np.ndarray:
    """Return each row's first level, its two inner ends, its last, and the pixels left out."""
    below = counts.cumsum(axis=1)
    total = below[:, -1:]
    left_out = outlier_count(np, total)
    ranks = np.zeros_like(total), left_out, total - left_out - 1, total - 1
    ends = [(below > rank).argmax(axis=1) for rank in ranks]
    return np.stack([*ends, left_out[:, 0]], axis=1)


def _inner_bounds_by_sorting(frame: Frames, left_out: int) -> tuple[float, float]:
    """Return one frame's least and greatest value once so many are left out at each end."""
    kept = left_out + 1

    def merge(a: np.ndarray, b: np.ndarray) -> np.ndarray:
        both = np.sort(np.concatenate([a, b]), kind="stable")  # which merges sorted runs
        if len(both) <= 2 * kept:
            return both
        return np.concatenate([both[:kept], both[-kept:]])

    (outermost,) = frame.reduce(Work(partial(_find_outermost, kept)), merge)
    return float(outermost[left_out]), float(outermost[-kept])


def _find_outermost(count: int, patch: Patch) -> list[np.ndarray]:
    """Return a patch's `count` lowest and `count` highest values, in order."""
    xp = patch.xp
    valid = patch.find_valid()
    values = xp.reshape(patch.real(patch.values), (-1,))
    if valid is not None:
        values = values[xp.reshape(valid, (-1,))]
    values = xp.sort(values, stable=False)
    if values.shape[0] > 2 * count:
        values = xp.concat([values[:count], values[-count:]])
    return [arrays.to_host(values)]
